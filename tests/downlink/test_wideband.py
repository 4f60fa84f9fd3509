"""A band, against the block-diagonal link, water-filling and the equations written plainly."""

from unittest.mock import Mock

import numpy as np
import paper
import pytest
import torch
from cases import SOLVERS, gaussian, perturbed, shared_file
from scipy.optimize import brentq
from torch.testing import assert_close

import unfold
from unfold import Downlink, Wideband
from unfold.solvers import State, chunks


def selective(batch=2, blocks=6, users=3, size=2, antennas=5):
    """Neighbouring subcarriers are alike."""
    taps = gaussian(batch, 3, users, size, antennas) / 3**0.5
    phases = (0.3j * torch.arange(blocks)[:, None] * torch.arange(3)).exp().to(taps.dtype)
    return torch.einsum("ft,btknm->bfknm", phases, taps)


def unequal_band(group=3, pooled=True, antennas=5):
    """A short last group, and users and subcarriers that differ in everything."""
    channel, real = selective(2, 7, 3, 3, antennas), dict(dtype=torch.float64)
    link = Downlink(
        [channel[:, :, user, :size] for user, size in enumerate((3, 1, 2))],
        0.1 * (0.5 + torch.rand(2, 7, 3, **real)),
        streams=[2, 1, 2],
        weights=0.5 + torch.rand(2, 7, 3, **real),
        antenna_power=0.1 + 0.3 * torch.rand(2, 7, antennas, **real),
    )
    return Wideband(link, group, pooled=pooled)


def assert_within_budgets(band, precoder, per_antenna):
    sent = band.expand(precoder).abs().square().sum(-1)
    sent, limit = (sent, band.antenna_power) if per_antenna else (sent.sum(-1), band.power)
    sent, limit = (sent.mean(1), limit.mean(1)) if band.pooled else (sent, limit)
    assert (sent <= limit * (1 + 1e-9)).all()
    assert band.budget(per_antenna).feasible(precoder).all()


def plain_step(band, precoders):
    """R-WMMSE on the first sample's mean rate, under one budget."""
    link, terms, eta = band.link[0], {}, 0
    for f in range(band.subcarriers):
        channels = [h[:n] for h, n in zip(link.channel[f].numpy(), link.user_antennas, strict=True)]
        noise, weights, g = link.noise[f].numpy(), link.weights[f].numpy(), f // band.group
        a, b = paper.quadratic(channels, noise, weights, precoders[g], link.streams)
        stacked = np.vstack(channels)
        terms.setdefault(g, []).append((paper.h(stacked) @ a @ stacked, paper.h(b @ stacked)))
        eta += np.trace(np.repeat(noise, link.user_antennas) * a).real / link.power.sum().item()
    new, power = [], 0
    for group in terms.values():
        left, right = map(sum, zip(*group, strict=True))
        new.append(np.linalg.solve(left + len(group) * eta * np.eye(len(left)), right))
        power += len(group) * np.linalg.norm(new[-1]) ** 2
    return np.stack(new) * np.sqrt(link.power.sum().item() / power)


@pytest.mark.parametrize("antennas", [4, 24])
@pytest.mark.parametrize("form", ["d", "n", "woodbury"])
def test_iterates_are_those_of_the_plain_equations(form, antennas, device):
    band = unequal_band(antennas=antennas)
    start = band.budget().fill(unfold.mrt(band))
    want = start[0].numpy()
    for _ in range(3):
        want = plain_step(band, want)
    found = unfold.RWMMSE(3, form=form)(band.to(device), start.to(device))
    assert_close(found[0].cpu(), torch.from_numpy(want), rtol=0, atol=1e-8)


@pytest.mark.parametrize("kind", [unfold.RWMMSE, unfold.WMMSE])
def test_a_pooled_budget_is_the_block_diagonal_link(kind):
    channel = selective(1, 3)[0]
    band = Wideband(Downlink(channel, 0.2, power=2.0))
    whole = Downlink(torch.block_diag(*channel.flatten(1, 2)).view(9, 2, 15), 0.2, power=6.0)
    start = unfold.mrt(band)
    want = kind(4)(whole, torch.block_diag(*start))
    assert_close(torch.block_diag(*kind(4)(band, start)), want, rtol=0, atol=1e-9)
    assert_close(3 * band.sum_rate(kind(4)(band, start)), whole.sum_rate(want))


@pytest.mark.parametrize("kind", SOLVERS)
def test_one_antenna_pours_water_over_frequency(kind):
    gains = torch.tensor([9.0, 4, 1, 0.3, 0.05], dtype=torch.float64)
    level = brentq(lambda level: (level - 1 / gains).clamp(min=0).mean().item() - 1, 0, 50)
    band = Wideband(Downlink(gains.sqrt().view(5, 1, 1, 1), 1.0))
    found = kind().solve(band, tol=1e-9, accelerate=True)
    assert_close(found.rate, (level * gains).log2().clamp(min=0).mean(), rtol=1e-5, atol=0)


@pytest.mark.parametrize("kind", [unfold.RWMMSE, unfold.PAPCWMMSE, unfold.DualPAPCWMMSE])
def test_solutions_are_stationary(kind):
    band = Wideband(Downlink(selective(1, 5, 2, 2, 3), 0.5), 2)
    found = kind().solve(band, tol=1e-11, accelerate=True)
    precoder = found.precoder.requires_grad_()
    (slope,) = torch.autograd.grad(band.sum_rate(precoder).sum(), precoder)
    pull = precoder.detach() * torch.tensor([2, 2, 1])[:, None, None]  # the load's gradient
    axes = (1, 3) if kind.per_antenna else (1, 2, 3)
    multiplier = (pull.conj() * slope).real.sum(axes, True) / pull.abs().square().sum(axes, True)
    assert found.converged.all() and (multiplier > -1e-4).all()
    assert_close(slope, multiplier * pull, rtol=0, atol=1e-3)


@pytest.mark.parametrize("kind", [*SOLVERS, unfold.UplinkAscent])
def test_separate_subcarriers_are_the_link_itself(kind):
    band = unequal_band(1, pooled=False)
    solver = perturbed(kind(2, "adaptive"))
    assert_close(solver(band), solver(band.link), rtol=0, atol=1e-12)
    found, want = (kind().solve(link, tol=1e-2, starts=2) for link in (band, band.link))
    assert_close(found.precoder, want.precoder, rtol=0, atol=0)
    assert_close(found.rate, want.rate.mean(-1))


class OwnRidge(unfold.Solver):
    def step(self, fit, state):
        gram = fit.gain.mH @ fit.gain + fit.eta[..., None] * torch.eye(fit.gain.shape[2])
        return State(self.project(torch.linalg.solve(gram, fit.gain.mH @ fit.target)))


def test_a_step_of_ones_own_shares_the_budget_too():
    band, solver = unequal_band(), OwnRidge(3)
    start = band.budget().fill(unfold.rzf(band))
    assert_close(solver(band, start), unfold.RWMMSE(3)(band, start))
    assert_close(solver(band.link), unfold.RWMMSE(3)(band.link))


@pytest.mark.parametrize("pooled", [True, False])
def test_a_sample_does_not_depend_on_its_batch_or_chunk(pooled, monkeypatch, device):
    band = Wideband(Downlink(selective(6).view(2, 3, 6, 3, 2, 5), 0.1), 4, pooled=pooled).to(device)
    options = dict(tol=1e-2, accelerate=True, starts=2)
    whole = unfold.RWMMSE().solve(band, **options)
    assert whole.precoder.shape == (2, 3, 2, 5, 6) and whole.converged.shape == (2, 3)
    assert_close(whole.rate, band.sum_rate(whole.precoder))
    assert_close(unfold.RWMMSE().solve(band[1, 2], **options), tuple(x[1, 2] for x in whole))
    monkeypatch.setattr(chunks, "CPU_ENTRIES", 1)
    assert_close(unfold.RWMMSE().solve(band, **options), whole)


def test_a_data_loader_yields_bands():
    band = unequal_band()
    (batch,) = torch.utils.data.DataLoader(band, batch_size=2)
    assert (batch.group, batch.batch_shape) == (3, (2,))
    assert_close(unfold.RWMMSE(1)(batch), unfold.RWMMSE(1)(band))


@pytest.mark.parametrize("pooled", [True, False])
def test_closed_forms_take_the_centre_or_the_strongest_directions(pooled):
    band = unequal_band(pooled=pooled)
    assert_close(band.centre().channel, band.channel[:, [1, 4, 6]])
    for form in (unfold.mrt, unfold.rzf, unfold.zf, unfold.ezf):
        assert_within_budgets(band, form(band), per_antenna=False)
        assert_within_budgets(band, form(band.centre()), per_antenna=False)
    channel = selective(1, 4)[0]
    values, vectors = torch.linalg.eigh((channel.mH @ channel).mean(0))
    want = vectors[..., -2:] * values[:, None, -2:] @ vectors[..., -2:].mH
    rows = Wideband(Downlink(channel, 0.1), 4).strongest_directions().channel[0]
    assert_close(rows.mH @ rows, want)


@pytest.mark.parametrize("noise", [1e-2, 1e-4, 1e-7])
def test_single_precision_gives_the_rates_of_double(noise, device):
    channel = selective(2, 8, 3, 2, 8) * torch.tensor([1, 0.1, 0.01])[:, None, None]
    band = Wideband(Downlink(channel, noise), 4).to(device)
    found = unfold.RWMMSE(10)(band.to(torch.complex64))
    assert_close(band.sum_rate(found), band.sum_rate(unfold.RWMMSE(10)(band)), rtol=1e-3, atol=0)


def test_bad_input_names_its_cause():
    link = Downlink(selective(3), 0.1)
    with pytest.raises(ValueError, match="frequency axis"):
        Wideband(link[0, 0])
    for group in (0, -1, 1.5, 10**9):
        with pytest.raises(ValueError, match="group"):
            Wideband(link, group)
    with pytest.raises(ValueError, match="size limit"):
        Wideband(Downlink(torch.empty(2**16, 64, 4, 1024, device="meta"), 1.0))
    with pytest.raises(TypeError, match="Downlink"):
        Wideband(link.channel)
    with pytest.raises(ValueError, match=r"\[\.\.\., G, M, D\] = \(3, 3, 5, 6\)"):
        Wideband(link, 2).sum_rate(unfold.rzf(link[:, 0]))
    with pytest.raises(ValueError, match="RWMMSE"):
        unfold.UplinkAscent()(Wideband(link, 2))
    serving = torch.arange(6).remainder(2)[:, None].expand(6, 3)
    with pytest.raises(ValueError, match="serving differs"):
        Wideband(Downlink(link.channel, 0.1, transmitters=[2, 3], serving=serving), 2)


@pytest.mark.parametrize(("group", "best"), [(2, 75.73), (4, 69.26), (16, 59.98)])
@torch.no_grad()
@pytest.mark.slow
def test_urban_macro(group, best, monkeypatch):
    monkeypatch.setenv("UNFOLD_KERNELS", "0")
    band = Wideband(Downlink(np.load(shared_file("uma_band.npy"))[:, 0], 0.01), group)
    assert band.sum_rate(unfold.RWMMSE(6)(band)).mean() >= 0.96 * best
    assert band.sum_rate(unfold.load("wideband")(band)).mean() >= 0.99 * best


def test_untrained_stream_controls_give_the_exact_iteration():
    band = unequal_band()
    assert_close(unfold.RWMMSE(3, "streams").double()(band), unfold.RWMMSE(3)(band))
    with pytest.raises(ValueError, match="learn='adaptive'"):
        unfold.UplinkAscent(2, "streams")(band.link)


SHARED = {
    "unequal": unequal_band,
    "own budgets": lambda: unequal_band(pooled=False),
    "wide": lambda: unequal_band(2, antennas=40),
    "single antennas": lambda: Wideband(Downlink(selective(2, 4, 9, 1, 6), 0.1), 2),
    "draws": lambda: unfold.Uncertain(unequal_band(1), 0.05, draws=3),
    "silent": lambda: Wideband(Downlink(selective() * torch.arange(3)[:, None, None], 0.1), 3),
}


@pytest.mark.parametrize("name", SHARED)
@torch.no_grad()
def test_fused_stream_controls_equal_the_torch_path(name, monkeypatch):
    launch = pytest.importorskip("unfold.kernels.shared.launch")
    monkeypatch.setattr(launch, "learned_layers", kernel := Mock(wraps=launch.learned_layers))
    link, solver, found = SHARED[name](), perturbed(unfold.RWMMSE(3, "streams")), []
    for state in "01":
        monkeypatch.setenv("UNFOLD_KERNELS", state)
        found.append((solver(link), solver.solve(link, tol=0, max_iter=5).precoder))
    assert_close(*found, rtol=0, atol=1e-7)
    solver.controller.encode.register_forward_hook(lambda *_: None)  # which must fire
    assert_close(solver(link), found[0][0], rtol=0, atol=1e-7)
    depths = [call.args[2] for call in kernel.call_args_list]
    assert depths.count(3) == 2  # the check of the kernel before its first use has two layers
