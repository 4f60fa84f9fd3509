"""Every baseline runs by its short name in each command."""

import csv

import numpy as np
import pytest
import torch
from cases import gaussian
from torch.testing import assert_close

import unfold
from unfold import baselines, cli
from unfold.experiments import report_figures

SCENARIO = {"antennas": 8, "users": 2, "user_antennas": 2, "streams": 1, "snr_db": 10}
TOTAL = {"fastfp:2": baselines.FastFP(2), "pgd:inner=2:3": baselines.UnfoldedPGD(3, inner=2)}
PER_ANTENNA = {
    "fastfp-papc:2": baselines.FastFP(2, per_antenna=True),
    "pgd-papc:2": baselines.UnfoldedPGD(2, per_antenna=True),
    "hybrid:2:rf_chains=3": baselines.Hybrid(2, rf_chains=3),
}


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("UNFOLD_KERNELS", "0")


@pytest.mark.parametrize(("methods", "graph"), [(TOTAL, "graph"), (PER_ANTENNA, "graph-papc")])
@torch.no_grad()
def test_compare_gives_the_librarys_rates_under_the_ceiling(methods, graph):
    sizes = [f"{key}={value}" for key, value in SCENARIO.items() if key != "snr_db"]
    options = ["--scenario", *sizes, "--snr", "10", "--samples", "4"]
    assert cli.main(["compare", *options, "--method", *methods, graph, "capacity"]) == 0
    with open("runs/compare/compare.csv", encoding="utf-8") as file:
        *rates, ceiling = (float(row["rate"]) for row in csv.DictReader(file))
    link = unfold.Scenario(**SCENARIO).draw(4).link
    models = [*methods.values(), unfold.load(graph)]
    expected = [link.sum_rate(model(link)).mean().item() for model in models]
    assert rates == pytest.approx(expected, rel=1e-4)
    assert ceiling == pytest.approx(baselines.capacity(link).mean().item(), rel=1e-4)
    assert ceiling > max(rates)


@pytest.mark.parametrize("method", ["--method hybrid:rf_chains=3:4", "--model hybrid.pt"])
def test_a_result_file_holds_both_factors(method):
    np.save("h.npy", gaussian(5, 2, 1, 8).numpy())
    unfold.save(baselines.Hybrid(2, "scalars", 3), "hybrid.pt")
    command = f"solve h.npy --axes sample,user,rx,tx --noise 0.1 {method} --out p.npz"
    assert cli.main(command.split()) == 0
    found = np.load("p.npz")
    assert found["analogue"].shape == (5, 8, 3)
    assert_close(abs(found["analogue"]), np.ones((5, 8, 3)), check_dtype=False)
    assert_close(found["analogue"] @ found["digital"], found["precoder"])


def test_solve_writes_the_capacity_without_a_precoder():
    np.save("h.npy", np.eye(2, dtype=complex)[None, :, None])
    command = "solve h.npy --axes sample,user,rx,tx --noise 1 --power 6 --method capacity"
    assert cli.main([*command.split(), "--out", "c.npz"]) == 0
    assert "precoder" not in (found := np.load("c.npz"))
    assert found["rate"] == pytest.approx([4], abs=1e-4)


@pytest.mark.parametrize(
    ("name", "option", "kind"),
    [
        ("pgd", "inner=2", baselines.UnfoldedPGD),
        ("fastfp-papc", "learn=adaptive", baselines.FastFP),
        ("hybrid", "rf_chains=3", baselines.Hybrid),
        ("graph", "width=8", baselines.GraphNetwork),
    ],
)
@pytest.mark.slow
def test_training_and_its_report(name, option, kind, capsys, monkeypatch):
    for figure in ("rate_against_iteration", "rate_against_snr"):
        monkeypatch.setattr(report_figures, figure, lambda *_: None)
    monkeypatch.setattr("unfold.experiments.evaluation.MOST_ITERATIONS", 10)
    options = [f"--data.scenario.{key}={value}" for key, value in SCENARIO.items()]
    options += [f"--data.{split}_size=2" for split in ("batch", "validation", "test")]
    options += [f"--model.solver={name}", f"--model.solver.{option}", "--model.solver.layers=1"]
    options += ["--trainer.max_steps=1", "--report.methods", "fastfp:2", "graph", "capacity"]
    assert cli.main(["train", *options]) == 0
    table = capsys.readouterr().out
    assert all(row in table for row in ("fastfp:2", "learned graph", "capacity"))
    assert type(unfold.load("runs/version_0/best.ckpt")) is kind


@pytest.mark.parametrize("name", ["graph", "graph-papc"])
@torch.no_grad()
def test_a_shipped_graph_network_beats_rzf(name):
    link, model = unfold.Downlink(gaussian(500, 4, 1, 4), 1.0, 10.0), unfold.load(name)
    assert link.sum_rate(model(link)).mean() > link.sum_rate(unfold.rzf(link)).mean() + 0.5
