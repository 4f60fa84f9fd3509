"""Networks under derivatives, transforms and traces."""

import pytest
import torch
from cases import COMPILER
from networks import SERVING, along_a_line, loads, network
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

import unfold
from unfold import RWMMSE

KINDS = pytest.mark.parametrize("kind", SERVING)


def assert_two_derivatives(rate, h=1e-5):
    x = torch.zeros((), dtype=torch.float64, requires_grad=True)

    def first(at):
        return torch.autograd.grad(rate(at), at, create_graph=True)[0]

    slope = first(x)
    assert_close(slope, (rate(x + h) - rate(x - h)) / (2 * h), rtol=h, atol=1e-6)
    expected = (first(x + h) - first(x - h)) / (2 * h)
    assert_close(torch.autograd.grad(slope, x)[0], expected, rtol=10 * h, atol=1e-4)


@KINDS
@pytest.mark.parametrize("arrays", [(1, 2, 1), (9, 2, 3)])
def test_derivatives_where_budgets_do_not_bind(kind, arrays):
    link = network(kind, arrays, noise=1e-4)
    assert (loads(link, RWMMSE(1)(link, 0.1 * unfold.mrt(link))) < 0.9 * link.power).any()
    # Clusters with antennas to spare have many best fits here, and so more rounding in the rate.
    h = 2e-3 if kind == "clusters" and max(arrays) > 2 else 1e-5
    assert_two_derivatives(along_a_line(RWMMSE(1), link, 0.1), h)


@COMPILER
@pytest.mark.slow
def test_one_graph_serves_other_associations():
    link, solver = network("clusters", (9, 2, 3), receive=(1,) * 4, streams=1), RWMMSE(1)
    torch.compiler.reset()
    compiled = torch.compile(solver, fullgraph=True, backend="eager")
    for serving in (link.serving, link.serving.roll(1, -1)):
        link.serving = serving
        assert_close(compiled(link), solver(link))


@KINDS
def test_a_layer_never_waits_for_its_device(kind):
    class NoWaits(TorchDispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            waits = "eigh", "_local_scalar", "nonzero", "check_errors", "lift_fresh"
            assert not any(name in func.__name__ for name in waits), func
            return func(*args, **(kwargs or {}))

    link = network(kind, (9, 2, 3), streams=(2, 1, 2, 2)).to("meta")
    with NoWaits():
        assert RWMMSE(1)(link).shape == (2, 14, 7)
