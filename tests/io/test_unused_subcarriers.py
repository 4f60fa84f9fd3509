"""Guard carriers, a DC null, and subcarriers that hold junk."""

import json

import numpy as np
import pytest
import torch
from reports import RUN, by, run, short, train  # noqa: F401
from torch.testing import assert_close

import unfold
from unfold import priors
from unfold.channels import Batch, noise_for_snr, with_estimation_error
from unfold.experiments.knowledge import Posing

H = np.random.default_rng(0).normal(size=(4, 8, 2, 2, 12)).view(complex)
AXES = "sample,subcarrier,user,rx,tx"
FORMS = [unfold.mrt, unfold.zf, unfold.rzf, unfold.ezf]


def without(*subcarriers):
    channel = torch.tensor(H)
    channel[:, list(subcarriers)] = 0
    return channel


def band_of(channel, group, **options):
    return unfold.Wideband(unfold.Downlink(channel, 0.1, 1.0, **options), group)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    "network", [{}, {"transmitters": 2}, {"transmitters": 2, "serving": [0, 1]}]
)
def test_closed_forms_send_nothing_on_an_unused_subcarrier(form, network):
    channel = without(0, 5).requires_grad_()
    link, used = unfold.Downlink(channel, 0.1, **network), [1, 2, 3, 4, 6, 7]
    precoder = form(link)
    assert not precoder[:, [0, 5]].any()
    assert_close(precoder[:, used], form(link[:, used]))
    assert torch.autograd.grad(link.sum_rate(precoder).sum(), channel)[0].isfinite().all()


def test_the_centre_is_each_samples_nearest_used_subcarrier(device):
    channel = without()
    channel[0, 2], channel[1, 1:4], channel[2, 7] = 0, 0, 0
    found = band_of(channel.to(device), 5).centre().channel.cpu()
    for sample, chosen in enumerate([[1, 6], [0, 6], [2, 6], [2, 6]]):
        assert torch.equal(found[sample], channel[sample, chosen])


def test_the_strongest_directions_are_those_of_the_used_subcarriers():
    channel = without(0, 5)
    found = band_of(channel, 4).strongest_directions().channel
    right = band_of(channel[:, [1, 2, 3, 4, 6, 7]], 3).strongest_directions().channel
    assert_close(found.mH @ found, right.mH @ right)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("group", [1, 3])
def test_an_unused_group_leaves_its_pooled_power_to_the_others(form, group):
    band = band_of(without(0, 1, 2), group)
    for link in (band, band.centre()):
        power = band.expand(form(link)).abs().square().sum((-2, -1))
        assert_close(power, torch.tensor([0] * 3 + [8 / 5] * 5).to(power).expand(4, 8))


def test_the_snr_and_the_estimation_error_are_those_of_the_used_subcarriers():
    links = [unfold.Downlink(x, 0.1) for x in (without(0, 1), torch.tensor(H[:, 2:]))]
    assert_close(*(noise_for_snr(link.channel, 10, band=True) for link in links))
    assert links[0].snr_range == pytest.approx(links[1].snr_range)
    padded, plain = (with_estimation_error(x, -10, np.random.default_rng(0), True) for x in links)
    assert_close(padded.variance[:, 2:], plain.variance)
    assert not padded.estimate.channel[:, :2].any()
    assert not priors.belief(padded, 2).channel[:, :2].any()


def test_a_band_needs_a_used_subcarrier_but_a_sample_may_be_silent():
    empty = band_of(0 * H, 2)
    for use in (unfold.RWMMSE(1), unfold.Wideband.centre, lambda x: x.rates(unfold.rzf(x))):
        with pytest.raises(ValueError, match="no used subcarrier"):
            use(empty)
    assert unfold.RWMMSE(1)(unfold.Uncertain(empty, 1.0, draws=2)).any()  # a mean may be zero
    channel = without()
    channel[0] = 0
    band = band_of(channel, 2)
    assert (band.sum_rate(unfold.zf(band.centre())) > 0).tolist() == [False, True, True, True]
    silent = band.link[:1]
    assert Posing(group=2)(Batch(silent, silent)).link.centre().batch_shape == (1, 4)


@pytest.fixture
def junk():
    channel = H.copy()
    channel[:, :2], channel[1, 5, 1] = 1e9, np.inf
    np.save("junk.npy", channel)
    np.save("clean.npy", H[:, [2, 3, 4, 6, 7]])


@pytest.mark.parametrize("unused", ["0:1,5", " 5, 0 : 1, 1", [0, 1, 5], np.array([5, 0, 1])])
def test_unused_subcarriers_are_dropped(junk, unused):
    found = unfold.read_channels("junk.npy", AXES, unused=unused)
    assert torch.equal(found, unfold.read_channels("clean.npy", AXES))


@pytest.mark.parametrize("band", [False, True])
def test_they_are_dropped_before_deepmimos_time_axis(band):
    np.save("d.npy", H.transpose(0, 3, 4, 1, 2))
    read = {"axes": "deepmimo", "users": 2, "band": band}
    whole, found = (unfold.read_channels("d.npy", **read, unused=x) for x in (None, 0))
    assert torch.equal(found, whole[:, :, 1:] if band else whole[:, 1:])


@pytest.mark.parametrize(
    ("unused", "message"),
    [
        (None, "sample 1, subcarrier 5, user 1.*--unused"),
        ("0:1", "subcarrier 5, user 1"),
        ("8", "0 to 7"),
        ("3:1", "FIRST:LAST"),
        ([-1], "count from 0"),
        ("0-3", "0:3,16"),
        ([True, False], "by number"),
        ("0:7", "no used subcarrier"),
    ],
)
def test_errors_name_the_subcarrier_or_the_remedy(junk, unused, message):
    with pytest.raises(ValueError, match=message):
        unfold.read_channels("junk.npy", AXES, unused=unused)


def test_unused_needs_a_subcarrier_axis(junk):
    with pytest.raises(ValueError, match="needs a subcarrier axis"):
        unfold.read_channels("clean.npy", "sample,sample,user,rx,tx", unused="0")


def test_the_commands_drop_them(junk):
    common = f"--axes {AXES} --snr 10 --group 2 --method zf"
    run(f"solve junk.npy {common} --unused 0:1,5 --out a.npz")
    run(f"solve clean.npy {common} --out b.npz")
    found, right = np.load("a.npz"), np.load("b.npz")
    np.testing.assert_allclose(found["rate"], right["rate"])
    assert json.loads(str(found["settings"]))["unused"] == "0:1,5"


@pytest.mark.slow
@pytest.mark.parametrize("unused", ["0:1,5", "[0,1,5]"])
def test_training_drops_them(junk, unused):
    common = f"--data.file.axes={AXES} --data.file.snr_db=10 --data.group=2"
    train(f"{common} --data.file.path=junk.npy --data.file.unused={unused}")
    train(f"{common} --data.file.path=clean.npy --name=clean")
    found, right = (by("role", run / "results.csv") for run in (RUN, RUN.parent / "clean"))
    assert found["learned"]["rate"] == right["learned"]["rate"]
