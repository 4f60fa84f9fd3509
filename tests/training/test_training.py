"""`train.py`, as its users run it."""

import csv
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import own_precoders
import pytest
import torch
from cases import ROOT
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.testing import assert_close

import unfold
from unfold import cli
from unfold.commands.config_files import read_config
from unfold.experiments import report_figures
from unfold.experiments.methods import best_known
from unfold.training import ChannelFile, Channels, Report, Task, main

ANY = [
    "--data.scenario={antennas: 6, users: 3, user_antennas: 2, streams: 1}",
    "--data.validation_size=8",
    "--data.test_size=8",
    "--trainer.max_steps=6",
    "--trainer.val_check_interval=2",
    "--trainer.accelerator=cpu",
    "--report.skip=converged,best",  # the slowest rows, which WHOLE brings back
]
WHOLE = "--report.skip=[]"
SMALL = [*ANY, "--model.solver.layers=2"]
RUNS = {"learned", "classic", "accelerated", "best known", "untrained ascent"}
LINK = unfold.Scenario(antennas=6, users=3, user_antennas=2, streams=1).draw(8).link


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [*sys.path])
    monkeypatch.setenv("UNFOLD_KERNELS", "0")
    monkeypatch.setattr("unfold.experiments.evaluation.MOST_ITERATIONS", 5)
    monkeypatch.setattr(report_figures, "_SNRS_DB", (0, 20))
    monkeypatch.setattr("unfold.training.report.save_figure", lambda *_: None)


@pytest.fixture
def no_report(monkeypatch):
    monkeypatch.setattr(Report, "on_fit_end", lambda *_: None)


@pytest.fixture
def no_figures(monkeypatch):
    for name in ("rate_against_iteration", "rate_against_snr", "controls_per_layer"):
        monkeypatch.setattr(report_figures, name, lambda *_: None)


def parameters(run=0):
    return unfold.load(f"runs/version_{run}/last.ckpt").state_dict()


def table(output, column=2):
    rows = [line.split("|") for line in output.splitlines() if line.startswith("| ")]
    return {row[1].strip(): row[column].strip() for row in rows if len(row) > column}


def assert_rows(output, precoders):
    for row, precoder in precoders.items():
        rate = LINK.sum_rate(precoder).mean().item()
        assert float(table(output)[row]) == pytest.approx(rate, abs=1e-3), row


def scalars(folder, tag):
    return {e.step: e.value for e in EventAccumulator(f"{folder}/learned").Reload().Scalars(tag)}


def test_a_run_learns_and_reports_what_its_checkpoint_does(capsys):
    unfold.save(unfold.PAPCWMMSE(1), "a|b.pt")
    options = "--trainer.max_steps=50 --trainer.val_check_interval=20 --name my|run$ " + WHOLE
    main(
        [
            *SMALL,
            *options.split(),
            "--report.methods",
            "rzf",
            "learned:rwmmse",
            "a|b.pt",
            "capacity",
        ]
    )
    output, folder = capsys.readouterr().out, Path("runs/my-run-")
    assert "my|run$: RWMMSE (2 layers, scalars) on paper M=6 K=3 N=2 d=1, 20 dB" in output
    assert table(output)["RWMMSE"] == "over 5" and int(table(output)["UplinkAscent"]) < 4
    assert float(table(output)["capacity"]) > float(table(output)["best known"])
    nets = {
        "start": unfold.RWMMSE(0),
        "RWMMSE, 2 iterations": unfold.RWMMSE(2),
        "UplinkAscent, 2 iterations": unfold.UplinkAscent(2),
        "best known": lambda link: best_known(link, max_iter=5).precoder,
        "rzf": unfold.rzf,
        "learned rwmmse": unfold.load("rwmmse"),
        "learned a&#124;b.pt": unfold.PAPCWMMSE(1),
        "learned, 2 layers": unfold.load(folder / "best.ckpt"),
    }
    assert_rows(output, {row: net(LINK) for row, net in nets.items()})
    assert [table(output, 7)[row] for row in ("start", "learned, 2 layers")] == ["0", "8"]
    assert all(float(table(output, 8)[row]) > 0 for row in nets)

    assert {file.parent.name for file in folder.rglob("events.*")} == RUNS
    curve = scalars(folder, "1 validation/sum rate (bit per s per Hz)")
    classic = scalars(folder, "4 validation baselines/RWMMSE, 2 iterations")
    assert list(curve) == [0, 20, 40, 50] and curve[0] == pytest.approx(classic[50])
    assert list(scalars(folder, "3 final/learned rate")) == [0, 50]
    log = EventAccumulator(f"{folder}/learned").Reload()
    assert len(log.Tags()["images"]) == 3 and log.PluginTagToContent("hparams")


@pytest.mark.parametrize(
    "extra",
    [
        "--trainer.max_steps=0 --trainer.val_check_interval=0 --trainer.accelerator=CPU",
        f"--trainer.max_steps=1 --trainer.precision=64-true {WHOLE}",
        "--trainer.fast_dev_run=true",
        "--trainer.val_check_interval=00:00:00:01",
        "--trainer.val_check_interval=0.5 --trainer.logger=false --trainer.enable_checkpointing=no",
        f"--model.solver=uplink-papc --model.balance=true {WHOLE}",
        "--trainer.limit_val_batches=0",
        "--trainer.max_steps=-1 --trainer.max_epochs=1 --trainer.val_check_interval=9",
        "--model.solver=PAPCWMMSE --model.loss=all --data.scenario.snr_db=[0,20]",
        "--model.solver=DualPAPCWMMSE --model.solver.learn=adaptive --model.balance=true",
        f"--data.scenario.estimation_error_db=-10 {WHOLE}",
        f"--model.init_from=rwmmse --data.scenario.users=[2,4] --data.batch_entries=100 {WHOLE}",
    ],
)
def test_every_run_saves_a_config_and_a_checkpoint(extra, tmp_path, capsys, no_figures):
    main([*SMALL, "--trainer.max_steps=2", "--data.validation_size=2", *extra.split()])
    rows = table(capsys.readouterr().out)
    assert ("RWMMSE converged, error as noise" in rows) == ("estimation" in extra)
    assert unfold.load("runs/version_0/best.ckpt").learn
    assert read_config(tmp_path / "runs/version_0/config.yaml")["data"]["test_size"] == 8


@pytest.mark.parametrize(
    ("extra", "step"),
    [
        ("--model.solver.learn=adaptive --data.num_workers=1", 3),
        ("--trainer.accumulate_grad_batches=2", 5),
        ("--trainer.callbacks=WeightAveraging", 3),
        ("--model.solver=own_precoders.Network --model.solver.dropout=0.5", 1),
    ],
)
def test_a_resumed_run_ends_like_an_unbroken_one(extra, step, monkeypatch, capsys, no_report):
    main([*SMALL, *extra.split()])

    def interrupt(self, *_):
        if self.global_step == step:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Task, "on_train_batch_start", interrupt)
        assert cli.main(["train", *SMALL, *extra.split()]) == 130
    assert "--resume" in capsys.readouterr().err
    assert not all(map(torch.equal, parameters(0).values(), parameters(1).values()))
    Path("runs/version_1").rename("runs/version_7")
    main(["--resume", "runs/version_7"])
    assert_close(parameters(7), parameters(0), rtol=0, atol=0)
    assert "6/6" in capsys.readouterr().out
    tag = "1 validation/sum rate (bit per s per Hz)"
    assert scalars("runs/version_7", tag) == scalars("runs/version_0", tag)


def test_the_best_checkpoint_outlives_worse_steps_and_resuming(no_report):
    main([*SMALL, "--optimizer=SGD", "--optimizer.lr=0.3", "--optimizer.maximize=true"])
    main(["--resume=runs/version_0", "--trainer.max_steps=8"])
    steps = [torch.load(f"runs/version_0/{n}.ckpt")["global_step"] for n in ("best", "last")]
    assert steps == [0, 8]
    config = Path("runs/version_0/config.yaml").read_text()
    with pytest.raises(SystemExit, match="holds another solver"):
        main(["--resume=runs/version_0", "--model.solver.layers=3"])
    assert Path("runs/version_0/config.yaml").read_text() == config


def test_callbacks_loggers_and_schedulers_from_a_config(no_figures):
    Path("c.yaml").write_text("""
optimizer: {class_path: SGD, init_args: {lr: 1.0e-30}}
lr_scheduler: {class_path: ExponentialLR, init_args: {gamma: 0.5}}
trainer:
  log_every_n_steps: 1
  logger: {class_path: CSVLogger, init_args: {save_dir: csv}}
  callbacks:
    - {class_path: EarlyStopping, init_args: {monitor: validation_rate, mode: max, patience: 1}}
    - {class_path: ModelCheckpoint, init_args: {monitor: validation_rate, filename: own}}
    - class_path: LearningRateMonitor
""")
    main([*SMALL, "--config=c.yaml"])
    assert torch.load("runs/version_0/last.ckpt")["global_step"] == 4
    assert unfold.load("runs/version_0/checkpoints/own.ckpt").layers == 2
    rows = list(csv.DictReader(next(Path("csv").rglob("metrics.csv")).read_text().splitlines()))
    assert {"training_rate", "validation_rate", "test_rate"} <= rows[0].keys()
    rates = [1e30 * float(row["lr-SGD"]) for row in rows if row["lr-SGD"]]
    assert rates == pytest.approx([1, 0.5, 0.25, 0.125])


def test_a_plain_module_from_training_to_comparison(capsys, request):
    main([*ANY, "--model.solver=own_precoders.Network", "--model.solver.width=5", WHOLE])
    net = unfold.load("runs/version_0/best.ckpt")
    assert (net.layers, net.mlp[0].out_features) == (4, 5)
    rows = {"learned, 4 layers": net(LINK), "RWMMSE, 4 iterations": unfold.RWMMSE(4)(LINK)}
    assert_rows(capsys.readouterr().out, rows)
    request.getfixturevalue("no_report")
    still = "--model.init_from=runs/version_0/last.ckpt --model.learning_rate=0"
    main([*ANY, *still.split(), "--trainer.max_steps=1"])
    assert_close(parameters(1), parameters(0), rtol=0, atol=0)


def test_a_module_of_other_habits_in_double_and_then_single_precision(capsys, no_figures):
    options = "--model.solver=own_precoders.Mixing --report.methods=own_precoders.Network"
    main([*ANY, *options.split(), "--trainer.precision=64-true", "--trainer.max_steps=1"])
    assert "learned, 2 layers" in table(capsys.readouterr().out)
    assert unfold.load("runs/version_0").layers[0].dtype == torch.complex128
    main([*ANY, "--model.init_from=runs/version_0", "--trainer.max_steps=1"])
    assert unfold.load("runs/version_1").layers[0].dtype == torch.complex64


def test_a_weak_solver_is_measured_against_the_papers(capsys, no_figures):
    main([*ANY, "--model.solver=own_precoders.Gradient"])
    output = capsys.readouterr().out
    own, paper = own_precoders.Gradient()(LINK), unfold.RWMMSE(3)(LINK)
    assert_rows(output, {"untrained Gradient, 3 iterations": own, "RWMMSE, 3 iterations": paper})
    assert float(table(output, 3)["learned, 3 layers"].split()[0]) < 0
    added = LINK.sum_rate(unfold.load("runs/version_0/best.ckpt")(LINK)) - LINK.sum_rate(own)
    assert f"Training added {added.mean():+.3f} +- " in output
    assert int(table(output)["RWMMSE"]) < 3 <= int(table(output)["untrained Gradient"])
    logged = scalars("runs/version_0", "3 final/classic rate at equal depth")
    assert logged[6] == pytest.approx(LINK.sum_rate(paper).mean().item(), abs=1e-3)


@pytest.mark.parametrize("option", ["--model.solver", "--report.methods"])
def test_a_breach_of_the_budget_stops_the_run(option, capsys):
    assert cli.main(["train", *SMALL, option, "own_precoders.Loud"]) == 1
    assert "sends 40 W on a budget of 10 W" in capsys.readouterr().err
    assert not list(Path().rglob("report.md"))


@pytest.mark.parametrize(
    "code",
    [
        "raise ValueError('oops')",
        "import absent_module",
        "oops(",
        "def __init__(self): raise ValueError('oops')",
        "def forward(self, link): raise ValueError('oops')",
    ],
)
def test_an_error_in_the_users_code_shows_its_place(code, capsys, monkeypatch):
    monkeypatch.delitem(sys.modules, "faulty", raising=False)
    Path("faulty.py").write_text(
        f"import own_precoders\nclass A(own_precoders.Network):\n {code}\n"
    )
    assert cli.main(["train", *ANY, "--model.solver=faulty.A"]) == 1
    assert 'faulty.py", line 3' in capsys.readouterr().err


@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_a_run_of_each_format_resumes_with_its_next_batch(version, monkeypatch, no_report):
    shutil.copytree(ROOT / f"tests/samples/run_v{version}", "old")
    old, step, seen = torch.load("old/last.ckpt"), Task.training_step, []
    done = old["global_step"]
    monkeypatch.setattr(Task, "training_step", lambda *given: seen.append(given) or step(*given))
    main(["--resume=old", f"--trainer.max_steps={done + 2}", "--data.num_workers=1"])
    new, (task, batch, _) = torch.load("old/last.ckpt"), seen[0]
    assert (old["unfold"]["format_version"], new["unfold"]["format_version"]) == (version, 4)
    assert task.loss == ("rising" if version == 4 else "last")
    assert new["global_step"] == done + 2
    assert_close(batch.link.channel, task.trainer.datamodule.training_batch(done, 0).link.channel)
    assert max(scalars("old", "validation_objective")) > done


def test_a_non_finite_gradient_skips_the_step(monkeypatch, capsys, no_figures):
    step = Task.training_step
    monkeypatch.setattr(Task, "training_step", lambda self, *args: step(self, *args) * torch.nan)
    main(SMALL)
    assert "non-finite gradient: 6" in capsys.readouterr().out
    assert not any(tensor.any() for tensor in parameters().values())


@pytest.mark.slow
def test_two_processes_average_gradients_over_different_channels(monkeypatch, no_report):
    # The report's slow parts are cut in the new processes too.
    Path("train.py").write_text(
        "from unfold.experiments import evaluation\nfrom unfold.training import main, report\n"
        "evaluation.MOST_ITERATIONS, report.save_figure = 5, lambda *_: None\nmain()"
    )
    # Since new processes are slow to start, these also try an emoji in an ASCII locale.
    ascii_only = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    np.save("\N{ROCKET}.npy", np.random.default_rng(0).normal(size=(40, 3, 6)))
    file = "path=\N{ROCKET}.npy", "axes=sample,user,tx", "snr_db=10"
    options = [*SMALL, *(f"--data.file.{setting}" for setting in file)]
    done = subprocess.run(
        [sys.executable, "train.py", *options, WHOLE, "--trainer.devices=2"],
        env=os.environ | ascii_only | {"PYTHONPATH": str(ROOT)},
        capture_output=True,
        text=True,
        timeout=600,
        check=True,
    )
    assert "\N{ROCKET}.npy" in Path("runs/version_0/report.md").read_text("utf-8")
    assert done.stdout.count("iterations needed") == 1
    draw = Channels.training_batch
    monkeypatch.setattr(
        Channels, "training_batch", lambda self, step, _: draw(self, *divmod(step, 2))
    )
    main([*options, "--trainer.accumulate_grad_batches=2"])
    assert_close(parameters(0), parameters(1), rtol=1e-3, atol=1e-5)


def test_training_on_a_file_holds_out_whole_draws(capsys, no_figures):
    draws = np.random.default_rng(0).standard_normal((20, 1, 3, 4))
    np.save("h.npy", 1e-5 * draws.repeat(5, axis=1))  # five equal subcarriers
    file = {"path": "h.npy", "axes": "sample,sample,user,tx", "noise": "-80dBm"}
    channels = Channels(unfold.Scenario(), ChannelFile(**file), batch_size=500)
    batches = (
        channels.training_batch(0, 0),
        *channels.held_out("validation"),
        *channels.held_out("test"),
    )
    seen = [set(batch.link.channel[:, 0, 0, 0].tolist()) for batch in batches]
    assert [len(part) for part in seen] == [16, 2, 2] and len(set.union(*seen)) == 20
    assert batches[0].link.noise.max().item() == pytest.approx(1e-11)
    main([*SMALL, *(f"--data.file.{key}={value}" for key, value in file.items())])
    assert "learned, 2 layers" in table(capsys.readouterr().out)


def test_intervals_on_a_file_count_draws_and_not_subcarriers(capsys, no_figures):
    draws, gains = np.random.default_rng(0).standard_normal((30, 1, 3, 4)), []
    for subcarriers in (1, 5):
        np.save("h.npy", draws.repeat(subcarriers, axis=1))
        file = "--data.file={path: h.npy, axes: 'sample,sample,user,tx', noise: 0.1}"
        main([*SMALL, file, "--data.test_size=99", "--trainer.max_steps=0"])
        gains.append(table(capsys.readouterr().out, 3)["start"])
    assert gains[0] == gains[1] and "+-" in gains[0]
