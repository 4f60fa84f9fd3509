"""The `unfold` command: picks a subcommand, and turns failures into short messages."""

import argparse
import importlib
import re
import sys
import warnings
from collections.abc import Sequence
from importlib.metadata import version
from typing import Any, NoReturn

_COMMANDS = {
    "train": "train an unfolded solver",
    "inspect": "list a channel file's variables, and commands that read them",
    "solve": "compute precoders for the channels in a file",
    "compare": "compare methods and trained models over a range of SNR",
    "bench": "measure the time and memory of the solvers",
    "reproduce": "redraw the paper's figures",
}


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when a flag is added.
        super().__init__(allow_abbrev=False, **options)
        # Before Python 3.14, argparse takes a value such as -100dBm for a flag.
        self._negative_number_matcher = re.compile(r"-\.?\d")

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message}\nSee '{self.prog} --help'.\n")


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command line and return its exit status: 0, 1 (failed), 2 (usage) or 130 (Ctrl-C)."""
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            _dispatch(list(sys.argv[1:] if argv is None else argv))
    except SystemExit as stop:
        if not isinstance(stop.code, str):
            return stop.code or 0
        return _fail(stop.code, 1)
    except KeyboardInterrupt:
        return _fail("interrupted", 130)
    except (ValueError, TypeError, OSError) as error:
        return _fail(f"error: {error}", 1)
    except Exception as error:  # Such as running out of memory, which torch reports at length.
        cause = str(error).partition("\n")[0]
        return _fail(f"error: {type(error).__name__}: {cause}", 1)
    return 0


def _dispatch(arguments: list[str]) -> None:
    parser = _Parser(prog="unfold", description="Exact and deep-unfolded WMMSE precoding.")
    parser.add_argument("--version", action="version", version=version("unfold-precoding"))
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, summary in _COMMANDS.items():
        commands.add_parser(name, help=summary, description=f"{summary[0].upper()}{summary[1:]}.")
    name = parser.parse_args(arguments[:1] or ["--help"]).command
    if name == "train":
        importlib.import_module("unfold.training").main(arguments[1:])
        return
    command = importlib.import_module(f"unfold.commands.{name}")
    command.add_arguments(commands.choices[name])
    command.run(commands.choices[name].parse_args(arguments[1:]))


def _show_warning(message: Warning | str, *where: Any, **more: Any) -> None:
    print(f"unfold: warning: {message}", file=sys.stderr)


def _fail(message: str, status: int) -> int:
    print(f"unfold: {message}", file=sys.stderr)
    return status
