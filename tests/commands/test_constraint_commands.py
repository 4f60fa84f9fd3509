"""Constraints and the objectives that see the power, in the commands and in training."""

import csv
import math

import lightning
import numpy as np
import pytest
import torch
from cases import ROOT
from torch.utils.data import DataLoader

import unfold
from unfold import cli
from unfold.channels import Batch
from unfold.constraints import MinRate
from unfold.experiments.methods import BestKnown, parse_method
from unfold.experiments.scoring import Scorer
from unfold.training import Task

pytestmark = pytest.mark.filterwarnings("ignore:.*not met")
SMALL = "--scenario antennas=4 users=2 user_antennas=1 model=rayleigh --samples 4 --max-iter 40"


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("UNFOLD_KERNELS", "0")
    np.save("h.npy", np.array([[[2, 0j], [0, 0.5]]]))  # two users that do not interfere


def rows(path):
    with open(path, encoding="utf-8") as file:
        return list(csv.DictReader(file))


def solve(options):
    command = f"solve h.npy --axes sample,user,tx --noise 0.1 --out r.npz --overwrite {options}"
    assert cli.main(command.split()) == 0
    return dict(np.load("r.npz"))


def test_solve_finds_the_least_power_and_says_what_is_not_met(capsys):
    found = solve("--min-rate 2,1 --utility min-power")
    assert found["objective"] == pytest.approx(-(3 / 40 + 1 / 2.5), rel=2e-3)
    assert found["violation"] <= 1e-3 and "not met in 0 of 1" in capsys.readouterr().out
    assert solve("--min-rate 5 --max-iter 30")["violation"] > 0.5
    assert "not met in 1 of 1" in capsys.readouterr().out


def test_probes_come_from_a_file_or_as_angles():
    np.save("victim.npy", np.array([[1, 0j]]))
    precoder = solve("--victims victim.npy --at-most 100mW")["precoder"][0]
    assert (abs(precoder[0]) ** 2).sum() == pytest.approx(0.1, rel=2e-3)
    precoder = solve("--targets -30 --at-least 1.5")["precoder"][0]
    beam = np.exp(1j * np.pi * math.sin(math.radians(-30)) * np.arange(2))
    assert (abs(beam @ precoder) ** 2).sum() == pytest.approx(1.5, rel=2e-3)


def test_a_sweep_over_a_bound_gives_the_trade_off_and_the_share_that_is_met():
    command = "compare h.npy --axes sample,user,tx --noise 0.1 --sweep min_rate=0,1.5,9 --out o"
    assert cli.main([*command.split(), "--method", "rwmmse", "mrt", "--max-iter", "40"]) == 0
    found = {(row["method"], float(row["min_rate"])): row for row in rows("o/compare.csv")}
    weak = (2**1.5 - 1) / 2.5
    want = 1.5 + math.log2(1 + 40 * (1 - weak))
    assert float(found["rwmmse", 1.5]["rate"]) == pytest.approx(want, rel=1e-3)
    assert [float(found["rwmmse", bound]["met"]) for bound in (0, 1.5, 9)] == [1, 1, 0]
    assert float(found["mrt (ignores the constraints)", 1.5]["met"]) == 0


def test_the_line_up_leaves_out_what_cannot_keep_the_constraints():
    command = f"compare {SMALL} --snr 0 --targets 20 --at-least 5 --antenna-power 1 --out o"
    assert cli.main(command.split()) == 0
    found = {row["method"]: float(row["met"]) for row in rows("o/compare.csv")}
    assert found["best known"] == found["dual-papc:accelerated"] == 1
    assert "papc:6" not in found


def test_a_higher_rate_that_misses_its_bounds_counts_for_nothing():
    link = unfold.Downlink(np.load("h.npy")[:, :, None], 0.1, constraints=[MinRate(1.5)])
    free, kept = (unfold.RWMMSE().solve(x) for x in (link.with_constraints(), link))
    assert free.rate > kept.rate
    assert BestKnown.choose(link, [free, kept]).rate == kept.rate
    scorer = Scorer([Batch(link, link)], stopping={"max_iter": 40})
    assert scorer.share(parse_method("mrt"), BestKnown()) == 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--min-rate -1", "zero or positive"),
        ("--victims 10", "victims and at_most go together"),
        ("--targets 100 --at-least 1", "within +-90"),
        ("--targets h.npy --at-least 1", "M=4"),
        ("--utility min-power", "MinPower"),
        ("--min-rate 1 --sweep min_rate=1,2", "both swept and set"),
        ("--min-rate 1 --method papc", "does not support"),
    ],
)
def test_bad_constraints_are_named(options, message, capsys):
    assert cli.main(f"compare {SMALL} --snr 0 --out o {options}".split()) != 0
    assert message in capsys.readouterr().err


class Powers(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.logs = torch.nn.Parameter(torch.zeros(3))  # the last share stays unused

    def forward(self, link):
        beams = self.logs.softmax(0)[:2].sqrt().diag_embed().to(link.channel.dtype)
        return beams.expand(*link.batch_shape, 2, 2)


def trained(link):
    quiet = dict(logger=False, enable_progress_bar=False, enable_checkpointing=False)
    task = Task(Powers(), learning_rate=0.15)
    trainer = lightning.Trainer(max_steps=80, enable_model_summary=False, **quiet)
    trainer.fit(task, DataLoader(link[[0] * 80], batch_size=1))
    return task.solver(link).detach()


def test_training_follows_a_bound_and_the_energy_efficiency():
    link = unfold.Downlink(np.load("h.npy")[:, :, None], 0.1)
    bounded = link.with_constraints(MinRate([0, 1.5]))
    assert bounded.violation(trained(bounded)) < 0.01 < bounded.violation(trained(link))
    efficient = link.with_utility(unfold.utilities.EnergyEfficiency(0.1))
    powers = torch.linspace(0, 1, 1001)
    best = ((1 + 40 * powers).log2() / (powers + 0.1)).max()
    assert efficient.objective(trained(efficient)) > 0.93 * best


@pytest.mark.slow
@pytest.mark.parametrize("config", ["min_rate", "sensing"])
def test_a_report_gives_the_share_that_is_met(config):
    short = "--trainer.max_steps=2 --data.validation_size=2 --data.test_size=2 --data.batch_size=2"
    assert cli.main(f"train --config {config} --name run {short}".split()) == 0
    found = {row["role"]: row for row in rows("runs/run/results.csv")}
    assert float(found["learned"]["met"]) == float(found["best known"]["met"]) == 1
    assert found["classic"]["iterations_to_match"] != "0"
    curves, sample = (
        rows(f) for f in ("runs/run/curves.csv", ROOT / "tests/samples/curves_v2.csv")
    )
    assert curves[0].keys() == sample[0].keys() and {row["format_version"] for row in curves} == {
        "2"
    }
    assert all(0 <= float(row["met"]) <= 1 for row in curves)
