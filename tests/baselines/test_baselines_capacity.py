"""The dirty-paper bound against a convex solver, and against what is known in closed form."""

import math

import numpy as np
import pytest
import torch
from cases import HARD, gaussian, unequal
from torch.testing import assert_close

import unfold
from unfold import Downlink
from unfold.baselines import capacity


def by_cvxpy(link):
    cvxpy = pytest.importorskip("cvxpy")
    order = link.weights.argsort(descending=True).tolist()
    weights = [*link.weights[order].tolist(), 0]
    received, rate, power, limits = np.eye(link.channel.shape[-1]), 0, 0, []
    for place, user in enumerate(order):
        size = link.user_antennas[user]
        channel = (link.channel[user, :size] / link.noise[user].sqrt()).numpy()
        covariance = cvxpy.Variable((size, size), hermitian=size > 1)
        received = received + channel.conj().T @ covariance @ channel
        rate += (weights[place] - weights[place + 1]) * cvxpy.log_det(received)
        power += cvxpy.trace(covariance) if size == 1 else cvxpy.real(cvxpy.trace(covariance))
        limits.append(covariance >> 0)
    problem = cvxpy.Problem(cvxpy.Maximize(rate), [*limits, power <= link.power.item()])
    return problem.solve(solver="CLARABEL") / math.log(2)


@pytest.mark.parametrize(("antennas", "noise"), [(3, 0.3), (4, 5.0), (2, 0.02)])
def test_equals_cvxpy_for_unequal_users(antennas, noise):
    link = unequal(1, antennas, noise)[0]
    assert capacity(link).item() == pytest.approx(by_cvxpy(link), abs=1e-4)


@pytest.mark.parametrize("power", [1e-3, 1.0, 1e9])
def test_one_user_gets_water_filling(power):
    channel = gaussian(1, 4, 6)
    floors = 0.5 / torch.linalg.svdvals(channel[0]).square()
    level = ((power + floors.cumsum(0)) / torch.arange(1, 5)).min()
    expected = (level / floors).clamp(min=1).log2().sum()
    assert_close(capacity(Downlink(channel, 0.5, power, streams=1)), expected, rtol=1e-6, atol=1e-8)


def test_stopping_early_still_bounds_and_warns():
    link = unequal(8, 3, 0.02)
    tight = capacity(link, tol=1e-8)
    with pytest.warns(UserWarning, match="still an upper bound"):
        assert (capacity(link, max_iter=2) >= tight - 1e-7).all()
    excess = capacity(link, tol=0.1) - tight
    assert ((excess >= -1e-7) & (excess <= 0.1 * link.weights.amax(1))).all()


@pytest.mark.filterwarnings("error:capacity")
def test_bounds_the_solvers_on_hard_inputs(monkeypatch):
    monkeypatch.setenv("UNFOLD_KERNELS", "0")
    for name, build in HARD.items():
        link = build(torch.complex128)
        bound, rate = capacity(link), link.sum_rate(unfold.RWMMSE(8)(link))
        assert bound.isfinite().all() and (bound >= rate * (1 - 1e-9)).all(), name


def test_keeps_the_batch_shape_and_refuses_networks():
    link = Downlink(gaussian(2, 3, 2, 1, 4, dtype=torch.complex64), 1.0)
    assert capacity(link).shape == (2, 3) and capacity(link).dtype == torch.float32
    assert_close(capacity(link[1, 2]), capacity(link)[1, 2])
    assert capacity(link[:0]).shape == (0, 3)
    with pytest.raises(ValueError, match="one transmitter"):
        capacity(Downlink(link.channel, 1.0, transmitters=2))
