"""The statistics of the synthetic channels."""

import numpy as np
import pytest
import torch
from scipy import stats
from torch.testing import assert_close

from unfold import Scenario
from unfold.channels import error_as_noise, fading

SMALL = {"antennas": 8, "users": 3, "user_antennas": 2}


def gains_db(link):
    return 10 * link.channel.abs().double().square().mean((-2, -1)).log10()


def geometry(samples, antennas=8, array="linear", user_antennas=2):
    rng = np.random.default_rng(0)
    return rng, fading.Geometry.draw(rng, (samples, 1, user_antennas, antennas), array)


def test_rayleigh_entries_are_independent_circular_gaussians():
    entries = Scenario("rayleigh", **SMALL).draw(4000).link.channel.flatten(1).numpy()
    assert stats.kstest(entries.real.ravel() * 2**0.5, "norm").pvalue > 0.01
    np.testing.assert_allclose(entries.conj().T @ entries / 4000, np.eye(48), atol=0.07)
    assert np.abs(entries.T @ entries / 4000).max() < 0.08


def test_the_papers_path_loss_and_snr():
    link = Scenario(antennas=1024, users=50, snr_db=13).draw(10).link
    distance = 10 ** ((-gains_db(link) - 128.1) / 37.6)
    assert stats.kstest(distance.flatten(), "uniform", (0.1, 0.2)).pvalue > 0.01
    level = (link.channel.abs().double().square().sum((-2, -1)) / 4).log10().mean(-1)
    assert_close(link.noise[:, 0].double(), 10 ** (level - 1.3), rtol=1e-5, atol=0)
    assert (link.power == 10).all()


def test_snr_shadowing_spread_and_weights():
    link = Scenario("rayleigh", **SMALL, snr_db=(0, 30), weight_spread=9).draw(2000).link
    snr = (gains_db(link) + 10 * np.log10(8) - 10 * link.noise.log10()).mean(-1)
    assert stats.kstest(snr, "uniform", (0, 30)).pvalue > 0.01
    assert_close(link.weights.mean(-1), torch.ones(2000))
    assert 8 < (link.weights.amax(-1) / link.weights.amin(-1)).max() <= 9
    shadowed = gains_db(Scenario("rayleigh", 256, shadowing_db=8).draw(200).link)
    assert stats.kstest(shadowed.flatten(), "norm", (0, 8)).pvalue > 0.01
    spread = gains_db(Scenario("rayleigh", 256, gain_spread_db=60).draw(200).link)
    assert stats.kstest(spread.flatten(), "uniform", (-30, 60)).pvalue > 0.01


@pytest.mark.parametrize(("array", "rows"), [("linear", 1), ("planar", 2)])
def test_kronecker_correlation(array, rows):
    rng, layout = geometry(20000, array=array)
    channel = fading.correlated(rng, layout, np.full((20000, 1), 0.8)) / layout.direct_path()
    entries = channel.reshape(20000, -1)
    line = [0.8 ** np.abs(np.subtract.outer(*[np.arange(n)] * 2)) for n in (2, rows, 8 // rows)]
    want = np.kron(np.kron(line[0], line[1]), line[2])
    np.testing.assert_allclose(entries.conj().T @ entries / 20000, want, atol=0.03)


def test_clusters_have_unit_power_low_rank_and_their_angular_spread():
    rng, layout = geometry(20000, 16, user_antennas=6)
    layout = layout._replace(azimuth=0 * layout.azimuth, elevation=0 * layout.elevation)
    channel = fading.clustered(rng, layout, 1, np.full((20000, 1), 0.05))
    assert np.mean(np.abs(channel) ** 2) == pytest.approx(1, abs=0.03)
    assert np.linalg.matrix_rank(channel[:50]).max() == fading.RAYS_PER_CLUSTER
    for lag in (2, 6, 12):  # the characteristic function of the Gaussian angles
        want = np.exp(-((np.pi * lag * 0.05) ** 2) * (1 + 0.25**2) / 2)
        assert np.mean(channel[..., lag] * channel[..., 0].conj()) == pytest.approx(want, abs=0.03)


def test_line_of_sight_is_rician_and_points_at_the_user():
    rng, layout = geometry(5000, 64)
    scattered = fading.rayleigh(rng, (5000, 1, 2, 64))
    channel = fading.add_line_of_sight(rng, layout, scattered, np.full((5000, 1), 4.0))
    assert stats.kstest(np.abs(channel[:, 0, 0, 0]), "rice", (8**0.5, 0, 0.1**0.5)).pvalue > 0.01
    peak = np.fft.fftfreq(1024, 0.5)[np.abs(np.fft.fft(channel[:, 0, 0], 1024)).argmax(-1)]
    np.testing.assert_allclose(
        peak, (np.sin(layout.azimuth) * np.cos(layout.elevation))[:, 0], atol=0.01
    )
    link = Scenario("correlated", correlation=0, line_of_sight=0.3, rician_db=30).draw(100).link
    values = torch.linalg.svdvals(link.channel)
    assert (values[..., 1] < 0.1 * values[..., 0]).float().mean() == pytest.approx(0.3, abs=0.04)


def test_estimation_error_is_relative_to_each_user():
    batch = Scenario(antennas=512, estimation_error_db=-10).draw(4)
    error = (batch.estimate.channel - batch.link.channel).abs().square().mean((-2, -1))
    assert_close(error, 0.1 * batch.link.channel.abs().square().mean((-2, -1)), rtol=0.1, atol=0)
    assert_close(error_as_noise(batch).noise, batch.link.noise + 10 * error, rtol=0.1, atol=0)


def test_draws_are_seeded_and_never_shared():
    scenario = Scenario("rayleigh", **SMALL)
    keys = [{}, {"seed": 1}, {"split": "train"}, {"split": "validation"}, {"step": 1}, {"rank": 1}]
    entries = torch.cat([scenario.draw(4, **key).link.channel.real.flatten() for key in keys])
    assert len(entries.unique()) == len(entries)
    assert torch.equal(scenario.draw(4).link.channel, scenario.draw(4).link.channel)


def test_lists_mix_sizes():
    scenario = Scenario(list(fading.MODELS), [4, 6], [2, 3], [1, 2], 2)
    links = [scenario.draw(1, step=step).link for step in range(60)]
    assert len({link.channel.shape for link in links}) == 8
    assert all(link.streams == link.user_antennas for link in links)


@pytest.mark.parametrize(
    "bad",
    [
        {"model": "rural"},
        {"users": 0},
        {"streams": 5},
        {"snr_db": (30, 0)},
        {"correlation": 2},
        {"antennas": []},
    ],
    ids=str,
)
def test_bad_settings_are_named(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        Scenario(**bad)
