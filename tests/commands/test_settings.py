"""The flags and configs of `train`, as people type and save them."""

import argparse
import contextlib
import random
import sys
from pathlib import Path

import numpy as np
import own_precoders  # noqa: F401
import pytest
import torch
import yaml
from cases import ROOT

import unfold
from unfold import cli
from unfold.commands.config_files import load_yaml, read_config
from unfold.commands.settings import channel_setting
from unfold.commands.train import _parse

pytestmark = pytest.mark.filterwarnings("ignore:LightningCLI's args")


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [*sys.path])
    monkeypatch.setenv("UNFOLD_KERNELS", "0")


@pytest.mark.parametrize("name", sorted(path.stem for path in ROOT.glob("configs/*.yaml")))
def test_every_config_builds_a_learnable_solver_from_any_folder(name, monkeypatch):
    monkeypatch.setattr("unfold.training.data._PRIOR_ROWS", 256)
    command = _parse(["--config", name])
    assert command.model.loss == ("rising" if name == "throughput" else "last")
    batch = command.datamodule.training_batch(0, 0)
    assert command.model.solver(batch.estimate[:1]).requires_grad


@pytest.mark.parametrize("form", ["flags", "joined", "config"])
def test_units_lists_and_letter_case(form):
    typed = {
        "snr_db": ("10:30", (10, 30)),
        "shadowing_db": ("2dB,4 dB", (2, 4)),
        "estimation_error_db": ("-10dB", -10),
        "rician_db": ("\N{MINUS SIGN}3", -3),
        "power": ("40dBm", 10),
        "model": ("Rayleigh", "rayleigh"),
        "antennas": ("8,16", [8, 16]),
        "users": ("010", 10),
    }
    lines = "".join(f"    {key}: {text}\n" for key, (text, _) in typed.items())
    Path("c.yaml").write_text(f"data:\n  scenario:\n{lines}", encoding="utf-8")
    pairs = [(f"--data.scenario.{key}", text) for key, (text, _) in typed.items()]
    arguments = {
        "flags": sum(pairs, ()),
        "joined": map("=".join, pairs),
        "config": ["-c", "c.yaml"],
    }
    scenario = _parse(list(arguments[form])).datamodule.scenario
    assert scenario == unfold.Scenario(**{key: value for key, (_, value) in typed.items()})


@pytest.mark.parametrize(
    ("flags", "want"),
    [
        ("", "RWMMSE 6 scalars"),
        ("--model.solver=dual-papc --model.solver.learn=Adaptive", "DualPAPCWMMSE 6 adaptive"),
        ("--model.solver.layers=3 --model.solver PAPC", "PAPCWMMSE 3 scalars"),
        ("--model.solver=R-WMMSE", "RWMMSE 6 scalars"),
        ("--model.solver=Network", "Network 4 None"),
        ("--model.solver=Uplink", "UplinkAscent 6 scalars"),
        ("--config miso_4x4 --model.solver=papcwmmse", "PAPCWMMSE 4 scalars"),
        ("--model.solver=own_precoders.Gradient", "Gradient 3 scalars"),
        ("--model.solver=rwmmse --model.solver=own_precoders.Gradient", "Gradient 3 scalars"),
        ("--config adaptive --model.solver=own_precoders.Network", "Network 6 None"),
    ],
)
def test_naming_the_solver(flags, want):
    solver = _parse(flags.split()).model.solver
    assert f"{type(solver).__name__} {solver.layers} {getattr(solver, 'learn', None)}" == want


def test_a_file_with_an_emoji_a_pair_of_variables_and_the_other_convention():
    real, imaginary = np.random.default_rng(0).normal(size=(2, 5, 2, 3))
    np.savez("é\N{ROCKET}.npz", a=1e-6 * real, b=1e-6 * imaginary)
    Path("c.yaml").write_text("data: {file: {path: é\N{ROCKET}.npz}}", encoding="utf-8")
    flags = "axes sample,user,tx", "variable a,b", "noise -100dBm,-90dBm", "conjugate"
    words = [word for flag in flags for word in f"--data.file.{flag}".split()]
    pool = _parse(["--config", "c.yaml", *words]).datamodule.pool
    assert np.allclose(1e6 * pool.channel[:, :, 0].resolve_conj(), real - 1j * imaginary)
    assert torch.allclose(1e13 * pool.noise[0], torch.tensor([1, 10]).to(pool.noise))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_configs_from_windows_mean_the_same(encoding, tmp_path):
    text = "# réglage\r\nmodel:\r\n  learning_rate: 1e-3\r\ntrainer:\r\n  max_steps: 1e2\r\n"
    (tmp_path / "c.yaml").write_bytes(text.encode(encoding))
    want = {"model": {"learning_rate": 0.001}, "trainer": {"max_steps": 100}}
    assert repr(read_config(tmp_path / "c.yaml")) == repr(want)


DOUBLING = "a0: &a0 [1]\n" + "".join(f"a{n + 1}: &a{n + 1} [{f'*a{n},' * 9}]\n" for n in range(12))
BAD_CONFIGS = {
    "antenas": "data: {scenario: {antenas: 8}}",
    "'model' is repeated, in lines 1 and 2": "model: {loss: all}\nmodel: {balance: true}",
    "'users' is repeated": "data: {scenario: {users: 2, users: 3}}",
    "data.test_size is given twice": "data: {test_size: 2}\ndata.test_size: 3",
    "max_steps": "trainer: {max_steps: 10:30}",
    "decibels": "data: {scenario: {snr_db: 0:10:30}}",
    "later format 5; upgrade": "# unfold config, format 5\nname: a",
    "100000 values": DOUBLING,
    "32 levels": "a: &a [*a]",
    "nested past": "[" * 5000,
    "1048576 bytes": "#" * 2**21,
}


@pytest.mark.parametrize(
    ("argument", "message", "status"),
    [
        *(("--config=c.yaml", message, 2) for message in BAD_CONFIGS),
        ("--config=absent.yaml", "no config file", 1),
        ("--resume=c.yaml", "damaged", 1),
        ("--model.layer=3", "model.layer", 2),
        ("--model=rwmmse", "model.init_from", 2),
        ("--model.solver=own_precoders.Lazy", "lazy layers", 2),
        ("--model.solver=moon", "dual-papc", 2),
        ("--model.solver=absent.Net", "cannot import", 2),
        ("--model.solver.learn=None", "nothing to learn", 2),
        ("--model.solver.layers=many", "layers", 2),
        ("--model.solver.layers=1e9", "layers", 2),
        ("--data.scenario.streams=9", "streams", 2),
        ("--data.scenario.model=moon", "rayleigh", 2),
        ("--data.scenario.snr_db=0,10,20", "snr_db", 2),
        ("--data.scenario.power=10V", "data.scenario.power", 2),
        ("--data.test_size=1000000000", "limit", 2),
        ("--data.batch_size=900000", "limit", 2),
        ("--data.file.axes=user,tx", "needs a path", 2),
        ("--report.methods=moon", "unknown method", 2),
        ("--trainer.precision=16-mixed", "precision", 2),
        ("--trainer.accumulate_grad_batches=0", "at least 1", 2),
        ("--trainer.max_steps=-1", "max_steps", 2),
        ("--lr_scheduler=ConstantLR", "optimizer", 2),
    ],
)
def test_mistakes_stop_before_anything_is_written(argument, message, status, capsys):
    Path("c.yaml").write_text(BAD_CONFIGS.get(message, "a: 1"))
    assert cli.main(["train", argument]) == status
    printed = capsys.readouterr().err
    assert message in printed and "Union" not in printed and "Traceback" not in printed
    assert not Path("runs").exists()


@pytest.mark.parametrize("key", ["trainer.devices", "data.num_workers"])
def test_more_processes_than_a_machine_holds_are_refused(key):
    with pytest.raises(argparse.ArgumentError, match=f"{key} is 100000, past the limit"):
        _parse([f"--{key}=100000"])  # which starts none, even if the limit is lost


def test_a_solver_beside_init_from_is_not_silently_dropped():
    with pytest.warns(UserWarning, match="layers=3 is ignored"):
        _parse(["--model.init_from=rwmmse", "--model.solver.layers=3"])


def test_arbitrary_text_gives_a_value_or_a_plain_error():
    rng, pieces = random.Random(0), [*"0123:,.-[]{}()&*!e_ \n", "dB", "0x", "a: ", ".inf", "!!int "]
    for _ in range(3000):
        text = "".join(rng.choices(pieces, k=rng.randrange(7)))
        with contextlib.suppress(ValueError, yaml.YAMLError):
            load_yaml(text)
        with contextlib.suppress(ValueError):
            value = channel_setting("snr_db", text)
            assert np.isfinite(value).all()
