"""Writing the figures and tables of experiments."""

import csv
import os
from collections.abc import Mapping, Sequence
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from unfold.io.atomic import atomic_path

CSV_FORMAT_VERSION = 1


def save_figure(figure: Figure, stem: str | os.PathLike[str]) -> None:
    """Write `stem`.pdf and `stem`.png."""
    for suffix in (".pdf", ".png"):
        # Publishers refuse Matplotlib's default Type 3 fonts.
        with atomic_path(f"{stem}{suffix}") as scratch, matplotlib.rc_context({"pdf.fonttype": 42}):
            figure.savefig(scratch, dpi=150, bbox_inches="tight")


def write_csv(path: str | os.PathLike[str], rows: Sequence[Mapping[str, Any]]) -> None:
    """Write one line per row, with a last column `format_version`; absent values stay empty."""
    columns = dict.fromkeys([*(key for row in rows for key in row), "format_version"])
    with atomic_path(path) as scratch, scratch.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, list(columns), lineterminator="\n")
        writer.writeheader()
        writer.writerows({**row, "format_version": CSV_FORMAT_VERSION} for row in rows)
