"""The ranking and the paper's figures on the stand-in, against the paper's equations in NumPy."""

import csv
from pathlib import Path

import numpy as np
import paper
import pytest
import standin

import unfold
from unfold.cli import main
from unfold.experiments.methods import parse_method
from unfold.experiments.ranking import field


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("UNFOLD_KERNELS", "0")
    monkeypatch.setattr(
        "matplotlib.figure.Figure.savefig", lambda _, path, **__: Path(path).touch()
    )


def on_the_stand_in(command):
    outcome = standin.run(lambda: main([*command.split(), "--device", "cuda"]))
    assert outcome.value == 0
    assert not outcome.problems
    assert outcome.operators["bmm"]


def rows(path):
    return [*csv.DictReader(Path(path).read_text("utf-8").splitlines())]


def in_numpy(sample):
    return sample.channel.numpy().astype(complex), sample.noise.numpy().astype(float)


def mean_rate(link, precoders):
    pairs = zip(link, precoders, strict=True)
    return np.mean([paper.rates(*in_numpy(x), np.array(p), link.streams).sum() for x, p in pairs])


@pytest.mark.slow
def test_rank(monkeypatch):
    scenario = unfold.Scenario(antennas=6, users=3, user_antennas=2, streams=1, snr_db=0)
    monkeypatch.setitem(field.SETTINGS, "10dB", field.Setting("Small", scenario))
    monkeypatch.setattr(field, "LAYERS", 1)
    monkeypatch.setattr(field, "learners", lambda _: [field.Learner("rwmmse", "scalars", 0.05)])
    monkeypatch.setattr(field, "classics", lambda _: [*map(parse_method, ("best-known", "rzf"))])
    monkeypatch.setattr(field, "shipped", lambda _: {})
    on_the_stand_in("rank --quick --setting 10dB --out gpu")
    assert main(["rank", "--quick", "--setting", "10dB", "--skip-timing", "--out", "cpu"]) == 0
    gpu, cpu = ({row["method"]: row for row in rows(f"{x}/ranking.csv")} for x in ("gpu", "cpu"))
    assert [*gpu] == [*cpu] and len(gpu) == 3
    for key in "rate", "difference", "difference_ci95", "share":
        found, want = ([float(row[key] or 0) for row in x.values()] for x in (gpu, cpu))
        assert found == pytest.approx(want, rel=1e-3, abs=1e-4), key

    link, model = scenario.draw(4).link, unfold.load("gpu/10dB/rwmmse-scalars.pt")
    learned = mean_rate(link, model(link).detach().numpy())
    assert float(gpu["rwmmse, scalars"]["rate"]) == pytest.approx(learned, rel=1e-5)
    assert learned > mean_rate(link, unfold.RWMMSE(1)(link).numpy())
    closed_form = mean_rate(link, unfold.rzf(link).numpy())
    assert float(gpu["rzf"]["rate"]) == pytest.approx(closed_form, rel=1e-5)


@pytest.mark.slow
def test_reproduce():
    on_the_stand_in("reproduce --quick --figure 1 --out gpu")
    assert main(["reproduce", "--quick", "--figure", "1", "--out", "cpu"]) == 0
    gpu, cpu = rows("gpu/figure1.csv"), rows("cpu/figure1.csv")
    assert len(gpu) == 2 * 2 * 11
    found, want = ([float(row.pop("rate")) for row in x] for x in (gpu, cpu))
    assert gpu == cpu and found == pytest.approx(want, rel=1e-4)

    link = unfold.Scenario(antennas=64, users=12, streams=2, snr_db=10).draw(2).link
    for method, step in ("R-WMMSE", paper.rwmmse), ("WMMSE", paper.wmmse):
        curve = [rate for row, rate in zip(gpu, found, strict=True) if row["method"] == method]
        precoders = unfold.zf(link).numpy().astype(complex)
        for rate in curve[:11]:  # the first panel
            assert rate == pytest.approx(mean_rate(link, precoders), rel=1e-4)
            precoders = [
                step(*in_numpy(x), np.ones(12), link.streams, x.power.item(), precoder)
                for x, precoder in zip(link, precoders, strict=True)
            ]
