"""How much of the gap to the best known rate trained models close, on a grid of sizes or a file.

Run it as `python -m unfold.experiments.generalisation MODEL [MODEL ...]`.
"""

import argparse
import itertools
from collections.abc import Iterator

import torch
from tqdm import tqdm

from unfold.channels import Batch, Model, Scenario
from unfold.downlink import Downlink
from unfold.experiments.methods import BestKnown, Method, at_depth, solver_name, strongest_names
from unfold.experiments.output import Row, format_rows, write_csv
from unfold.experiments.scoring import Scorer
from unfold.io.channels import read_channels
from unfold.io.models import load
from unfold.io.units import parse_power
from unfold.solvers import Solver

_MODELS: tuple[Model, ...] = ("paper", "correlated", "clustered")
# No shipped model was trained on any of these numbers of antennas.
_GRID = (_MODELS, (4, 16, 64, 256), (2, 8, 12, 30), ((1, 1), (2, 2), (4, 2), (4, 4)), (0, 15, 30))
_GRID_ITERATIONS, _FILE_ITERATIONS = 150, 2000
_MARGINS = 0, 1e-4, 1e-3, 1e-2


def _gap(name: str, model: Solver, scorer: Scorer) -> Row:
    """The model beside its own algorithm, untrained, and beside the best known rate."""
    exact, budget = model.untrained(), model.per_antenna
    long = BestKnown.parts(scorer.batches[0].link, budget)
    own = dict(zip(strongest_names(budget), long, strict=True)).get(solver_name(model) or "")
    methods = (
        Method(f"untrained {name}", exact, as_trained=True),
        Method(
            f"untrained {name}, twice as deep", at_depth(exact, 2 * exact.layers), as_trained=True
        ),
        Method(f"learned {name}", model, as_trained=True),
        own or Method(f"untrained {name}, converged", exact, accelerate=True),
    )
    equal_depth, twice, learned, long_run = map(scorer.mean, methods)
    classic, _, rates, _, *runs = (scorer.of(method).rate for method in (*methods, *long))
    best = torch.maximum(*runs).mean().item()
    # Where the gap is only rounding, no share of it means anything.
    closed = (
        (learned - equal_depth) / (best - equal_depth) if best > 1.000001 * equal_depth else None
    )
    return {
        "equal_depth": equal_depth,
        "twice_as_deep": twice,
        "learned": learned,
        "long_run": long_run,
        "best_known": best,
        "closed": closed,
        "passes": (closed or 0) >= 0.7 or learned >= 0.999 * best,
        "losing_share": (rates < classic).double().mean().item(),
    }


def cells(samples: int) -> Iterator[tuple[str, Downlink]]:
    settings = tqdm(list(itertools.product(*_GRID)), leave=False)
    for index, (kind, antennas, users, (size, streams), snr) in enumerate(settings):
        link = Scenario(kind, antennas, users, size, streams, snr).draw(samples, step=index).link
        yield f"{kind} M={antennas} K={users} N={size} d={streams} {snr} dB", link


def measure(models: dict[str, Solver], cell: str, link: Downlink, max_iter: int) -> list[Row]:
    """A row for each model; those of one budget share their long runs."""
    scorers = [Scorer([Batch(link, link)], each, {"max_iter": max_iter}) for each in (False, True)]
    return [
        {"cell": cell, "model": name} | _gap(name, model, scorers[model.per_antenna])
        for name, model in models.items()
    ]


def summary(rows: list[Row], rivals: dict[str, list[Row]]) -> str:
    """In how many cells one model's `rows` are below each reference, and in which by most."""
    references = {
        name.replace("_", " "): [row[name] for row in rows]
        for name in ("equal_depth", "twice_as_deep", "best_known")
    }
    references |= {name: [row["learned"] for row in other] for name, other in rivals.items()}
    table = []
    for name, rates in references.items():
        ratios = [row["learned"] / (rate or 1) for row, rate in zip(rows, rates, strict=True)]
        worst = ratios.index(min(ratios))
        line: Row = {f"{rows[0]['model']} against": name, "mean ratio": sum(ratios) / len(ratios)}
        line |= {f"below by {m:.2%}": sum(ratio < 1 - m for ratio in ratios) for m in _MARGINS}
        line |= {"worst cell": rows[worst]["cell"], "learned": rows[worst]["learned"]}
        table.append(line | {"reference": rates[worst]})
    missing = sum(not row["passes"] for row in rows)
    return (
        f"{format_rows(table)}\n{missing} of {len(rows)} cells miss the target: to close 70% of "
        "the gap, or come within 0.1% of the best known rate."
    )


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", nargs="+", help="checkpoints, or shipped models such as uplink")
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
    models = {name: load(name) for name in args.model}
    for name, model in models.items():
        if not isinstance(model, Solver):
            parser.error(f"{name} unfolds no iteration, so it has no gap; use unfold compare")
    if args.file:
        path, axes, *powers = args.file
        noise, power = map(parse_power, powers)
        link = Downlink(read_channels(path, axes), noise, power, streams=args.streams)
        print(format_rows(measure(models, path, link, _FILE_ITERATIONS)))
        return
    rows = [row for cell in cells(args.samples) for row in measure(models, *cell, _GRID_ITERATIONS)]
    write_csv(args.out, rows)
    own = {name: [row for row in rows if row["model"] == name] for name in models}
    for name, model in models.items():
        rivals = (k for k in models if k != name and models[k].per_antenna == model.per_antenna)
        print(summary(own[name], {rival: own[rival] for rival in rivals}), end="\n\n")


if __name__ == "__main__":
    main()
