"""A hybrid precoder is always a product of phase shifts and a small matrix."""

import pytest
import torch
from cases import HARD, assert_feasible, perturbed, unequal
from torch.testing import assert_close

import unfold
from unfold.baselines import Hybrid


@pytest.fixture(autouse=True)
def _torch_path(monkeypatch):
    monkeypatch.setenv("UNFOLD_KERNELS", "0")


def assert_factors(link, precoder, analogue, digital, chains):
    assert analogue.shape[-1] == digital.shape[-2] == chains
    live = (link.antenna_power > 0)[..., None].expand_as(analogue)
    assert_close(analogue.abs(), live.to(link.noise.dtype))
    assert_close(analogue @ digital, precoder)
    assert link.budget(True).feasible(analogue @ digital).all()
    assert_feasible(link, precoder, True)


@pytest.mark.parametrize("chains", [1, 4, 6, 8, 11, 12, 15])
def test_factors_belong_to_the_precoder(chains):
    link = unequal(4, 11 if chains == 11 else 16)
    network = perturbed(Hybrid(3, "scalars", chains))
    assert_factors(link, network(link), *network.factors(link), chains)
    options = {"tol": 0.1, "max_iter": 16, "accelerate": True, "starts": 2}
    found = network.solve(link, **options)
    assert_factors(link, found.precoder, *network.factors(link, **options), chains)


@pytest.mark.parametrize("chains", [3, 12])
def test_factors_on_hard_inputs(chains):
    for build in HARD.values():
        link, solver = build(torch.complex64), Hybrid(2, rf_chains=chains)
        assert_factors(link, solver(link), *solver.factors(link), chains)


def test_a_digital_start_is_never_passed_off_as_hybrid():
    link, solver = unequal(2, 16), Hybrid(0, rf_chains=3)
    digital = unfold.DualPAPCWMMSE(10)(link)
    for precoder in (solver(link, digital), solver.solve(link, digital, max_iter=2).precoder):
        assert (torch.linalg.matrix_rank(precoder) <= 3).all()


def test_twice_the_streams_in_chains_gives_the_digital_rate():
    link = unequal(3, 16)
    assert_close(Hybrid(5, rf_chains=12)(link), unfold.DualPAPCWMMSE(5)(link))


def test_one_chain_per_stream_comes_close_at_the_default_size():
    link = unfold.Scenario(snr_db=10).draw(2).link
    digital = unfold.DualPAPCWMMSE().solve(link, max_iter=40, accelerate=True).rate
    assert (link.sum_rate(Hybrid(20)(link)) > 0.97 * digital).all()


def test_one_stream_reaches_the_known_optimum():
    channel = torch.randn(5, 1, 1, 6, dtype=torch.complex128)
    link = unfold.Downlink(channel, 1.0, 6.0)
    optimum = (1 + channel.abs().sum((1, 2, 3)).square()).log2()
    assert_close(Hybrid().solve(link).rate, optimum, rtol=0, atol=1e-4)
