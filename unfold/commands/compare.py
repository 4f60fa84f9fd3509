"""`unfold compare`: methods and trained models over a range of SNR."""

import argparse
import dataclasses
import json
import math
from pathlib import Path
from typing import Any

from unfold.channels import Batch, Scenario, noise_for_snr, serve
from unfold.commands import problem
from unfold.commands.options import check_output, count, items
from unfold.commands.settings import channel_setting
from unfold.experiments.compare import compare, draw, format_table, write_tensorboard
from unfold.experiments.methods import (
    Method,
    load_method,
    parse_any,
    remedy,
    solver_name,
    strongest_names,
)
from unfold.experiments.output import save_figure, write_csv, write_text
from unfold.experiments.scores import check_samples
from unfold.io.channels import warn_if_absurd_snr
from unfold.io.results import FORMAT_VERSION
from unfold.io.units import parse_decibels

_SCENARIO = {field.name: field for field in dataclasses.fields(Scenario)}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    many: dict[str, Any] = {"nargs": "+", "action": "extend", "default": []}
    add("file", nargs="?", help=f"{problem.CHANNELS_HELP} (default: synthetic)")
    add("--method", **many, help=f"the first is the reference. {problem.METHODS_HELP}")
    add("--model", **many, help=problem.MODELS_HELP)
    add(
        "--scenario",
        **many,
        type=_setting,
        metavar="KEY=VALUE",
        help=f"synthetic channels (default: the paper's); keys: {', '.join(_SCENARIO)}",
    )
    add("--samples", type=count, help="channels to use (default: the whole file, or 100)")
    add("--out", default="runs/compare", help="folder for the output (default: %(default)s)")
    level = parser.add_mutually_exclusive_group()
    level.add_argument(
        "--snr",
        type=_snrs,
        help="the paper's SNR in dB: a list with commas, or FIRST:STEP:LAST (default: 0:10:30)",
    )
    level.add_argument("--noise", type=problem.powers, help=problem.NOISE_HELP)
    problem.add_arguments(parser)


def run(args: argparse.Namespace) -> None:
    models = [load_method(text) for text in args.model]
    # Commas separate methods too, as for `train`.
    listed = [
        x for text in args.method for x in ([text] if Path(text).exists() else text.split(","))
    ]
    classic = listed or _baselines(models, args.antenna_power is not None)
    methods = list({m.name: m for m in [*map(parse_any, classic), *models]}.values())
    stem = Path(args.out) / "compare"
    for suffix in (".csv", ".pdf", ".png", ".json"):
        check_output(stem.with_suffix(suffix), args.overwrite)
    scenario = dict(args.scenario)
    snrs, noise = scenario.pop("snr_db", None), scenario.get("noise")
    if sum(map(bool, (args.snr, args.noise, snrs, noise))) > 1:
        raise ValueError("give only one of --snr, --noise and the scenario's snr_db or noise")
    args.snr, args.scenario = args.snr or snrs, scenario
    if noise:
        args.noise = noise if isinstance(noise, list) else [noise]
    batch = _from_file(args) if args.file else _synthetic(args)
    print(f"{args.file or 'synthetic'}: {problem.describe(batch.link)}", flush=True)

    if args.noise:
        warn_if_absurd_snr(batch.link)
        level = noise_for_snr(batch.link.channel, 0.0, batch.link.transmitters)
        snr = level.log10() - batch.link.noise.log10()
        audible = batch.link.channel.any(-1).any(-1)
        if not audible.any():
            raise ValueError("every channel is zero, so there is no SNR and nothing to compare")
        points = {round(10 * snr[audible].mean().item(), 2): batch}
    else:
        points = {snr: batch.at_snr(snr) for snr in args.snr or (0.0, 10.0, 20.0, 30.0)}
    rows = compare(methods, points, args.antenna_power is not None, problem.stopping(args))
    print(format_table(rows))
    print(
        f"Mean bit/s/Hz +- 95% interval, under {rows[0]['budget']} power; differences are paired."
    )
    per_antenna = rows[0]["budget"] == "per-antenna"
    for method in methods:
        if any(row["unconverged"] for row in rows if row["method"] == method.label(per_antenna)):
            print(f"{method.name} did not always converge; {remedy(method, per_antenna)}")

    settings = problem.settings(args, batch.link) | {
        "format_version": FORMAT_VERSION,
        "method": classic,
        "snr": list(points),
        "scenario": scenario,
    }
    text, figure = json.dumps(settings, indent=2), draw(rows)
    write_csv(stem.with_suffix(".csv"), rows, FORMAT_VERSION)
    save_figure(figure, stem)
    write_text(stem.with_suffix(".json"), text)
    write_tensorboard(stem.with_suffix(".tensorboard"), rows, figure, text)
    print(f"wrote {stem}.csv, .pdf, .png and .json")
    print(f'view with: tensorboard --logdir "{stem}.tensorboard", and set Smoothing to 0')


def _baselines(models: list[Method], per_antenna: bool) -> list[str]:
    """The converged solver, the iterations at each model's depth, RZF and the best known."""
    per_antenna = per_antenna or any(model.per_antenna for model in models)
    best, uplink = strongest_names(per_antenna)
    shallow = [f"{solver_name(m.rule) or best}:{m.depth}" for m in models if m.depth]
    shallow = shallow or [f"{best}:6"]
    shallow = [name + extra for name in shallow for extra in ("", ":accelerated")]
    ascents = [f"{uplink}:{model.depth}" for model in models if model.depth] or [f"{uplink}:6"]
    # Without momentum the reference is still short of convergence at high SNR.
    return [f"{best}:accelerated", *shallow, "rzf", *ascents, "best-known"]


def _from_file(args: argparse.Namespace) -> Batch:
    if args.scenario:
        raise ValueError("give either a file or --scenario, not both")
    link = problem.make_link(args, problem.read(args), args.noise or 1.0)
    link = link[: args.samples] if link.batch_shape else link
    return Batch(link, link)


def _synthetic(args: argparse.Namespace) -> Batch:
    if args.axes or args.variable or args.conjugate:
        raise ValueError("--axes, --variable and --conjugate describe a file; put its name first")
    # A value for each transmitter or user is no setting of a scenario, and is applied afterwards.
    listed = bool(args.serving) and not args.serving.strip()[:1].isalpha()
    flags = {
        "users": args.users,
        "power": None if isinstance(args.power, list) else args.power,
        "serving": None if listed else args.serving,
    }
    given = args.scenario | {key: value for key, value in flags.items() if value is not None}
    if given.get("users") and given.get("users_per_cell"):
        raise ValueError("give either users, which counts all cells, or users_per_cell")
    if given.get("user_antennas") == 1:
        given.setdefault("streams", 1)
    scenario = Scenario(**given)
    check_samples("--samples", args.samples or 100, scenario)
    drawn = scenario.draw(args.samples or 100, seed=args.seed, split="test")
    served = serve(drawn.link, args.serving) if listed else drawn.link
    defaults = {
        key: getattr(served, key) for key in ("streams", "weights", "transmitters", "serving")
    }
    if "power" in given or not args.antenna_power:
        defaults["power"] = drawn.link.power
    links = (drawn.link, drawn.estimate)
    link, estimate = (
        problem.make_link(args, x.channel, args.noise or 1.0, **defaults) for x in links
    )
    return Batch(link, estimate)


def _setting(text: str) -> tuple[str, Any]:
    key, _, written = text.partition("=")
    if key not in _SCENARIO or not written:
        raise argparse.ArgumentTypeError(f"{text!r} is not KEY=VALUE for {', '.join(_SCENARIO)}")
    if key == "snr_db":
        return key, _snrs(written)
    try:
        value = None if written.lower() in ("null", "none") else channel_setting(key, written)
    except ValueError as error:
        raise argparse.ArgumentTypeError(f"{key}: {error}") from None
    # A scenario would pick one entry of such a list for the whole comparison.
    if isinstance(value, list) and "list[" in str(_SCENARIO[key].type):
        raise argparse.ArgumentTypeError(f"{key} takes one value; run a comparison for each")
    return key, value


def _snrs(text: str) -> list[float]:
    try:
        if ":" in text:
            first, step, last = map(parse_decibels, text.split(":"))
            points = min(math.floor((last - first) / step + 1e-9) + 1, 1001)
            values = [round(first + index * step, 9) for index in range(points)]
        else:
            values = [parse_decibels(item) for item in items(text)]
    except (ValueError, ArithmeticError):
        values = []
    if not 1 <= len(values) <= 1000 or not all(abs(value) <= 150 for value in values):
        raise argparse.ArgumentTypeError(
            f"expected up to 1000 values within +-150 dB, as 0,10,20 or 0:5:30, not {text!r}"
        )
    return sorted(set(values))
