"""How much of the gap to a long run a trained model closes, on a grid of sizes or on a file.

Run it as `python -m unfold.experiments.generalisation MODEL`.
"""

import argparse
import itertools
from collections.abc import Iterator

import torch
from tqdm import tqdm

import unfold
from unfold.channels import Model, Scenario
from unfold.downlink import Downlink
from unfold.experiments.output import Row, format_rows, write_csv
from unfold.io.units import parse_power
from unfold.solvers import Solver

_MODELS: tuple[Model, ...] = ("paper", "correlated", "clustered")
# No shipped model was trained on any of these numbers of antennas.
_GRID = (_MODELS, (4, 16, 64, 256), (2, 8, 30), ((1, 1), (2, 2), (4, 2)), (0, 15, 30))


@torch.no_grad()
def gap_closed(model: Solver, link: Downlink) -> Row:
    """The model beside its own algorithm at equal depth and after a long run."""
    length = 300 if isinstance(model, unfold.DualPAPCWMMSE) else 1000
    curve = model.untrained().rate_curve(link, iterations=length).double().flatten(1)
    rates, classic = link.sum_rate(model(link)).double().flatten(), curve[model.layers]
    learned, equal_depth, long_run = (each.mean().item() for each in (rates, classic, curve[-1]))
    closed = (learned - equal_depth) / max(long_run - equal_depth, 1e-12)
    return {
        "equal_depth": equal_depth,
        "learned": learned,
        "long_run": long_run,
        "closed": closed,
        "passes": closed >= 0.7 or learned >= 0.999 * long_run,
        "losing_share": (rates < classic).double().mean().item(),
    }


def grid(model: Solver, samples: int) -> Iterator[Row]:
    cells = list(itertools.product(*_GRID))
    for index, (kind, antennas, users, (size, streams), snr) in enumerate(tqdm(cells, leave=False)):
        link = Scenario(kind, antennas, users, size, streams, snr).draw(samples, step=index).link
        yield {"cell": f"{kind} M={antennas} K={users} N={size} d={streams} {snr} dB"} | gap_closed(
            model, link
        )


def summary(rows: list[Row]) -> str:
    """The cells that miss the target, or else the nearest; and the worst against equal depth."""
    missing = [row for row in rows if not row["passes"]]
    open_cells = [row for row in rows if row["learned"] < 0.999 * row["long_run"]] or rows
    nearest = sorted(open_cells, key=lambda row: row["closed"])[: max(len(missing), 1)]
    worst = min(rows, key=lambda row: row["learned"] / row["equal_depth"])
    below = sum(row["learned"] < row["equal_depth"] for row in rows)
    return (
        f"{format_rows([*nearest, worst])}\n{len(missing)} of {len(rows)} cells miss the target; "
        f"{below} are below equal depth, the last row by most."
    )


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", help="a checkpoint, or the shipped rwmmse or papc")
    parser.add_argument("--samples", type=int, default=32, help="channels per cell of the grid")
    parser.add_argument("--out", default="runs/generalisation.csv", help="a row for each cell")
    parser.add_argument(
        "--file",
        nargs=4,
        metavar=("PATH", "AXES", "NOISE", "POWER"),
        help="instead of the grid; write a power below 1 mW in watts, as 2e-13",
    )
    parser.add_argument("--streams", type=int, help="per user, for a file")
    args = parser.parse_args(arguments)
    model = unfold.load(args.model)
    if args.file:
        path, axes, *powers = args.file
        noise, power = map(parse_power, powers)
        link = Downlink(unfold.read_channels(path, axes), noise, power, streams=args.streams)
        print(format_rows([gap_closed(model, link)]))
        return
    rows = list(grid(model, args.samples))
    write_csv(args.out, rows)
    print(summary(rows))


if __name__ == "__main__":
    main()
