"""Better stationary points, from `solve(starts=...)` on every solver."""

import math
from functools import partial

import pytest
import torch
from cases import SOLVERS, assert_feasible, gaussian, unequal
from torch.testing import assert_close

import unfold
from unfold import Downlink, UplinkAscent
from unfold.solvers import chunks
from unfold.solvers.multistart import best_user_alone

UPLINK = [UplinkAscent, pytest.param(partial(UplinkAscent, per_antenna=True), id="uplink-papc")]
EVERY = pytest.mark.parametrize("kind", [*SOLVERS, *UPLINK])


def starts_needed(solver):
    return 1 if isinstance(solver, UplinkAscent) else 2


@EVERY
def test_one_of_two_equal_users_is_served(kind):
    link, solver = Downlink(torch.ones(2, 1, 2), 0.01), kind()
    rate = solver.solve(link, max_iter=30, starts=starts_needed(solver)).rate
    assert rate.item() == pytest.approx(7.651, abs=1e-3)


@EVERY
@pytest.mark.parametrize("users", [2, 5])
@pytest.mark.sampled
def test_nearly_aligned_users_never_end_below_the_best_one_alone(kind, users):
    spread = torch.tensor([0, 1e-5, 1e-4, 1e-3, 3e-3, 1e-2]).repeat(4)[:, None]
    angles = 0.3 + spread * torch.randn(24, users)
    gains = 1 + torch.tensor([0, 1e-3, 0.05, 0.3]).repeat_interleave(6)[:, None] * torch.rand(
        24, users
    )
    channel = gains[..., None] * (1j * torch.pi * angles[..., None] * torch.arange(8)).exp()
    link, solver = Downlink(channel[:, :, None], 0.01), kind()
    alone = (1 + 800 * gains.amax(1) ** 2).log2()
    rate = solver.solve(link, max_iter=30, starts=starts_needed(solver)).rate
    assert (rate >= alone - 2e-3).all(), (rate - alone).min()


def test_more_starts_find_better_users_to_serve():
    link, kind = Downlink(gaussian(16, 8, 1, 4, dtype=torch.complex64), 0.01), unfold.RWMMSE
    one, two, many = (kind().solve(link, accelerate=True, starts=n).rate for n in (1, 2, 6))
    assert_close(two, one.maximum(kind().solve(link, unfold.rzf(link), accelerate=True).rate))
    assert (many >= two).all()
    assert not torch.equal(many, kind().solve(link, accelerate=True, starts=6, seed=1).rate)
    assert many.mean() > unfold.RWMMSE().solve(link).rate.mean() + 0.5


@EVERY
def test_a_result_depends_on_neither_its_batch_nor_the_global_seed(kind, monkeypatch):
    link, solver, state = unequal(6, 3, 0.01), kind(), torch.get_rng_state()
    solve = partial(solver.solve, max_iter=4, starts=6)
    whole = solve(link)
    assert torch.equal(state, torch.get_rng_state())
    assert_feasible(link, whole.precoder, solver.per_antenna)
    assert_close(link.sum_rate(whole.precoder), whole.rate)
    assert_close(solve(link[4]).rate, whole.rate[4])
    monkeypatch.setattr(chunks, "CPU_ENTRIES", 1)
    assert_close(solve(link[:3]).rate, whole.rate[:3])


@pytest.mark.parametrize("bad", [{"starts": 0}, {"starts": 1.5}, {"seed": -1}])
def test_bad_starts_are_named(bad):
    with pytest.raises((ValueError, TypeError), match=next(iter(bad))):
        UplinkAscent().solve(unequal(), **bad)


@pytest.mark.parametrize("noise", [10.0, 1e-3])
def test_the_best_user_alone_is_judged_by_its_weighted_capacity(noise):
    link, solver = unequal(12, 3, noise), UplinkAscent()
    alone = []
    for mask in torch.eye(4):
        single = link[:]
        single.weights = link.weights * mask
        alone.append(solver.solve(single, tol=1e-9).rate)
    found = solver.solve(link, best_user_alone(link, 0 * alone[0]).start, tol=0, max_iter=80)
    assert_close(found.rate, torch.stack(alone).amax(0))


@pytest.mark.parametrize("kind", [UplinkAscent, unfold.RWMMSE, unfold.DualPAPCWMMSE])
def test_a_warm_start_serves_a_silent_user_whose_weight_has_grown(kind):
    channel, rule = gaussian(4, 6, 1, 4), dict(accelerate=True, tol=1e-3, max_iter=60)
    first, second = (Downlink(channel, 0.01, weights=[w, 1, 1, 1, 1, 1]) for w in (0, 100))
    old = kind().solve(first, **rule).precoder
    warm, cold = kind().solve(second, old, **rule), kind().solve(second, **rule)
    assert (warm.rate > 0.999 * cold.rate).all()
    assert second.rates(kind()(second, old))[:, 0].max() < 1e-9  # layers stay the paper's


@pytest.mark.parametrize("wrap", [lambda link: link, unfold.Wideband])
@pytest.mark.parametrize("kind", [UplinkAscent, unfold.RWMMSE])
def test_a_stream_that_is_hidden_in_mixed_columns_is_revived_to_water_filling(kind, wrap):
    link = wrap(Downlink(torch.tensor([[[[2.0, 0.0], [0.0, 1.0]]]], dtype=torch.complex128), 0.1))
    init = torch.tensor([[[0.6, 0.8], [0.0, 0.0]]])  # two columns, but one beam
    level = (1 + 1 / 40 + 1 / 10) / 2
    found = kind().solve(link, init, tol=1e-9)
    assert found.rate.item() == pytest.approx(math.log2(40 * level) + math.log2(10 * level))
    assert found.converged.all()


def test_a_warm_start_at_an_optimum_with_silent_users_stays_there():
    link = Downlink(gaussian(4, 6, 1, 4), 0.01)
    best = UplinkAscent().solve(link, starts=4)
    again = UplinkAscent().solve(link, best.precoder)
    assert_close(again.rate, best.rate, rtol=1e-5, atol=0)
    assert again.iterations.max() < 10
