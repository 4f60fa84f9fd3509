"""The ranking as Markdown tables, and as a plot of rate against time."""

import math
import re
from collections.abc import Sequence
from itertools import cycle

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, NullLocator

from unfold.experiments.output import Row, format_rows, literal
from unfold.experiments.ranking.field import SETTINGS
from unfold.experiments.scoring import (
    difference_cell,
    fairness_cells,
    leading_cells,
    throughput_cells,
)

_COLOURS = {
    "uplink": "tab:red",
    "rwmmse": "tab:blue",
    "dual-papc": "tab:cyan",
    "papc": "tab:purple",
    "wmmse": "tab:brown",
    "pgd": "tab:green",
    "fastfp": "tab:olive",
    "hybrid": "tab:pink",
    "graph": "tab:orange",
    "linear": "tab:gray",
}
_MARKERS = {"scalars": "s", "adaptive": "D", "fine-tuned": "^", "shipped": "*"}
_LINEAR_GAP = 0.1  # in percent; the axis is logarithmic beyond it


def summary(rows: Sequence[Row]) -> str:
    """The share of the best known rate in percent: a line per method, a column per setting."""
    settings = list(dict.fromkeys(row["setting"] for row in rows))
    shares: dict[str, dict[str, float]] = {}
    for row in rows:
        if row["method"] != "best known":
            shares.setdefault(_any_budget(row), {})[row["setting"]] = 100 * row["share"]
    lines = sorted(shares.items(), key=lambda line: -sum(line[1].values()) / len(line[1]))
    return format_rows(
        [
            {"method": name} | {key: f"{own[key]:.2f}" if key in own else None for key in settings}
            for name, own in lines
        ]
    )


def tables(rows: Sequence[Row]) -> str:
    """Every column, in a table per setting."""
    return "\n\n".join(
        f"## {name}: {SETTINGS[name].title}\n\n"
        + format_rows([_line(row) for row in rows if row["setting"] == name])
        for name in dict.fromkeys(row["setting"] for row in rows)
    )


def _line(row: Row) -> Row:
    def digits(value: float | None, unit: float = 1) -> str | None:
        return None if value is None else f"{float(f'{value / unit:.3g}'):g}"

    return {
        "method": row["method"],
        **leading_cells(row, ".3f"),
        "minus best known": None if row["method"] == "best known" else difference_cell(row, "+.3f"),
        "share (%)": f"{100 * row['share']:.2f}",
        **fairness_cells(row, ".3f"),
        **throughput_cells(row, ".3f"),
        "parameters": row["parameters"],
        "training (s)": digits(row["training_seconds"]),
        "steps": row["training_steps"]
        and f"{row['training_steps']}{', still rising' * (row['levelled_off'] is False)}",
        "per channel (us)": digits(row["seconds_per_channel"], 1e-6),
        "torch path (us)": digits(row["torch_seconds_per_channel"], 1e-6),
    }


def _any_budget(row: Row) -> str:
    pattern = r"^normalised |(?<!dual)-papc| at the same total power"
    return re.sub(r"^normalised " if row["own"] else pattern, "", row["method"])


def draw(rows: Sequence[Row]) -> Figure:
    """A panel per setting. Up and to the left is better."""
    rows = [row for row in rows if row["seconds_per_channel"] is not None]
    settings = list(dict.fromkeys(row["setting"] for row in rows))
    columns = min(len(settings) + 1, 4)
    lines = math.ceil((len(settings) + 1) / columns)
    figure = Figure(figsize=(3.4 * columns, 3.6 * lines), layout="constrained")
    panels = list(figure.subplots(lines, columns, squeeze=False).flat)
    own = dict(zip(dict.fromkeys(_any_budget(r) for r in rows if r["own"]), cycle("XPv<>ph")))
    for axes, name in zip(panels, settings, strict=False):
        _panel(axes, [row for row in rows if row["setting"] == name], own)
        axes.set_title(SETTINGS[name].title)
    for axes in panels[len(settings) :]:
        axes.set_axis_off()
    keys = [(name, "_", colour, colour) for name, colour in _COLOURS.items()]
    keys += [("untrained (iterations)", "o", "gray", "none")]
    keys += [(name, marker, "gray", "gray") for name, marker in _MARKERS.items()]
    keys += [(literal(name[-24:]), marker, "black", "black") for name, marker in own.items()]
    handles = [Line2D([], [], ls="", marker=m, color=c, mfc=face) for _, m, c, face in keys]
    for handle in handles[: len(_COLOURS)]:
        handle.set(markersize=14, markeredgewidth=4)
    panels[len(settings)].legend(
        handles, [key[0] for key in keys], loc="center", ncols=2, frameon=False, columnspacing=0.5
    )
    figure.supxlabel("Time per channel (µs)")
    figure.supylabel("Share of the best known rate (%)")
    return figure


def _panel(axes: Axes, rows: Sequence[Row], own: dict[str, str]) -> None:
    gaps = [100 * (row["share"] - 1) for row in rows]
    for row, gap in zip(rows, gaps, strict=True):
        name, point = _any_budget(row), (1e6 * row["seconds_per_channel"], gap)
        if row["own"]:
            axes.plot(*point, marker=own[name], color="black", markersize=9)
            continue
        family, *rest = re.split(r", |:| on ", name)
        colour, kind = _COLOURS.get(family, _COLOURS["linear"]), rest[0] if rest else family
        if kind in _MARKERS:
            axes.plot(*point, marker=_MARKERS[kind], color=colour, ms=6 + 4 * (kind == "shipped"))
        else:
            axes.plot(*point, marker="o", color=colour, fillstyle="none")
            kind = "∞" if kind == "accelerated" else kind  # to convergence
            axes.annotate(kind, point, (4, 2), textcoords="offset points", size=7, color=colour)
    axes.set_xscale("log")
    axes.set_yscale("symlog", linthresh=_LINEAR_GAP, linscale=0.4)
    axes.set_yticks([-100, -50, -20, -10, -3, -1, -0.3, -0.1, 0, 0.1, 1, 10])
    axes.yaxis.set_major_formatter(FuncFormatter(lambda gap, _: f"{100 + gap:g}"))
    axes.yaxis.set_minor_locator(NullLocator())
    axes.set_ylim(max(1.5 * min(*gaps, -0.1), -110), 1.5 * max(*gaps, 0.03))
    axes.margins(x=0.1)
    axes.grid(alpha=0.3)
