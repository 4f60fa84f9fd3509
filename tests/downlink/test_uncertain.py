"""A belief about the channel: its draws, and the solvers on their mean rate."""

import pytest
import torch
from cases import SOLVERS, gaussian, perturbed, unequal
from scipy import stats
from torch.testing import assert_close

import unfold
from unfold import Downlink, Uncertain, Wideband
from unfold.downlink import uncertain


def covariance(*batch, antennas, rank):
    rows = 0.2 * gaussian(*batch, rank, antennas)
    return rows.mH @ rows


def band(group=2):
    return Wideband(Downlink(gaussian(2, 3, 2, 2, 4), 0.1), group)


@pytest.mark.parametrize("kind", SOLVERS)
@pytest.mark.parametrize("make", [unequal, band])
def test_no_error_gives_the_plain_result(make, kind):
    link, solver = make(), perturbed(kind(3, "adaptive"))
    antennas = link.channel.shape[-1]
    for error in (dict(variance=0.0), dict(covariance=torch.zeros(antennas, antennas))):
        belief = Uncertain(link, draws=3, **error)
        assert_close(solver(belief), solver(link), rtol=0, atol=1e-6)
        assert_close(belief.sum_rate(solver(link)), link.sum_rate(solver(link)))


@pytest.mark.parametrize("over_band", [False, True])
def test_draws_have_the_stated_mean_and_covariance(over_band):
    link = band() if over_band else Downlink(gaussian(2, 2, 2, 4), 0.1)
    stated, variance = covariance(2, 2, antennas=4, rank=2), torch.tensor([0.1, 0.4])
    white = (variance[:, None, None] * torch.eye(4)).to(stated).expand_as(stated)
    for error, want in ((dict(covariance=stated), stated), (dict(variance=variance), white)):
        errors = Uncertain(link, draws=3, **error).sample() - link.channel.unsqueeze(-4)
        rows = errors.movedim(-3, 1).flatten(2, -2)
        assert_close(rows.mean(2), 0 * rows[:, :, 0])
        assert_close(rows.mH @ rows / rows.shape[2], want)


@pytest.mark.parametrize("rank", [3, 64])
def test_a_weak_link_keeps_its_variance_in_single_precision(rank):
    gains = torch.tensor([1.0] * 8 + [1e-8] * 7 + [0])
    rows = (gaussian(rank, 16) * gains.sqrt()).cfloat()
    link, stated = Downlink(torch.zeros(1, 1, 16, dtype=torch.cfloat), 1.0), rows.mH @ rows
    drawn = Uncertain(link, covariance=stated, draws=17).sample()
    assert_close(drawn.abs().square().mean((0, 1, 2)), stated.diag().real, rtol=1e-4, atol=1e-20)


def test_a_covariance_that_is_indefinite_by_rounding_gives_its_draws():
    stated = torch.tensor([[1, 1e-7, 0], [1e-7, 1e-16, 0], [0, 0, -1e-8]], requires_grad=True)
    link = Downlink(torch.zeros(1, 1, 3, dtype=torch.cfloat), 1.0)
    rows = Uncertain(link, covariance=stated, draws=4).sample().flatten(0, -2)
    assert_close(rows.mH @ rows / 4, stated.cfloat(), rtol=0, atol=1e-5)
    assert torch.autograd.grad(rows.real.sum(), stated)[0].abs().max() < 1e4


def test_draws_are_normal_and_too_few_are_right_on_average():
    link = Downlink(torch.zeros(1, 2, 16, dtype=torch.complex128), 0.1)
    entries = torch.view_as_real(Uncertain(link, 2.0, draws=200).sample()).flatten()
    assert stats.kstest(entries, "norm").pvalue > 0.01
    band = Wideband(Downlink(link.channel.expand(1000, -1, -1, -1), 0.1))
    for draws in (1, 2, 5):
        rows = Uncertain(band, 1.0, draws=draws).sample()[:, -1].flatten(1)  # both of one draw
        assert_close(rows.mH @ rows / 1000, torch.eye(32).to(rows), rtol=0, atol=0.13)


def test_a_smaller_user_gains_no_antennas_from_its_error():
    assert not Uncertain(unequal(), 1.0).sample()[:, :, 1, 1:].any()


def test_draws_of_ones_own_are_a_group_of_subcarriers():
    link = Downlink(gaussian(2, 1, 3, 2, 5) + 0.3 * gaussian(2, 4, 3, 2, 5), 0.1, streams=1)
    belief, start = Uncertain.from_draws(link), unfold.mrt(link[:, 0])
    found = unfold.RWMMSE(4)(belief, start)
    assert_close(found, unfold.RWMMSE(4)(Wideband(link, 4), start[:, None])[:, 0])
    assert_close(belief.rates(found), link.rates(found[:, None]).mean(1))
    over_band = Wideband(Downlink(gaussian(2, 5, 3, 2, 2, 4), 0.1), 2)
    precoder = unfold.RWMMSE(2)(belief := Uncertain.from_draws(over_band))
    assert precoder.shape == (2, 2, 4, 4)
    assert_close(belief.sum_rate(precoder), over_band.sum_rate(precoder[:, None]).mean(1))


def test_knowing_the_errors_directions_pays_on_the_true_channel():
    estimate, spread = gaussian(24, 3, 1, 8), 0.7 * gaussian(24, 3, 1, 8)
    truth = Downlink(estimate + gaussian(50, 24, 3, 1, 1) * spread, 0.01)
    link = Downlink(estimate, 0.01)
    belief = Uncertain(link, covariance=spread.mH @ spread)
    robust, naive = (truth.sum_rate(unfold.RWMMSE(30)(x)).mean() for x in (belief, link))
    assert robust > 1.5 * naive


def test_draws_depend_on_the_seed_but_not_on_batch_or_chunk(monkeypatch):
    link = Downlink(gaussian(2, 3, 2, 2, 4), 0.1)
    belief, state = Uncertain(link, 0.1, draws=4), torch.get_rng_state()
    found = unfold.RWMMSE().solve(belief, tol=1e-2)
    assert_close(Uncertain(link[1, 2], 0.1, draws=4).sample(), belief.sample()[1, 2])
    assert_close(unfold.RWMMSE().solve(belief[1], tol=1e-2), tuple(x[1] for x in found))
    assert not torch.equal(Uncertain(link, 0.1, draws=4, seed=1).sample(), belief.sample())
    assert torch.equal(state, torch.get_rng_state())
    monkeypatch.setattr(uncertain, "_RATE_CHUNK", 100)
    assert_close(belief.sum_rate(found.precoder.expand(2, 2, 3, 4, 4))[1], found.rate)
    (batch,) = torch.utils.data.DataLoader(belief, batch_size=2)
    assert_close(batch.sample(), belief.sample())


def test_gradients_reach_the_estimate_and_its_error():
    def rate(estimate, variance, rows):
        link = Downlink(estimate, 0.3)
        beliefs = (
            Uncertain(link, variance, draws=2),
            Uncertain(link, covariance=rows.mH @ rows, draws=2),
        )
        return sum(truth.sum_rate(unfold.RWMMSE(2)(belief)) for belief in beliefs)

    truth = Downlink(gaussian(2, 2, 3), 0.3)
    inputs = truth.channel + 0.1, torch.tensor([0.1, 0.2]).double(), 0.2 * gaussian(2, 4, 3)
    assert torch.autograd.gradcheck(rate, [x.requires_grad_() for x in inputs], fast_mode=True)


def test_a_plain_variance_forms_no_matrix_of_the_antennas():
    link = Downlink(torch.empty(1, 2, 1, 32768, dtype=torch.complex64, device="meta"), 1.0)
    with torch.profiler.profile(record_shapes=True) as profile:
        unfold.RWMMSE(1)(Uncertain(link, 0.1, draws=4))
    shapes = [shape for event in profile.events() for shape in event.input_shapes]
    assert max(shape.count(32768) for shape in shapes) == 1


def test_bad_input_names_its_cause():
    link, eye = Downlink(gaussian(2, 3, 1, 4), 0.1), torch.eye(4)
    cases = {
        "variance must be zero or positive": dict(variance=-0.1),
        "variance must be finite": dict(variance=float("nan")),
        "does not broadcast": dict(variance=torch.ones(5)),
        "positive semidefinite": dict(covariance=eye - 0.3),
        "Hermitian": dict(covariance=eye + torch.ones(4, 4).triu(1)),
        r"\[\.\.\., K, M, M\]": dict(covariance=torch.eye(3)),
        "either variance= or covariance=": {},
        "draws": dict(variance=0.1, draws=10**9),
    }
    for message, options in cases.items():
        with pytest.raises((ValueError, TypeError), match=message):
            Uncertain(link, **options)
    with pytest.raises(ValueError, match="last batch axis"):
        Uncertain.from_draws(link[0])
    with pytest.raises(ValueError, match="power differs"):
        Uncertain.from_draws(Downlink(link.channel, 0.1, power=[1, 2]))
    with pytest.raises(ValueError, match="RWMMSE"):
        unfold.UplinkAscent()(Uncertain(link, 0.1))
