"""Utilities, against global optima, optimality conditions and a general optimiser."""

import math

import numpy as np
import pytest
import torch
from cases import (
    gaussian,
    shared_file,
    unequal,
)
from torch.testing import assert_close

import unfold
from unfold import RWMMSE, WMMSE, Downlink, DualPAPCWMMSE, Uncertain, UplinkAscent, Wideband
from unfold.baselines import FastFP, Hybrid, UnfoldedPGD, capacity
from unfold.utilities import AlphaFair, MaxMin, ProportionalFair, describe, parse


@pytest.fixture(autouse=True)
def _torch_path(monkeypatch):
    monkeypatch.setenv("UNFOLD_KERNELS", "0")


def soft_min(rates):
    return -(-2 * rates).logsumexp(-1) / 2


def spread(users, size, antennas, noise=0.03, batch=2, **options):
    """Users whose gains lie up to 20 dB apart."""
    channel = gaussian(batch, users, size, antennas) * 10 ** -torch.rand(batch, users, 1, 1)
    return Downlink(channel, noise, **options)


def urban_micro(antennas, **options):
    channel = np.load(shared_file("umi_64x12.npy"))[:, :, :antennas, 0, :, 0, 0]
    return Downlink(channel, 10**-12.7, 10**1.4, **options)


def max_min_optimum(link):
    """Schubert and Boche: the fixed point of `q <- q / SINR(q)` in the dual uplink."""
    H = link.channel[:, :, 0].to(torch.complex128)
    H = H * (link.power[:, None] / link.noise).double().sqrt()[..., None]
    q = torch.ones(H.shape[:2], dtype=torch.float64)
    for _ in range(300):
        q = q / q.sum(1, keepdim=True)
        G = H * q.sqrt()[..., None]
        sinr = 1 / torch.linalg.inv(torch.eye(H.shape[1]) + G @ G.mH).diagonal(0, 1, 2).real - 1
        q = q / sinr
    return (1 + sinr.amin(1)).log2()


def lbfgs(link, start, per_antenna=False, steps=40):
    """The equivalent rate that L-BFGS reaches on the precoder itself."""
    budget, free = link.budget(per_antenna), torch.view_as_real(start).clone().requires_grad_()
    feasible = budget.project if per_antenna or link.transmitters else budget.fill
    optimiser = torch.optim.LBFGS([free], max_iter=steps, line_search_fn="strong_wolfe")

    def loss():
        optimiser.zero_grad()
        value = -link.objective(feasible(torch.view_as_complex(free))).sum()
        value.backward()
        return value

    optimiser.step(loss)
    return link.equivalent_rate(feasible(torch.view_as_complex(free.detach())))


def test_the_values_are_those_of_the_definitions():
    link = unequal()
    precoder, weights = unfold.rzf(link), link.weights
    rates = link.rates(precoder)
    values = {
        None: (weights * rates).sum(-1),
        ProportionalFair(): (weights * rates.log()).sum(-1),
        AlphaFair(3): (weights * rates**-2 / -2).sum(-1),
        MaxMin(): (rates / weights).amin(-1),
        soft_min: soft_min(rates),
    }
    for utility, value in values.items():
        other = link.with_utility(utility)
        assert_close(other.objective(precoder), value)
        assert_close(other.sum_rate(precoder), values[None])
        assert describe(parse(describe(utility))) == describe(utility)
    equal = link.with_utility(soft_min).equivalent_rate(precoder)
    assert_close(soft_min(equal[:, None].expand(-1, 4)), values[soft_min])


@pytest.mark.parametrize(
    ("kind", "accelerate"), [(UplinkAscent, False), (RWMMSE, False), (RWMMSE, True), (WMMSE, False)]
)
def test_max_min_reaches_the_global_optimum(kind, accelerate):
    channel = gaussian(6, 8, 1, 8, dtype=torch.complex64)
    channel[3:] *= 10 ** (3 * torch.rand(3, 8, 1, 1))  # gains up to 60 dB apart
    link = Downlink(channel, 0.01, utility=MaxMin())
    found = kind().solve(link, accelerate=accelerate, max_iter=400)
    assert found.converged.all()
    assert_close(link.objective(found.precoder).double(), max_min_optimum(link), rtol=1e-3, atol=0)
    assert_close(found.rate, link.sum_rate(found.precoder))


@pytest.mark.slow
def test_the_targets_on_urban_micro():
    link = urban_micro(1, utility=MaxMin())
    for solver, accelerate in (UplinkAscent(), False), (RWMMSE(), True):
        found = solver.solve(link, accelerate=accelerate, max_iter=50)
        assert link.objective(found.precoder).mean() > 0.999 * 5.802
    link = urban_micro(4, streams=2, utility=ProportionalFair())
    assert link.rates(UplinkAscent(20)(link)).log().mean().exp() > 16.1


def test_max_min_rates_follow_the_weights():
    link = spread(3, 2, 5, weights=[1, 2, 4], utility=MaxMin())
    shares = link.rates(UplinkAscent().solve(link).precoder) / link.weights
    assert_close(shares, shares[:, :1].expand(-1, 3), rtol=1e-3, atol=0)


def subcarriers(**options):
    return Downlink(gaussian(1, 1, 3, 1, 4) + 0.5 * gaussian(1, 5, 3, 1, 4), 0.1, **options)


LINKS = {
    "overloaded": lambda: spread(5, 1, 3),
    "unequal": lambda: unequal(2, 7),
    "cells": lambda: spread(4, 1, 6, transmitters=2, serving=[0, 0, 1, 1]),
    "subcarriers": lambda: Wideband(subcarriers()),
    "band": lambda: Wideband(subcarriers(), 2),
    "draws": lambda: Uncertain(spread(3, 1, 4), 0.01, draws=4),
}
UTILITIES = {"log": ProportionalFair(), "harmonic": AlphaFair(2), "own": soft_min}
SOLVERS = {
    "uplink": UplinkAscent,
    "uplink-papc": lambda *args: UplinkAscent(*args, per_antenna=True),
    "rwmmse": RWMMSE,
    "wmmse": WMMSE,
    "papc": unfold.PAPCWMMSE,
    "dual-papc": DualPAPCWMMSE,
}


@pytest.mark.parametrize(
    "case",
    [
        "uplink overloaded log",
        "uplink unequal own",
        "uplink cells harmonic",
        "uplink subcarriers log",
        "uplink-papc overloaded own",
        "rwmmse overloaded own",
        "rwmmse cells log",
        "rwmmse band harmonic",
        "rwmmse draws log",
        "wmmse unequal harmonic",
        "papc overloaded log",
        "dual-papc unequal log",
        "dual-papc band own",
    ],
)
@pytest.mark.slow
def test_no_lower_than_lbfgs_from_a_closed_form_or_from_the_result(case):
    name, kind, utility = case.split()
    solver, link = SOLVERS[name](), LINKS[kind]().with_utility(UTILITIES[utility])
    found = solver.solve(link, accelerate=True, max_iter=200)
    assert found.converged.all() and link.budget(solver.per_antenna).feasible(found.precoder).all()
    for start, steps in (unfold.rzf(link, equal_power=True), 30), (found.precoder, 10):
        rival = lbfgs(link, start, solver.per_antenna, steps)
        assert (link.equivalent_rate(found.precoder) >= 0.999 * rival).all()


@pytest.mark.parametrize("kind", [UplinkAscent, RWMMSE])
def test_alpha_zero_is_the_sum_rate(kind):
    link = unequal(2)
    plain, fair = (
        kind().solve(x, accelerate=True) for x in (link, link.with_utility(AlphaFair(0)))
    )
    assert_close(fair.rate, plain.rate, rtol=1e-3, atol=0)


@pytest.mark.parametrize("utility", [ProportionalFair(), MaxMin(), soft_min], ids=describe)
@pytest.mark.parametrize("kind", [UplinkAscent, RWMMSE])
@pytest.mark.sampled
def test_a_user_without_channel_or_weight_is_left_out(kind, utility):
    whole = spread(4, 1, 4, weights=[[1, 1, 1, 1], [1, 1, 1, 0]], utility=utility)
    whole.channel = whole.channel * torch.tensor([[1, 1, 1, 0], [1, 1, 1, 1]])[..., None, None]
    rest = Downlink(whole.channel[:, :3], 0.03, utility=utility)
    found, expected = (x.rates(kind().solve(x, tol=1e-7).precoder) for x in (whole, rest))
    assert (found[:, 3] < 1e-6).all()
    assert_close(found[:, :3], expected, rtol=0.01, atol=0)


def test_no_method_maximises_the_sum_rate_instead():
    link = spread(3, 1, 4, utility=MaxMin())
    for solver in FastFP(), UnfoldedPGD():
        rates = link.rates(solver.solve(link, max_iter=10).precoder)
        assert (rates.amin(1) > 0.95 * rates.amax(1)).all()
    for method in Hybrid(), capacity:
        with pytest.raises(ValueError, match="utility"):
            method(link)
    with pytest.warns(UserWarning, match="does not pursue it"):
        unfold.load("graph")(link)


@pytest.mark.parametrize(
    ("utility", "error", "message"),
    [
        (torch.log, ValueError, r"gave shape \(1, 3\)"),
        (lambda rates: rates.log().sum(), ValueError, r"gave shape \(\)"),
        (lambda rates: -rates.log().sum(-1), ValueError, "negative slope"),
        (lambda rates: rates.detach().sum(-1), ValueError, "no slope"),
        ("max-min", TypeError, "parse"),
        (MaxMin, TypeError, "instance"),
    ],
)
def test_a_bad_utility_is_refused_at_once(utility, error, message):
    with pytest.raises(error, match=message):
        spread(3, 1, 4, utility=utility)


def test_a_slope_that_turns_negative_later_is_refused_then():
    link = spread(3, 1, 4, noise=1e-4, utility=lambda rates: -(rates - 2).square().sum(-1))
    with pytest.raises(ValueError, match="negative slope"):
        UplinkAscent().solve(link)


@pytest.mark.parametrize("alpha", [-1, math.inf, math.nan, "2"])
def test_a_bad_alpha(alpha):
    with pytest.raises(ValueError, match="alpha must be"):
        AlphaFair(alpha)
