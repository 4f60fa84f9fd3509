"""The torch path on a CPU defines the result. Kernels, a GPU and traces must give the same."""

import copy

import pytest
import standin
import torch
from cases import COMPILER
from torch.fx.experimental.proxy_tensor import make_fx
from torch.testing import assert_close

import unfold

from .methods import METHODS
from .problems import LARGE, PROBLEMS
from .table import EXACT, LEARNED, NETWORKS, block, cells, spread

BASELINES = [name for name in METHODS if name.startswith(("fastfp", "pgd", "hybrid", "graph"))]


def value_and_gradients(method, link):
    leaves = [link.channel, *getattr(method, "parameters", tuple)()]
    value = link.objective(method(link))
    found = torch.autograd.grad(value.sum(), leaves, materialize_grads=True)
    return value.detach(), found


def tracked(link):
    link = link.map(torch.clone)
    link.channel.requires_grad_()
    return link


@cells(
    needs="fused",
    fast=[block([*EXACT, *LEARNED], ["uneven"]), block(["rwmmse streams"], ["band", "belief"])],
    slow=[spread(1), block(None, ["uneven"]), block(["rwmmse", "uplink"])],
)
def test_kernels_equal_the_torch_path(cell, paths):
    pytest.importorskip("numba")
    link, solver, results, solved = cell.link, cell.method, [], []
    start = unfold.rzf(link)
    for _ in paths:
        with torch.no_grad():
            calls = solver(link), solver(link, start), solver.trajectory(link)
        solved.append([tuple(solver.solve(link, None, 0.03, 12, fast)) for fast in (False, True)])
        results.append((calls, value_and_gradients(solver, tracked(link))))
    assert_close(*results, rtol=1e-6, atol=1e-7)
    # A stream that the search has just added is weak, so it grows from rounding errors too.
    assert_close(*solved, rtol=1e-6, atol=1e-4 if "overloaded" in cell.features else 1e-7)


@cells(
    on=PROBLEMS | LARGE,
    fast=[block(["rwmmse adaptive", "uplink adaptive"], ["uneven", "cells", "band", "fair"])],
    slow=[
        block([name for name in METHODS if name not in EXACT], ["uneven"]),
        block(
            [name for name in METHODS if "adaptive" not in name and "scalars" not in name],
            ["large"],
        ),
        block(["uplink adaptive", "uplink-papc adaptive"], LARGE),
        block(["rwmmse adaptive", "uplink adaptive", "rzf"]),
        block(["dual-papc adaptive"], ["probes"]),
        block(["dual-papc adaptive"], ["clusters", "band", "belief"]),
        block(["wmmse", "fastfp", "graph", "pgd-papc"], NETWORKS),
    ],
)
def test_a_gpu_trains_as_the_cpu_and_no_layer_waits(cell):
    link = cell.in_single_precision().link
    with standin.device() as gpu:
        method = copy.deepcopy(cell.method).cuda() if cell.parameters else cell.method
        there = link.to("cuda")
        there.channel.requires_grad_()
        gpu.syncs.clear()
        value, (gradient, *_) = value_and_gradients(method, there)
    assert not gpu.problems and not gpu.eigh_sizes
    assert "waits" in cell.traits or not gpu.syncs
    assert standin.on_device(gradient)
    want, (slope, *_) = value_and_gradients(cell.method, tracked(link))
    assert_close(value, want, rtol=2e-4, atol=1e-5)
    assert (gradient - slope).norm() < 0.01 * slope.norm()


@cells(
    needs="solver",
    without="learned",
    fast=[block(["rwmmse", "uplink"], ["uneven"])],
    slow=[spread(1), block(None, ["uneven"]), block(["wmmse"], ["band", "belief on a band"])],
)
def test_a_gpu_solves_as_the_cpu(cell):
    rule = {"tol": 0.1, "max_iter": 9, "accelerate": True, "starts": 2}
    found = standin.run(lambda: cell.method.solve(cell.link.to("cuda"), **rule))
    want = cell.method.solve(cell.link, **rule)
    assert not found.problems
    assert all(map(standin.on_device, found.value))
    assert_close(found.value.rate, want.rate, rtol=1e-4, atol=0)
    assert torch.equal(found.value.iterations, want.iterations)


@cells(
    without="nulls",
    fast=[block(["rwmmse"], ["uneven"])],
    slow=[block(BASELINES, ["uneven"]), block(["uplink"], NETWORKS)],
)
def test_no_value_is_read(cell):
    method = copy.deepcopy(cell.method).to("meta") if cell.parameters else cell.method
    assert method(cell.link.to("meta")).shape == cell.method(cell.link).shape


@COMPILER
@cells(
    fast=[],
    slow=[
        block([*(f"{name} adaptive" for name in EXACT)], ["fewer streams"]),
        block(["rwmmse"], ["band", "belief", "cells", "own utility", "fair", "probes"]),
        block(["uplink"], ["least power"]),
    ],
)
def test_a_link_and_its_loss_compile_as_one_graph(cell):
    method, channel = cell.row.make(1), cell.inputs["channel"].requires_grad_()

    def loss(channel):
        link = cell.problem.link(cell.inputs | {"channel": channel})
        return link.objective(method(link)).sum()

    torch.compiler.reset()
    found, want = torch.compile(loss, fullgraph=True, backend="eager")(channel), loss(channel)
    assert_close(found, want)
    assert_close(torch.autograd.grad(found, channel), torch.autograd.grad(want, channel))


@cells(without="nulls", fast=[], slow=[block(LEARNED, ["uneven"])])
def test_traces_hold_for_other_channels(cell, paths):
    method, link = cell.row.make(1), cell.link
    other = cell.problem.link(cell.problem.draw() | {"noise": 1e-3 * cell.inputs["noise"]})

    def from_channel(channel):
        return method(cell.problem.link(cell.inputs | {"channel": channel}))

    *_, _ = paths  # the kernels are on, and must stand aside
    with torch.no_grad():
        assert_close(make_fx(lambda link: method(link))(link)(other), method(other))
        traced = make_fx(from_channel)(link.channel)
        assert_close(traced(other.channel), from_channel(other.channel))
    if isinstance(method, torch.nn.Module):
        exported = torch.export.export(method, (link,), strict=False).module()
        assert_close(exported(other), method(other))


@cells(
    needs="learned",
    without="plain",
    fast=[block(["shipped rwmmse", "uplink adaptive", "graph"], ["uneven"])],
    slow=[block(None, ["uneven"])],
)
def test_autocast_changes_nothing(cell, paths):
    link, method = cell.in_single_precision().link, cell.method

    def results():
        solved = method.solve(link, max_iter=8).rate if "solver" in cell.traits else None
        return link.sum_rate(method(link)), solved

    for _ in paths:
        want = results()
        with torch.autocast("cpu", torch.bfloat16):
            assert_close(results(), want)


@cells(needs="learned", fast=[block(None, ["flat"])], slow=[])
@torch.no_grad()
def test_a_saved_model_gives_the_same(cell, tmp_path):
    link = cell.in_single_precision().link
    unfold.save(cell.method, tmp_path / "model.pt")
    assert torch.equal(unfold.load(tmp_path / "model.pt")(link), cell.method(link))
