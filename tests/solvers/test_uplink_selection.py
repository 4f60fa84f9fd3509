"""The ascent's choice of streams near full load."""

import itertools

import pytest
import torch
from cases import assert_feasible, gaussian, unequal
from torch.testing import assert_close

import unfold
from unfold import Downlink, Scenario, UplinkAscent, Wideband
from unfold.solvers.uplink import solver as solver_module

BUDGETS = pytest.mark.parametrize("per_antenna", [False, True], ids=["total", "per-antenna"])


class OneOptimum(UplinkAscent):
    def restart_from(self, link, found):
        return None


def best_from(solver, link, starts):
    """The best of the local optima that `starts` `[n, B, M, D]` lead to."""
    copies = link[torch.arange(len(link)).repeat(len(starts))]
    found = solver.solve(copies, starts.flatten(0, 1), tol=1e-3, max_iter=30)
    return found.rate.view(len(starts), -1).amax(0)


@BUDGETS
@pytest.mark.parametrize("shape", [(6, 1, 6), (3, 2, 4)], ids=str)
@pytest.mark.sampled
def test_it_reaches_the_best_of_32_random_starts(shape, per_antenna):
    link = Downlink(gaussian(6, *shape, dtype=torch.complex64), 0.1, 10.0)
    solver = UplinkAscent(per_antenna=per_antenna)
    starts = 3 * gaussian(32, 6, shape[2], shape[0] * shape[1], dtype=torch.complex64)
    best = best_from(solver, link, starts).mean()
    one, four = (solver.solve(link, tol=1e-3, starts=count) for count in (1, 4))
    plain = OneOptimum(per_antenna=per_antenna).solve(link, tol=1e-3).rate
    assert one.rate.mean() >= 0.99 * best and four.rate.mean() >= 0.995 * best
    assert (four.rate >= one.rate).all() and (one.rate >= plain).all()
    assert one.converged.all()
    assert_feasible(link, one.precoder, per_antenna)
    assert_close(link.sum_rate(one.precoder), one.rate)


def test_it_finds_the_best_subset_of_weighted_users(device):
    link = Downlink(gaussian(8, 5, 1, 4), 0.01, weights=1 + 0.3 * torch.rand(8, 5))
    subsets = torch.tensor([*itertools.product((0, 1), repeat=5)])[1:]
    best = best_from(UplinkAscent(), link, unfold.rzf(link) * subsets[:, None, None])
    found = UplinkAscent().solve(link.to(device), tol=1e-4).rate.cpu()
    assert found.mean() >= 0.998 * best.mean() > OneOptimum().solve(link).rate.mean()


@pytest.mark.parametrize("serving", ["own", "strongest:2"])
@pytest.mark.slow
def test_it_helps_several_transmitters_and_keeps_samples_apart(serving):
    sizes = {"antennas": 3, "users_per_cell": 3, "user_antennas": 1, "streams": 1}
    link = Scenario(transmitters=3, serving=serving, **sizes).draw(6, dtype=torch.complex128).link
    found = UplinkAscent().solve(link, tol=1e-3)
    assert link.budget().feasible(found.precoder).all()
    assert found.rate.mean() > 1.002 * OneOptimum().solve(link, tol=1e-3).rate.mean()
    assert_close(UplinkAscent().solve(link[2:4], tol=1e-3).rate, found.rate[2:4])


@BUDGETS
def test_unequal_users_get_no_stream_that_they_lack(per_antenna):
    link, solver = unequal(8, 4, 0.01), UplinkAscent(per_antenna=per_antenna)
    found = solver.solve(link, tol=1e-3)
    assert_feasible(link, found.precoder, per_antenna)
    assert (found.rate >= OneOptimum(per_antenna=per_antenna).solve(link, tol=1e-3).rate).all()
    assert_close(solver.solve(link[5], tol=1e-3).rate, found.rate[5])


def test_each_subcarrier_of_a_pooled_band_chooses_its_streams():
    link = Downlink(gaussian(2, 8, 6, 1, 6), 0.01)
    apart = UplinkAscent().solve(link).rate.mean(1)
    assert (OneOptimum().solve(Wideband(link)).rate < 0.99 * apart).any()
    assert (UplinkAscent().solve(Wideband(link)).rate >= 0.999 * apart).all()


def test_a_model_chooses_its_streams_too():
    link = Downlink(gaussian(16, 6, 1, 6), 0.01)
    found = unfold.load("uplink").solve(link)
    assert found.converged.all()
    assert found.rate.mean() >= 0.998 * UplinkAscent().solve(link).rate.mean()


def test_nothing_is_searched_elsewhere(monkeypatch):
    monkeypatch.setattr(solver_module, "select_streams", lambda *_: pytest.fail("it searched"))
    full, half = (Downlink(gaussian(2, 4, 1, antennas), 0.01) for antennas in (4, 8))
    UplinkAscent().solve(half, starts=2)
    UplinkAscent().solve(full, unfold.rzf(full))
    UplinkAscent().solve(full, tol=0, max_iter=30)
    assert not UplinkAscent().solve(full, max_iter=2).converged.any()
    unfold.RWMMSE().solve(full, max_iter=20, starts=2)
