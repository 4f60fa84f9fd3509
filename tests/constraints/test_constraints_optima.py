"""The solvers' results under constraints, against SLSQP, CVXPY and the KKT conditions."""

import numpy as np
import pytest
import scipy.optimize
import torch
from cases import gaussian
from torch.testing import assert_close

from unfold import RWMMSE, WMMSE, Downlink, DualPAPCWMMSE, Uncertain, UplinkAscent, Wideband
from unfold.constraints import TOLERANCE, MinRate, ReceivedPower, steering
from unfold.utilities import EnergyEfficiency, MaxMin, MinPower

SOLVERS = {"rwmmse": RWMMSE, "wmmse": WMMSE, "dual-papc": DualPAPCWMMSE, "uplink": UplinkAscent}


def posed(link, kind, rate=1.0):
    antennas = link.channel.shape[-1]
    least = MinRate(rate)
    limit = ReceivedPower(gaussian(2, 1, antennas), at_most=[0.05, 0.1])
    beam = ReceivedPower(steering([25], antennas), at_least=1.2)
    constraints, utility = {
        "rates": ([least], None),
        "limits": ([limit], None),
        "beam": ([beam], None),
        "all": ([MinRate(rate / 2), limit, beam], None),
        "least power": ([least], MinPower()),
        "least power, all": ([MinRate(rate / 2), limit, beam], MinPower()),
        "efficiency": ([], EnergyEfficiency(0.2, 0.5)),
        "efficiency, rates": ([least], EnergyEfficiency(0.2, 0.5)),
    }[kind]
    return link.with_constraints(constraints).with_utility(utility)


def slacks(link, P, per_antenna):
    """Every constraint and budget of one sample as a share of its bound; none may be negative."""
    budget, sent = link.budget(per_antenna), link.on_subcarriers(P)
    found = [(1 - budget.load(P) / budget.limit).flatten()]
    for each in link.constraints:
        if isinstance(each, MinRate):
            found.append(link.rates(P) / link.band_mean(each.rate) - 1)
            continue
        power = link.band_mean((each.rows @ sent.unsqueeze(-3)).abs().square().sum((-2, -1)))
        upper = each.at_least is None
        excess = power / link.band_mean(each.at_most if upper else each.at_least) - 1
        found.append(-excess if upper else excess)
    return torch.cat(found)


def as_functions(link, per_antenna):
    """The objective and the slacks of a real vector, and their Jacobian."""
    served = link.budget().served

    def values(x):
        P = torch.view_as_complex(x.view(*link.precoder_shape, 2))
        P = P if served is None else P * served
        return torch.cat([link.objective(P)[None], slacks(link, P, per_antenna)])

    return values, lambda x: torch.autograd.functional.jacobian(values, x)


def slsqp(link, start, per_antenna):
    """The objective at which SLSQP ends, from `start`."""
    values, jacobian = as_functions(link, per_antenna)
    known = {}

    def at(function, part, sign=1):
        def call(x):
            if (key := (function, x.tobytes())) not in known:
                known[key] = function(torch.tensor(x)).numpy()
            return sign * known[key][part]

        return call

    rule = {"type": "ineq", "fun": at(values, slice(1, None)), "jac": at(jacobian, slice(1, None))}
    first = torch.view_as_real(start).flatten().numpy()
    options = {"maxiter": 300, "ftol": 1e-8}
    found = scipy.optimize.minimize(
        at(values, 0, -1),
        first,
        jac=at(jacobian, 0, -1),
        constraints=rule,
        options=options,
        method="SLSQP",
    )
    assert rule["fun"](found.x).min() > -1e-6
    return -found.fun


def assert_kkt(link, found, per_antenna):
    """The objective's gradient is minus a positive mix of those of the constraints that bind."""
    assert found.converged.all()
    for sample, P in enumerate(found.precoder):
        values, jacobian = as_functions(link[sample], per_antenna)
        x = torch.view_as_real(P).flatten()
        (value, *slack), slopes = values(x).tolist(), jacobian(x).numpy()
        assert min(slack) > -1e-9
        binding = np.vstack([slopes[1:][np.array(slack) < 1e-3], 0 * slopes[0]])
        assert scipy.optimize.nnls(binding.T, -slopes[0])[1] * x.norm() < 5e-3 * abs(value)


KINDS = "rates", "least power", "efficiency", "efficiency, rates"
PROBED = "limits", "beam", "all", "least power, all"
PAIRS = [(s, kind) for s in SOLVERS for kind in KINDS + PROBED * (s != "uplink")]


@pytest.mark.sampled
@pytest.mark.parametrize(("solver", "kind"), PAIRS)
def test_the_kkt_conditions_hold(solver, kind):
    flat = Downlink(gaussian(2, 3, 2, 9), 0.5, streams=[2, 1, 2], weights=[1, 0.2, 2])
    link, method = posed(flat, kind, rate=2.0), SOLVERS[solver]()
    assert_kkt(link, method.solve(link, tol=1e-7, accelerate=True), method.per_antenna)


def _band(**options):
    link = Downlink(gaussian(2, 3, 2, 1, 6), 0.2, 1 + torch.rand(2, 3), weights=torch.rand(2, 3, 2))
    return Wideband(link, 2, **options)


LINKS = {
    "band": _band,
    "band of own budgets": lambda: _band(pooled=False),
    "belief": lambda: Uncertain(Downlink(gaussian(2, 2, 1, 6), 0.2), 0.05, draws=3),
    "cells": lambda: Downlink(
        gaussian(2, 3, 1, 9), 0.2, [1, 2], transmitters=[5, 4], serving=[0, 1, 0]
    ),
    "joint": lambda: Downlink(gaussian(2, 3, 1, 7), 0.2, [1, 0.3], transmitters=[4, 3]),
    "clusters": lambda: Downlink(
        gaussian(2, 2, 2, 9), 0.2, transmitters=3, serving=torch.tensor([[1, 1, 0], [0, 1, 1]]) > 0
    ),
    "many antennas": lambda: Downlink(gaussian(2, 1, 1, 24), 1.0, antenna_power=torch.rand(24) / 9),
}


@pytest.mark.sampled
@pytest.mark.parametrize("solver", ["rwmmse", "dual-papc"])
@pytest.mark.parametrize("kind", ["all", "least power, all", "efficiency, rates"])
@pytest.mark.parametrize("problem", LINKS)
def test_the_kkt_conditions_hold_on_every_kind_of_link(problem, kind, solver):
    link, method = posed(LINKS[problem](), kind), SOLVERS[solver]()
    assert_kkt(link, method.solve(link, tol=1e-8, accelerate=True), method.per_antenna)


@pytest.mark.slow
@pytest.mark.parametrize(("solver", "kind"), [x for x in PAIRS if x[0] != "wmmse"])
def test_a_default_solve_is_as_good_as_slsqp(solver, kind):
    link, method = posed(Downlink(gaussian(3, 3, 1, 6), 0.1), kind, rate=2.5), SOLVERS[solver]()
    found = method.solve(link)
    assert found.converged.all() and link.violation(found.precoder).max() <= TOLERANCE
    starts = RWMMSE(0)(link.without_requirements()) / 2
    for sample, value in enumerate(link.objective(found.precoder).tolist()):
        best = slsqp(link[sample], starts[sample], method.per_antenna)
        assert value >= best - 0.003 * abs(best)


@pytest.mark.parametrize("solver", ["rwmmse", "dual-papc", "uplink"])
def test_the_least_power_is_that_of_the_cone_program(solver):
    import cvxpy as cp

    rate, method = 1 + 1.5 * torch.rand(2, 4, dtype=torch.float64), SOLVERS[solver]()
    link = Downlink(
        gaussian(2, 4, 1, 6), 0.02, 2.0, constraints=[MinRate(rate)], utility=MinPower()
    )
    found = method.solve(link)
    assert found.converged.all()
    for sample, power in enumerate(link.transmit_power(found.precoder).tolist()):
        H, P = link.channel[sample, :, 0].numpy() / 0.02**0.5, cp.Variable((6, 4), complex=True)
        rules = [cp.norm(P, axis=1) <= (2 / 6) ** 0.5] if method.per_antenna else []
        for k, sinr in enumerate(2 ** rate[sample].numpy() - 1):
            others = cp.hstack([H[k] @ P[:, j] for j in range(4) if j != k] + [1])
            rules.append(cp.real(H[k] @ P[:, k]) >= sinr**0.5 * cp.norm(others))
        least = cp.Problem(cp.Minimize(cp.norm(cp.vec(P, "F"))), rules).solve(cp.CLARABEL) ** 2
        assert power == pytest.approx(least, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [RWMMSE, UplinkAscent])
def test_the_efficiency_is_that_of_a_search_over_the_power(kind):
    channel, powers = gaussian(3, 3, 2, 8), torch.logspace(-3, 1, 33, dtype=torch.float64)[:, None]
    grid = Downlink(channel.expand(33, -1, -1, -1, -1), 0.01, powers)
    best = (UplinkAscent().solve(grid).rate / (powers / 0.4 + 0.5)).amax(0)
    link = Downlink(channel, 0.01, 10.0, utility=EnergyEfficiency(0.5, 0.4))
    assert (link.objective(kind().solve(link).precoder) > 0.995 * best).all()


def test_at_full_load_the_ascent_chooses_the_efficient_streams():
    channel, powers = gaussian(2, 6, 1, 6), torch.logspace(-3, 0, 13, dtype=torch.float64)[:, None]
    grid = Downlink(channel.expand(13, -1, -1, -1, -1), 1e-4, powers)
    best = (UplinkAscent().solve(grid).rate / (powers + 0.1)).amax(0)
    link = Downlink(channel, 1e-4, utility=EnergyEfficiency(0.1))
    assert (link.objective(UplinkAscent().solve(link).precoder) > 0.995 * best).all()


@pytest.mark.parametrize("kind", [RWMMSE, DualPAPCWMMSE, UplinkAscent])
def test_an_infeasible_sample_is_flagged_comes_closest_and_leaves_the_others(kind):
    flat = Downlink(gaussian(3, 4, 1, 5), 0.1)
    fair = flat.with_utility(MaxMin())
    most = fair.objective(kind().solve(fair, accelerate=True).precoder)[:, None]
    link = flat.with_constraints(MinRate(most * torch.tensor([[0.9], [2.0], [0.5]])))
    with pytest.warns(UserWarning, match="not met in 1 of 3 samples") as caught:
        found = kind().solve(link)
    assert len(caught) == 1 and found.converged.tolist() == [True, False, True]
    assert found.iterations[1] < 50 and link.budget(kind.per_antenna).feasible(found.precoder).all()
    assert link.violation(found.precoder).tolist() == pytest.approx([0, 0.5, 0], abs=1e-3)
    assert_close(found.precoder[::2], kind().solve(link[::2]).precoder)
    assert_close(found.rate, link.sum_rate(found.precoder))


def test_an_upper_limit_holds_where_the_lower_bounds_cannot():
    flat = Downlink(gaussian(2, 3, 1, 4), 0.1)
    limit = ReceivedPower(flat.channel[:, :1], at_most=0.01)  # which leaves user 0 an SNR of 0.1
    link = flat.with_constraints(MinRate(1.0), limit)
    with pytest.warns(UserWarning, match="not met in 2 of 2"):
        P = RWMMSE().solve(link).precoder
    assert flat.with_constraints(limit).violation(P).max() < 1e-6
    assert link.violation(P).tolist() == pytest.approx([1 - np.log2(1.1)] * 2, abs=2e-3)


def test_a_beam_finds_an_antenna_that_no_user_hears():
    eye = torch.eye(3, dtype=torch.complex128)[:, None]
    link = Downlink(eye[:2], 0.1, constraints=[ReceivedPower(eye[2:], at_least=0.4)])
    assert RWMMSE().solve(link).rate.item() == pytest.approx(4, rel=1e-3)  # an SNR of 3 for each


@pytest.mark.parametrize("kind", [RWMMSE, UplinkAscent])
def test_a_user_of_no_weight_gets_its_rate_even_from_a_start_that_leaves_it_out(kind):
    link = Downlink(gaussian(2, 3, 1, 5), 0.1, weights=[1, 1, 0], constraints=[MinRate([0, 0, 1])])
    for init in None, RWMMSE()(link.with_constraints()):
        found = kind().solve(link, init, accelerate=True, max_iter=30)
        assert link.rates(found.precoder)[:, 2].tolist() == pytest.approx([1, 1], abs=1e-3)
