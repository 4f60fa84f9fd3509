"""Posteriors, against closed forms and by the calibration of their draws."""

import numpy as np
import pytest
import torch
from scipy import stats
from torch.testing import assert_close

import unfold
from unfold.priors import MixturePrior, wiener

WIDE = torch.complex128


def normal(*shape):
    return torch.randn(shape, dtype=WIDE)


def known(roots, weights):
    """The prior with these very `A_c`, of which `C_c = A_c^H A_c`."""
    prior = MixturePrior(roots.shape[-1], len(roots)).double()
    prior.load_state_dict({"weights": torch.tensor(weights), "roots": torch.view_as_real(roots)})
    return prior


def from_mixture(roots, weights, count):
    chosen = torch.multinomial(torch.tensor(weights), count, replacement=True)
    return (normal(count, 1, roots.shape[-1]) @ roots[chosen])[:, 0]


def test_wiener_approaches_the_closed_form():
    root = torch.tensor([2, 1, 0.5, 0], dtype=WIDE)[:, None] * torch.linalg.qr(normal(4, 4)).Q
    variance, covariance = torch.tensor([0.1, 0.5]), root.mH @ root
    noisy = normal(20000, 2, 1, 4) @ root + variance.sqrt()[:, None, None] * normal(20000, 2, 1, 4)
    mean, error = wiener(noisy, variance)
    gain = torch.linalg.solve(covariance + variance[:, None, None] * torch.eye(4), covariance)
    assert (mean - noisy @ gain).abs().square().mean() < 1e-3
    assert_close(error, variance[:, None, None] * gain, atol=0.015, rtol=0)


@pytest.mark.parametrize(("subcarriers", "variance"), [(48, 0.1), (4, 0.1), (16, 1.0)])
def test_wiener_states_its_error_also_from_few_rows(subcarriers, variance):
    scenario = unfold.Scenario("urban", 32, 8, 2, subcarriers=subcarriers, path_loss=False)
    channel = scenario.draw(2, dtype=WIDE).link.channel
    mean, covariance = wiener(channel + variance**0.5 * normal(*channel.shape), variance)
    error = (mean - channel).abs().square().mean().item()
    assert error < 0.8 * variance
    assert covariance.diagonal(0, -2, -1).real.mean().item() == pytest.approx(error, rel=0.2)
    assert torch.linalg.eigvalsh(covariance).min() > -1e-12


def test_wiener_knows_no_units_and_no_padding():
    noisy = normal(6, 2, 2, 1) * normal(2, 1, 5) + 0.3 * normal(6, 2, 2, 5)
    mean, covariance = wiener(noisy, 0.09)
    padded = torch.nn.functional.pad(noisy, (0, 0, 0, 1)).to(torch.complex64)
    small, error = wiener(1e-8 * padded, 0.09e-16)
    assert_close(1e8 * small[..., :2, :], mean.cfloat())
    assert_close(1e16 * error, covariance.cfloat())
    assert not small[..., 2, :].any()
    assert_close(wiener(noisy[:1], 0), (noisy[:1], 0 * covariance))
    assert not wiener(0 * noisy, 0.1)[0].any()


@pytest.mark.parametrize("rows", [2, 6])  # With fewer rows than antennas, eigenvalues tie.
def test_gradients_of_wiener(rows):
    noisy = normal(rows, 1, 1, 1) * normal(4) + 0.3 * normal(rows, 1, 1, 4)
    inputs = noisy.requires_grad_(), torch.tensor([0.09], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(wiener, inputs, fast_mode=True)


@pytest.mark.parametrize("rho", [1.0, 0.6j])
def test_one_gaussian_has_the_lmmse_posterior(rho):
    root, pilots, heard = normal(1, 3, 3) / 2, normal(3, 2), normal(2, 1, 2)
    prior, variance, C = known(root, [1.0]), torch.tensor([0.1, 1.0]), root[0].mH @ root[0]
    S = pilots.mH @ C @ pilots + variance[:, None, None] * torch.eye(2)
    gain = torch.linalg.solve(S, pilots.mH @ C)
    mean, covariance = rho * heard @ gain, C - abs(rho) ** 2 * C @ pilots @ gain
    options = {"pilots": pilots, "correlation": rho}
    error = covariance.diagonal(0, -2, -1).real.mean(-1)
    assert_close(prior.estimate(heard, variance, **options), (mean, error))
    deviations = (prior.draw(heard, variance, **options, draws=20000) - mean)[:, :, 0].movedim(0, 1)
    assert deviations.mean(1).abs().max() < 0.03
    assert_close(deviations.mH @ deviations / 20000, covariance, atol=0.04, rtol=0)


def test_a_mixtures_mean_is_that_of_importance_sampling():
    roots, weights, pilots = normal(3, 2, 2), [0.6, 0.3, 0.1], normal(2, 1)
    rows, heard = from_mixture(roots, weights, 200000), torch.tensor([[[1.5 - 1j]]], dtype=WIDE)
    likelihood = (-(rows @ pilots - heard[0]).abs().square() / 0.7).softmax(0)
    mean, error = known(roots, weights).estimate(heard, 0.7, pilots=pilots)
    assert_close(mean[0, 0], (likelihood * rows).sum(0), atol=0.02, rtol=0)
    spread = (likelihood * (rows - mean[0]).abs().square()).sum(0).mean()
    assert_close(error[0], spread, rtol=0.03, atol=0)


def test_the_truth_is_like_any_draw_of_a_fitted_prior():
    roots = normal(3, 4, 4) * torch.tensor([1, 0.3, 0.1, 0.1])[:, None] * 1e-6
    weights, pilots = [0.5, 0.3, 0.2], normal(500, 4, 2)
    prior = MixturePrior(4, 6).fit(from_mixture(roots, weights, 6000), progress=False)
    truth = from_mixture(roots, weights, 2000).view(500, 2, 2, 4)
    variance = 1e-12 * (0.05 + torch.rand(500, 2, dtype=torch.float64))
    heard = truth @ pilots[:, None] + variance.sqrt()[..., None, None] * normal(500, 2, 2, 2)
    draws = prior.draw(heard, variance, pilots=pilots, draws=19)
    for statistic in (lambda h: h[..., 0].real, lambda h: h.abs().sum(-1)):
        ranks = (statistic(draws) < statistic(truth)[:, None]).sum(1)
        assert stats.chisquare(ranks.flatten().bincount(minlength=20)).pvalue > 0.005
    fitted, exact = (
        (x.estimate(heard, variance, pilots=pilots)[0] - truth).abs().square().mean()
        for x in (prior, known(roots, weights))
    )
    assert fitted < 1.05 * exact


def test_gradients_reach_what_was_heard_and_the_pilots():
    prior = known(normal(2, 3, 3), [0.5, 0.5])
    inputs = [normal(2, 1, 2), torch.tensor([0.3, 0.5], dtype=torch.float64), normal(3, 2)]

    def both(heard, variance, pilots):
        drawn = prior.draw(heard, variance, pilots=pilots, draws=2)
        return drawn, *prior.estimate(heard, variance, pilots=pilots)

    assert torch.autograd.gradcheck(both, [x.requires_grad_() for x in inputs], fast_mode=True)


def test_a_prior_is_an_ordinary_module(tmp_path, capsys):
    state, heard = torch.get_rng_state(), np.ones((5, 2, 1, 3), np.complex64)
    prior = MixturePrior(3, 2).fit(np.random.default_rng(0).normal(size=(10, 5, 6)).view(complex))
    assert "20/20" in capsys.readouterr().err
    draws = prior.draw(heard, 0.1, draws=4)
    assert (draws.shape, draws.dtype) == ((5, 4, 2, 1, 3), torch.complex64)
    assert torch.equal(state, torch.get_rng_state())
    unfold.save(prior, tmp_path / "prior.pt")
    assert torch.equal(unfold.load(tmp_path / "prior.pt").draw(heard, 0.1, draws=4), draws)
    assert torch.equal(prior.to(torch.float64).draw(heard, 0.1, draws=4), draws)
    assert_close(prior.draw(heard, 0.0, draws=1)[:, 0].numpy(), heard)
    assert not prior.draw(0 * heard, 0.1).any()
    assert prior.draw(heard[:0], 0.1, draws=4).shape == (0, 4, 2, 1, 3)


@pytest.mark.parametrize("default", ["cpu", "cuda"])
def test_on_a_gpu(gpu, default):
    def work(device):
        batch = scenario.draw(2).to(device).at_snr(torch.ones(2, device="cpu"), band=True)
        seen = batch.observation
        prior = MixturePrior(4, 2).to(device).fit(batch.link.channel, rounds=2, progress=False)
        arguments = seen.heard, seen.variance[..., 0]
        drawn = prior.draw(*arguments, pilots=seen.pilots, draws=2)
        mean = prior.estimate(*arguments, pilots=seen.pilots)
        return batch.link.noise, drawn, *mean, *wiener(seen.heard, 0.1)

    options = {"subcarriers": 3, "path_loss": False, "estimation_error_db": -10, "pilots": 2}
    scenario = unfold.Scenario("urban", 4, 2, 2, **options, speed_kmh=9, delay_ms=2)
    with torch.device(default):
        found = work("cuda")
        assert unfold.Scenario(antennas=2, transmitters=2).draw(1).link.channel.is_cpu
    assert all(tensor.is_cuda for tensor in found)
    assert_close([tensor.cpu() for tensor in found], work("cpu"))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda prior: wiener(normal(2, 1, 3), 0.1), "must be a band"),
        (lambda prior: wiener(normal(4, 2, 1, 3), -0.1), "zero or positive"),
        (lambda prior: wiener(normal(4, 2, 1, 3), [1, 2, 3]), "does not broadcast"),
        (lambda prior: wiener(normal(4, 2, 1, 3) / 0, 0.1), "finite"),
        (lambda prior: MixturePrior(3).draw(normal(2, 1, 3), 0.1), "call fit"),
        (lambda prior: MixturePrior(3, 10**9), "components"),
        (lambda prior: MixturePrior(3).fit(normal(9, 3)), "too few"),
        (lambda prior: prior.fit(normal(3, 9)), "M=3"),
        (lambda prior: prior.draw(normal(2, 1, 2), 0.1), "L = M"),
        (lambda prior: prior.draw(normal(2, 1, 2), 0.1, pilots=normal(2, 3)), r"pilots \[M, L\]"),
        (lambda prior: prior.draw(normal(2, 1, 3), -1), "zero or positive"),
        (lambda prior: prior.draw(normal(2, 1, 3), 1, draws=10**12), "draws"),
        (lambda prior: prior.draw(normal(2, 1, 3), 1, correlation=2), "at most 1"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call(known(normal(1, 3, 3), [1.0]))
