"""Every command, and training, on the stand-in."""

import csv
import sys
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
import standin
import torch

import unfold
from unfold.cli import main
from unfold.experiments.bench import device_check

SIZES = {"antennas": 6, "users": 3, "user_antennas": 2, "streams": 1}
SCENARIO = "--scenario " + " ".join(f"{key}={value}" for key, value in SIZES.items())
TRAIN = [
    "train",
    f"--data.scenario={SIZES}",
    "--data.batch_size=4",
    "--data.validation_size=4",
    "--data.test_size=4",
    "--model.solver.layers=1",
    "--trainer.max_steps=2",
    "--trainer.val_check_interval=2",
]


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [*sys.path])
    monkeypatch.setenv("UNFOLD_KERNELS", "0")
    monkeypatch.setattr(
        "matplotlib.figure.Figure.savefig", lambda _, path, **__: Path(path).touch()
    )
    np.save("h.npy", np.random.default_rng(0).normal(size=(3, 3, 2, 6, 2)) @ np.array([1, 1j]))


def on_the_stand_in(arguments):
    outcome = standin.run(lambda: main(arguments))
    assert outcome.value == 0
    assert not outcome.problems
    assert outcome.operators["bmm"]
    return outcome


@pytest.mark.parametrize("method", ["uplink:3", "hybrid:2", "graph", "capacity"])
def test_solve(method):
    command = f"solve h.npy --axes sample,user,rx,tx --snr 0 --method {method} --out".split()
    on_the_stand_in([*command, "gpu.npz", "--device", "cuda"])
    assert main([*command, "cpu.npz"]) == 0
    assert np.load("gpu.npz")["rate"] == pytest.approx(np.load("cpu.npz")["rate"], 1e-4)


def rates(path):
    return [float(row["rate"]) for row in csv.DictReader(Path(path).read_text().splitlines())]


@pytest.mark.parametrize(
    "options",
    [
        f"{SCENARIO} --method rwmmse:2 uplink rzf capacity",
        f"{SCENARIO} transmitters=2 estimation_error_db=-10 --method fastfp:2",
        f"{SCENARIO} subcarriers=3 speed_kmh=30 delay_ms=1 --group 2 --draws 2 --method rzf",
    ],
)
@pytest.mark.slow
def test_compare(options):
    command = f"compare {options} --snr 0 --samples 2 --max-iter 2 --out".split()
    on_the_stand_in([*command, "gpu", "--device", "cuda"])
    assert main([*command, "cpu"]) == 0
    assert rates("gpu/compare.csv") == pytest.approx(rates("cpu/compare.csv"), 1e-3)


@pytest.mark.slow
def test_training_and_its_report(monkeypatch):
    monkeypatch.setattr("unfold.experiments.evaluation.MOST_ITERATIONS", 3)
    monkeypatch.setattr("unfold.experiments.report_figures._SNRS_DB", (0, 40))
    on_the_stand_in(TRAIN)
    (path,) = Path("runs").rglob("best.ckpt")
    assert any(parameter.any() for parameter in unfold.load(path).parameters())


@pytest.mark.slow
def test_the_check_passes_and_replays_graphs(monkeypatch, capsys):
    chosen = [x for x in device_check.cases(True) if x.name in ("rwmmse", "wmmse")]
    cases = {case.problem: case for case in chosen if case.problem not in ("cells", "clusters")}
    monkeypatch.setattr(device_check, "cases", lambda _: cases.values())
    on_the_stand_in(["bench", "--check", "--quick", "--device", "cuda"])
    printed = capsys.readouterr().out
    assert "checks passed" in printed
    head, _, *lines = (
        [x.strip() for x in line.split("|")] for line in printed.splitlines() if "|" in line
    )
    rows = [dict(zip(head, line, strict=True)) for line in lines]
    unreplayed = {row["method"] for row in rows if row["replay error"] == "-"}
    assert unreplayed == {"wmmse"}


def test_the_check_finds_what_a_device_gets_wrong(monkeypatch, capsys):
    link = unfold.Scenario(**SIZES).draw(2).link
    results = []

    def stale(link):
        if not torch.cuda.is_current_stream_capturing():
            results.append(unfold.rzf(link))
        return results[-1]

    faults = {
        "wrong rate and gradient": lambda x: unfold.mrt(x) if x.channel.is_cuda else unfold.rzf(x),
        "wrong replay": stale,
        "RuntimeError: operation not permitted": lambda x: unfold.rzf(x) * bool(x.noise.any()),
    }
    cases = [device_check.Case("faulty", "method", fault, link) for fault in faults.values()]
    monkeypatch.setattr(device_check, "cases", lambda _: cases)
    assert standin.run(lambda: main(["bench", "--check", "--quick", "--device", "cuda"])).value == 1
    printed, error = capsys.readouterr()
    assert all(result in printed for result in faults)
    assert "3 of 3 checks failed" in error


@pytest.mark.parametrize("lasting", [False, True])
def test_the_check_survives_a_failed_capture(lasting, gpu, monkeypatch):
    """As in torch, the failure leaves the capture's stream current; it may also spoil all else."""
    state, capture = {"stream": "default", "spoiled": False}, torch.cuda.graph

    @contextmanager
    def on(stream):
        before, state["stream"] = state["stream"], stream
        try:
            yield
        finally:
            state["stream"] = before

    @contextmanager
    def graph(*arguments, **options):
        if state["spoiled"]:
            raise RuntimeError("captures_underway.empty()")
        state.update(stream="capturing", spoiled=lasting)
        with capture(*arguments, **options):
            yield
        state.update(stream="default", spoiled=False)

    def sound(link):
        if not torch.cuda.is_current_stream_capturing():
            assert state == {"stream": "default", "spoiled": False}
        return unfold.mrt(link)

    monkeypatch.setattr(torch.cuda, "graph", graph)
    monkeypatch.setattr(torch.cuda, "stream", on)
    monkeypatch.setattr(torch.cuda, "current_stream", lambda: state["stream"])
    link = unfold.Scenario(**SIZES).draw(2).link
    methods = sound, lambda x: unfold.mrt(x) * bool(x.noise.any()), sound
    cases = [device_check.Case("problem", "method", method, link) for method in methods]
    try:
        first, failed, last = device_check.check(cases, torch.device("cuda"), True, 0)
    finally:
        monkeypatch.undo()  # before the stand-in undoes its own
    assert first["result"] == "ok" and "operation not permitted" in failed["result"]
    assert last["rate error"] < 1e-5 and last["ms"] > 0
    assert ("earlier capture" in last["result"]) if lasting else last["replay error"] < 1e-5
