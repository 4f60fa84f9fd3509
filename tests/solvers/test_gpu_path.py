"""What a GPU would run: its values and waits on the stand-in, its counts on the meta device."""

import copy
from functools import partial
from itertools import product

import pytest
import standin
import torch
from cases import FUSED, SOLVERS, gaussian, perturbed, unequal
from networks import network
from torch import nn
from torch.testing import assert_close
from torch.utils.flop_counter import FlopCounterMode

import unfold
from unfold import Downlink, UplinkAscent
from unfold.baselines import FastFP, GraphNetwork, Hybrid, UnfoldedPGD, capacity
from unfold.experiments.measuring import double_share, operator_calls
from unfold.numerics.eigenmodes import eigh_by_squaring

KINDS = {kind.__name__: kind for kind in (*SOLVERS, UplinkAscent, FastFP, Hybrid)}
KINDS |= {
    "uplink-papc": partial(UplinkAscent, per_antenna=True),
    "pgd": partial(UnfoldedPGD, inner=2, per_antenna=True),
}
METHODS = {name: partial(kind, 2) for name, kind in KINDS.items()}
METHODS |= {f"learned {name}": partial(kind, 1, "adaptive") for name, kind in KINDS.items()}
METHODS |= {name: partial(getattr, unfold, name) for name in ("mrt", "rzf", "zf", "ezf")}
METHODS |= {"graph": partial(GraphNetwork, 1, 8)}


@pytest.fixture(autouse=True)
def _torch_path(monkeypatch):
    monkeypatch.setenv("UNFOLD_KERNELS", "0")


def built(name):
    method = METHODS[name]()
    return perturbed(method, 0.03) if isinstance(method, nn.Module) else method


def moved(method):
    return copy.deepcopy(method).cuda() if isinstance(method, nn.Module) else method


def rate_and_gradient(method, link):
    rate = link.sum_rate(method(link))
    rate.sum().backward()
    return rate.detach(), link.channel.grad


@pytest.mark.slow
def test_the_other_entry_points(gpu):
    link, cells = unequal(2, 10).to("cuda"), network("cells").to("cuda")
    solver = unfold.RWMMSE(1, "scalars").cuda()
    results = [
        solver.trajectory(link, unfold.mrt(link).cpu().numpy()),
        solver.rate_curve(link, iterations=2),
        solver.solve(cells, max_iter=0, starts=4).rate,
        UplinkAscent().solve(link, tol=0.1, max_iter=4, starts=2).rate,
        *Hybrid(1).factors(link),
        *Hybrid(1, rf_chains=10).factors(link, max_iter=2),
        link.scale_to_antenna_power(unfold.rzf(link)),
        unfold.channels.serve(cells, "strongest:2").serving,
        capacity(link, tol=1e-2),
    ]
    assert all(map(standin.on_device, results))
    assert not gpu.eigh_sizes


@pytest.mark.parametrize(
    "name", ["learned RWMMSE", "UplinkAscent", "PAPCWMMSE", "graph", "rzf", "ezf"]
)
def test_tf32_changes_nothing_and_stays_allowed(name):
    scenario = unfold.Scenario(antennas=12, users=3, user_antennas=2, streams=1, snr_db=15)
    link, method = scenario.draw(2).link, built(name)

    def run():
        there = link.to("cuda")
        there.channel.requires_grad_()
        return rate_and_gradient(moved(method), there)

    expected = standin.run(run).value
    torch.backends.cuda.matmul.allow_tf32 = True
    try:
        assert_close(standin.run(run).value, expected, rtol=0, atol=0)
        assert torch.backends.cuda.matmul.allow_tf32
    finally:
        torch.backends.cuda.matmul.allow_tf32 = False


@pytest.mark.parametrize(
    "field", ["channel", "noise", "weights", "power", "antenna_power", "serving"]
)
@pytest.mark.parametrize("convert", [torch.clone, torch.Tensor.numpy, torch.Tensor.cuda])
@pytest.mark.sampled
def test_an_assigned_field_joins_the_links_device(gpu, field, convert):
    host, link = network("clusters"), network("clusters").to("cuda")
    setattr(link, field, convert(getattr(host, field)))
    assert getattr(link, field).is_cuda
    assert torch.equal(getattr(link, field).cpu(), getattr(host, field))
    assert unfold.rzf(link).is_cuda


def test_a_channel_on_the_host_learns_through_a_link_on_the_device(gpu):
    link, channel = unequal().to("cuda"), gaussian(3, 4, 3, 11).requires_grad_()
    link.channel = channel
    link.sum_rate(unfold.rzf(link)).sum().backward()
    assert channel.grad.is_cpu
    assert channel.grad.any()
    with pytest.raises(ValueError, match=r"channel is on cuda:0 but the link is on cpu.*link.to"):
        unequal().channel = channel.cuda()


@pytest.mark.parametrize("name", ["graph", "learned RWMMSE", "learned UplinkAscent"])
def test_a_model_left_on_the_cpu_follows_the_link(gpu, name):
    link, model = unequal().to(torch.complex64), built(name)
    there = link.to("cuda")
    rate = there.sum_rate(model(there))
    rate.sum().backward()
    assert_close(rate.cpu(), link.sum_rate(model(link)), rtol=1e-4, atol=0)
    assert all(x.is_cpu and (x.grad is None or x.grad.is_cpu) for x in model.parameters())
    assert any(x.grad is not None for x in model.parameters())


@pytest.mark.slow
def test_cuda_as_the_default_device(gpu):
    scenario = unfold.Scenario(antennas=4, users=2, transmitters=2, estimation_error_db=-10)
    expected = scenario.draw(2).at_snr(5)
    with torch.device("cuda"):
        found = scenario.draw(2).to("cuda").at_snr(5)
        precoders = [
            unfold.load("graph")(found.link),
            unfold.RWMMSE().solve(found.link, max_iter=1, starts=4).precoder,
            unfold.RWMMSE().solve(expected.link, max_iter=1, starts=4).precoder.cuda(),
        ]
    assert all(map(standin.on_device, precoders))
    assert_close(found.estimate.channel.cpu(), expected.estimate.channel)
    assert_close(found.link.noise.cpu(), expected.link.noise)


def test_a_chunk_fits_the_free_memory():
    def products(free_bytes):
        link = Downlink(gaussian(64, 12, 4, 64, dtype=torch.complex64), 10.0)
        work = lambda: FastFP().solve(link.to("cuda"), max_iter=0)  # noqa: E731
        return standin.run(work, free_bytes=free_bytes).operators["bmm"]

    assert products(2**24) >= 2 * products(2**33)


def test_no_rwmmse_layer_touches_the_antennas():
    def cost_of_a_layer(antennas):
        link = Downlink(torch.empty(2, 3, 2, antennas, dtype=torch.complex64, device="meta"), 1.0)
        counts = []
        for layers in (1, 2):
            with FlopCounterMode(display=False) as counter:
                unfold.RWMMSE(layers)(link)
            counts.append(counter.get_total_flops())
        return counts[1] - counts[0]

    assert cost_of_a_layer(8) == cost_of_a_layer(4096) > 0


@pytest.mark.parametrize("size", [1, 2, 3, 4, 7, 16, 32, 64])
def test_the_gpu_eigensolver_matches_lapack(size):
    root = gaussian(50, size, size)
    root[0], root[1, :, 1:], root[2] = torch.eye(size), 0, 0
    root[3], root[4, :, 2:] = torch.diag(torch.arange(1.0, size + 1)), 0
    root[5], root[6, size // 2 :] = root[5] * torch.logspace(0, -5, size), 0
    matrix = root @ root.mH
    matrix = matrix / matrix.diagonal(0, 1, 2).sum(1).abs().clamp(min=1e-9)[:, None, None]
    values, vectors = eigh_by_squaring(matrix)
    assert_close(values, torch.linalg.eigvalsh(matrix).flip(1), rtol=0, atol=1e-13)
    assert_close(vectors * values[:, None] @ vectors.mH, matrix, rtol=0, atol=1e-9)


@pytest.mark.parametrize(("size", "antennas"), [(1, 64), (4, 64), (8, 64), (32, 64), (32, 512)])
def test_the_default_call_launches_few_operators(size, antennas):
    channel = gaussian(2, 12, size, antennas, dtype=torch.complex64)
    link = Downlink(channel, 1.0, streams=min(size, 2)).to("meta")
    assert operator_calls(lambda: unfold.RWMMSE(6)(link)) <= 350


@pytest.mark.parametrize(("kind", "learn"), [*product(FUSED, [None]), (unfold.RWMMSE, "adaptive")])
@pytest.mark.slow
def test_layers_and_loss_run_in_single_precision_where_they_can(kind, learn, gpu):
    link = unfold.Scenario().draw(2).link.to("cuda")
    solver, start = kind(2, learn).cuda(), kind(0)(link)
    link.channel.requires_grad_(learn is None)
    assert double_share(lambda: link.sum_rate(solver(link, start)).sum().backward()) < 0.05
    assert double_share(lambda: link.sum_rate(start)) < 0.05
    assert double_share(lambda: solver(link.to(torch.complex128), start)) > 0.95


@pytest.mark.parametrize("precode", [unfold.zf, unfold.ezf, unfold.rzf])
def test_linear_precoders_use_no_factorisation_that_loops_or_waits(precode):
    names = standin.run(lambda: precode(unequal().to("cuda"))).operators
    assert "linalg_cholesky_ex" in names
    assert not [name for name in names if any(x in name for x in ("_qr", "svd", "eigh"))]


@pytest.mark.parametrize("name", [name for name in KINDS if name != "WMMSE"] + ["graph", "zf"])
@torch.no_grad()
@pytest.mark.slow
def test_a_graph_captured_after_a_copy_replays_in_single_precision(name, gpu):
    scenario = unfold.Scenario(antennas=12, users=3, user_antennas=2, snr_db=5)
    link, other = (scenario.draw(2, seed=seed).link.to("cuda") for seed in (0, 1))
    method, graph = (
        moved(built(f"learned {name}" if name in KINDS else name)),
        torch.cuda.CUDAGraph(),
    )
    eager = double_share(lambda: method(link))
    link.channel.copy_(link.channel.conj().clone())
    found = []
    with torch.cuda.graph(graph):
        assert double_share(lambda: found.append(method(link))) == eager
    link.channel.copy_(other.channel * (link.channel.norm() / other.channel.norm()))
    graph.replay()
    assert_close(found[0], method(link), rtol=0, atol=1e-4)


def test_the_stand_in_sees_what_it_is_meant_to(gpu):
    there, graph = torch.ones(3, device="cuda"), torch.cuda.CUDAGraph()
    there + torch.ones(3)
    assert len(gpu.problems) == 1
    gpu.problems.clear()
    factor = 2
    with torch.cuda.graph(graph):
        scaled = (there[1:] * factor).add_(1)
    factor = there.fill_(5)
    graph.replay()
    assert scaled.tolist() == [11, 11]
    with pytest.raises(RuntimeError, match="capturing"), torch.cuda.graph(graph):
        there.sum().item()
