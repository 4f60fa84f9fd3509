"""`unfold bench`: time and memory of the solvers on this machine."""

import argparse
from pathlib import Path

from unfold.commands.options import add_experiment_options, check_output
from unfold.experiments.bench import (
    band,
    claims,
    constraints,
    device_check,
    modem,
    networks,
    scaling,
    time_to_rate,
)
from unfold.experiments.measuring import describe_machine
from unfold.experiments.output import format_rows, save_figure, write_csv


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_experiment_options(parser, "runs/bench")
    parser.add_argument(
        "--check",
        action="store_true",
        help="instead, compare every solver on --device with the CPU, replay it as a CUDA graph, "
        "and print a table for a report; it writes no file",
    )
    parser.add_argument(
        "--budget",
        type=float,
        default=5.0,
        help="seconds that one solve may take to reach 99.9%% (default: %(default)s)",
    )


def run(args: argparse.Namespace) -> None:
    (_check if args.check else _measure)(args)


def _check(args: argparse.Namespace) -> None:
    print(device_check.describe(args.device), flush=True)
    if obstacle := device_check.why_no_graphs(args.device):
        print(f"CUDA graphs are NOT checked: {obstacle}")
    cases, budget = list(device_check.cases(args.quick)), 0.0 if args.quick else 0.1
    rows = device_check.check(cases, args.device, not obstacle, budget)
    print(f"\n{format_rows(rows)}\n", flush=True)
    if failed := sum(row["result"] != device_check.PASSED for row in rows):
        raise SystemExit(f"{failed} of {len(rows)} checks failed; please report the table above")
    print(f"all {len(rows)} checks passed")


def _measure(args: argparse.Namespace) -> None:
    folder, machine = Path(args.out), describe_machine(args.device)
    names = [f"{stem}.{kind}" for stem in ("bench", "snr") for kind in ("csv", "pdf", "png")]
    names += "steps.csv", "claims.csv", "networks.csv", "band.csv", "modem.csv", "constraints.csv"
    for name in names:
        check_output(folder / name, args.overwrite)
    print(machine, flush=True)
    rows = scaling.measure(args.device, args.budget / (10 if args.quick else 1), args.quick)
    write_csv(folder / "bench.csv", rows)
    save_figure(scaling.draw(rows, machine), folder / "bench")
    print(format_rows(rows), flush=True)
    rows = time_to_rate.measure(args.device, args.quick)
    write_csv(folder / "snr.csv", rows)
    save_figure(time_to_rate.draw(rows, machine), folder / "snr")
    steps = time_to_rate.step_costs(args.device, args.quick)
    write_csv(folder / "steps.csv", steps)
    print(f"\n{format_rows(rows)}\n\n{format_rows(steps)}", flush=True)
    for name, part in (
        ("claims", claims),
        ("networks", networks),
        ("band", band),
        ("modem", modem),
        ("constraints", constraints),
    ):
        write_csv(folder / f"{name}.csv", rows := part.measure(args.device, args.quick))
        print(f"\n{format_rows(rows)}", flush=True)
    print(f"wrote {', '.join(names)} in {folder}")
