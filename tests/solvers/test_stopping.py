"""`converged` must mean that little is left: not a saddle, and not a slow stretch."""

import math

import pytest
import torch
from cases import SOLVERS, gaussian

import unfold
from unfold import Downlink


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
@pytest.mark.parametrize("kind", SOLVERS)
@pytest.mark.sampled
def test_of_two_users_with_one_channel_one_is_served(kind, dtype, device):
    channel = torch.tensor([1, 1j, -1, 1]).expand(2, 1, 4).to(device, dtype)
    link, best = Downlink(channel, 0.01), math.log2(401)
    assert kind().solve(link).rate.item() == pytest.approx(best, abs=1e-3)
    assert link.sum_rate(kind(30)(link)).item() > 0.98 * best
    symmetric = kind().solve(link, unfold.mrt(link).to(torch.complex128), max_iter=5)
    assert symmetric.rate.item() == pytest.approx(1.99, abs=0.01)  # as in the paper


@pytest.mark.parametrize(("size", "streams"), [(1, 1), (2, 2), (2, 1)])
@pytest.mark.parametrize("gap", [0, 1e-4])
def test_a_twin_among_other_users_costs_nothing(size, streams, gap):
    channel = gaussian(8, 4, size, 8)
    rotation = torch.linalg.qr(gaussian(8, size, size)).Q
    channel[:, 3] = rotation @ channel[:, 1] + gap * channel[:, 3]
    link = Downlink(channel, 0.1, streams=streams)
    found = unfold.RWMMSE().solve(link, tol=1e-4, accelerate=True).rate
    best = unfold.RWMMSE().solve(link, gaussian(8, 4 * streams), 1e-4, accelerate=True).rate
    assert found.mean() > 0.99 * best.mean()


@pytest.mark.slow
def test_a_multiplier_that_leaves_zero_is_waited_for(device):
    scenario = unfold.Scenario(antennas=8, users=4, user_antennas=2, streams=1, snr_db=30)
    link = scenario.draw(32).link[19].to(device)
    found = unfold.DualPAPCWMMSE().solve(link, accelerate=True)
    assert found.rate > (43.85 if found.converged else 43)  # it pauses at 42.84


@pytest.mark.parametrize("accelerate", [False, True])
def test_a_crawl_at_high_snr_is_not_called_converged(accelerate, device):
    link = unfold.Scenario(antennas=16, users=4, snr_db=60).draw(4).link.to(device)
    found = unfold.RWMMSE().solve(link, max_iter=100, accelerate=accelerate)
    short = found.rate < 0.999 * unfold.UplinkAscent().solve(link).rate
    assert short.any() and not (found.converged & short).any()
