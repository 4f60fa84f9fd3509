"""From a drawn batch to a belief: honest, calibrated, and worth its while."""

import pytest
import torch
from torch.testing import assert_close

import unfold
from unfold.channels import Batch, error_as_noise
from unfold.priors import MixturePrior, belief, posterior

AGING = {"speed_kmh": (3, 40), "delay_ms": 2.5}
NOISY = {"estimation_error_db": -8}
KINDS = {
    "noisy": NOISY,
    "old": AGING,
    "old and noisy": AGING | NOISY,
    "pilots": NOISY | {"pilots": 4},
    "old pilots": AGING | {"pilots": 6},
    "cells, noisy": NOISY | {"transmitters": 2, "layout": "equal", "cross_gain_db": -10},
    "cells, old": AGING | NOISY | {"transmitters": 2, "layout": "equal", "cross_gain_db": -10},
}


def draw(samples, model="urban", **options):
    return unfold.Scenario(model, 8, 3, 2, 1, path_loss=False, power=1, **options).draw(samples)


@pytest.mark.parametrize("group", [None, 4])
@pytest.mark.parametrize("kind", KINDS)
def test_the_draws_miss_the_mean_by_as_much_as_the_truth_does(kind, group):
    batch = draw(30, subcarriers=16, **KINDS[kind]) if group else draw(300, **KINDS[kind])
    blind = batch._replace(link=None)  # The truth is not even there.
    problem, found = belief(blind, group, draws=64), posterior(blind, band=bool(group))
    assert_close(problem.channel, found.mean)
    missed = (batch.link.channel - found.mean).abs().square().unflatten(-1, (-1, 8))
    drawn = (problem.sample() - found.mean.unsqueeze(-4)).abs().square().unflatten(-1, (-1, 8))
    by_transmitter = [x.movedim(-2, 0).flatten(1).mean(1) for x in (drawn, missed)]
    assert_close(*by_transmitter, rtol=0.2, atol=0)
    assert_close(found.variance.mean(), missed.mean(), rtol=0.2, atol=0)
    assert (
        missed.mean() < 1.01 * (batch.link.channel - batch.estimate.channel).abs().square().mean()
    )


def test_over_a_band_aging_has_the_users_own_covariance_shrunk_towards_white():
    batch = draw(2, subcarriers=5, **AGING)
    old, rho = batch.observation.heard, batch.observation.correlation[:, 0, :, :, None]
    mean, _, covariance = posterior(batch, band=True)
    assert_close(mean, rho[:, None] * old)
    R = torch.einsum("bfknm,bfknj->bkmj", old.conj(), old) / 10
    trace = torch.einsum("bkmm->bk", R).real[..., None, None]
    taps = torch.fft.ifft(old, dim=1).abs().square().sum((-2, -1))
    rows = 2 * (taps.sum(1).square() / taps.square().sum(1))[..., None, None]
    white = trace / 8 * torch.eye(8)
    c = (trace**2 / rows / (R - white).abs().square().sum((-2, -1), True)).clamp(max=1)
    share = 1 / (1 + (2 / c - 2) ** 4)
    assert_close(covariance, (1 - rho.abs().square()) * (R + share * (white - R)))
    assert belief(batch, band=True).batch_shape == (2, 5)


@pytest.mark.parametrize("more", [{}, {"pilots": 12}, {"transmitters": 2, "layout": "equal"}])
def test_on_a_narrow_band_the_error_is_not_confined_to_the_old_rows(more):
    options = {"subcarriers": 4, "speed_kmh": 25, "delay_ms": 2.5} | more
    batch = unfold.Scenario("rayleigh", 16, 2, 1, 1, **options).draw(40)
    mean, _, covariance = posterior(batch, band=True)
    # Whitened by the stated covariance, the true error has unit power, unless that is singular.
    error = (batch.link.channel - mean).movedim(1, 2).flatten(2, 3)
    whitened = error @ torch.linalg.inv(torch.linalg.cholesky(covariance)).mH
    assert 0.7 < whitened.abs().square().mean(-1).median() < 1.6


def test_a_wide_band_keeps_the_directions_that_it_shows():
    options = {"subcarriers": 32, "subcarrier_spacing_khz": 1440, "angle_spread_deg": 2}
    batch = unfold.Scenario("clustered", 16, 2, 4, 1, clusters=16, **options, **AGING).draw(4)
    values = torch.linalg.eigvalsh(posterior(batch, band=True).covariance)
    assert (values[..., :8].sum(-1) / values.sum(-1)).median() < 1e-3


@pytest.mark.parametrize("factor", [1e-6, 1e-2, 1, 1e2])
@pytest.mark.parametrize("more", [{}, {"pilots": 3, "estimation_error_db": -10}])
def test_a_prior_warns_of_channels_in_other_units(factor, more, recwarn):
    scenario = unfold.Scenario("clustered", 8, 3, 1, 1, clusters=1, path_loss=False, **more)
    rows = scenario.draw(100, split="train").link.channel * factor**0.5
    prior = MixturePrior(8, 2).fit(rows, rounds=3, progress=False)
    belief(scenario.draw(8), prior=prior, draws=2)
    found = [str(each.message) for each in recwarn]
    assert len(found) == (factor != 1)
    assert all(("stronger" if factor < 1 else "weaker") in text for text in found)


@pytest.mark.filterwarnings("error")
def test_path_loss_and_fading_alone_bring_no_warning_of_the_units():
    scenario = unfold.Scenario("clustered", 8, 2, 1, 1, clusters=1, estimation_error_db=-10)
    prior = MixturePrior(8, 8).fit(scenario.draw(300, split="train").link.channel, progress=False)
    for seed in range(30):
        assert posterior(scenario.draw(1 + seed % 5, seed=seed), prior=prior).mean.any()


@pytest.mark.parametrize("group", [None, 2])
def test_exact_knowledge_gives_the_plain_rates(group):
    batch = draw(2, subcarriers=4)
    link = unfold.Wideband(batch.link, group) if group else batch.link
    precoder = unfold.RWMMSE(2)(link)
    assert_close(belief(batch, group).sum_rate(precoder), link.sum_rate(precoder))
    with pytest.raises(ValueError, match="error_power"):
        belief(Batch(batch.link, batch.link[...]))


@pytest.mark.parametrize("group", [None, 2])
def test_a_prior_beats_counting_the_error_as_noise(group):
    site = {"model": "clustered", "clusters": 1, "angle_spread_deg": 5, "subcarriers": 2}
    rows = unfold.Scenario(**site, antennas=8, path_loss=False).draw(40, split="train").link.channel
    prior = MixturePrior(8, 12).fit(rows, rounds=5, progress=False)
    batch = draw(16, **site, pilots=3, estimation_error_db=-15)
    truth, plain = batch.link, error_as_noise(batch)
    if group:
        truth, plain = (unfold.Wideband(link, group) for link in (truth, plain))
    solver = unfold.RWMMSE(8)
    informed = truth.sum_rate(solver(belief(batch, group, prior=prior, draws=16))).mean()
    assert informed > 1.3 * truth.sum_rate(solver(plain)).mean()
    mean, variance, _ = posterior(batch, prior=prior)
    assert_close(
        (mean - batch.link.channel).abs().square().mean(), variance.mean(), rtol=0.4, atol=0
    )


@pytest.mark.parametrize("kind", ["old pilots", "cells, old", "noisy"])
def test_on_a_gpu(gpu, kind):
    batch = draw(2, subcarriers=2, **KINDS[kind])
    for group in (None, 2):
        found = belief(batch.to("cuda"), group, draws=2).sample()
        assert_close(found.cpu(), belief(batch, group, draws=2).sample())
