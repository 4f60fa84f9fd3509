"""The iterative baselines and the graph network, against their equations and on hard inputs."""

from functools import partial

import pytest
import torch
from cases import HARD, PAST_SINGLE_PRECISION, assert_feasible, gaussian, perturbed, unequal
from torch.testing import assert_close

import unfold
from unfold import Downlink
from unfold.baselines import FastFP, GraphNetwork, Hybrid, UnfoldedPGD
from unfold.numerics.linalg import eigenvalue_bound

ITERATIVE = {
    "fastfp": FastFP,
    "fastfp per antenna": partial(FastFP, per_antenna=True),
    "pgd": UnfoldedPGD,
    "pgd per antenna": partial(UnfoldedPGD, per_antenna=True),
    "hybrid": Hybrid,
}
NETWORKS = {
    "fastfp": lambda: FastFP(2, "adaptive"),
    "pgd": lambda: UnfoldedPGD(2, "scalars", inner=2, per_antenna=True),
    "hybrid": lambda: Hybrid(2, "scalars"),
    "hybrid of 2 chains": lambda: Hybrid(1, "adaptive", rf_chains=2),
    "graph": lambda: GraphNetwork(2, 16),
    "graph per antenna": lambda: GraphNetwork(2, 16, per_antenna=True),
}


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


@pytest.mark.parametrize("name", ITERATIVE)
def test_the_rate_never_falls(name):
    solver = ITERATIVE[name](15)
    shared = [[True, True], [True, False], [False, True], [True, True]]
    for link in [unequal(), miso(8), *([] if name == "hybrid" else [cells(), cells(shared)])]:
        path = solver.trajectory(link)
        assert link.budget(solver.per_antenna).feasible(path).all()
        rates = link.sum_rate(path)
        assert rates.diff(dim=0).min() > -1e-9
        assert (rates[-1] > rates[0] + 0.01).all()


@pytest.mark.parametrize("name", ITERATIVE)
@pytest.mark.parametrize("learn", ["scalars", "adaptive"])
def test_untrained_layers_are_the_exact_iteration(name, learn):
    link = unequal()
    assert_close(ITERATIVE[name](3, learn)(link), ITERATIVE[name](3)(link))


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


def test_one_trained_pgd_layer_from_mrt_reaches_the_reference_rate():
    network, link = train(UnfoldedPGD(1, "scalars"), 0.1, 80, 64, init=unfold.mrt), miso(4000)
    assert link.sum_rate(network(link, unfold.mrt(link))).mean() > 8.55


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


@pytest.mark.parametrize("name", NETWORKS)
def test_hard_inputs_give_feasible_precoders_and_finite_gradients(name):
    network = perturbed(NETWORKS[name]())
    for case, build in HARD.items():
        link = build(torch.complex64)
        leaves = [link.channel.requires_grad_(), *network.parameters()]
        precoder = network(link)
        assert_feasible(link, precoder, network.per_antenna)
        found = torch.autograd.grad(link.sum_rate(precoder).sum(), leaves, allow_unused=True)
        assert all(x is None or x.isfinite().all() for x in found), case


@pytest.mark.parametrize("name", ["fastfp", "pgd per antenna", "hybrid"])
def test_single_precision_gives_the_rate_of_double(name):
    links = [build(torch.complex64) for k, build in HARD.items() if k not in PAST_SINGLE_PRECISION]
    links += [Downlink(gaussian(3, 8, 1, 4, dtype=torch.complex64), 1e-8)]
    links += [Downlink(gaussian(3, 4, 2, 16, dtype=torch.complex64), 1e-12)]
    for link in links:
        single, double = (
            x.sum_rate(ITERATIVE[name](4)(x)).double() for x in (link, link.to(torch.complex128))
        )
        assert_close(single, double, rtol=3e-3, atol=1e-6)


@pytest.mark.parametrize("name", NETWORKS)
def test_derivatives_agree_with_finite_differences(name):
    network = perturbed(NETWORKS[name]()).double()

    def rate(channel, noise, limits):
        link = Downlink(channel, noise, antenna_power=limits, streams=1)
        return link.sum_rate(network(link))

    inputs = gaussian(3, 2, 7), torch.rand(3).double() + 0.5, torch.rand(7).double() + 0.5
    inputs = [x.requires_grad_() for x in inputs]
    assert torch.autograd.gradcheck(rate, inputs, fast_mode=True)
    assert torch.autograd.gradgradcheck(rate, inputs, fast_mode=True)


@pytest.mark.parametrize("name", NETWORKS)
def test_networks_are_saved_mapped_and_never_read_values(name, tmp_path):
    network, link = perturbed(NETWORKS[name]()), unequal().to(torch.complex64)
    expected = network(link)
    unfold.save(network, tmp_path / "model.pt")
    assert_close(unfold.load(tmp_path / "model.pt")(link), expected)
    assert_close(torch.func.vmap(network)(link), expected, rtol=1e-2, atol=1e-3)
    with torch.autocast("cpu"):
        assert_close(network(link), expected)
    assert network.to("meta")(link.to("meta")).shape == expected.shape


def test_bad_arguments_are_named():
    for build, word in (
        (lambda: UnfoldedPGD(inner=0), "inner"),
        (lambda: Hybrid(rf_chains=0), "rf_chains"),
        (lambda: GraphNetwork(width=4), "width"),
        (lambda: Hybrid()(cells()), "one transmitter"),
    ):
        with pytest.raises(ValueError, match=word):
            build()
