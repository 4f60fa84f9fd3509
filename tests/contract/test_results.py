"""What every method promises of its precoders and rates."""

import re

import pytest
import torch
from torch.testing import assert_close

import unfold

from .methods import METHODS
from .problems import MIXES, PROBLEMS
from .table import (
    CLASSIC,
    EXACT,
    LEARNED,
    NETWORKS,
    SHAPES,
    block,
    cells,
    each_method,
    refusals,
    spread,
)


def test_every_exported_solver_and_shipped_model_has_a_row():
    exports = [getattr(part, name) for part in (unfold, unfold.baselines) for name in part.__all__]
    modules = {x for x in exports if isinstance(x, type) and issubclass(x, torch.nn.Module)}
    assert modules - {type(row.build(1)) for row in METHODS.values()} == {unfold.Solver}
    assert not any([*METHODS[name].build(2).parameters()] for name in EXACT)
    assert {f"shipped {name}" for name in unfold.io.models.shipped()} <= METHODS.keys()


# With a chain for every antenna, `Hybrid` is a digital precoder, and serves a utility.
@cells(refused=True, without="overloaded", fast=[block()], slow=[])
def test_what_is_not_served_is_refused_and_the_remedy_works(cell):
    method, cause = cell.method, "|".join(refusals(cell.row, cell.problem))
    for call in method, method.trajectory, method.solve, method.outputs:
        with pytest.raises(ValueError, match=cause) as error:
            call(cell.link)
    if "learned" not in cell.traits:
        remedy = getattr(unfold, re.search(r"use (\w+)", str(error.value))[1])
        cell.truth.assert_feasible(remedy(0)(cell.link), remedy.per_antenna)


@cells(fast=[spread(1)], slow=[spread(5), block(None, ["uneven"]), block(LEARNED)])
@torch.no_grad()
def test_feasible_at_the_rate_that_is_reported(cell, paths):
    link, truth = cell.link, cell.truth
    method = cell.row.make(3, spread=1.0 if "solver" in cell.traits else 0.1)
    for _ in paths:
        precoder = method(link)
        assert precoder.dtype == torch.complex128
        cell.assert_feasible(precoder)
        assert link.budget(cell.per_antenna).feasible(precoder).all()
        assert_close(link.sum_rate(precoder), truth.sum_rate(precoder))
        if "solver" in cell.traits:
            cell.assert_feasible(method.trajectory(link))


@cells(needs="solver", fast=[block(EXACT, ["uneven"])], slow=[spread(1), block(["rwmmse"])])
def test_solve_is_feasible_at_the_rate_that_it_reports(cell, paths):
    for _ in paths:
        found = cell.method.solve(cell.link, max_iter=3, accelerate=True, starts=4)
        assert not found.precoder.requires_grad
        cell.assert_feasible(found.precoder)
        assert_close(found.rate, cell.truth.sum_rate(found.precoder))
        assert_close(cell.link.objective(found.precoder), cell.truth.objective(found.precoder))


@cells(
    needs="monotone",
    without="bounds",  # a start may miss them, and so have a higher objective
    on=PROBLEMS | MIXES,
    fast=[spread(1)],
    slow=[block([*CLASSIC, "fastfp", "pgd"]), block(None, [*SHAPES, *NETWORKS])],
)
def test_monotone(cell, paths):
    link, solver = cell.link, cell.row.make(6)
    for _ in paths:
        path = solver.trajectory(link)
        cell.assert_feasible(path)
        values = cell.truth.objective(path)
        assert values.diff(dim=0).min() > -1e-9
        assert (values[-1] > values[0] + 1e-4).all()
        assert_close(solver.rate_curve(link, iterations=6), cell.truth.sum_rate(path))
        assert_close(solver.rate_curve(link, iterations=1, truth=link), values[:2])
        faster = solver.rate_curve(link, iterations=8, accelerate=True, truth=link)
        assert faster.diff(dim=0).min() > -1e-9


@cells(
    needs="converges",
    on=PROBLEMS | MIXES,
    without="kink bounds",
    fast=[each_method],
    slow=[
        block(["rwmmse", "uplink"], [*PROBLEMS, "band, clusters"]),
        block(None, [*NETWORKS, "band", "band, cells", "band, cell-free"]),
        block(["fastfp"], ["band, clusters"]),
    ],
)
def test_solve_ends_at_a_stationary_point(cell):
    """A solver that ignored a part of the problem would end elsewhere."""
    cell.inputs["noise"] = cell.inputs["noise"] / cell.inputs["noise"].mean() * 2  # to be quick
    found = cell.method.solve(cell.link, tol=1e-8, accelerate=True)
    assert found.converged.all()
    cell.assert_feasible(found.precoder)
    assert cell.truth.stationarity(found.precoder, cell.per_antenna).max() < 1e-3


@cells(
    needs="solver learned",
    without="shipped",
    fast=[block(None, ["uneven"])],
    slow=[block(None, [*NETWORKS, "band", "fair"])],
)
def test_untrained_layers_are_the_exact_iteration(cell, paths):
    untrained = cell.row.make(4, spread=0)
    for _ in paths:
        exact = untrained.untrained().trajectory(cell.link)
        assert_close(untrained.trajectory(cell.link), exact, rtol=0, atol=1e-7)
        assert_close(untrained(cell.link), exact[-1], rtol=0, atol=1e-7)
    assert (cell.row.make(4, spread=0.3)(cell.link) - exact[-1]).abs().max() > 1e-4


@cells(fast=[spread(1)], slow=[spread(3), block(None, ["mixed clusters"])])
@torch.no_grad()
def test_independent_of_its_batch(cell, paths):
    link, method = cell.link, cell.method
    tensors = {name: x for name, x in cell.inputs.items() if torch.is_tensor(x)}
    alone = cell.problem.link(cell.inputs | {name: x[0] for name, x in tensors.items()})
    order = torch.tensor([[2, 1], [1, 1]])
    for _ in paths:
        together = method(link)
        assert_close(method(alone), together[0], rtol=0, atol=1e-7)
        assert_close(method(link[order]), together[order], rtol=0, atol=1e-7)
        assert method(link[:0]).shape == together[:0].shape


@cells(
    needs="solver",
    without="sensitive",
    fast=[block(EXACT, ["uneven"])],
    slow=[
        spread(1),
        block(["rwmmse", "dual-papc", "uplink"], ["mixed clusters", "fair", "subcarriers"]),
    ],
)
def test_solve_stops_each_sample_as_it_would_alone(cell, paths):
    link, rule = cell.link, {"tol": 0.03, "max_iter": 12, "accelerate": True, "starts": 2}
    for _ in paths:
        together = cell.method.solve(link, **rule)
        for part in 0, slice(1, 3), slice(0):
            found = cell.method.solve(link[part], **rule)
            assert_close(tuple(found), tuple(x[part] for x in together), rtol=0, atol=1e-6)
    assert cell.method.trajectory(link[:0]).shape[:2] == (cell.method.layers + 1, 0)


@cells(fast=[spread(1)], slow=[spread(3)])
@torch.no_grad()
def test_single_precision_gives_the_rate_of_double(cell, paths):
    want = cell.truth.sum_rate(cell.method(cell.link))
    link, tolerance = cell.link.to(torch.complex64), 1e-2 if "hybrid" in cell.name else 1e-3
    if "modem" in cell.features:  # above its cap, the objective hardly fixes the sum rate
        tolerance = 5e-3
    if cell.parameters:
        cell.method.float()
    for _ in paths:
        precoder = cell.method(link)
        assert precoder.dtype == torch.complex64
        cell.assert_feasible(precoder)
        assert_close(link.sum_rate(precoder).double(), want, rtol=tolerance, atol=0)
