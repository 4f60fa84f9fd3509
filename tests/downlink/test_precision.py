"""complex64 gives the rates of complex128, or says that it cannot."""

import warnings

import pytest
import torch
from cases import SOLVERS, gaussian, unequal
from torch.testing import assert_close

import unfold
from unfold import Downlink
from unfold.downlink import link as link_module
from unfold.solvers import State, fused

EVERY = pytest.mark.parametrize("kind", SOLVERS)


def single(*shape):
    return gaussian(*shape, dtype=torch.complex64)


@EVERY
@pytest.mark.parametrize(("shape", "noise"), [((8, 1, 4), 1e-8), ((4, 2, 16), 1e-12)])
@pytest.mark.sampled
def test_high_snr_gives_the_double_precision_rate(kind, shape, noise, device):
    link = Downlink(single(3, *shape).to(device), noise)
    with warnings.catch_warnings(action="error"):
        found, want = (kind().solve(x, max_iter=60) for x in (link, link.to(torch.complex128)))
        layers = link.sum_rate(kind(3)(link))
    assert found.precoder.dtype == torch.complex64
    assert_close(found.rate.double(), want.rate, rtol=1e-3, atol=0)
    assert (found.rate >= link.sum_rate(kind(0)(link))).all()
    assert_close(layers, link.sum_rate(kind(3)(link.to(torch.complex128))), rtol=1e-3, atol=0)


@pytest.mark.parametrize("kind", [unfold.RWMMSE, unfold.DualPAPCWMMSE])
@pytest.mark.no_stand_in
@pytest.mark.sampled
def test_no_snr_falls_between_the_levels_of_precision(kind, device):
    for shape in ((6, 1, 4), (3, 2, 8), (2, 4, 6)):
        channel = single(4, *shape).to(device)
        for exponent in range(-4, 11):
            link = Downlink(channel, 10.0**-exponent, streams=min(shape[1], 2))
            wide = link.to(torch.complex128)
            found, want = link.sum_rate(kind(8)(link)), wide.sum_rate(kind(8)(wide))
            assert_close(found.double(), want, rtol=1e-3, atol=0)


@EVERY
def test_an_snr_past_the_output_warns_and_nothing_broken_is_converged(kind, device):
    link = Downlink(1e25 * single(4, 3, 2, 8).to(device), 1.0)
    with pytest.warns(UserWarning, match="complex128"):
        solution, start = kind().solve(link, max_iter=20), link.sum_rate(kind(0)(link))
    assert solution.precoder.isfinite().all()
    assert solution.rate[solution.converged].isfinite().all()
    assert not (solution.rate < start).any()


def test_a_step_of_unknown_precision_warns_at_high_snr_and_a_nan_is_not_converged():
    class Broken(unfold.Solver):
        def step(self, fit, state):
            assert fit.gain.dtype == torch.complex64
            return State(state.precoder * torch.nan)

    with pytest.warns(UserWarning, match="a step in complex64"):
        Broken(1)(Downlink(single(2, 2, 4), 1e-9))
    link = Downlink(single(3, 2, 2, 4), 0.1)
    with pytest.warns(UserWarning, match="no finite rate for 3 samples"):
        solution = Broken().solve(link, max_iter=3)
    assert not solution.converged.any()
    assert_close(solution.precoder, Broken(0)(link))


def test_precision_follows_a_changed_link():
    link = Downlink(single(3, 8, 1, 4), torch.ones(3, 8))
    link.noise.mul_(1e-8)
    want = unfold.RWMMSE(5)(Downlink(link.channel, 1e-8))
    assert_close(unfold.RWMMSE(5)(link), want)


@pytest.mark.parametrize("tracked", [False, True])
@pytest.mark.parametrize("weights", [1.0, [0, 2.0, 0.01, 1]])
def test_the_gram_iteration_equals_the_subspace_iteration(tracked, weights, monkeypatch):
    monkeypatch.setenv(fused.SWITCH, "0")
    results = []
    for dtype in (torch.complex64, torch.complex128):
        torch.manual_seed(0)
        link = unequal(400, 16, 1.0).to(dtype)
        link.weights, channel = weights, link.channel.requires_grad_(tracked)
        trajectory = unfold.RWMMSE(4).trajectory(link)
        gradient = tracked and torch.autograd.grad(link.sum_rate(trajectory[-1]).sum(), channel)
        results.append((trajectory, gradient))
    assert_close(*results, rtol=0, atol=1e-3, check_dtype=False)


def test_rates_in_chunks_equal_the_rates_at_once(monkeypatch):
    link = unequal(6)[torch.arange(6).view(2, 3)]
    precoders = unfold.RWMMSE(1).trajectory(link)
    want = link.rates(precoders), link.rates(precoders[0, 0, 0])
    monkeypatch.setattr(link_module, "_RATE_CHUNK", 50)
    assert_close((link.rates(precoders), link.rates(precoders[0, 0, 0])), want)


@EVERY
def test_wide_gain_spreads_at_high_snr_in_single_precision(kind):
    link = unfold.Scenario("clustered", snr_db=40, gain_spread_db=50, clusters=8).draw(3).link
    single = link.sum_rate(kind(8).trajectory(link))
    assert single.diff(dim=0).min() > -1e-3
    link = link.to(torch.complex128)
    assert_close(single[-1].double(), link.sum_rate(kind(8)(link)), rtol=1e-3, atol=0)
