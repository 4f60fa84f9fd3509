"""Training on Lightning: a module, a data module and a report callback."""

import pkgutil

from unfold.training.data import ChannelFile, Channels
from unfold.training.report import Report
from unfold.training.task import Task

__all__ = ["ChannelFile", "Channels", "Report", "Task", "main"]


def main(args: list[str] | None = None) -> None:
    """Train as `python train.py` does; `args` defaults to the command line."""
    # By name, because the commands import this package.
    pkgutil.resolve_name("unfold.cli:train")(args)
