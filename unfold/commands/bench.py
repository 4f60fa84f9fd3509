"""`unfold bench`: time and memory of the solvers on this machine."""

import argparse
from pathlib import Path

from unfold.commands.options import add_experiment_options, check_output
from unfold.experiments import benchmark, claims, networks
from unfold.experiments.measuring import describe_machine
from unfold.experiments.output import format_rows, save_figure, write_csv


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_experiment_options(parser, "runs/bench")
    parser.add_argument(
        "--budget",
        type=float,
        default=5.0,
        help="seconds that one solve may take to reach 99.9%% (default: %(default)s)",
    )


def run(args: argparse.Namespace) -> None:
    folder, machine = Path(args.out), describe_machine(args.device)
    for name in ("bench.csv", "bench.pdf", "bench.png", "claims.csv", "networks.csv"):
        check_output(folder / name, args.overwrite)
    print(machine, flush=True)
    rows = benchmark.scaling(args.device, args.budget / (10 if args.quick else 1), args.quick)
    write_csv(folder / "bench.csv", rows)
    save_figure(benchmark.draw(rows, machine), folder / "bench")
    print(format_rows(rows), flush=True)
    rows = claims.measure(args.device, args.quick)
    write_csv(folder / "claims.csv", rows)
    print(f"\n{format_rows(rows)}", flush=True)
    rows = networks.measure(args.device, args.quick)
    write_csv(folder / "networks.csv", rows)
    print(f"\n{format_rows(rows)}")
    print(f"wrote bench.csv, .pdf, .png, claims.csv and networks.csv in {folder}")
