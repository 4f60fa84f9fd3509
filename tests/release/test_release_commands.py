"""The commands, configs and runs of the first release keep working."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import release_commands as commands
import scipy.io
import torch
import yaml
from release_calls import CLOSE, HERE, SINGLE, check, given, stored
from release_commands import COMMANDS, FILE, TRAIN, flatten, numbers, run, status

import unfold

CONFIGS = yaml.safe_load((HERE / "configs.yaml").read_text())
RUN = Path("runs/version_0")


@pytest.fixture(autouse=True)
def _torch_path_in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("UNFOLD_KERNELS", "0")


def assert_shown(text, *rates):
    for rate in rates:
        rate = rate.mean().item()
        assert np.abs(numbers(text) - rate).min() < SINGLE * rate, (rate, text)


@pytest.mark.parametrize("case", COMMANDS)
@pytest.mark.slow
def test_command(case):
    call, tolerance = COMMANDS[case]
    check(case, call(), tolerance)


def test_result_formats_and_exit_statuses():
    commands.write_channels()
    solve = ["solve", *FILE, "--noise", "0.4", "--method", "zf", "--out"]
    run(*solve, "result.mat")
    run(*solve, "result.pt")
    for result in (scipy.io.loadmat("result.mat"), torch.load("result.pt", weights_only=True)):
        assert result["precoder"].shape == (2, 7, 6)
        np.testing.assert_allclose(np.asarray(result["rate"]).ravel(), stored()["solve"]["zf rate"])
    assert status(*solve, "result.pt") == 1
    assert status(*solve, "other.pt", "--no-such-flag") == 2


def test_bench_takes_its_flags():
    # Parsing stops at a bad value, or else at --help, before anything is timed.
    flags = ["--device", "cpu", "--quick", "--out", "folder", "--overwrite", "--budget"]
    assert status("bench", *flags, "1", "--help") == 0
    assert status("bench", *flags, "soon", "--help") == 2


def test_bench_lists_its_flags(capsys):
    run("bench", "--help")
    text = capsys.readouterr().out
    assert all(f"--{flag}" in text for flag in ("device", "quick", "out", "overwrite", "budget"))


def test_generalisation_on_a_file(capsys):
    commands.write_channels()
    arguments = "rwmmse --file h.npy sample,user,rx,tx 0.4 30dBm --streams 2"
    run(*arguments.split(), module="unfold.experiments.generalisation")
    link = unfold.Downlink(given("wide"), 0.4, 1.0, streams=2)
    rates = [link.sum_rate(net(link)) for net in (unfold.load("rwmmse"), unfold.RWMMSE(8))]
    assert_shown(capsys.readouterr().out, *rates)


@pytest.mark.parametrize("name", [*CONFIGS, "saved"])
def test_a_released_config_keeps_its_keys(name, capsys):
    path = HERE / "interrupted/config.yaml"
    if name in CONFIGS:
        (path := Path(name)).write_text(yaml.safe_dump(CONFIGS[name]))
    run("train", "--config", str(path), "--print_config")
    found = flatten(yaml.safe_load(capsys.readouterr().out))
    for key, value in flatten(yaml.safe_load(path.read_text())).items():
        if key.endswith("class_path"):
            assert found[key].split(".")[-1] == value.split(".")[-1]
        elif value is not None and (name in CONFIGS or key.startswith(("model.", "data."))):
            assert found[key] == value, key


@pytest.mark.slow
def test_a_run_leaves_its_files_and_reports_its_best_checkpoint():
    run(*TRAIN)
    assert all((RUN / name).is_file() for name in ("config.yaml", "last.ckpt"))
    assert list(RUN.rglob("*.pdf")) and list(RUN.rglob("*.png"))
    assert set(json.loads((HERE / "tags.json").read_text())) <= commands.tags(RUN)
    assert any(value.any() for value in unfold.load(RUN / "last.ckpt").parameters())
    scenario = unfold.Scenario(antennas=6, users=3, user_antennas=2, streams=1, snr_db=5)
    link, best = scenario.draw(4).link, unfold.load(RUN / "best.ckpt")
    rates = [link.sum_rate(net(link)) for net in (best, unfold.RWMMSE(2))]
    converged = unfold.RWMMSE().solve(link, accelerate=True, max_iter=1000)
    assert_shown((RUN / "report.md").read_text(encoding="utf-8"), *rates, converged.rate)


@pytest.mark.slow
def test_a_run_that_the_release_wrote_resumes():
    shutil.copytree(HERE / "interrupted", RUN)
    run("train", "--resume", str(RUN))
    check("unbroken run", unfold.load(RUN / "last.ckpt").state_dict(), CLOSE)


@pytest.mark.slow
def test_custom_classes_train_on_a_file():
    np.save("h.npy", given("pool").reshape(12, 2, 4).numpy())
    run(
        "train",
        "--model.solver=release_custom.ProjectedGradient",
        "--model.solver.learn=release_custom.RateAware",
        "--model.solver.layers=2",
        "--model.solver.inner=2",
        "--model.loss=all",
        "--data.file.path=h.npy",
        "--data.file.axes=sample,user,tx",
        "--data.file.noise=30dBm",
        "--data.file.power=1",
        "--data.file.held_out=0.2",
        "--data.batch_size=4",
        "--trainer.max_steps=2",
        "--trainer.accelerator=cpu",
    )
    solver = unfold.load(RUN / "last.ckpt")
    assert type(solver).__name__ == "ProjectedGradient" and solver.inner == 2
    assert solver.state_dict()["controller.slope"].any()
