"""The options with which `solve` and `compare` describe channels, budgets and stopping."""

import argparse
import inspect
import math
import warnings
from collections.abc import Callable, Sequence
from importlib.metadata import version
from typing import Any

import torch

from unfold import modem, utilities
from unfold.channels import Batch
from unfold.channels.batch import changed
from unfold.channels.serving import RULES
from unfold.commands.options import add_device, count, decibels, items, watts
from unfold.downlink import Downlink
from unfold.experiments import bounds
from unfold.experiments.knowledge import DRAWS, Posing
from unfold.experiments.methods import LINEAR, NETWORKS, SOLVERS, Method
from unfold.io.channel_file import ChannelFile
from unfold.io.formats import READERS
from unfold.io.models import load, shipped
from unfold.priors import MixturePrior
from unfold.solvers import Solver

LINK_OPTIONS = ("noise", "power", "antenna_power", "streams", "weights")
FILE_OPTIONS = ("axes", "variable", "conjugate", "transmitters", "unused")
ESTIMATE_OPTIONS = ("estimate", "estimate_variable", "error_variance", "error_db")
CHANNELS_HELP = f"channels: {', '.join(READERS)}"
METHODS_HELP = (
    f"{', '.join(SOLVERS)}: to convergence, or add :N for N iterations, then :accelerated for "
    f"momentum; {', '.join(LINEAR)}: add :equal-power for equal power per stream; "
    f"{', '.join(NETWORKS)}; best-known; capacity; or my_module.Class. A size is given as in "
    "hybrid:rf_chains=48 or pgd:inner=8"
)
MODELS_HELP = (
    f"a checkpoint, or a shipped model ({', '.join(shipped())}): runs the trained layers; add "
    ":converged to follow them with exact iterations"
)
NOISE_HELP = "noise power, one value or one per user: watts, or with a unit, as -100dBm"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("channels").add_argument
    add(
        "--axes",
        help="the file's axes, as rx,tx,user,sample; or sionna or deepmimo. `unfold inspect FILE` "
        "suggests some",
    )
    add("--variable", help="which array to read, as H or user.H; or a real,imaginary pair")
    add(
        "--transmitters",
        type=counts,
        help="for a file without a bs axis: each transmitter's antennas, as 4,2,2, or their number",
    )
    add("--conjugate", action="store_true", help="the file holds the h of y = h^H x")
    add("--unused", help="subcarriers to drop, as 0:3,16; from 0, and a range includes its end")
    add("--users", type=count, help="users per sample, drawn from a file's pool, or synthetic")
    add("--seed", type=_seed, default=0, help="seeds every random draw (default: 0)")

    add = parser.add_argument_group(
        "problem", "Give one value, or a list with commas. Power units: W, mW, dBW, dBm, dB."
    ).add_argument
    add(
        "--power",
        type=_budget,
        help="each transmitter's budget (default: its antennas' sum, else 1)",
    )
    add(
        "--serving",
        help=f"who serves a user in a network: {RULES}; or each user's transmitter, as 0,0,1 "
        "(default for a file: all)",
    )
    add("--antenna-power", type=powers, help="each antenna's budget (default: power / M)")
    add("--streams", type=counts, help="streams per user (default: as many as fit)")
    add("--weights", type=numbers, help="each user's weight in the sum rate (default: 1)")

    add_posing(add)

    add = parser.add_argument_group(
        "constraints",
        "A bound is one value, or a list with one for each user or probe. Probes are angles of a "
        "linear array in degrees, as -30,15, or a file of their rows, [J, M] or [J, L, M].",
    ).add_argument
    add("--min-rate", type=numbers, help="that each user must get, in bit/s/Hz")
    add("--victims", metavar="PROBES", help="which must not receive more than --at-most")
    add("--at-most", type=powers, help="the interference limit: watts, or with a unit")
    add("--targets", metavar="PROBES", help="which must receive --at-least, as for sensing")
    add("--at-least", type=powers, help="the power on a target: watts, or with a unit")

    add = parser.add_argument_group(
        "imperfect CSI", "Methods precode on the estimate, and are scored on the true channel."
    ).add_argument
    add("--estimate", metavar="FILE", help="laid out as the channel file, which it may be")
    add("--estimate-variable", help="its array, if that is not named as the channel's")
    add("--error-variance", type=variances, help="of each entry's error: one, or one per user")
    add("--error-db", type=decibels, help="instead: the error relative to each link's channel")
    add("--draws", type=count, help="give the methods a belief of this many draws")
    add("--prior", metavar="FILE", help="a saved MixturePrior for those draws")

    add = parser.add_argument_group("stopping").add_argument
    add("--tol", type=float, help="stop when the rate changes by less (default: %(default)s)")
    add("--max-iter", type=count, help="or after this many iterations (default: %(default)s)")
    add("--starts", type=count, default=1, help="keep the best of this many starts (default: 1)")
    defaults = inspect.signature(Solver.solve).parameters
    parser.set_defaults(tol=defaults["tol"].default, max_iter=defaults["max_iter"].default)
    add_device(parser)
    parser.add_argument("--overwrite", action="store_true", help="replace existing output")


def add_posing(add: Callable[..., object]) -> None:
    add("--group", type=count, help="subcarriers to a precoder; the budgets bound the band's mean")
    add(
        "--utility",
        type=_utility,
        help="maximise proportional-fair, max-min, alpha-fair:2, my_module.function of the users' "
        "rates, or energy-efficiency:STATIC[,EFFICIENCY]; or min-power (default: sum-rate)",
    )
    add(
        "--modem",
        type=_modem,
        help="maximise the throughput of 256qam or 64qam, in place of the rate (default: none)",
    )


def _modem(text: str) -> str | None:
    try:
        found = modem.parse(text)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None
    return None if found is None else modem.describe(found)


def _utility(text: str) -> str:
    try:
        utilities.parse(text := text if "." in text.partition(":")[0] else text.lower())
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None
    return text


def variances(text: str) -> list[float]:
    return [0.0 if item.strip() in ("0", "0.0") else watts(item) for item in items(text)]


def powers(text: str) -> list[float]:
    return [watts(item) for item in items(text)]


def _budget(text: str) -> float | list[float]:
    return powers(text) if "," in text else watts(text)


def counts(text: str) -> list[int]:
    return [count(item) for item in items(text)]


def _seed(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"expected a whole number of at least 0, not {text!r}")
    return int(text)


def numbers(text: str) -> list[float]:
    return [float(item) for item in items(text)]


def given(args: argparse.Namespace, *names: str) -> dict[str, Any]:
    """Those of the options that were given; a list of one value stands for that value."""
    found = {k: v for k in names if (v := vars(args)[k]) is not None and v is not False}
    return {k: v[0] if isinstance(v, list) and len(v) == 1 else v for k, v in found.items()}


def read(args: argparse.Namespace) -> tuple[Batch, bool]:
    """The file's problems and their estimate; and whether all are subcarriers of one sample.

    With a group, frequency is the last batch axis. The caller applies `--snr`.
    """
    options = given(args, "users", "serving", *LINK_OPTIONS, *FILE_OPTIONS, *ESTIMATE_OPTIONS)
    file, band = (
        ChannelFile(args.file, snr_db=None if args.noise else 0, **options),
        bool(args.group),
    )
    truth = file.contents(args.seed, band)
    print(f"axes: {truth.summary}")
    return on_device(args, file.problems(truth, args.seed, band)), truth.one_draw


def on_device(args: argparse.Namespace, batch: Batch, power_is_given: bool = True) -> Batch:
    """The batch as the commands run it: its power is what the antennas' budgets add up to."""
    link = batch.link
    totals = link.budget().total(link.antenna_power).reshape(link.power.shape)
    differs = not torch.allclose(totals, link.power, rtol=1e-3, atol=0)
    if differs and power_is_given:
        warnings.warn(
            "--antenna-power does not add up to --power; only the antennas' budgets are enforced",
            stacklevel=2,
        )
    if differs or not power_is_given:  # What normalised methods should be designed for.
        batch = batch.with_links(lambda link: changed(link, power=totals))
    return batch.to(args.device)


def posing(args: argparse.Namespace, models: Sequence[Method]) -> Posing:
    """The band, utility, modem and belief of the options; warns of models that had others."""
    utility, prior = utilities.parse(args.utility or "sum-rate"), args.prior and load(args.prior)
    if prior is not None and not isinstance(prior, MixturePrior):
        raise ValueError(f"--prior takes a saved MixturePrior, not a {type(prior).__name__}")
    draws = args.draws or (DRAWS if prior else None)
    found = Posing(args.group, utility, draws, prior, modem.parse(args.modem or "none"))
    for model in models:
        known = getattr(model.rule, "trained_for", None) or {}
        if utility is None and known.get("objective", "sum-rate") != "sum-rate":  # else it warns
            note = f"for {known['objective']}, and is run for sum-rate; see --utility"
            warnings.warn(f"{model.name} was trained {note}", stacklevel=2)
        if known.get("modem") and known["modem"] != args.modem:
            note = f"for the throughput of --modem {known['modem']}, and is run with "
            warnings.warn(f"{model.name} was trained {note}{args.modem or 'none'}", stacklevel=2)
        if known.get("draws") and not found.draws:
            note = f"on a belief; give it one with --draws {known['draws']}"
            warnings.warn(f"{model.name} was trained {note}", stacklevel=2)
    return found


def constraints(args: argparse.Namespace, **swept: float) -> bounds.Bounds:
    stated = given(args, *bounds.KEYS)
    for key in stated.keys() & swept.keys():
        raise ValueError(
            f"{key} is both swept and set, by --{key.replace('_', '-')}; leave one out"
        )
    return bounds.Bounds(**stated, **swept, conjugate=args.conjugate)


def stopping(args: argparse.Namespace) -> dict[str, Any]:
    return {"tol": args.tol, "max_iter": args.max_iter, "starts": args.starts, "seed": args.seed}


def settings(args: argparse.Namespace, link: Downlink) -> dict[str, Any]:
    """What a result records of the command that made it; powers are in watts."""
    return {k: v for k, v in vars(args).items() if k not in ("out", "overwrite")} | {
        "power": _limits(link) if link.transmitters else _limits(link)[0],
        "transmitters": link.transmitters,
        "device": str(args.device),
        "version": version("unfold-precoding"),
    }


def describe(link: Downlink, group: int | None = None) -> str:
    """One line of sizes, on which a wrong --axes shows."""
    *_, users, _, antennas = link.channel.shape
    network = each = ""
    if link.transmitters:
        counts = [len(link.transmitters)]
        if link.serving is not None:
            counts = link.serving.sum(-1).unique().tolist()
        network = (
            f" at T={len(link.transmitters)} transmitters, {_values(counts)} serving each user"
        )
        each = " per transmitter"
    samples = f"{link.batch_shape.numel()} samples"
    if group:
        *batch, subcarriers = link.batch_shape
        samples = f"{math.prod(batch)} samples of F={subcarriers} subcarriers in groups of {group}"
    return (
        f"{samples}, K={users} users with N={_values(link.user_antennas)} "
        f"antennas, M={antennas} transmit antennas{network}, D={sum(link.streams)} streams, "
        f"power {_values(_limits(link))} W{each}"
    )


def _limits(link: Downlink) -> list[float]:
    return link.power.reshape(link.batch_shape.numel(), -1).amax(0).tolist()


def _values(values: Sequence[float]) -> str:
    return " or ".join(f"{value:.4g}" for value in sorted(set(values)))
