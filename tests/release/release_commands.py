"""The commands of the first release, run in this process and in the current folder."""

import csv
import json
import re
import runpy
import sys
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import torch
from release_calls import CLOSE, SINGLE, given, signature

import unfold

TRAIN = [
    "train",
    "--data.scenario={antennas: 6, users: 3, user_antennas: 2, streams: 1, snr_db: 5}",
    "--model.solver.layers=2",
    "--data.batch_size=4",
    "--data.validation_size=4",
    "--data.test_size=4",
    "--trainer.max_steps=6",
    "--trainer.val_check_interval=2",
    "--trainer.log_every_n_steps=2",
    "--trainer.accelerator=cpu",
]
FILE = ["h.npy", "--axes", "sample,user,rx,tx"]


def status(*arguments, module="unfold"):
    with mock.patch.object(sys, "argv", [module, *arguments]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*found in sys.modules")
        try:
            runpy.run_module(module, run_name="__main__")
        except SystemExit as stop:
            return stop.code or 0
    return 0


def run(*arguments, **options):
    assert status(*arguments, **options) == 0


def write_channels():
    np.save("h.npy", given("wide").numpy())


def rows(path):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def numbers(text):
    return np.array([float(each) for each in re.findall(r"\d+\.\d+", text)])


def solve():
    write_channels()
    options = {
        "default": "--noise 0.4",
        "units": "--noise=26dBm --power 2000mW --streams 2,1,1 --weights 1,2,1.5 --tol 1e-2",
        "cut": "--noise 0.3,0.5,0.4 --power 3dBW --max-iter 3 --device cpu",
        "antennas": "--noise 0.4 --antenna-power 0.2 --tol 1e-2",
        "normalised": "--noise 0.4 --antenna-power 0.2 --method zf",
    }
    methods = "rwmmse:6 wmmse:3 papc:3 dual-papc:3 rwmmse:6:accelerated rwmmse:accelerated"
    for method in (*methods.split(), "mrt", "zf", "rzf", "ezf", "zf:equal-power"):
        options[method] = f"--noise 0.4 --tol 1e-2 --method {method}"
    for model in ("rwmmse", "papc", "rwmmse:converged"):
        options[f"model {model}"] = f"--noise 0.4 --tol 1e-2 --model {model}"
    results = {}
    for name, flags in options.items():
        run("solve", *FILE, *flags.split(), "--out", "result.npz", "--overwrite")
        with np.load("result.npz") as file:
            assert isinstance(json.loads(str(file["settings"])), dict)
            assert file["format_version"] >= 1
            results[f"{name} rate"] = file["rate"]
            if name == "default":  # The rate is flat where a long run stops; the rest is not.
                continue
            for key in ("user_rates", "iterations", "converged", "streams"):
                results[f"{name} {key}"] = file[key]
            link = unfold.Downlink(given("wide"), 1.0, streams=file["streams"].tolist())
            results[f"{name} precoder"] = signature(link, torch.tensor(file["precoder"]))
    return results


def compared(columns):
    folder = Path("runs/compare")
    assert all((folder / f"compare.{kind}").is_file() for kind in ("pdf", "png", "json"))
    assert list((folder / "compare.tensorboard").rglob("events.out.tfevents.*"))
    return {
        f"{row['method']} at {float(row['snr_db']):.2f}": [float(row[key]) for key in columns]
        for row in rows(folder / "compare.csv")
    }


def compare_file():
    write_channels()
    flags = "--snr 0:10:10 --power 2 --streams 1 --method rwmmse:4 rwmmse:4:accelerated rzf"
    run("compare", *FILE, *flags.split())
    return compared(["rate", "rate_ci95", "difference", "difference_ci95", "samples", "power"])


def compare_scenario():
    scenario = "model=clustered antennas=6 users=3 user_antennas=2 estimation_error_db=-15"
    run(*f"compare --model rwmmse --scenario {scenario} --snr 5 --samples 3 --seed 2".split())
    return compared(["rate"])


def reproduce():
    run("reproduce", "--quick", "--figure", "1")
    assert all(Path(f"runs/paper/figure1.{kind}").is_file() for kind in ("pdf", "png"))
    return {
        f"{row['panel']}, {row['method']}, {row['iteration']}": float(row["rate"])
        for row in rows("runs/paper/figure1.csv")
    }


COMMANDS = {
    "solve": (solve, CLOSE),
    "compare file": (compare_file, CLOSE),
    "compare scenario": (compare_scenario, SINGLE),
    "reproduce": (reproduce, SINGLE),
}


def tags(folder):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    found = set()
    for file in Path(folder).rglob("events.out.tfevents.*"):
        kinds = EventAccumulator(str(file)).Reload().Tags()
        found.update(kinds["scalars"], kinds["images"], kinds["tensors"])
    return found


def flatten(config, prefix=""):
    found = {}
    for key, value in config.items():
        nested = isinstance(value, dict)
        found |= flatten(value, f"{prefix}{key}.") if nested else {prefix + key: value}
    return found
