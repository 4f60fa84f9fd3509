"""`UplinkAscent` on several transmitters, and the results that are known for them."""

import itertools
import math

import pytest
import torch
from cases import perturbed
from networks import HARD, SERVING, along_a_line, assert_feasible, hard, network, stationarity
from torch.testing import assert_close

import unfold
from unfold import RWMMSE, WMMSE, Downlink, Scenario, UplinkAscent

KINDS = pytest.mark.parametrize("kind", SERVING)
LIMITS = pytest.mark.parametrize("per_antenna", [False, True])


@pytest.fixture(autouse=True)
def torch_path(monkeypatch):
    monkeypatch.setenv("UNFOLD_KERNELS", "0")


@KINDS
@LIMITS
def test_it_reaches_a_stationary_point(kind, per_antenna):
    link = network(kind, (9, 2, 3), noise=1.0)
    found = UplinkAscent(per_antenna=per_antenna).solve(link, tol=1e-9)
    assert_feasible(link, found.precoder, per_antenna)
    assert found.converged.all()
    assert stationarity(link, found.precoder, per_antenna).max() < 1e-3


@KINDS
@pytest.mark.parametrize("name", HARD)
def test_hard_inputs(kind, name):
    link = hard(kind, name, torch.complex64)
    for per_antenna in (False, True):
        solver = UplinkAscent(3, "adaptive", per_antenna)
        channel = link.channel.clone().requires_grad_()
        tracked = Downlink.assemble(link.tensors() | {"channel": channel}, link.layout)
        precoder = perturbed(solver)(tracked)
        assert_feasible(link, precoder, per_antenna)
        tracked.sum_rate(precoder).sum().backward()
        assert all(value.grad.isfinite().all() for value in (channel, *solver.parameters()))


@KINDS
def test_derivatives_and_transforms(kind):
    link, solver = network(kind, (9, 2, 3)), UplinkAscent(2)
    rate, x = along_a_line(solver, link), torch.zeros((), dtype=torch.float64, requires_grad=True)
    slope = torch.autograd.grad(rate(x), x)[0]
    assert_close(slope, (rate(x + 1e-6) - rate(x - 1e-6)) / 2e-6, rtol=1e-5, atol=1e-6)
    assert_close(torch.func.vmap(solver)(link), solver(link))
    assert solver(link.to("meta")).shape == (2, 14, 6)
    assert solver(link[:0]).shape == (0, 14, 6)


def test_crowded_cells_do_not_leak_at_high_snr():
    sizes = {"transmitters": 3, "antennas": 4, "users_per_cell": 2, "user_antennas": 2}
    low, high = (Scenario(**sizes, snr_db=db).draw(8, dtype=torch.complex128) for db in (60, 120))
    start = UplinkAscent(0)  # which interference limits at either SNR
    assert_close(*(x.link.sum_rate(start(x.link)) for x in (low, high)), rtol=0.01, atol=0)


def test_three_cells_give_the_published_rate():
    """Schynol and Pesavento report 50.63 nats for 100 iterations of WMMSE from MRT."""
    sizes = {"transmitters": 3, "antennas": 12, "users_per_cell": 3, "user_antennas": 2}
    link = Scenario(**sizes, layout="equal", power=100, noise=1).draw(48).link
    nats = link.sum_rate(WMMSE(100)(link, unfold.mrt(link))) * math.log(2)
    assert abs(nats.mean() - 50.63) < 3 * nats.std() / len(nats) ** 0.5
    assert link.sum_rate(UplinkAscent(7)(link)).mean() * math.log(2) > max(nats.mean(), 50.63)


@pytest.mark.parametrize("solver", [UplinkAscent, RWMMSE])
def test_several_starts_find_the_best_powers_of_three_pairs(solver):
    channel = torch.randn(16, 3, 1, 3, dtype=torch.complex128)
    link = Downlink(channel, 0.01, 1.0, transmitters=3, serving=[0, 1, 2])
    levels = [0, *torch.logspace(-2, 0, 15).tolist()]
    grid = torch.tensor([*itertools.product(levels, repeat=3)], dtype=torch.float64)
    heard = channel[:, :, 0].abs().square() * grid[:, None, None]  # [grid, B, K, T]
    total = heard.sum(-1) + 0.01
    best = (total / (total - heard.diagonal(0, 2, 3))).log2().sum(-1).amax(0)
    found = solver().solve(link, tol=1e-3, max_iter=20, starts=12).rate
    assert found.mean() > 0.99 * best.mean()
    assert (found < best + 0.05).all()
