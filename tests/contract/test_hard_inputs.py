"""Degenerate and extreme problems are ordinary input."""

import cases
import pytest
import torch
from torch.testing import assert_close

from .methods import METHODS
from .problems import HARD, HARD_FAIR
from .table import CLASSIC, EXACT, LEARNED, block, cells, each_method, spread

pytestmark = pytest.mark.filterwarnings("ignore:.*(precision|complex64)")
# Learned scalars take no branch that a controller does not.
UNLIKE = [name for name in METHODS if not name.endswith("scalars")] + ["pgd-papc scalars"]


def assert_feasible_with_finite_gradients(cell):
    leaves = [cell.inputs["channel"].requires_grad_(), *cell.parameters.values()]
    link = cell.problem.link(cell.inputs)
    try:
        precoder = cell.method(link)
    except ValueError as error:
        assert "nulls" in cell.traits and "rzf" in str(error)
        return
    cell.assert_feasible(precoder)
    rate = link.sum_rate(precoder)
    assert rate.isfinite().all()
    for gradient in torch.autograd.grad(rate.sum(), leaves, materialize_grads=True):
        assert gradient.isfinite().all()


@cells(
    on=HARD,
    fast=[spread(1)],
    slow=[block(UNLIKE, [*cases.HARD]), block([*CLASSIC, *LEARNED, "rzf"])],
)
def test_feasible_with_finite_gradients_in_single_precision(cell, paths):
    cell.in_single_precision()
    for _ in paths:
        assert_feasible_with_finite_gradients(cell)


@cells(
    on=HARD,
    fast=[block(EXACT, ["rank one"])],
    slow=[spread(2), block(["mrt", "rzf", "rzf-equal-power", "zf", "ezf"])],
)
def test_feasible_with_finite_gradients_in_double_precision(cell, paths):
    for _ in paths:
        assert_feasible_with_finite_gradients(cell)


@cells(
    on=HARD_FAIR,
    needs="converges",
    fast=[each_method],
    slow=[block(["rwmmse", "dual-papc", "uplink"])],
)
def test_feasible_with_a_finite_utility(cell):
    link = cell.in_single_precision().link
    precoder = cell.row.make(1)(link)
    cell.assert_feasible(precoder)
    assert link.objective(precoder).isfinite().all()


@cells(
    on=HARD,
    needs="solver",
    without="learned",
    fast=[each_method],
    slow=[spread(1), block([*CLASSIC, "fastfp", "pgd-papc", "hybrid"])],
)
def test_solve_improves_in_either_precision_and_leaves_the_batch_alone(cell, paths):
    link, solver = cell.in_single_precision().link, cell.method
    double, steps = link.to(torch.complex128), 3 if "network" in cell.features else 20
    for _ in paths:
        start = link.sum_rate(cell.row.make(0)(link))
        plain, fast = (solver.solve(link, None, 0, steps, flag) for flag in (False, True))
        cell.assert_feasible(torch.stack([plain.precoder, fast.precoder]))
        assert (fast.rate >= start * (1 - 1e-3)).all()
        if cell.name == "rwmmse":  # the further starts are the same for every solver
            cell.assert_feasible(solver.solve(link, max_iter=2, starts=4).precoder)
        want, apart = (solver.solve(x, None, 0, steps).rate for x in (double, double[1:]))
        assert_close(want[1:], apart, rtol=1e-6, atol=1e-9)
        if "rounded" not in cell.features:
            assert (plain.rate >= start * (1 - 1e-3)).all()
            assert_close(plain.rate.double(), want, rtol=2e-3, atol=1e-6)


@cells(on=HARD, needs="monotone", without="rounded", fast=[spread(1)], slow=[block(CLASSIC)])
def test_monotone(cell):
    rates = cell.truth.sum_rate(cell.row.make(3).trajectory(cell.link))
    assert (rates.diff(dim=0) >= -1e-7 * rates[1:] - 1e-12).all()


@cells(
    on=HARD,
    needs="fused",
    without="network sensitive",
    fast=[spread(1)],
    slow=[block([*EXACT, "uplink adaptive", "uplink-papc adaptive"])],
)
@torch.no_grad()
def test_kernels_equal_the_torch_path(cell, paths):
    pytest.importorskip("numba")
    links, solver = (cell.link, cell.link.to(torch.complex64)), cell.row.make(4)
    plain, fused = ([link.sum_rate(solver(link)) for link in links] for _ in paths)
    loose = 0.02 if "uplink" in cell.name else 0.5
    tolerances = (1e-3, loose) if "rounded" in cell.features else (1e-7, 1e-3)
    for found, want, tolerance in zip(fused, plain, tolerances, strict=True):
        assert_close(found, want, rtol=tolerance, atol=1e-6 * tolerance)
