"""The iterative baselines and the graph network, against their equations."""

import pytest
import torch
from cases import gaussian, perturbed, unequal
from torch.testing import assert_close

import unfold
from unfold import Downlink
from unfold.baselines import FastFP, GraphNetwork, Hybrid, UnfoldedPGD
from unfold.numerics.linalg import eigenvalue_bound


@pytest.fixture(autouse=True)
def _torch_path(monkeypatch):
    monkeypatch.setenv("UNFOLD_KERNELS", "0")


def miso(batch, dtype=torch.complex128):
    return Downlink(gaussian(batch, 4, 1, 4, dtype=dtype), 1.0, 10.0)


def cells(serving=(0, 0, 1, 1)):
    options = {"transmitters": [3, 5], "serving": torch.tensor(serving), "streams": 1}
    return Downlink(gaussian(3, 4, 2, 8), 0.5, [1.0, 6.0], **options)


@pytest.mark.parametrize("shape", [(5, 9), (9, 5), (1, 3)])
def test_eigenvalue_bound_is_a_close_upper_bound(shape):
    rows = gaussian(50, *shape) * torch.logspace(-8, 8, 50)[:, None, None]
    ratio = eigenvalue_bound(rows) / torch.linalg.matrix_norm(rows, 2).square()
    assert ((ratio >= 1 - 1e-12) & (ratio <= min(shape) ** (1 / 16) + 1e-12)).all()


@pytest.mark.parametrize(("solver", "steps"), [(FastFP(1), 1), (UnfoldedPGD(1, inner=3), 3)])
def test_a_layer_is_the_published_update(solver, steps):
    link = miso(1)[0]
    link.weights = weights = torch.tensor([1.0, 2, 0.5, 3]).double()
    channel, precoder = link.channel[:, 0], unfold.mrt(link)
    heard = channel @ precoder
    total = heard.abs().square().sum(1) + 1
    u, w = heard.diag() / total, total / (total - heard.diag().abs().square())
    a = channel.mH @ ((weights * w * u.abs().square())[:, None] * channel)
    b = channel.mH * (weights * w * u)
    bound = torch.linalg.eigvalsh(a).norm(16)
    for _ in range(steps):
        precoder = precoder + (b - a @ precoder) / bound
        precoder = precoder * (10**0.5 / precoder.norm()).clamp(max=1)
    assert_close(solver(link, unfold.mrt(link)), precoder * 10**0.5 / precoder.norm())


def test_fastfp_converges_to_a_fixed_point_of_wmmse_and_sooner_when_extrapolated():
    link = Downlink(gaussian(6, 3, 2, 8), 1.0, 4.0)
    plain, fast = (FastFP().solve(link, tol=1e-7, accelerate=flag) for flag in (False, True))
    reference = unfold.WMMSE().solve(link, tol=1e-7, accelerate=True).rate
    for found in (plain, fast):
        assert_close(found.rate, reference, rtol=0, atol=1e-3)
    assert fast.iterations.sum() < plain.iterations.sum() / 2


def test_a_weak_cell_is_not_held_to_the_step_of_a_strong_one():
    channel = gaussian(4, 4, 1, 8) * torch.block_diag(*[torch.ones(2, 4)] * 2)[:, None]
    link = Downlink(channel, 1.0, [4.0, 1e4], transmitters=2, serving=[0, 0, 1, 1])
    alone = Downlink(channel[:, :2, :, :4], 1.0, 4.0)
    start = link.budget().project(100 * channel[:, :, 0].mH)
    assert_close(FastFP(3)(link, start)[:, :4, :2], FastFP(3)(alone, start[:, :4, :2]))


def train(network, rate, steps, batch, **options):
    optimiser = torch.optim.Adam(network.parameters(), rate)
    for _ in range(steps):
        link = miso(batch, torch.complex64)
        optimiser.zero_grad()
        start = {name: make(link) for name, make in options.items()}
        (-link.sum_rate(network(link, **start)).mean()).backward()
        optimiser.step()
    return network


@pytest.mark.slow
def test_one_trained_pgd_layer_from_mrt_reaches_the_reference_rate():
    network, link = train(UnfoldedPGD(1, "scalars"), 0.1, 80, 64, init=unfold.mrt), miso(4000)
    assert link.sum_rate(network(link, unfold.mrt(link))).mean() > 8.55


@pytest.mark.slow
def test_a_briefly_trained_graph_network_beats_rzf():
    network, link = train(GraphNetwork(3, 16), 0.02, 120, 32), miso(1000)
    assert link.sum_rate(network(link)).mean() > link.sum_rate(unfold.rzf(link)).mean() + 0.2


@pytest.mark.parametrize("per_antenna", [False, True])
def test_graph_network_follows_the_order_of_users_and_antennas(per_antenna):
    network = perturbed(GraphNetwork(3, 16, per_antenna)).double()
    channel, (noise, weights), limits = gaussian(2, 3, 2, 5), torch.rand(2, 3), torch.rand(5)
    users, antennas = torch.tensor([2, 0, 1]), torch.randperm(5)
    precoder = network(Downlink(channel, noise, weights=weights, antenna_power=limits))
    options = {"weights": weights[users], "antenna_power": limits[antennas]}
    other = network(Downlink(channel[:, users][..., antennas].flip(2), noise[users], **options))
    expected = precoder[:, antennas].unflatten(2, (3, 2))[:, :, users].flip(3).flatten(2)
    assert_close(other, expected)


@pytest.mark.parametrize("per_antenna", [False, True])
def test_graph_network_takes_any_size_and_unit(per_antenna):
    network = perturbed(GraphNetwork(2, 16, per_antenna))
    single = Downlink(gaussian(1, 1, 1), 1.0)
    for link in (unequal(), cells(), single, miso(6)[None], miso(2)[:0]):
        precoder = network(link)
        assert precoder.shape == (*link.batch_shape, link.channel.shape[-1], sum(link.streams))
        assert link.budget(per_antenna).feasible(precoder).all()
    link = miso(3)
    scaled = Downlink(link.channel * 1e-7, 1e-12, 1000.0, weights=5.0)
    assert_close(network(scaled), 10 * network(link), rtol=1e-3, atol=1e-3)


def test_bad_arguments_are_named():
    for build, word in (
        (lambda: UnfoldedPGD(inner=0), "inner"),
        (lambda: Hybrid(rf_chains=0), "rf_chains"),
        (lambda: GraphNetwork(width=4), "width"),
    ):
        with pytest.raises(ValueError, match=word):
            build()
