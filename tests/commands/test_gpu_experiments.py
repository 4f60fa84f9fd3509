"""The ranking and the paper's figures on the stand-in."""

from pathlib import Path

import pytest
import standin

import unfold
from unfold.cli import main
from unfold.experiments.methods import parse_method
from unfold.experiments.ranking import field

SIZES = {"antennas": 6, "users": 3, "user_antennas": 2, "streams": 1}


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("UNFOLD_KERNELS", "0")
    monkeypatch.setattr(
        "matplotlib.figure.Figure.savefig", lambda _, path, **__: Path(path).touch()
    )


def on_the_stand_in(arguments):
    outcome = standin.run(lambda: main(arguments))
    assert outcome.value == 0
    assert not outcome.problems
    assert outcome.operators["bmm"]


def test_rank(monkeypatch):
    monkeypatch.setitem(
        field.SETTINGS, "10dB", field.Setting("Small", unfold.Scenario(**SIZES, snr_db=-10))
    )
    monkeypatch.setattr(field, "LAYERS", 1)
    monkeypatch.setattr(field, "learners", lambda _: [field.Learner("rwmmse", "scalars", 0.05)])
    monkeypatch.setattr(field, "classics", lambda _: [*map(parse_method, ("best-known", "rzf"))])
    monkeypatch.setattr(field, "shipped", lambda _: {})
    on_the_stand_in(["rank", "--quick", "--setting", "10dB", "--device", "cuda"])


def test_reproduce():
    on_the_stand_in(["reproduce", "--quick", "--figure", "1", "--device", "cuda"])
