"""Writing the figures and tables of experiments."""

import csv
import math
import os
import re
from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from unfold.io.atomic import atomic_path

Row = dict[str, Any]
_NAMED = {"\\": "backslash", "~": "asciitilde", "^": "asciicircum", "|": "bar"}
_NAMED |= {"<": "less", ">": "greater"}
_LATEX = str.maketrans(
    {sign: f"\\{sign}" for sign in "&%$#_{}"} | {k: f"\\text{v}{{}}" for k, v in _NAMED.items()}
)


def save_figure(figure: Figure, stem: str | os.PathLike[str]) -> None:
    """Write `stem`.pdf and `stem`.png."""
    for suffix in (".pdf", ".png"):
        # Publishers refuse Matplotlib's default Type 3 fonts.
        with atomic_path(f"{stem}{suffix}") as scratch, matplotlib.rc_context({"pdf.fonttype": 42}):
            figure.savefig(scratch, dpi=150, bbox_inches="tight")


def write_text(path: str | os.PathLike[str], text: str) -> None:
    with atomic_path(path) as scratch:
        scratch.write_text(text.rstrip("\n") + "\n", encoding="utf-8")


def literal(label: str) -> str:
    """`label` as Matplotlib must be given it, so that it sees no formula."""
    return label.replace("$", r"\$")


def write_csv(
    path: str | os.PathLike[str], rows: Sequence[Mapping[str, Any]], version: int = 1
) -> None:
    """Write one line per row, with a last column `format_version`; absent values stay empty."""
    columns = dict.fromkeys([*(key for row in rows for key in row), "format_version"])
    with atomic_path(path) as scratch, scratch.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, list(columns), lineterminator="\n")
        writer.writeheader()
        writer.writerows({**row, "format_version": version} for row in rows)


def _cells(rows: Sequence[Mapping[str, Any]]) -> list[list[str]]:
    """The heading and the rows as text; a missing value is a dash."""

    def text(value: Any) -> str:
        if value is None or value != value:
            return "-"
        return f"{value:.6g}" if isinstance(value, float) else str(value)

    return [list(rows[0]), *([text(value) for value in row.values()] for row in rows)]


def format_latex(rows: Sequence[Mapping[str, Any]]) -> str:
    """A `tabular` that needs no package."""
    head, *body = (
        " & ".join(cell.translate(_LATEX).replace(" +- ", r" $\pm$ ") for cell in line) + r" \\"
        for line in _cells(rows)
    )
    body = [re.sub(r"(?<!\S)-(?=\d)", "$-$", line) for line in body]
    columns = "".join("l" if key == "method" else "r" for key in rows[0])
    lines = rf"\begin{{tabular}}{{{columns}}}", r"\hline", head, r"\hline", *body, r"\hline"
    return "\n".join([*lines, r"\end{tabular}"])


def format_rows(rows: Sequence[Mapping[str, Any]]) -> str:
    """A Markdown table, which reads well in a terminal too."""
    lines = [[cell.replace("|", "&#124;") for cell in line] for line in _cells(rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    aligned = ([line[0].ljust(widths[0]), *map(str.rjust, line[1:], widths[1:])] for line in lines)
    return "\n".join(f"| {' | '.join(line)} |" for line in aligned)


def number(value: float, form: str, like: float | None = None) -> str:
    """`value` in a fixed-point `form`, as "+.3f"; with an exponent if that would hide its digits.

    A difference or an interval is written `like` the mean that it belongs to: it gets an exponent
    only if that mean does, so that a difference within rounding still reads as zero.
    """
    sign, _, decimals = form.removesuffix("f").partition(".")
    tiny = 0 < abs(value if like is None else like) < 10 ** (2 - int(decimals))
    return f"{value:{sign}.3e}" if tiny else f"{value:{form}}"


def with_interval(mean: float, width: float, form: str, like: float | None = None) -> str:
    like = mean if like is None else like
    interval = "" if math.isnan(width) else f" +- {number(width, form.lstrip('+'), like)}"
    return number(mean, form, like) + interval


def plot_curves(axes: Axes, rows: Sequence[Row], name: str, x: str, y: str, **style: Any) -> None:
    """A labelled curve of `y` against `x` for each value of the column `name`."""
    for label, marker in zip(dict.fromkeys(row[name] for row in rows), cycle("osD^vPX")):
        points = zip(*((row[x], row[y]) for row in rows if row[name] == label), strict=True)
        axes.plot(*points, marker=marker, fillstyle="none", label=literal(label), **style)
    axes.grid(alpha=0.3)
