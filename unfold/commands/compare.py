"""`unfold compare`: methods and trained models over a range of SNR."""

import argparse
import dataclasses
import hashlib
import json
import math
import re
import shlex
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from unfold.channels import Batch, Scenario, noise_for_snr
from unfold.channels.batch import changed
from unfold.commands import problem
from unfold.commands.options import check_output, count, items, watts
from unfold.commands.seeds import seed_groups
from unfold.commands.settings import channel_setting
from unfold.downlink import Downlink, checks
from unfold.experiments.compare import Comparison, draw, draw_cdf, table, write_tensorboard
from unfold.experiments.knowledge import DRAWS, Posing
from unfold.experiments.limits import check_beliefs, check_samples
from unfold.experiments.lineup import distinct, lineup
from unfold.experiments.methods import load_method, parse_any, remedy
from unfold.experiments.output import (
    Row,
    format_latex,
    format_rows,
    save_figure,
    write_csv,
    write_text,
)
from unfold.io.channel_file import check_powers
from unfold.io.channels import warn_if_absurd_snr
from unfold.io.results import FORMAT_VERSION
from unfold.io.units import parse_decibels

_BOUNDS = {"min_rate": float, "at_most": watts, "at_least": watts}
_SCENARIO = {field.name: field for field in dataclasses.fields(Scenario)}
# The options that take the place of a scenario's key.
_OVERRIDES = {
    "users": ["users"],
    "streams": ["streams"],
    "serving": ["serving"],
    "power": ["power", "antenna_power"],
    "weight_spread": ["weights"],
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    many: dict[str, Any] = {"nargs": "+", "action": "extend", "default": []}
    add("file", nargs="?", help=f"{problem.CHANNELS_HELP} (default: synthetic)")
    add("--method", **many, help=f"the first is the reference. {problem.METHODS_HELP}")
    add("--model", **many, help=problem.MODELS_HELP)
    add(
        "--seeds",
        nargs="+",
        action="append",
        default=[],
        metavar="MODEL",
        help="trainings of one model: adds their mean and spread, as --model does by itself for "
        "runs that differ only in --seed_everything",
    )
    add(
        "--sweep",
        type=_sweep,
        metavar="KEY=V1,V2",
        help=f"compare at each value of a scenario key, or of {', '.join(_BOUNDS)}",
    )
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
    stem, (comparison, posing, classic) = Path(args.out) / "compare", _comparison(args)
    for ending in (".csv", ".tex", ".pdf", ".png", ".json", "_cdf.csv", "_cdf.pdf", "_cdf.png"):
        check_output(stem.with_name(stem.name + ending), args.overwrite)
    _settle_levels(args)
    rows: list[Row] = []
    percentiles: list[Row] = []
    for point, batch in _points(args):
        bounds = problem.constraints(args, **{k: v for k, v in point.items() if k in _BOUNDS})
        if batch.estimate is not batch.link:  # then some rows have draws in any case
            most = posing._replace(draws=max(posing.draws or 0, DRAWS))
            check_beliefs("--draws or --samples", batch, most, bool(posing.prior))
        found = comparison.run(point, posed := posing._replace(bounds=bounds)(batch))
        rows, percentiles = rows + found[0], percentiles + found[1]
    swept = [args.sweep[0]] if args.sweep else []
    lines, per_antenna = table(rows, swept), comparison.per_antenna
    print(format_rows(lines))
    unit = rows[0].get("utility", "bit/s/Hz")
    unit += f" of the {args.modem} throughput" * bool(args.modem and posing.utility)
    print(f"Mean {unit} +- 95% interval, under {rows[0]['budget']} power; differences are paired.")
    for method in comparison.methods:
        if any(row["unconverged"] for row in rows if row["method"] == method.label(per_antenna)):
            advice = remedy(method, per_antenna, posed.estimate)
            print(f"{method.name} did not always converge; {advice}")

    settings = problem.settings(args, batch.link) | {
        "format_version": FORMAT_VERSION,
        "method": classic,
        "snr": list(dict.fromkeys(row["snr_db"] for row in rows)),
    }
    text, figure = json.dumps(settings, indent=2), draw(rows, swept, _sets_snr(args))
    write_csv(stem.with_suffix(".csv"), rows, FORMAT_VERSION)
    write_text(stem.with_suffix(".tex"), format_latex(lines))
    save_figure(figure, stem)
    if percentiles:
        write_csv(f"{stem}_cdf.csv", percentiles, FORMAT_VERSION)
        save_figure(draw_cdf(percentiles, swept), f"{stem}_cdf")
    write_text(stem.with_suffix(".json"), text)
    texts = {"table": format_rows(lines), "settings": f"```\n{text}\n```"}
    write_tensorboard(stem.with_suffix(".tensorboard"), rows, swept, figure, texts)
    cdf = f", and the CDF of the users' rates as {stem}_cdf.*" * bool(percentiles)
    print(f"wrote {stem}.csv, .tex, .pdf, .png and .json{cdf}")
    command = shlex.join(["tensorboard", "--logdir", f"{stem}.tensorboard"])
    print(f"view with: {command}, and set Smoothing to 0")


def _comparison(args: argparse.Namespace) -> tuple[Comparison, Posing, list[str]]:
    """What is compared, on which problems, and the names of the untrained methods."""
    groups = [list(dict.fromkeys(group)) for group in args.seeds] + seed_groups(args.model)
    if any(len(group) < 2 for group in groups):
        raise ValueError("--seeds takes two or more trainings of one model; for one, use --model")
    models = {text: load_method(text) for group in (args.model, *groups) for text in group}
    # Commas separate methods too, as for `train`.
    listed = [
        x for text in args.method for x in ([text] if Path(text).exists() else text.split(","))
    ]
    methods = [*map(parse_any, listed), *models.values()]
    per_antenna = args.antenna_power is not None or any(each.per_antenna for each in methods)
    posing, rules = problem.posing(args, methods), [model.rule for model in models.values()]
    usual = [] if listed else lineup(rules, per_antenna, posing.shared)
    seeds = [[models[text] for text in group] for group in groups]
    comparison = Comparison(
        distinct([*usual, *methods]),
        seeds,
        per_antenna,
        problem.stopping(args),
        [m for m in usual if m not in methods],
    )
    return (
        comparison,
        posing,
        listed or [method.name.replace("best known", "best-known") for method in usual],
    )


def _settle_levels(args: argparse.Namespace) -> None:
    """Leave the SNRs in `args.snr`, or the noise in `args.noise`, however they were given."""
    args.scenario, (key, values) = dict(args.scenario), args.sweep or (None, None)
    snrs, noise = args.scenario.pop("snr_db", None), args.scenario.get("noise")
    if sum(map(bool, (args.snr, args.noise, snrs, noise, key in ("snr_db", "noise")))) > 1:
        raise ValueError("give only one of --snr, --noise and the scenario's snr_db or noise")
    if key == "snr_db":
        snrs, args.sweep = values, None
    args.snr = args.snr or snrs
    if noise:
        args.noise = noise if isinstance(noise, list) else [noise]


def _sets_snr(args: argparse.Namespace) -> bool:
    return not args.noise and not (args.sweep and args.sweep[0] == "noise")


def _points(args: argparse.Namespace) -> Iterator[tuple[Row, Batch]]:
    """The columns that name each point of the comparison, and its problems."""
    sweep = [{args.sweep[0]: value} for value in args.sweep[1]] if args.sweep else [{}]
    of_bound = sweep[0].keys() & _BOUNDS.keys()
    if args.file and (args.scenario or (args.sweep and not of_bound)):
        raise ValueError("give either a file, or --scenario and --sweep; not both")
    scenarios = [None if args.file else _scenario(args, {} if of_bound else x) for x in sweep]
    digests: dict[bytes, Row] = {}
    for swept, scenario in zip(sweep, scenarios, strict=True):
        batch = _synthetic(args, scenario) if scenario else _from_file(args)
        link, band = batch.link, bool(args.group or (scenario and scenario.subcarriers))
        source = (
            f"synthetic, {scenario.standard}" if scenario and scenario.standard else "synthetic"
        )
        print(f"{args.file or source}: {problem.describe(link, args.group)}", flush=True)
        if (
            swept
            and not of_bound
            and (first := digests.setdefault(_digest(batch), swept)) is not swept
        ):
            ((key, value),) = swept.items()
            warnings.warn(
                f"{key}={value} gives the same problems as {key}={first[key]}, and so the same "
                "rows; check that this model and the other settings use that key",
                stacklevel=2,
            )
        if _sets_snr(args):
            for snr in args.snr or (0.0, 10.0, 20.0, 30.0):
                yield {"snr_db": snr} | swept, batch.at_snr(snr, band)
            continue
        if scenario:  # a file has been checked
            warn_if_absurd_snr(link)
        levels = noise_for_snr(link.channel, 0.0, link.transmitters).log10() - link.noise.log10()
        if not (audible := link.channel.any(-1).any(-1)).any():
            raise ValueError("every channel is zero, so there is no SNR and nothing to compare")
        yield {"snr_db": round(10 * levels[audible].mean().item(), 2)} | swept, batch


def _digest(batch: Batch) -> bytes:
    """Of all that a method is given, and is scored on."""
    link = batch.link
    found = hashlib.sha256(repr((link.streams, link.transmitters)).encode())
    for tensor in (*link.tensors().values(), batch.estimate.channel):
        found.update(tensor.cpu().contiguous().numpy().data)
    return found.digest()


def _from_file(args: argparse.Namespace) -> Batch:
    batch, one_draw = problem.read(args)
    batch = batch.map(lambda part: part[: args.samples]) if batch.link.batch_shape else batch
    return batch.map(lambda part: part[None]) if one_draw else batch  # the axis of the intervals


def _scenario(args: argparse.Namespace, swept: Row) -> Scenario:
    if args.transmitters:
        raise ValueError("--transmitters describes a file; give --scenario transmitters=T")
    if problem.given(args, *problem.FILE_OPTIONS):
        raise ValueError(
            "--unused, --axes, --variable and --conjugate describe a file; put its name first"
        )
    if problem.given(args, *problem.ESTIMATE_OPTIONS):
        raise ValueError("--estimate belongs to a file; a scenario takes estimation_error_db=-10")
    for key in swept:
        rivals = [f"--{x.replace('_', '-')}" for x in problem.given(args, *_OVERRIDES.get(key, ()))]
        if rivals or key in args.scenario:
            raise ValueError(
                f"{key} is both swept and set, by {[*rivals, '--scenario'][0]}; leave one out"
            )
    if args.weights and "weight_spread" in args.scenario:
        warnings.warn("weight_spread is ignored: --weights sets the weights", stacklevel=2)
    # A value for each transmitter or user is no setting of a scenario, and is applied afterwards.
    flags = {
        "users": args.users,
        "power": None if isinstance(args.power, list) else args.power,
        "serving": None if _lists_serving(args) else args.serving,
    }
    given = args.scenario | {key: value for key, value in flags.items() if value is not None}
    given |= swept
    if given.get("users") and given.get("users_per_cell"):
        raise ValueError("give either users, which counts all cells, or users_per_cell")
    if given.get("user_antennas") == 1:
        given.setdefault("streams", 1)
    scenario = Scenario(**given)
    if scenario.standard and "spec_version" not in swept:  # so that the settings record it
        args.scenario["spec_version"] = scenario.spec_version
    if args.group and not scenario.subcarriers:
        raise ValueError("--group needs a band; add --scenario subcarriers=16, or give a file")
    check_samples("--samples", args.samples or 100, scenario)
    return scenario


def _lists_serving(args: argparse.Namespace) -> bool:
    return bool(args.serving) and not args.serving.strip()[:1].isalpha()


def _synthetic(args: argparse.Namespace, scenario: Scenario) -> Batch:
    batch = scenario.draw(args.samples or 100, seed=args.seed, split="test")
    check_powers(args.power, batch.link.transmitters)
    fields = problem.given(args, *problem.LINK_OPTIONS)
    if streams := fields.pop("streams", None):
        batch = batch.with_links(lambda link: _with_streams(link, streams))
    batch = batch.with_links(lambda link: changed(link, **fields))
    batch = batch.serve(args.serving) if _lists_serving(args) else batch
    stated = bool("power" in args.scenario or args.power or not args.antenna_power)
    return problem.on_device(args, batch, stated)


def _with_streams(link: Downlink, streams: int | list[int]) -> Downlink:
    counts = checks.stream_counts(streams, link.user_antennas, link.channel.shape[-1])
    layout = counts, link.user_antennas, link.transmitters, link.layout.cellular
    return Downlink.assemble(link.tensors(), layout)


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
        raise argparse.ArgumentTypeError(f"{key} takes one value; use --sweep {text} for several")
    return key, value


def _sweep(text: str) -> tuple[str, list[Any]]:
    key, _, written = text.partition("=")
    if key == "snr_db":
        return _setting(text)
    if re.fullmatch(r"-?[\d.]+:-?[\d.]+:-?[\d.]+", written):  # FIRST:STEP:LAST
        written = ",".join(f"{value:g}" for value in _steps(*map(float, written.split(":"))))
    read = _BOUNDS.get(key := key.replace("-", "_"), lambda item: _setting(f"{key}={item}")[1])
    values = [read(item) for item in items(written)]
    if not written or len(values) > 1000 or any(isinstance(value, list) for value in values):
        raise argparse.ArgumentTypeError("expected up to 1000 single values, as users=4,8,12")
    return key, list(dict.fromkeys(values))


def _steps(first: float, step: float, last: float) -> list[float]:
    points = min(math.floor((last - first) / step + 1e-9) + 1, 1001) if step else 0
    return [round(first + index * step, 9) for index in range(points)]


def _snrs(text: str) -> list[float]:
    try:
        if ":" in text:
            values = _steps(*map(parse_decibels, text.split(":")))
        else:
            values = [parse_decibels(item) for item in items(text)]
    except (ValueError, TypeError, ArithmeticError):
        values = []
    if not 1 <= len(values) <= 1000 or not all(abs(value) <= 150 for value in values):
        raise argparse.ArgumentTypeError(
            f"expected up to 1000 values within +-150 dB, as 0,10,20 or 0:5:30, not {text!r}"
        )
    return sorted(set(values))
