"""`compare` and `train` pose the network that was asked for."""

import csv
from pathlib import Path

import numpy as np
import pytest
import torch

import unfold
from unfold.channels import Batch
from unfold.cli import main
from unfold.commands import compare
from unfold.training.data import ChannelFile

H = np.random.default_rng(0).normal(size=(6, 4, 2, 3, 2)) @ np.array([1, 1j])
AXES = "sample,user,bs,tx"
SIZES = {"transmitters": 2, "antennas": 3, "users": 4, "user_antennas": 1, "streams": 1}
SCENARIO = "--samples 3 --scenario " + " ".join(f"{key}={value}" for key, value in SIZES.items())


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("UNFOLD_KERNELS", "0")
    for name in ("draw", "save_figure", "write_tensorboard"):
        monkeypatch.setattr(compare, name, lambda *_: None)
    np.save("h.npy", H)


def assert_compares(options, link):
    assert main(f"compare {options} --method uplink:2 --overwrite".split()) == 0
    (row,) = csv.DictReader(Path("runs/compare/compare.csv").read_text().splitlines())
    expected = unfold.UplinkAscent().solve(link, tol=0, max_iter=2)
    assert float(row["rate"]) == pytest.approx(expected.rate.mean().item(), rel=1e-4)
    load = expected.precoder.abs().square().unflatten(-2, (2, 3)).sum((-2, -1)).mean(0)
    assert list(map(float, row["transmitter_load"].split())) == pytest.approx(load.tolist(), 1e-3)
    return row


def test_compare_on_a_file():
    channel = H.reshape(6, 4, 1, 6)
    link = unfold.Downlink(channel, 0.1, [1, 2], transmitters=2, serving=[0, 0, 1, 1])
    options = f"h.npy --axes {AXES} --power 1,2 --serving own"
    snr = float(assert_compares(f"{options} --noise 0.1", link)["snr_db"])
    assert snr == pytest.approx(10 * np.log10((abs(H) ** 2).sum(-1).max(-1) / 0.1).mean(), abs=0.01)
    assert_compares(f"{options} --snr 5", Batch(link, link).at_snr(5).link)


def test_compare_on_a_scenario(capsys):
    def drawn(**options):
        return unfold.Scenario(**SIZES, **options).draw(3).link

    assert_compares(f"{SCENARIO} --snr 5", drawn(snr_db=5))
    assert_compares(
        f"{SCENARIO} layout=Equal noise=1W --serving all",
        drawn(layout="equal", noise=1, serving="all"),
    )
    link = drawn(snr_db=5)
    link.power, link.serving = [1, 2], [1, 0, 0, 1]
    assert_compares(f"{SCENARIO} --snr 5 --power 1,2 --serving 1,0,0,1", link)
    for options in ("noise=1 --snr 5", "users_per_cell=2"):
        assert main(f"compare {SCENARIO} {options} --overwrite".split()) == 1
        assert "give" in capsys.readouterr().err


def test_a_training_file():
    link = ChannelFile("h.npy", AXES, noise=0.1, power=["30dBm", 2], serving="strongest").read(0)
    assert (link.transmitters, link.power[0].tolist()) == ((3, 3), [1, 2])
    assert torch.equal(
        link.serving.int().argmax(-1), torch.tensor((abs(H) ** 2).sum(-1).argmax(-1))
    )
    with pytest.raises(ValueError, match=r"data\.file\.power"):
        ChannelFile("h.npy", AXES, noise=0.1, power=[1] * 6).read(0)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        (
            f"file.path=h.npy file.axes={AXES} file.snr_db=9 file.power=1W,2W file.serving=0,0,1,1",
            ["serving: - 0 - 0 - 1 - 1", "power: - 1.0 - 2.0"],
        ),
        (
            "scenario.transmitters=2,3 scenario.serving=Own,strongest:2 scenario.noise=-10dBm "
            "scenario.cross_gain_db=-10dB scenario.layout=Equal",
            ["transmitters: - 2 - 3", "serving: - own - strongest:2", "noise: 0.0001"],
        ),
    ],
)
def test_train_takes_the_settings(options, expected, capsys):
    assert main(["train", *(f"--data.{word}" for word in options.split()), "--print_config"]) == 0
    config = " ".join(capsys.readouterr().out.split())
    assert all(text in config for text in expected)
