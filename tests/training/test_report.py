"""The numbers that a run reports are right, and it shows learned against classic first."""

import errno
import os
import shutil
import signal
import warnings
from pathlib import Path

import pytest
import torch
from cases import ROOT
from lightning.pytorch import Trainer
from reports import RUN, SIZES, by, mean, no_report, read, run, scalars, short, train  # noqa: F401
from torch.testing import assert_close
from torch.utils.data import DataLoader

import unfold
from unfold.commands.config_files import read_config
from unfold.experiments import evaluation, limits
from unfold.experiments.methods import best_known
from unfold.experiments.scoring import half_width
from unfold.learning.transfer import OutsideRangeWarning
from unfold.training import Channels, Report, Task

SCENARIO = unfold.Scenario(**SIZES)
QUIET = {"enable_progress_bar": False, "enable_model_summary": False, "accelerator": "cpu"}


def parameters(number):
    return unfold.load(f"runs/version_{number}/last.ckpt").state_dict()


@pytest.fixture
def default_run(tmp_path_factory):
    """RUN, as `train()` leaves it. The first test that asks trains it for the others."""
    if not (kept := tmp_path_factory.getbasetemp() / "default_run").exists():
        train(f"--trainer.default_root_dir={kept.with_name('new')} --report.skip=converged,best")
        kept.with_name("new").rename(kept)
    shutil.copytree(kept, RUN.parent)


def test_the_first_cards_and_the_files_of_a_run(capsys):
    train("--model.solver=uplink --model.solver.layers=2 --trainer.logger=CSVLogger")
    link, model = SCENARIO.draw(4).link, unfold.load(RUN)
    runs = {name: scalars(RUN / name) for name in ("learned", "classic", "accelerated")}
    runs |= {name: scalars(RUN / name) for name in ("untrained", "best known")}
    first, second, added = sorted(runs["learned"])[:3]
    curves = {
        "learned": link.sum_rate(model.trajectory(link)),
        "classic": link.sum_rate(unfold.RWMMSE(5).trajectory(link)),
        "accelerated": unfold.RWMMSE().rate_curve(link, iterations=5, accelerate=True),
        "untrained": link.sum_rate(unfold.UplinkAscent(5).trajectory(link)),
    }
    for name, rates in curves.items():
        stored = [float(row["rate"]) for row in read(RUN / "curves.csv") if row["role"] == name]
        assert stored == list(map(mean, rates))
        assert runs[name][first] == dict(enumerate(map(mean, rates)))
    assert runs["best known"][first][3] == mean(best_known(link, max_iter=5).rate)
    held = SCENARIO.draw(4, split="validation").link
    level = mean(held.sum_rate(unfold.RWMMSE(2)(held)))
    assert "validation" in second and runs["classic"][second] == {0: level, 2: level}
    # Before any training, all of the ascent's lead over R-WMMSE is the algorithm's.
    lead = held.sum_rate(unfold.UplinkAscent(2)(held)) - held.sum_rate(unfold.RWMMSE(2)(held))
    assert "algorithm" in added and runs["learned"][added][0] == mean(lead, 0.05)
    assert runs["learned"]["1 validation/what training adds"][0] == pytest.approx(0, abs=1e-4)
    assert max(tag for tag in runs["learned"] if "/" in tag).startswith("5 parameters")

    rows, gain = by("role", RUN / "results.csv"), curves["learned"][2] - curves["classic"][2]
    assert float(rows["learned"]["rate"]) == mean(curves["learned"][2])
    assert float(rows["learned"]["gain"]) == pytest.approx(gain.mean().item(), abs=1e-4)
    assert float(rows["learned"]["gain_ci95"]) == pytest.approx(half_width(gain.detach()), abs=1e-4)
    ending = capsys.readouterr().out.splitlines()[-6:]
    trained = (curves["learned"][2] - curves["untrained"][2]).mean()
    assert ending[0].startswith(f"Training added {trained:+.3f}") and "algorithm adds" in ending[0]
    assert "--logdir" in ending[-2] and "http://localhost:6006" in ending[-1]
    assert "validation_rate" in read(RUN / "CSVLogger/metrics.csv")[0]


def test_intervals_cover_the_mean_of_a_mixed_scenario():
    scenario = unfold.Scenario("rayleigh", [2, 4, 8], [1, 2, 4], 1, 1, power=1.0)

    def estimate(seed):
        data = Channels(scenario, test_size=64, seed=seed)
        energy = [
            batch.link.channel.abs().square().sum((1, 2, 3)) for batch in data.held_out("test")
        ]
        return torch.cat(energy).mean(), half_width(torch.cat(energy), data.draws("test"))

    truth = (2 + 4 + 8) * (1 + 2 + 4) / 9  # the mean of M K
    found = [estimate(seed) for seed in range(40)]
    assert sum(abs(centre - truth) <= width for centre, width in found) >= 34
    centres, widths = torch.tensor(found).T
    assert widths.mean().item() == pytest.approx(1.96 * centres.std().item(), rel=0.3)


@pytest.mark.parametrize("layers", [9, 17, 33])
def test_on_an_estimate_an_algorithm_needs_its_own_depth(layers, monkeypatch):
    monkeypatch.setattr(evaluation, "MOST_ITERATIONS", layers + 2)
    monkeypatch.setattr(evaluation, "further_rows", lambda *_: [evaluation.lineup([], False)[-1]])
    batch = unfold.Scenario(antennas=8, users=4, estimation_error_db=-40).draw(2)
    test = evaluation.Evaluation(unfold.RWMMSE(layers), [], [batch])
    curve = test.scorer.curve(test.classic, test.scorer.mean(test.learned), layers + 2, layers + 2)
    test.curves[test.classic] = curve
    assert test.matches(test.classic) == layers


class Pooling(torch.nn.Module):
    """One precoder for all subcarriers, which are the last batch axis."""

    def __init__(self):
        super().__init__()
        self.gain = torch.nn.Parameter(torch.zeros(()))

    def forward(self, link):
        pooled = link.channel.mean(-4, keepdim=True).expand_as(link.channel)
        return unfold.rzf(unfold.Downlink(pooled, link.noise, link.power)) * self.gain.cos()


def test_a_module_keeps_its_batch_axes_and_a_script_prints_its_report(capsys):
    channel = torch.randn(4, 2, 1, 3, 1, 4, dtype=torch.complex64).expand(-1, -1, 5, -1, -1, -1)
    link, model = unfold.Downlink(channel, 0.01), Pooling()
    loader, report = DataLoader(link, batch_size=2), Report()
    Trainer(max_steps=1, callbacks=[report], **QUIET).fit(Task(model), loader, loader)
    folder = Path("lightning_logs/version_0")
    row, rates = by("role", folder / "results.csv")["learned"], link.sum_rate(model(link)).detach()
    assert float(row["rate"]) == mean(rates)
    assert float(row["rate_ci95"]) == pytest.approx(half_width(rates.mean((1, 2))), 1e-3)
    printed = capsys.readouterr().out
    assert report.text in printed and str(folder / "report.md") in printed


def test_a_seed_varies_the_training_and_keeps_the_test(default_run, monkeypatch):
    monkeypatch.delenv("PL_GLOBAL_SEED", raising=False)  # which a test that only parses leaves
    train("--seed_everything=2 --report.skip=converged,best")
    assert not all(map(torch.equal, parameters(0).values(), parameters(1).values()))
    classic = [by("role", f"runs/version_{n}/results.csv")["classic"]["rate"] for n in (0, 1)]
    assert classic[0] == classic[1] and "PL_GLOBAL_SEED" not in os.environ
    scenario = " ".join(f"{key}={value}" for key, value in SIZES.items())
    models = "--model runs/version_0 runs/version_1 --method rzf"
    run(f"compare --scenario {scenario} --snr 20 --samples 4 {models}")
    *runs, both = read("runs/compare/compare.csv")[1:]
    rates = torch.tensor([float(row["rate"]) for row in runs], dtype=torch.double)
    assert (both["seeds"], float(both["rate"])) == ("2", mean(rates, 1e-9))
    assert float(both["seed_std"]) == pytest.approx(rates.std().item())


def test_the_default_and_stored_runs_keep_their_batches(no_report, monkeypatch):  # noqa: F811
    seen, step = [], Task.training_step
    monkeypatch.setattr(Task, "training_step", lambda *x: seen.append(x[1].link) or step(*x))
    train()
    config = (RUN / "config.yaml").read_text().replace("format 4", "format 2")
    config = config.replace("everything: 0", "everything: 7").replace("  training_seed: null\n", "")
    Path("old.yaml").write_text(config)
    run("train --config old.yaml")
    run("train --config old.yaml --seed_everything=8")
    first = SCENARIO.draw(8, split="train").link.channel
    assert [torch.equal(link.channel, first) for link in seen[::2]] == [True, True, False]


@pytest.mark.skipif(not hasattr(signal, "SIGUSR1"), reason="SLURM signals a job")
def test_a_slurm_job_resumes_its_own_run_and_no_other(no_report, monkeypatch):  # noqa: F811
    options = "--trainer.max_steps=4 --trainer.val_check_interval=2"
    train(options)
    Path("runs/hpc_ckpt_1.ckpt").write_bytes((RUN / "last.ckpt").read_bytes())
    for name, value in {"JOB_ID": "7", "NTASKS": "1", "JOB_NAME": "job", "PROCID": "0"}.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    monkeypatch.setattr("lightning.pytorch.trainer.connectors.signal_connector.call", lambda _: 0)
    steps = []

    def watch(task, *_):
        steps.append(task.global_step)
        if len(steps) == 4:  # the time is up
            signal.raise_signal(signal.SIGUSR1)
            raise KeyboardInterrupt

    monkeypatch.setattr(Task, "on_train_batch_start", watch)
    train(options, status=130)
    assert Path("runs/version_1/hpc_ckpt_1.ckpt").exists()
    monkeypatch.setenv("SLURM_RESTART_COUNT", "1")
    train(f"{options} --model.learning_rate=0.1")  # another training of the same job
    with monkeypatch.context() as other:
        other.setenv("SLURM_JOB_ID", "8")
        train(options)
    train(options)
    assert steps == [0, 1, 2, 3] * 3 + [3] and not Path("runs/version_4").exists()
    assert_close(parameters(1), parameters(0), rtol=0, atol=0)


@pytest.mark.parametrize("name", ["graph", "rwmmse"])
@torch.no_grad()
def test_a_shipped_model_warns_outside_its_range(name):
    low, high = read_config(ROOT / f"configs/pretrained_{name}.yaml")["data"]["scenario"]["snr_db"]
    model, batch = unfold.load(name), SCENARIO.draw(2)
    assert model.trained_snr_db == (low + 10, high + 10)
    for snr, side in ((low - 10, "below"), (high + 10, "above")):
        with pytest.warns(OutsideRangeWarning, match=side):
            model(batch.at_snr(snr).link)
    with warnings.catch_warnings(action="error"):
        for snr in (low, high):
            model(batch.at_snr(snr).link)


@torch.no_grad()
def test_it_warns_on_a_gpu_without_waiting(gpu):
    model, link = unfold.load("graph").to("cuda"), SCENARIO.draw(2).at_snr(50).link.to("cuda")
    waits = len(gpu.syncs)
    with pytest.warns(OutsideRangeWarning, match="above"):
        model(link)
    assert len(gpu.syncs) == waits


@pytest.mark.parametrize("own", [False, True])
def test_training_records_its_range(own, default_run, no_report, capsys):  # noqa: F811
    if own:
        shutil.rmtree(RUN)
        train("--model.solver=own_precoders.Network --model.solver.layers=2")
    train(f"--model.init_from={RUN} --data.scenario.snr_db=0")
    assert "trained at an SNR" not in capsys.readouterr().err
    unfold.save(unfold.load("runs/version_1/last.ckpt"), "again.pt")
    assert unfold.load("again.pt").trained_snr_db == (10, 30)
    with pytest.warns(OutsideRangeWarning, match="30 to 30 dB"):
        unfold.load(RUN / "last.ckpt")(SCENARIO.draw(1).at_snr(0).link)


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("--model.lr=0.1", "--model.learning_rate"),
        ("--epochs 3", "--trainer.max_steps"),
        ("--device cuda", "--trainer.accelerator"),
        ("--batch_size=4", "--data.batch_size"),
        ("--utility max-min", "--data.utility"),
        ("--data.scenario.antenas=4", "--data.scenario.antennas"),
    ],
)
def test_a_wrong_key_names_the_right_one(typed, meant, capsys):
    run(f"train {typed}", status=2)
    assert f"did you mean {meant}?" in capsys.readouterr().err


@pytest.mark.parametrize("writer", ["os.fsync", "torch.save"])
def test_a_full_disk_ends_in_one_line(writer, no_report, monkeypatch, capsys):  # noqa: F811
    def full(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(writer, full)
    train("--trainer.enable_progress_bar=false", status=1)
    (line,) = capsys.readouterr().err.splitlines()
    assert "the disk is full" in line


def test_too_many_samples_for_the_memory_end_in_one_line(monkeypatch, capsys):
    assert limits.free_memory() > 0
    monkeypatch.setattr(limits, "free_memory", lambda: 4e9)
    run("compare --samples 300000", status=1)
    (line,) = capsys.readouterr().err.splitlines()
    assert "4.0 GB is free; use at most 27126" in line
