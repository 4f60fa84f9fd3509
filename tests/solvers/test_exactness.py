"""The solvers against the paper's equations, known optima and optimality conditions."""

import cvxpy
import numpy as np
import paper
import pytest
import torch
from cases import SOLVERS, assert_feasible, gaussian, shared_file, unequal
from torch.testing import assert_close

import unfold
from unfold import Downlink
from unfold.numerics import multipliers as dual
from unfold.numerics.linalg import ridge

PAPER = {
    "rwmmse": (unfold.RWMMSE(8), paper.rwmmse),
    "rwmmse-n": (unfold.RWMMSE(8, form="n"), paper.rwmmse),
    "rwmmse-woodbury": (unfold.RWMMSE(8, form="woodbury"), paper.rwmmse),
    "wmmse": (unfold.WMMSE(8), paper.wmmse),
    "papc": (unfold.PAPCWMMSE(8), paper.papc),
}


@pytest.mark.parametrize("name", PAPER)
@pytest.mark.parametrize("start", ["default", "random", "weak"])
@pytest.mark.parametrize(("antennas", "noise"), [(9, 1.0), (14, 0.02)])
@pytest.mark.sampled
def test_every_iterate_is_the_papers(name, start, antennas, noise, device):
    solver, iterate = PAPER[name]
    link, init = unequal(2, antennas, noise), None
    if start != "default":
        init = link.scale_to_antenna_power(gaussian(2, antennas, 6)) * (
            1 if start == "random" else 0.1
        )
    moved = link.to(device), None if init is None else init.to(device)
    trajectory = solver.trajectory(*moved).cpu()
    assert_close(solver(*moved).cpu(), trajectory[-1], rtol=0, atol=1e-10)
    if init is not None:
        assert_close(trajectory[0], init)
    for sample in range(2):
        one = link[sample]
        channels = [h[:n].numpy() for h, n in zip(one.channel, one.user_antennas, strict=True)]
        budget = (one.antenna_power if solver.per_antenna else one.power).numpy()
        precoder = trajectory[0, sample].numpy()
        for ours in trajectory[1:, sample]:
            settings = one.noise.numpy(), one.weights.numpy(), one.streams, budget
            precoder = iterate(channels, *settings, precoder)
            np.testing.assert_allclose(ours, precoder, rtol=0, atol=1e-8)
        want = paper.rates(channels, one.noise.numpy(), precoder, one.streams)
        np.testing.assert_allclose(one.rates(precoder), want, rtol=0, atol=1e-9)


def kkt(link, precoder, per_antenna):
    """The Lagrangian's largest relative gradient, and which antennas are slack."""
    point = precoder.clone().requires_grad_()
    (gradient,) = torch.autograd.grad(link.sum_rate(point).sum(), point)
    axes = -1 if per_antenna else (-2, -1)
    used = precoder.abs().square().sum(axes, keepdim=True)
    budget = link.antenna_power[..., None] if per_antenna else link.power[..., None, None]
    slack = used < 0.999 * budget
    price = ((gradient * precoder.conj()).real.sum(axes, keepdim=True) / used).clamp(min=0)
    residual = gradient - price * ~slack * precoder
    return (residual.norm(dim=(-2, -1)) / gradient.norm(dim=(-2, -1))).max(), slack


@pytest.mark.parametrize("kind", SOLVERS)
@pytest.mark.parametrize("accelerate", [False, True])
@pytest.mark.sampled
def test_converged_points_satisfy_the_kkt_conditions(kind, accelerate, device):
    link = unequal(3, 6, 1.0).to(device)
    solution = kind().solve(link, tol=1e-11, max_iter=5000, accelerate=accelerate)
    assert solution.converged.all()
    assert_feasible(link, solution.precoder, kind.per_antenna)
    assert kkt(link, solution.precoder, kind.per_antenna)[0] < 1e-4


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
@pytest.mark.no_stand_in
@pytest.mark.slow
def test_the_dual_update_leaves_antennas_slack_at_kkt_points(dtype, device):
    budgets = torch.tensor([0.02, 0.1, 0.3, 3.0])
    link = Downlink(gaussian(8, 4, 1, 4), 0.003, antenna_power=budgets).to(device, dtype)
    solution = unfold.DualPAPCWMMSE().solve(link, tol=1e-9, max_iter=4000, accelerate=True)
    link, precoder = link.to(torch.complex128), solution.precoder.to(torch.complex128)
    residual, slack = kkt(link, precoder, True)
    assert slack.sum() >= 4
    polished = unfold.PAPCWMMSE().solve(link, precoder, tol=0, max_iter=100, accelerate=True)
    assert (polished.rate - solution.rate).max() < (1e-5 if dtype == torch.complex128 else 1e-3)
    assert dtype == torch.complex64 or residual < 2e-3


@pytest.mark.parametrize("antennas", [3, 8])
def test_the_dual_subproblem_matches_cvxpy(antennas):
    gain, target, eta = gaussian(1, 4, antennas), gaussian(1, 4, 4), 0.3
    gain[..., 0] *= 6  # an antenna this strong is slack
    prices = torch.ones(1, antennas, dtype=torch.float64)
    for _ in range(2000):
        scale = prices.rsqrt()[:, None]
        precoder = scale.mT * ridge(gain * scale, target, eta)
        loads = precoder.norm(dim=-1) * prices.shape[1] ** 0.5
        prices = dual.next_multipliers(prices, loads)
    unknown, level = cvxpy.Variable((antennas, 4), complex=True), cvxpy.Variable()
    fit = cvxpy.sum_squares(gain[0].numpy() @ unknown - target[0].numpy())
    limits = [cvxpy.norm(row) <= level / antennas**0.5 for row in unknown]
    cvxpy.Problem(cvxpy.Minimize(fit + eta * level**2), limits).solve()
    np.testing.assert_allclose(precoder[0], unknown.value, atol=2e-4)
    assert loads.min() < 0.9 * loads.max()


def test_a_rejected_dual_step_is_not_convergence(device):
    link = Downlink(gaussian(16, 4, 1, 4), 1e-3).to(device)
    solver = unfold.DualPAPCWMMSE()
    gains = solver.rate_curve(link, iterations=40).diff(dim=0)
    rejected = (gains == 0).int()
    recovers = ((rejected.cumsum(0) > 0) & (gains > 1e-3)).any(0)
    assert recovers.any()
    solution = solver.solve(link, max_iter=40)
    assert (solution.iterations > rejected.argmax(0) + 1)[recovers].all()
    assert_close(
        solution.rate[recovers],
        link.sum_rate(unfold.DualPAPCWMMSE(40)(link))[recovers],
        atol=1e-3,
        rtol=0,
    )


@pytest.mark.parametrize("kind", SOLVERS)
def test_a_unit_channel_carries_one_bit(kind, device):
    link = Downlink(torch.ones(1, 1, 1, device=device), 1.0)
    assert kind().solve(link).rate.item() == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize("kind", [unfold.RWMMSE, unfold.WMMSE])
def test_one_user_reaches_the_water_filling_capacity(kind, device):
    channel = gaussian(1, 4, 6) * torch.tensor([1, 1, 0.5, 0.05])[:, None]
    gains = torch.linalg.svdvals(channel[0]).square() / 0.5
    level = min((2 + (1 / gains[:used]).sum()) / used for used in range(1, 5))
    assert level * gains[-1] < 1  # the weakest mode stays dry
    capacity = (level * gains).clamp(min=1).log2().sum()
    solution = kind().solve(Downlink(channel.to(device), 0.5, 2.0), tol=1e-12)
    assert solution.rate.item() == pytest.approx(capacity.item(), abs=1e-8)


@pytest.mark.parametrize("kind", [unfold.PAPCWMMSE, unfold.DualPAPCWMMSE])
def test_one_single_antenna_user_gets_every_antennas_full_amplitude(kind, device):
    channel, budgets = gaussian(1, 1, 7), torch.rand(7, dtype=torch.float64)
    best = (1 + (channel.abs() * budgets.sqrt()).sum() ** 2 / 0.7).log2()
    solution = kind().solve(Downlink(channel.to(device), 0.7, antenna_power=budgets), tol=1e-12)
    assert solution.rate.item() == pytest.approx(best.item(), abs=1e-8)


@pytest.mark.parametrize("model", ["paper", "rayleigh"])
def test_default_stopping_is_not_fooled_by_slow_progress(model):
    scenario = unfold.Scenario(model, antennas=128, users=4, streams=1, snr_db=30)
    link = scenario.draw(8).link
    long_run = unfold.RWMMSE().solve(link, tol=0, max_iter=5000).rate
    assert (unfold.RWMMSE().solve(link).rate > 0.999 * long_run).all()


def test_published_rates_on_ray_traced_channels():
    link = Downlink(unfold.read_channels(shared_file("raytracing_16x3.mat"), "sample,user,tx"), 0.1)
    assert unfold.RWMMSE().solve(link).rate.mean() >= 11.8894
    zero_forcing = link.sum_rate(unfold.zf(link, equal_power=True))
    assert zero_forcing.mean().item() == pytest.approx(10.5098, abs=5e-5)


@pytest.mark.parametrize("antennas", [7, 11])
@pytest.mark.parametrize("noise", [1e-4, 1e-7])
def test_wmmse_finds_its_multiplier_beside_a_null_space(antennas, noise):
    link = unequal(40, antennas, noise)
    assert link.sum_rate(unfold.WMMSE(10).trajectory(link)).diff(dim=0).min() > -1e-7
