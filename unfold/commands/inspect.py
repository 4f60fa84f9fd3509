"""`unfold inspect`: what a channel file holds, and how `solve` might read it."""

import argparse
import math
import shlex
from pathlib import Path

from unfold.commands.problem import CHANNELS_HELP
from unfold.downlink import MAX_ANTENNAS, MAX_USER_ANTENNAS
from unfold.io.axes import fit
from unfold.io.formats import open_tree
from unfold.io.readings import likely_readings
from unfold.io.variables import Variable, candidates, list_variables

_MOST_LISTED, _MOST_SUGGESTED, _MOST_READINGS = 100, 8, 6
_POOL = 256  # More users than this are hardly meant to be served at once.


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", help=CHANNELS_HELP)


def run(args: argparse.Namespace) -> None:
    with open_tree(Path(args.file)) as root:
        variables = list_variables(root)
        if not variables:
            raise ValueError("it holds no numeric array; save the channels as one")
        print(f"{args.file}:")
        for variable in variables[:_MOST_LISTED]:
            joined = ", from a real and an imaginary part" if variable.pair else ""
            print(f"  {variable}, {variable.example.dtype.name}{joined}")
        if len(variables) > _MOST_LISTED:
            print(f"  and {len(variables) - _MOST_LISTED} more")
        likely = candidates(variables)[:_MOST_SUGGESTED]
        for variable in likely:
            named = len(variables) > 1 or bool(variable.pair)
            start = f"unfold solve {shlex.quote(args.file)}" + f" {variable.option}" * named
            if readings := _readings(variable):
                print(f"\n{variable.name} might be:")
            outranked = variable.is_real and not likely[0].is_real
            for sizes, options in readings[: 1 if outranked else _MOST_READINGS]:
                print(f"  # {sizes}\n  {start} {options} --snr 10")
    print("\nTake the one with your sizes; --noise in place of --snr sets the noise power.")


def _readings(variable: Variable) -> list[tuple[str, str]]:
    """The sizes and the options of each likely reading that `solve` would accept."""
    readings = []
    for axes in [] if variable.example.dtype.hasobject else likely_readings(variable):
        layout = fit(variable, axes)
        users, receive, stations, transmit = map(layout.length, ("user", "rx", "bs", "tx"))
        named = zip(layout.names, (*layout.cells, *layout.shapes[0]), strict=True)
        samples = math.prod(length for name, length in named if name == "sample")
        pool = users > _POOL
        if (
            stations * transmit > MAX_ANTENNAS
            or (4 if pool else users) * receive > MAX_USER_ANTENNAS
        ):
            continue
        sizes = (
            f"{samples} samples, {'a pool of ' if pool else 'K='}{users} users with N={receive} "
            f"antennas, {f'{stations} base stations with ' if stations > 1 else 'M='}{transmit} "
            f"transmit antennas{', real' if variable.is_real and 'reim' not in axes else ''}"
        )
        readings.append((sizes, f"--axes {shlex.quote(axes)}" + " --users 4" * pool))
    return readings
