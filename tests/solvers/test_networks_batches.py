"""A sample's result is its own: whatever its batch, its device and the way of calling."""

import pytest
import standin
import torch
from cases import COMPILER, gaussian
from networks import CLUSTERS
from torch.testing import assert_close
from torch.utils import _pytree
from torch.utils.data import default_collate
from torch.utils.flop_counter import FlopCounterMode

import unfold
from unfold import RWMMSE, Downlink, UplinkAscent
from unfold.baselines import FastFP, UnfoldedPGD

CELLS = [[1, 0, 0], [0, 1, 0], [0, 0, 1], [1, 0, 0]]
ONE_CELL = [[0, 1, 0], [0, 1, 0], [0, 0, 0], [0, 1, 0]]
PAIRS = [[1, 1, 0], [0, 1, 0], [0, 0, 1], [1, 0, 0]]
MASKS = torch.tensor([CELLS, CLUSTERS, [[1] * 3] * 4, ONE_CELL, PAIRS]).bool()


def mixed(channel, serving=MASKS, noise=0.05):
    return Downlink(channel, noise, [1, 2, 3], streams=1, transmitters=[9, 4, 5], serving=serving)


@pytest.mark.parametrize("kind", [RWMMSE, unfold.WMMSE])
def test_cells_below_their_budgets_are_the_same_among_clusters(kind):
    link = mixed(gaussian(5, 4, 2, 18), noise=1e-6)
    start = 0.02 * unfold.mrt(link)
    assert_close(kind(2)(link, start)[0], kind(2)(link[0], start[0]), rtol=0, atol=1e-10)


@COMPILER
@pytest.mark.slow
def test_a_graph_with_the_link_inside_serves_every_mask():
    channel, methods = gaussian(5, 4, 2, 18)[:, :, :1], [RWMMSE(1), unfold.rzf]

    def precoders(serving):
        return [method(mixed(channel, serving)) for method in methods]

    torch.compiler.reset()
    compiled = torch.compile(precoders, fullgraph=True, backend="eager")
    for serving in (MASKS, MASKS[[0] * 5]):
        assert_close(compiled(serving), precoders(serving), rtol=0, atol=1e-7)


def test_cluster_sizes_follow_the_link_off_the_cpu(gpu):
    host, solver = mixed(gaussian(5, 4, 2, 18)), unfold.DualPAPCWMMSE(1)
    expected, link = solver(host), host.to("cuda")
    parts = [mixed(host.channel[i], MASKS[i]).to("cuda") for i in range(5)]
    changed = mixed(host.channel, MASKS[[0] * 5]).to("cuda")
    solver(changed)
    changed.serving.copy_(link.serving)
    mapped = _pytree.tree_map(lambda *x: torch.stack(x), *[parts[1], parts[4]])
    for other, samples in (
        (link, slice(None)),
        (link[::3], slice(None, None, 3)),
        (default_collate(parts), slice(None)),
        (changed, slice(None)),
        (mapped, [1, 4]),
    ):
        assert_close(solver(other).cpu(), expected[samples], rtol=0, atol=1e-7)


@pytest.mark.parametrize("mask", [1, 2, 3])
def test_a_replay_beyond_the_captured_clusters_gives_no_number(gpu, mask):
    link, graph = mixed(gaussian(2, 4, 2, 18), MASKS[[0, 0]]).to("cuda"), torch.cuda.CUDAGraph()
    with torch.cuda.graph(graph):
        precoder = unfold.rzf(link)
    link.serving.copy_(torch.stack([MASKS[0].roll(1, 1), MASKS[mask]]))
    graph.replay()
    assert_close(precoder[0], unfold.rzf(link)[0])
    assert precoder[1].isnan().all()


def multiplications(method, link):
    with FlopCounterMode(display=False) as counter:
        method(link)
    return counter.get_total_flops()


@pytest.mark.parametrize("method", [RWMMSE(), unfold.DualPAPCWMMSE(1), UplinkAscent(1), unfold.rzf])
@pytest.mark.parametrize(
    "sizes",
    [
        {"transmitters": 64, "users": 20, "layout": "scattered", "serving": "strongest:4"},
        {"transmitters": 19, "users_per_cell": 3, "user_antennas": 1, "streams": 1},
    ],
)
@pytest.mark.sampled
def test_a_gpu_multiplies_at_most_twice_as_much_as_a_cpu(method, sizes):
    link = unfold.Scenario(antennas=4, **sizes).draw(2).link
    found = standin.run(lambda: multiplications(method, link.to("cuda"))).value
    assert found <= 2 * multiplications(method, link)


def test_each_cell_costs_its_own_block():
    def cost(method, cells):
        sizes = {"antennas": 4, "users_per_cell": 2, "user_antennas": 1, "streams": 1}
        return multiplications(method, unfold.Scenario(transmitters=cells, **sizes).draw(1).link)

    for method in (unfold.rzf, unfold.zf):
        assert cost(method, 36) <= 4 * cost(method, 9)
    assert cost(unfold.ezf, 36) <= 16 * cost(unfold.ezf, 9)  # it reads the whole channel
    for method in (FastFP(2), UnfoldedPGD(2)):
        assert cost(method, 36) < 1.5 * cost(unfold.WMMSE(2), 36)
