"""How the data in this folder were recorded, with the package at commit bf610e9:

    UNFOLD_KERNELS=0 python tests/release/record_release.py

Nothing in this folder is edited or recorded again: a failure here is a broken promise.
"""

import contextlib
import json
import shutil
import tempfile
from pathlib import Path
from unittest import mock

import lightning
import numpy as np
import release_calls as calls
import release_commands as commands
import torch
import yaml
from release_calls import HERE

import unfold


def write(cases):
    """One array and an index, because a zip entry per result would outweigh the numbers."""
    index, numbers = {case: {} for case in cases}, []
    for case, results in cases.items():
        for name, value in results.items():
            value = calls.as_array(value)
            dtype = "complex128" if np.iscomplexobj(value) else "float64"
            flat = value.astype(dtype).ravel().view("float64")
            assert np.isfinite(flat).all(), (case, name)
            index[case][name] = len(numbers), len(numbers) + len(flat), value.shape, dtype
            numbers.extend(flat)
    text = np.frombuffer(json.dumps(index).encode(), np.uint8)
    np.savez_compressed(HERE / "values.npz", index=text, numbers=numbers)
    calls.stored.cache_clear()


def train():
    """Run to the end, and keep the folder as an interruption after step 2 would leave it."""
    save, run = lightning.Trainer.save_checkpoint, Path("runs/version_0")
    (HERE / "interrupted").mkdir(exist_ok=True)

    def keep(trainer, path, **options):
        save(trainer, path, **options)
        if trainer.global_step == 2:
            shutil.copy(path, HERE / "interrupted/last.ckpt")
            shutil.copy(run / "config.yaml", HERE / "interrupted")

    with mock.patch.object(lightning.Trainer, "save_checkpoint", keep):
        commands.run(*commands.TRAIN, "--trainer.precision=64-true")
    (HERE / "tags.json").write_text(json.dumps(sorted(commands.tags(run)), indent=1) + "\n")
    return unfold.load(run / "last.ckpt").state_dict()


def main():
    torch.manual_seed(0)
    shapes = {"wide": (2, 3, 2, 7), "crowded": (2, 1, 3, 2, 4), "init": (2, 7, 4), "pool": (96,)}
    shapes["sionna"] = (2, 2, 2, 1, 4, 1, 3)
    inputs = {name: torch.randn(shape, dtype=torch.complex128) for name, shape in shapes.items()}
    cases = {"inputs": inputs | {"init": 0.08 * inputs["init"]}}
    write(cases)
    for name, (call, _) in (calls.PLAIN | calls.SOLVING | commands.COMMANDS).items():
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            cases[name] = call()
    for name, make in calls.LEARNED.items():
        cases[f"{name} state"] = calls.state_shapes(make)
    for name, file in calls.SAVED.items():
        unfold.save(calls.LEARNED[name](), HERE / file)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        cases["unbroken run"] = train()
    write(cases)
    files = sorted((HERE.parents[1] / "configs").glob("*.yaml"))
    configs = {file.name: yaml.safe_load(file.read_text()) for file in files}
    (HERE / "configs.yaml").write_text(yaml.safe_dump(configs, default_flow_style=None))


if __name__ == "__main__":
    main()
