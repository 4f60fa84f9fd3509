"""Synthetic channels over frequency and time, and what a base station hears of them."""

import pickle
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from scipy.special import j0
from torch.testing import assert_close

from unfold import Scenario
from unfold.channels import Batch, multipath, tr38901

SMALL = {"antennas": 4, "users": 3, "user_antennas": 2, "path_loss": False}
AGING = {"speed_kmh": (3, 60), "delay_ms": 2.5}
OWN = ["rayleigh", "correlated", "clustered", "urban"]


def needs(model):
    if model in tr38901.MODELS:
        try:
            tr38901.sionna()
        except ImportError:
            pytest.skip("needs Sionna")


@pytest.mark.parametrize("model", OWN[:3])
def test_an_exponential_delay_profile(model):
    channel = Scenario(model, **SMALL, subcarriers=5, delay_spread_ns=200).draw(1000).link.channel
    found = (channel * channel[:, :1].conj()).mean((0, 2, 3, 4))
    want = 1 / (1 + 2j * np.pi * 360e3 * np.arange(5) * 200e-9)
    np.testing.assert_allclose(found, want, atol=0.04)


@pytest.mark.parametrize(("antennas", "user_antennas"), [(4, 2), (3, 1)])
def test_urban_has_unit_power_and_its_median_delay_spread(antennas, user_antennas):
    scenario = Scenario(
        "urban", antennas, 50, user_antennas, 1, path_loss=False, line_of_sight=0.3, subcarriers=3
    )
    assert scenario.draw(40).link.channel.abs().square().mean() == pytest.approx(1, abs=0.05)
    scenario = Scenario("urban", 32, 50, 2, subcarriers=2, subcarrier_spacing_khz=1)
    low, high = scenario.draw(8, dtype=torch.complex128).link.channel.flatten(3).unbind(1)
    alike = torch.linalg.vecdot(low, high).abs() / (low.norm(dim=-1) * high.norm(dim=-1))
    spread = (1 - alike**2).sqrt() / (2 * np.pi * 1e3)  # The curvature of the correlation.
    assert spread.median() == pytest.approx(300e-9, rel=0.2)


def test_a_band_has_one_noise_error_and_association():
    options = {"transmitters": 2, "serving": "strongest", "estimation_error_db": (-20, -5)}
    batch = Scenario("urban", **SMALL, **options, subcarriers=6, weight_spread=4).draw(5)
    link = batch.link
    assert link.channel.shape == (5, 6, 3, 2, 8)
    for values in (link.noise, link.weights, link.serving, batch.error_power):
        assert (values == values[:, :1]).all()
    gains = link.channel.abs().square().unflatten(-1, (2, 4)).sum(-1).mean((1, 3)).amax(-1)
    assert_close(link.noise[:, 0, 0], gains.log().mean(-1).exp() / 100)
    assert_close(batch.at_snr(torch.full((5,), 10.0), band=True).link.noise, 10 * link.noise)


@pytest.mark.parametrize("model", [*OWN, "umi"])
@pytest.mark.parametrize("subcarriers", [None, 3])
def test_the_stated_correlation_and_error_of_an_old_channel_are_right(model, subcarriers):
    needs(model)
    options = SMALL | {"subcarriers": subcarriers, "line_of_sight": 0.3, "antennas": 8}
    samples = 60 if model == "umi" else 300
    batch = Scenario(model, **options, **AGING).draw(samples)
    assert_close(batch.link.channel, Scenario(model, **options).draw(samples).link.channel)
    mean, error = batch.estimate.channel, batch.link.channel - batch.estimate.channel
    assert (error * mean.conj()).mean().abs() < 0.04  # The orthogonality principle.
    assert error.abs().square().mean() == pytest.approx(batch.error_power.mean().item(), rel=0.1)
    assert 0.1 < batch.error_power.mean() < 0.7


@pytest.mark.parametrize("model", OWN)
def test_users_that_head_anywhere_age_as_jakes_says(model):
    batch = Scenario(model, **SMALL, speed_kmh=36, delay_ms=1, carrier_ghz=7).draw(600)
    found = (batch.link.channel * batch.observation.heard.conj()).mean()
    assert found == pytest.approx(j0(2 * np.pi * 10 * 7e9 / 3e8 * 1e-3), abs=0.04)


def test_pilots():
    scenario = Scenario("rayleigh", 16, 3, 2, pilots=4, estimation_error_db=-10, subcarriers=8)
    batch = scenario.draw(200)
    seen, pilots = batch.observation, batch.observation.pilots[0, 0]
    assert_close(pilots.mH @ pilots, torch.eye(4, dtype=pilots.dtype))
    assert torch.equal(pilots, scenario.draw(1, seed=5).observation.pilots[0, 0])
    noise = (seen.heard - batch.link.channel @ pilots).abs().square().mean()
    assert noise == pytest.approx(0.1, rel=0.03) == seen.variance.mean().item()
    error = (batch.link.channel - batch.estimate.channel).abs().square().mean()
    assert error == pytest.approx(1 - 0.25 / 1.1, rel=0.03) == batch.error_power.mean().item()


def test_the_observation_follows_its_batch():
    batch = Scenario(**SMALL, **AGING, pilots=2, subcarriers=3).draw(4)
    moved = pickle.loads(pickle.dumps(batch)).at_snr(3.0, band=True).to(torch.device("cpu"))
    part = moved.map(lambda x: x[1:3, 2].to(torch.float64))
    assert isinstance(part, Batch)
    assert_close(part.observation.heard, batch.observation.heard[1:3, 2].cdouble())
    assert_close(part.observation.estimate(None, False)[0].shape, part.link.channel.shape)
    assert batch.observation.flatten().pilots.shape == (12, 4, 2)
    assert len(Scenario(**SMALL, estimation_error_db=-10).draw(1)) == 3


@pytest.mark.parametrize(("model", "sizes"), [("uma", (4, 16, "panel")), ("umi", (1, 3, "linear"))])
def test_3gpp_channels_are_sionnas_own(model, sizes):
    needs(model)
    sector, rng = tr38901.Sector(model, *sizes, 3.5e9), np.random.default_rng(0)
    motion = multipath.Motion(3 * rng.random((3, 8)), 6 * rng.random((3, 8)), rng)
    frequencies = np.array([-5e6, 0, 2e6])
    with tr38901.seeded(1):
        ours = sector.draw(3, 8, frequencies, motion).channel
    kind = sector.library.UMa if model == "uma" else sector.library.UMi
    with tr38901.seeded(1):
        whole = kind(3.5e9, "low", sector.user, sector.station, "downlink", device="cpu")
        whole.set_topology(*sector.topology(3, 8, motion))
        paths = whole(2, 1.0)
    theirs = tr38901.sionna().channel.cir_to_ofdm_channel(torch.tensor(frequencies).float(), *paths)
    theirs = theirs[:, :, :, 0].permute(4, 5, 0, 1, 2, 3).numpy()
    scale = abs(theirs).max((0, 1, 4, 5), keepdims=True)
    np.testing.assert_allclose(ours / scale, theirs / scale, atol=5e-3)  # The direct phase.


def test_3gpp_draws_are_seeded_and_leave_other_generators_alone(monkeypatch):
    needs("uma")
    monkeypatch.setattr(tr38901, "_USERS_AT_ONCE", 6)
    scenario = Scenario("uma", **SMALL, **AGING, subcarriers=2)
    generators = torch.default_generator, tr38901.sionna().config.torch_rng("cpu")
    states = [generator.get_state() for generator in generators]
    first, again, other = (scenario.draw(3, step=step).link.channel for step in (0, 0, 1))
    assert all(map(torch.equal, states, (generator.get_state() for generator in generators)))
    assert torch.equal(first, again)
    assert len(torch.cat([first, other]).real.unique()) == 2 * first.numel()
    assert_close(first.abs().square().mean((1, 3, 4)), torch.ones(3, 3))


def test_3gpp_draws_in_threads_are_those_of_their_seeds():
    needs("uma")

    def draw(seed):
        return Scenario("uma", **SMALL).draw(2, seed=seed).link.channel

    with ThreadPoolExecutor(2) as pool:
        found = list(pool.map(draw, range(4)))
    assert all(torch.equal(channel, draw(seed)) for seed, channel in enumerate(found))


def test_the_version_of_3gpp_is_pinned_and_can_be_chosen():
    needs("uma")

    def share_of_the_strongest_beam(**version):
        scenario = Scenario("uma", 31, 40, 1, 1, **version)  # one line of one polarisation
        beams = torch.fft.fft(scenario.draw(2).link.channel).abs().square()
        return (beams.amax(-1) / beams.sum(-1)).median()

    usual = share_of_the_strongest_beam()
    assert usual == share_of_the_strongest_beam(spec_version=19.2)
    assert usual > 1.2 * share_of_the_strongest_beam(spec_version="16.1")
    sector = tr38901.Sector("uma", 1, 2, "linear", 3.5e9)
    assert (sector.topology(4, 50, None)[0][..., 2] == 1.5).all()  # the height in the manual


def test_without_sionna_the_error_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "sionna.phy", None)
    monkeypatch.setattr(tr38901, "sionna", tr38901.sionna.__wrapped__)
    with pytest.raises(ImportError, match=r"pip install .unfold-precoding\[sionna\]"):
        Scenario("uma")


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        ({"subcarriers": 0}, "subcarriers"),
        ({"subcarriers": 10**9}, "subcarriers"),
        ({"subcarriers": 2**16}, "in one draw"),
        ({"speed_kmh": 30}, "delay_ms"),
        ({"delay_spread_ns": -1}, "delay_spread_ns"),
        ({"carrier_ghz": 3.5e9}, "carrier_ghz"),
        ({"spec_version": 17}, "spec_version must be among"),
        ({"pilots": 65}, "exceed antennas"),
        ({"pilots": 2, "transmitters": 2}, "single transmitter"),
        ({"model": "uma", "transmitters": 2}, "use the model urban"),
    ],
    ids=str,
)
def test_bad_settings(bad, message):
    with pytest.raises(ValueError, match=message):
        Scenario(**bad).draw(8)
