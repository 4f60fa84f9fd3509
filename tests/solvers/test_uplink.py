"""The uplink ascent against its equations, known optima and the conditions of optimality."""

import doctest
import math

import numpy as np
import paper
import pytest
import torch
from cases import assert_feasible, gaussian, shared_file, unequal
from numpy.linalg import cholesky, det, inv, norm, svd
from paper import h
from scipy.linalg import block_diag
from scipy.optimize import brentq
from torch.testing import assert_close

import unfold
from unfold import Downlink, Scenario, UplinkAscent
from unfold.downlink.normalised import Units
from unfold.solvers.uplink import solver as solver_module
from unfold.solvers.uplink.duality import DualUplink, as_columns

BUDGETS = pytest.mark.parametrize("per_antenna", [False, True], ids=["total", "per-antenna"])


def uplink_rate(channels, weights, filters):
    """Each user is decoded with the others as noise."""
    sent = [h(channel) @ q for channel, q in zip(channels, filters, strict=True)]
    total = np.eye(len(sent[0])) + sum(x @ h(x) for x in sent)
    return sum(
        a * np.log2((det(total) / det(total - x @ h(x))).real)
        for a, x in zip(weights, sent, strict=True)
    )


def precoder_and_direction(channels, weights, filters):
    """The equations of docs/uplink.md."""
    gain = np.vstack([h(q) @ channel for channel, q in zip(channels, filters, strict=True)])
    errors = inv(np.eye(len(gain)) + gain @ h(gain))
    owns = np.split(np.arange(len(gain)), np.cumsum([q.shape[1] for q in filters])[:-1])
    roots = [cholesky(errors[np.ix_(own, own)]) for own in owns]
    mixing = errors @ block_diag(*(a**0.5 * h(inv(c)) for a, c in zip(weights, roots, strict=True)))
    precoder = h(gain) @ mixing
    level, directions = norm(precoder) ** 2, []
    for channel, q, own, root in zip(channels, filters, owns, roots, strict=True):
        heard, white = channel @ precoder, inv(root)
        residual = (heard @ h(mixing[own]) - level * q) @ h(white)
        signal, leaked = heard[:, own] @ h(root), np.delete(heard, own, 1)
        noise = signal @ h(signal) + level * np.eye(len(channel))
        moves = [
            inv(norm(row) ** 2 * noise + leaked @ h(leaked)) @ column
            for row, column in zip(white, residual.T, strict=True)
        ]
        directions.append(np.stack(moves, 1) @ white)
    return precoder / level**0.5, directions


def plain_ascent(channels, weights, streams, steps):
    """The downlink rates that each step leaves, and how many steps were undone."""

    def normalised(filters):
        return [q / sum(norm(q) ** 2 for q in filters) ** 0.5 for q in filters]

    alone = [a * np.log1p(norm(channel) ** 2) for a, channel in zip(weights, channels, strict=True)]
    tilts = 1 - 0.1 * np.argsort(np.argsort(alone)[::-1]) / len(alone)
    modes = [svd(channel)[0][:, :d][:, ::-1] for channel, d in zip(channels, streams, strict=True)]
    filters = previous = normalised(
        [q * a**0.5 * tilt for q, a, tilt in zip(modes, weights, tilts, strict=True)]
    )
    length, streak, rates, falls = 1.0, -2, [], 0
    for _ in range(steps + 1):
        precoder, directions = precoder_and_direction(channels, weights, filters)
        rates.append(weights @ paper.rates(channels, np.ones(len(streams)), precoder, streams))
        assert rates[-1] >= uplink_rate(channels, weights, filters) - 1e-9
        momentum = 0.9 * max(streak, 0) / (max(streak, 0) + 2)
        moves = zip(filters, previous, directions, strict=True)
        trial = normalised([q + length * move + momentum * (q - old) for q, old, move in moves])
        previous = filters
        if uplink_rate(channels, weights, trial) >= uplink_rate(channels, weights, filters):
            filters, length, streak = trial, min(1.4 * length, 1.6), streak + 1
        else:
            length, streak, falls = 0.35 * length, min(streak, 0), falls + 1
    return torch.tensor(rates), falls


@pytest.mark.parametrize("antennas", [4, 11, 40])
def test_every_step_follows_the_equations(antennas, device):
    link, falls = unequal(4, antennas, 0.01), 0
    found = link.to(device).sum_rate(UplinkAscent(14).trajectory(link.to(device))).cpu()
    for sample, rates in zip(link, found.T, strict=True):
        scaled = sample.channel * (sample.power / sample.noise).sqrt()[:, None, None]
        channels = [rows[:count].numpy() for rows, count in zip(scaled, (3, 1, 2, 3), strict=True)]
        want, undone = plain_ascent(channels, sample.weights.numpy(), link.streams, 14)
        assert_close(rates, want, rtol=1e-7, atol=0)
        falls += undone
    assert falls, "no step was undone, so that rule went untested"


@BUDGETS
@pytest.mark.parametrize("antennas", [2, 9])
def test_the_derived_gradient_is_autograds(antennas, per_antenna):
    link = Downlink(gaussian(1, 3, 3, antennas), 0.1, streams=2, weights=[1, 0.3, 0.6])
    problem, filters = Units(link, per_antenna).problem, gaussian(1, 3, 3, 2)
    filters = (filters / filters.norm()).requires_grad_()
    multipliers = 0.5 + torch.rand(1, antennas, dtype=torch.float64) if per_antenna else None
    sent = problem.channel[0].mH @ filters[0] / filters.norm()
    heard = sent @ sent.mH
    total = heard.sum(0) + torch.diag(multipliers[0] if per_antenna else torch.ones(antennas))
    rate = problem.weights[0] @ (total.logdet() - (total - heard).logdet()).real / math.log(2)
    (want,) = torch.autograd.grad(rate, filters)

    uplink = DualUplink(problem, torch.complex128, False)
    point = uplink.receive(as_columns(filters), multipliers)
    ascent = uplink.ascent(point, None)
    precoder = uplink.precoder(uplink.receive(as_columns(filters), multipliers, direct=True))
    gradient = problem.channel @ precoder @ point.mixing.unflatten(2, (3, 2)).transpose(1, 2)
    assert_close(point.rate[0], rate)
    assert_close((gradient - ascent.cost * filters) * 2 / math.log(2), want)
    assert_close(ascent.slope[0], (as_columns(want).conj() * ascent.direction).real.sum())
    assert ascent.slope > 0


@BUDGETS
@pytest.mark.parametrize(("antennas", "noise"), [(3, 0.1), (11, 1.0), (11, 1e-3)])
@pytest.mark.sampled
def test_it_ends_at_a_stationary_point_of_the_downlink(antennas, noise, per_antenna, device):
    link = unequal(4, antennas, noise).to(device)
    solution = UplinkAscent(per_antenna=per_antenna).solve(link, tol=1e-12)
    assert solution.converged.all()
    assert_feasible(link, solution.precoder, per_antenna)
    precoder = solution.precoder.requires_grad_()
    (gradient,) = torch.autograd.grad(link.sum_rate(precoder).sum(), precoder)
    axes = (2,) if per_antenna else (1, 2)
    power = precoder.abs().square().sum(axes, keepdim=True)
    price = (precoder.conj() * gradient).real.sum(axes, keepdim=True) / power
    budget = link.antenna_power[..., None] if per_antenna else link.power[:, None, None]
    scale = gradient.norm(dim=(1, 2), keepdim=True)
    assert ((gradient - price * precoder) / scale).abs().max() < 1e-3
    assert (price / scale).min() > -1e-4
    assert (price * (budget - power) / scale).abs().max() < 1e-4


@pytest.mark.parametrize("noise", [30.0, 1.0, 1e-4])
@pytest.mark.parametrize("users", [1, 4])
@pytest.mark.sampled
def test_it_water_fills_one_user_or_orthogonal_ones(users, noise, device):
    rows, weights = gaussian(4, 6), np.ones(4)
    gains = torch.linalg.svdvals(rows).square().numpy() / noise
    if users > 1:
        rows, weights = torch.linalg.svd(rows).U.mH @ rows, np.array([1.0, 2.0, 0.5, 3.0])
    link = Downlink(rows.view(users, -1, 6), noise, weights=weights[:users]).to(device)
    level = brentq(lambda level: np.maximum(weights * level - 1 / gains, 0).sum() - 1, 0, 1e6)
    best = weights @ np.log2(np.maximum(weights * level * gains, 1))
    assert UplinkAscent().solve(link, tol=1e-10).rate.item() == pytest.approx(best, rel=1e-7)


def test_one_receive_antenna_gets_every_budget_in_phase(device):
    channel, budgets = gaussian(5, 1, 1, 7), 0.1 + torch.rand(5, 7, dtype=torch.float64)
    link = Downlink(channel, 0.1, antenna_power=budgets).to(device)
    best = (1 + (channel[:, 0, 0].abs() * budgets.sqrt()).sum(1).square() / 0.1).log2()
    assert_close(UplinkAscent(per_antenna=True).solve(link, tol=1e-10).rate.cpu(), best)


@BUDGETS
@pytest.mark.parametrize("antennas", [3, 11])
@pytest.mark.sampled
def test_no_layer_ends_below_init(antennas, per_antenna, device):
    link, solver = unequal(16, antennas, 0.01).to(device), UplinkAscent(4, None, per_antenna)
    classic = unfold.DualPAPCWMMSE if per_antenna else unfold.RWMMSE
    for init in (classic(0)(link), classic(30)(link), 1e-2 * gaussian(16, antennas, 6).to(device)):
        precoders, start = solver.trajectory(link, init), link.sum_rate(init)
        assert_close(precoders[0], init)
        assert (link.sum_rate(precoders) >= start - 1e-9).all()
        assert (solver.solve(link, init, max_iter=20).rate >= start - 1e-9).all()


@BUDGETS
def test_all_calls_go_through_the_same_rates(per_antenna, device):
    link, solver = unequal().to(device), UplinkAscent(5, per_antenna=per_antenna)
    rates = link.sum_rate(solver.trajectory(link))
    assert_close(solver.rate_curve(link, iterations=5), rates)
    assert_close(link.sum_rate(solver(link)), rates[-1])
    assert_close(link.sum_rate(UplinkAscent(0, per_antenna=per_antenna)(link)), rates[0])
    short = solver.solve(link, max_iter=3, accelerate=True)
    assert_close(short.rate, rates[3])
    assert (short.iterations == 3).all() and not short.converged.any()


def channels(name):
    if name == "urban micro":
        channel = unfold.read_channels(shared_file("umi_64x12.npy"), "sionna")[:4, 0, 0]
        return Downlink(channel, 10**-12.7, 10**1.4, streams=2)
    model, snr = name.split()
    return Scenario(model, snr_db=float(snr)).draw(4).link


@BUDGETS
@pytest.mark.parametrize(
    "name", ["paper 20", "paper 30", "paper 40", "clustered 30", "urban micro"]
)
@pytest.mark.slow
def test_eight_steps_match_hundreds_of_classic_ones_and_tens_converge(name, per_antenna):
    link, solver = channels(name), UplinkAscent(8, per_antenna=per_antenna)
    classic = unfold.DualPAPCWMMSE() if per_antenna else unfold.RWMMSE()
    rival = classic.solve(link, tol=0, max_iter=100 if name == "paper 20" else 500).rate.mean()
    assert link.sum_rate(solver(link)).mean() >= rival
    solution = solver.solve(link)
    assert solution.converged.all() and solution.iterations.median() <= 100
    assert solution.rate.mean() >= 0.997 * classic.solve(link, None, 0, 300, True).rate.mean()


def test_arguments_are_checked_and_kept(tmp_path):
    with pytest.raises(TypeError, match="per_antenna"):
        UplinkAscent(6, None, "yes")
    unfold.save(UplinkAscent(3, "adaptive", True), tmp_path / "net.pt")
    for solver in (loaded := unfold.load(tmp_path / "net.pt"), loaded.untrained()):
        assert (solver.layers, solver.per_antenna) == (3, True)
    assert doctest.testmod(solver_module).failed == 0
