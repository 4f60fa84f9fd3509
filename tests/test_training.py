"""`train.py`, as its users run it."""

import shutil
import subprocess
import sys

import numpy as np
import pytest
import torch
from cases import ROOT
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.testing import assert_close

import unfold
from unfold.training import main, report
from unfold.training.command import _parse
from unfold.training.config_files import expand, read_config
from unfold.training.data import ChannelFile, Channels
from unfold.training.task import Task

SMALL = [
    "--data.scenario={antennas: 6, users: 3, user_antennas: 2, streams: 1}",
    "--model.solver.layers=2",
    "--data.validation_size=8",
    "--data.test_size=8",
    "--trainer.max_steps=6",
    "--trainer.val_check_interval=2",
    "--trainer.accelerator=cpu",
]


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def no_figures(monkeypatch):
    for name in ("rate_against_iteration", "rate_against_snr", "controls_per_layer"):
        monkeypatch.setattr(report, name, lambda *_: None)


def parameters(run=0):
    return unfold.load(f"runs/version_{run}/last.ckpt").state_dict()


def table(output):
    rows = [line.split("|") for line in output.splitlines() if line.startswith("| ")]
    return {row[1].strip(): row[2].strip() for row in rows}


def test_a_run_learns_and_reports_what_its_checkpoint_does(capsys):
    main([*SMALL, "--trainer.max_steps=60", "--trainer.val_check_interval=20"])
    output = capsys.readouterr().out
    rows = table(output)
    assert "tensorboard --logdir" in output
    assert int(rows["classic iterations needed to match"]) > 4
    link = unfold.Scenario(antennas=6, users=3, user_antennas=2, streams=1).draw(8).link
    for row, solver in {
        "start": unfold.RWMMSE(0),
        "classic, 2 iterations": unfold.RWMMSE(2),
        "learned, 2 layers": unfold.load("runs/version_0/best.ckpt"),
    }.items():
        assert float(rows[row]) == pytest.approx(
            link.sum_rate(solver(link)).mean().item(), abs=1e-3
        )
    logs = {
        name: EventAccumulator(f"runs/version_0/{name}").Reload()
        for name in (
            "learned",
            "classic-2-iterations",
            "accelerated-2-iterations",
            "classic-converged",
        )
    }
    (tag,) = set.intersection(*(set(log.Tags()["scalars"]) for log in logs.values()))
    assert [event.step for event in logs["learned"].Scalars(tag)] == [0, 20, 40, 60]
    assert len(logs["learned"].Tags()["images"]) == 3
    assert logs["learned"].PluginTagToContent("hparams")


@pytest.mark.parametrize(
    "extra",
    [
        "--trainer.max_steps=0",
        "--trainer.max_steps=1 --trainer.precision=64-true",
        "--trainer.fast_dev_run=true",
        "--model.solver=PAPCWMMSE --model.loss=all --data.scenario.snr_db=[0,20]",
        "--model.solver=DualPAPCWMMSE --model.solver.learn=adaptive --model.balance=true",
        "--data.scenario.estimation_error_db=-10",
        "--model.init_from=rwmmse --data.scenario.users=[2,4] --data.batch_entries=100",
    ],
)
def test_every_run_saves_a_config_and_a_checkpoint(extra, tmp_path, capsys, no_figures):
    main([*SMALL, *extra.split()])
    rows = table(capsys.readouterr().out)
    assert ("classic converged, error as noise" in rows) == ("estimation" in extra)
    assert unfold.load("runs/version_0/best.ckpt").learn
    assert read_config(tmp_path / "runs/version_0/config.yaml")["data"]["test_size"] == 8


@pytest.mark.parametrize(
    "extra", ["--model.solver.learn=adaptive", "--trainer.accumulate_grad_batches=2"]
)
def test_a_resumed_run_ends_like_an_unbroken_one(extra, monkeypatch, capsys, no_figures):
    main([*SMALL, extra])
    draw = Channels.training_batch

    def interrupted(self, step, rank):
        if self.trainer.global_step == 3:
            raise KeyboardInterrupt
        return draw(self, step, rank)

    with monkeypatch.context() as patch:
        patch.setattr(Channels, "training_batch", interrupted)
        with pytest.raises(SystemExit):
            main([*SMALL, extra])
    assert "--resume" in capsys.readouterr().err
    assert not torch.equal(*(parameters(run)["controller.scalars.step"] for run in (0, 1)))
    main(["--resume", "runs/version_1"])
    assert_close(parameters(1), parameters(0), rtol=0, atol=0)


def test_a_format_1_run_resumes(no_figures):
    shutil.copytree(ROOT / "tests/samples/run_v1", "old")
    main(["--resume=old", "--trainer.max_steps=8"])
    assert torch.load("old/last.ckpt", weights_only=True)["global_step"] == 8


def test_a_non_finite_gradient_skips_the_step(monkeypatch, capsys, no_figures):
    step = Task.training_step
    monkeypatch.setattr(Task, "training_step", lambda self, *args: step(self, *args) * torch.nan)
    main(SMALL)
    assert "non-finite gradient: 6" in capsys.readouterr().out
    assert not any(tensor.any() for tensor in parameters().values())


def test_two_processes_average_gradients_over_different_channels(monkeypatch, no_figures):
    command = [sys.executable, ROOT / "train.py", *SMALL, "--trainer.devices=2"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=600, check=True)
    assert done.stdout.count("classic iterations needed") == 1
    draw = Channels.training_batch
    monkeypatch.setattr(
        Channels, "training_batch", lambda self, step, _: draw(self, *divmod(step, 2))
    )
    main([*SMALL, "--trainer.accumulate_grad_batches=2"])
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


@pytest.mark.parametrize("path", sorted(ROOT.glob("configs/*.yaml")), ids=lambda path: path.stem)
@pytest.mark.filterwarnings("ignore:LightningCLI's args")
def test_every_config_builds_a_learnable_solver(path):
    command = _parse(expand(["--config", str(path)])[0])
    batch = command.datamodule.training_batch(0, 0)
    assert command.model.solver(batch.estimate[:1]).requires_grad


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_configs_from_windows_mean_the_same(encoding, tmp_path):
    text = "# réglage\r\nmodel:\r\n  learning_rate: 1e-3\r\ntrainer:\r\n  max_steps: 1e2\r\n"
    (tmp_path / "c.yaml").write_bytes(text.encode(encoding))
    want = {"model": {"learning_rate": 0.001}, "trainer": {"max_steps": 100}}
    assert repr(read_config(tmp_path / "c.yaml")) == repr(want)


@pytest.mark.parametrize(
    ("argument", "message"),
    [
        ("--config=typo.yaml", "antenas"),
        ("--config=absent.yaml", "no config file"),
        ("--model.layer=3", "model.layer"),
        ("--model.solver.learn=null", "nothing to learn"),
        ("--data.scenario.streams=9", "streams"),
        ("--data.file.axes=user,tx", "needs a path"),
        ("--trainer.precision=16-mixed", "precision"),
        ("--resume=typo.yaml", "damaged"),
    ],
)
def test_mistakes_stop_before_anything_is_written(argument, message, tmp_path):
    (tmp_path / "typo.yaml").write_text("data: {scenario: {antenas: 8}}")
    with pytest.raises(SystemExit, match=message):
        main([argument])
    assert not (tmp_path / "runs").exists()
