"""`UplinkAscent` on several transmitters, and the results that are known for them."""

import itertools
import math

import pytest
import torch
from torch.testing import assert_close

import unfold
from unfold import RWMMSE, WMMSE, Downlink, Scenario, UplinkAscent


@pytest.fixture(autouse=True)
def torch_path(monkeypatch):
    monkeypatch.setenv("UNFOLD_KERNELS", "0")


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
@pytest.mark.slow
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
