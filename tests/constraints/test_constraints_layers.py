"""Layers under constraints: what they keep, what they refuse, and their gradients."""

import re

import cases
import pytest
import torch
from cases import gaussian, perturbed

import unfold
from unfold import RWMMSE, Downlink, DualPAPCWMMSE, UplinkAscent, Wideband, baselines
from unfold.constraints import (
    TOLERANCE,
    IgnoredConstraintsWarning,
    MinRate,
    ReceivedPower,
    steering,
)
from unfold.solvers import Feature, Solver, State
from unfold.utilities import EnergyEfficiency, MinPower, ProportionalFair


def rated(batch=2):
    return Downlink(gaussian(batch, 3, 2, 8), 0.2, constraints=[MinRate([1.0, 4.0, 3.0])])


def probed(batch=2):
    link, limit = rated(batch), ReceivedPower(gaussian(batch, 1, 1, 8), at_most=0.05)
    return link.with_constraints(
        link.constraints, limit, ReceivedPower(steering(9, 8), at_least=1.5)
    )


CASES = [(RWMMSE, probed), (DualPAPCWMMSE, probed), (UplinkAscent, rated)]


@pytest.mark.sampled
@pytest.mark.parametrize(("kind", "make"), CASES)
@pytest.mark.parametrize("utility", [None, MinPower(), EnergyEfficiency(0.3)])
@torch.no_grad()
def test_whatever_is_learned_constraints_that_are_met_stay_met(kind, make, utility):
    link = make(8).with_utility(utility).to(torch.complex64)
    path = (
        perturbed(kind(5, "adaptive"), 0.1)(link),
        perturbed(kind(5, "scalars"), 1.0).trajectory(link),
    )
    met = link.violation(path[1]) <= TOLERANCE
    assert met[1].any() and (met[1:] >= met[:-1]).all()
    assert all(link.budget(kind.per_antenna).feasible(x).all() for x in path)


@pytest.mark.parametrize(("kind", "make"), CASES[:2])  # the ascent's rise is that of the uplink
def test_the_violation_falls_and_then_the_objective_rises(kind, make):
    link = make(4)
    path = kind(8).trajectory(link)[1:]
    violation, value = link.violation(path), link.objective(path)
    assert violation[-1].max() < 1e-9 and (value[-1] > value[-2]).any()
    assert (violation.diff(dim=0) < 1e-9).all()
    assert (value.diff(dim=0)[violation[:-1] == 0] > -1e-9).all()


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "make"), CASES[::2])
def test_the_slope_of_the_least_power_by_a_bound(kind, make):
    flat = make().with_utility(MinPower())

    def power(rate):
        link = flat.with_constraints(MinRate(rate), flat.constraints[1:])
        return link.transmit_power(kind(2)(link))

    rate = torch.tensor([1.0, 3.0, 2.0], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(power, rate, eps=1e-5, rtol=1e-4, fast_mode=True)


@pytest.mark.slow
def test_training_beats_the_classic_layers_and_keeps_the_constraints():
    def draw(batch):
        return Downlink(gaussian(batch, 4, 1, 4), 0.01, constraints=[MinRate(1.0)])

    model, unseen = RWMMSE(3, "scalars"), draw(64)
    optimiser = torch.optim.Adam(model.parameters(), lr=0.05)
    for _ in range(30):
        link = draw(16)
        precoder = model(link)
        optimiser.zero_grad()
        (100 * link.violation(precoder) - link.objective(precoder)).mean().backward()
        optimiser.step()
    learned, classic = model(unseen), RWMMSE(3)(unseen)
    met = unseen.violation(classic) <= TOLERANCE
    assert unseen.violation(learned)[met].max() <= TOLERANCE
    assert unseen.sum_rate(learned)[met].mean() > unseen.sum_rate(classic)[met].mean() + 0.05


@pytest.mark.sampled
@pytest.mark.filterwarnings("ignore:.*(precision|complex64|not met)")
@pytest.mark.parametrize("utility", [None, MinPower(), EnergyEfficiency(0.3)])
@pytest.mark.parametrize("kind", [RWMMSE, DualPAPCWMMSE, UplinkAscent])
@pytest.mark.parametrize("name", cases.HARD)
def test_hard_inputs(name, kind, utility):
    link, probes = cases.HARD[name](torch.complex64), []
    if kind is not UplinkAscent:
        rows = steering([0, 0, 30], link.channel.shape[-1])
        probes = [ReceivedPower(rows[:2], at_least=0.1), ReceivedPower(rows[2:], at_most=0.5)]
    link.channel.requires_grad_()
    link = link.with_constraints(MinRate(0.5), probes).with_utility(utility)
    precoder = kind(2)(link)
    assert link.budget(kind.per_antenna).feasible(precoder).all()
    assert torch.autograd.grad(link.sum_rate(precoder).sum(), link.channel)[0].isfinite().all()
    assert link.objective(precoder).isfinite().all() and link.violation(precoder).max() <= 1


class OwnStep(RWMMSE):
    def step(self, fit, state):
        return State(self.project(state.precoder))


class Boastful(Solver):
    supports = frozenset(Feature)
    step = OwnStep.step


def patched():
    solver = DualPAPCWMMSE()
    solver.project = lambda precoder: precoder
    return solver


@pytest.mark.parametrize(
    ("solver", "make", "message"),
    [
        (OwnStep, rated, "bypass its own step"),
        (patched, rated, "bypass its own project"),
        (Boastful, rated, "never shown them"),
        (lambda: RWMMSE(learn="streams"), rated, "learn='streams'"),
        (unfold.PAPCWMMSE, rated, "(MinRate); use DualPAPCWMMSE"),
        (UplinkAscent, probed, "(ReceivedPower); use RWMMSE or WMMSE"),
        (lambda: UplinkAscent(per_antenna=True), rated, "per_antenna=True; use DualPAPCWMMSE"),
        (UplinkAscent, lambda: Wideband(rated()), "together with a band"),
        (RWMMSE, lambda: rated().with_utility(ProportionalFair()), "together with a utility"),
        (RWMMSE, lambda: rated().with_modem(unfold.Modem()), "together with a modem"),
    ],
)
def test_what_is_not_served_is_refused(solver, make, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        solver()(make())


@pytest.mark.parametrize(
    "method", [unfold.mrt, unfold.rzf, unfold.zf, unfold.ezf, baselines.GraphNetwork(1)]
)
def test_a_method_that_knows_no_constraints_says_so(method):
    plain = rated().with_constraints()
    for link in plain.with_constraints(MinRate(1)), plain.with_utility(EnergyEfficiency(1)):
        with pytest.warns(IgnoredConstraintsWarning):
            assert method(link).equal(method(plain))


@pytest.mark.filterwarnings("error")
def test_the_solvers_own_starts_give_no_warning():
    link = rated()
    assert UplinkAscent().solve(link, UplinkAscent()(link), starts=4).converged.all()
