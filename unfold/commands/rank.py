"""`unfold rank`: train what needs training, and rank every method on the same unseen channels."""

import argparse
from functools import partial
from pathlib import Path

from unfold.commands.options import add_device, check_output, count
from unfold.commands.problem import add_posing
from unfold.experiments.measuring import describe_machine
from unfold.experiments.methods import Method, load_method, parse_method
from unfold.experiments.output import save_figure, write_csv, write_text
from unfold.experiments.ranking import table
from unfold.experiments.ranking.field import SETTINGS, Learner
from unfold.experiments.ranking.results import FORMAT_VERSION, Plan, Ranking, forget, setting_folder
from unfold.training.equal_effort import train

_QUICK_STEPS = 2


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = partial(parser.add_argument, nargs="+", action="extend", default=[])
    add("--model", metavar="CHECKPOINT", help="rank your trained models too")
    add("--method", metavar="METHOD", help="further methods, named as for compare")
    add(
        "--train",
        type=_learner,
        metavar="MODULE.CLASS",
        help="train your own module as the rivals are; a solver may add :adaptive",
    )
    add("--setting", choices=SETTINGS, help="only these (default: all)")
    parser.add_argument(
        "--steps", type=count, help="of each training (default: until it levels off)"
    )
    parser.add_argument(
        "--quick", action="store_true", help=f"a trial: 4 channels, and {_QUICK_STEPS} steps"
    )
    parser.add_argument(
        "--skip-timing",
        action="store_true",
        help="on a busy machine: leave the times per channel to a later run",
    )
    parser.add_argument(
        "--out", help="folder for the results (default: runs/ranking, or runs/ranking-quick)"
    )
    parser.add_argument(
        "--overwrite", action="store_true", help="start anew, rather than from the stored results"
    )
    add_posing(parser.add_argument)
    add_device(parser)


def _learner(text: str) -> Learner:
    path, _, learn = text.partition(":")
    if "." not in path:
        raise argparse.ArgumentTypeError(f"expected a class as my_module.Network, not {text!r}")
    return Learner(path, learn or None, None)


def run(args: argparse.Namespace) -> None:
    folder = Path(args.out or "runs/ranking" + "-quick" * args.quick)
    names = list(dict.fromkeys(args.setting or SETTINGS))
    given: list[Method | Learner] = [
        *map(load_method, args.model),
        *map(parse_method, args.method),
        *args.train,
    ]
    for learner in args.train:
        learner.build()  # so that a wrong path fails at once
    own = list({method.name: method for method in given}.values())
    for suffix in (".md", ".csv", ".pdf", ".png"):
        check_output(folder / f"ranking{suffix}", overwrite=True)
    settings = {name: SETTINGS[name].varied(args.group, args.utility, args.modem) for name in names}
    for name in names if args.overwrite else ():
        forget(setting_folder(folder, name, settings[name]))
    steps = args.steps or (_QUICK_STEPS if args.quick else None)
    plan, rows = Plan(folder, args.device, steps, args.quick, not args.skip_timing), []
    print(f"Results are kept in {folder}; after an interruption, run the same command again.\n")
    for name in names:
        found = Ranking(name, settings[name], plan, partial(train, device=args.device)).rows(own)
        print(f"{table.tables(found)}\n", flush=True)
        rows += found
    summary = f"## Share of the best known rate (%)\n\n{table.summary(rows)}"
    subcarriers = settings[names[0]].scenario.subcarriers
    length = f"has {steps} steps" if steps else "runs until its validation rate levels off"
    method = (
        f"{'A trial, too short to rank by. ' * args.quick}Mean sum rates in bit/s/Hz, with 95% "
        f"intervals of the paired differences. Each training {length}. "
        + f"A band has {subcarriers} subcarriers in groups of {args.group}. " * bool(args.group)
        + f"Differences and shares follow the objective, {args.utility}. " * bool(args.utility)
        + f"Methods are judged by their {args.modem} throughput. " * bool(args.modem)
        + f"Machine: {describe_machine(args.device)}."
    )
    write_text(folder / "ranking.md", f"# Ranking\n\n{method}\n\n{summary}\n\n{table.tables(rows)}")
    write_csv(folder / "ranking.csv", rows, FORMAT_VERSION)
    if timed := any(row["seconds_per_channel"] for row in rows):
        save_figure(table.draw(rows), folder / "ranking")
    else:
        for suffix in (".pdf", ".png"):  # of another table
            (folder / f"ranking{suffix}").unlink(missing_ok=True)
    print(f"{summary}\n\n{method}\nwrote ranking.md, .csv{', .pdf, .png' * timed} in {folder}")
    if not any(row["own"] for row in rows) and own:
        raise ValueError("none of your methods runs in these settings; see the warnings above")
