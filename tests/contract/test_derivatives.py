"""Derivatives against finite differences of the plain rates, and PyTorch's transforms."""

from functools import cache

import pytest
import torch
from torch import func
from torch.autograd import forward_ad
from torch.testing import assert_close

from .table import EXACT, LEARNED, NETWORKS, SHAPES, block, cells, spread
from .truth import Truth


class Line:
    """Each input, the start and the parameters move in a random direction, by one number each."""

    def __init__(self, cell, start=False):
        self.cell, self.points = cell, cell.tensors
        self.probe = torch.randn_like(cell.method(cell.link))  # so that the precoder counts too
        if start:  # well within its budget, where it is not scaled
            self.points["init"] = 0.02 * torch.randn_like(self.probe)
        self.names = [*self.points, *["parameters"] * bool(cell.parameters)]
        self.moves = {name: x * torch.randn_like(x) for name, x in self.points.items()}
        self.turns = {name: 0.1 * torch.randn_like(x) for name, x in cell.parameters.items()}
        self.zero = torch.zeros(len(self.names), dtype=torch.float64)

    def __call__(self, x, plain=False):
        cell, steps = self.cell, dict(zip(self.names, x, strict=True))
        moved = {
            name: point + steps[name] * self.moves[name] for name, point in self.points.items()
        }
        start = [moved.pop("init")] if "init" in moved else []
        link = cell.problem.link(inputs := cell.inputs | moved)
        if given := cell.parameters.items():
            turned = {
                name: p.detach() + steps["parameters"] * self.turns[name] for name, p in given
            }
            precoder = func.functional_call(cell.method, turned, (link, *start))
        else:
            precoder = cell.method(link, *start)
        judge = Truth(cell.problem, inputs) if plain else link
        return judge.objective(precoder).sum() + (self.probe * precoder).real.sum()

    def slope(self, x, **options):
        x = x.clone().requires_grad_()
        return x, torch.autograd.grad(self(x), x, **options)[0]

    def assert_right_slopes(self, paths):
        direction = 1 + torch.rand_like(self.zero)

        @cache
        @torch.no_grad()
        def difference(h):
            return (self(h * direction, plain=True) - self(-h * direction, plain=True)) / (2 * h)

        for _ in paths:
            assert_derivative(self.slope(self.zero)[1] @ direction, difference, 1e-5)


def assert_derivative(found, difference, tolerance):
    """One step length must agree: a long one may cross a kink, and a short one meets rounding."""
    lengths = 1e-5, 1e-6, 1e-4, 1e-7, 1e-8, 1e-9
    if not any(torch.allclose(found, difference(h), tolerance, tolerance) for h in lengths):
        pytest.fail(
            f"the derivative is {found}, but differences give {[*map(difference, lengths)]}"
        )


@cells(
    fast=[block(["rwmmse scalars"]), block([*LEARNED, "rzf", "graph", "hybrid"], ["uneven"])],
    slow=[
        spread(1),
        block(None, ["uneven"]),
        block([*LEARNED, "rzf"]),
        block(EXACT, SHAPES),
        block(["rwmmse streams"], ["band"]),
    ],
)
def test_gradient_in_every_input_and_the_parameters(cell, paths):
    Line(cell).assert_right_slopes(paths)


@cells(
    needs="fused learned",  # the others start on a kink, at the edge of their budget
    without="shipped",
    fast=[block(["rwmmse adaptive"], ["uneven"])],
    slow=[block(None, ["uneven"])],
)
def test_gradient_where_training_starts(cell, paths):
    cell.method = cell.row.make(3, spread=0)
    Line(cell).assert_right_slopes(paths)


@cells(needs="solver", fast=[block(EXACT, ["flat"])], slow=[spread(1)])
def test_gradient_from_a_given_start(cell, paths):
    Line(cell, start=True).assert_right_slopes(paths)


@cells(
    fast=[block(["rwmmse"], SHAPES)],
    slow=[
        block(["rwmmse scalars"]),
        block(None, ["fewer streams"]),
        block(LEARNED, NETWORKS),
        block(EXACT, ["flat", "overloaded"]),
    ],
)
def test_second_derivatives(cell, paths):
    line = Line(cell)
    direction = torch.randn_like(line.zero)

    @cache
    def difference(h):
        return (line.slope(h * direction)[1] - line.slope(-h * direction)[1]) / (2 * h)

    for _ in paths:
        x, slope = line.slope(line.zero, create_graph=True)
        assert_derivative(torch.autograd.grad(slope @ direction, x)[0], difference, 1e-4)


@cells(
    fast=[block(["rwmmse adaptive", "uplink adaptive"], ["uneven"])],
    slow=[
        block(None, ["fewer streams"]),
        block(["rwmmse", "dual-papc", "papc", "uplink", "rzf"], NETWORKS),
        block([*LEARNED, "fastfp", "pgd scalars", "graph", "mrt", "zf", "ezf"], ["mixed clusters"]),
        block(["rwmmse scalars"], ["band", "belief", "band, cells", "band, cell-free", "fair"]),
        block(["rwmmse scalars", "uplink"], ["probes", "least power"]),
    ],
)
def test_function_transforms(cell, paths):
    tensors = {name: x for name, x in cell.inputs.items() if torch.is_tensor(x)}

    def value(channel, tensors):
        link = cell.problem.link(cell.inputs | tensors | {"channel": channel})
        return link.objective(cell.method(link)).sum()

    line, channel = Line(cell), cell.inputs["channel"].clone().requires_grad_()
    (gradient,) = torch.autograd.grad(value(channel, tensors), channel)
    precoder, (_, slope) = cell.method(cell.link), line.slope(line.zero)
    direction, close = torch.randn_like(slope), {"rtol": 1e-5, "atol": 1e-6}
    *_, _ = paths  # the kernels are on, and must stand aside
    assert_close(func.vmap(cell.method)(cell.link), precoder, rtol=0, atol=1e-7)
    assert_close(func.vmap(func.grad(value))(channel, tensors), gradient, **close)
    assert_close(func.grad(line)(line.zero), slope, **close)
    assert_close(func.jvp(line, (line.zero,), (direction,))[1], slope @ direction, **close)
    with torch.no_grad(), forward_ad.dual_level():
        dual = line(forward_ad.make_dual(line.zero, direction))
        assert_close(forward_ad.unpack_dual(dual).tangent, slope @ direction, **close)
