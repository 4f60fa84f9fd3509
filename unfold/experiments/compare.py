"""Methods side by side on the same channels, with confidence intervals on paired differences."""

import math
import statistics
from collections.abc import Sequence
from dataclasses import replace
from itertools import cycle
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from matplotlib.figure import Figure
from tqdm import tqdm

from unfold.channels import Batch
from unfold.experiments.lineup import distinct, further_rows
from unfold.experiments.methods import Ceiling, Method
from unfold.experiments.output import Row, literal, number, plot_curves
from unfold.experiments.scoring import (
    Score,
    Scorer,
    constraint_cells,
    difference_cell,
    fairness_cells,
    leading_cells,
    leads_with_throughput,
    throughput_cells,
)
from unfold.utilities import describe

_SHARES = np.linspace(0, 1, 101)
_MOST_PANELS = 12


class Comparison(NamedTuple):
    """What is compared. The first method is the reference for the differences."""

    methods: Sequence[Method]
    seeds: Sequence[Sequence[Method]]  # among them, the trainings of one model
    per_antenna: bool
    stopping: dict[str, Any]
    optional: Sequence[Method] = ()  # those of a line-up, which are left out if they cannot serve

    def run(self, point: Row, batch: Batch) -> tuple[list[Row], list[Row]]:
        """A row per method, and the percentiles of its users' rates; all begin with `point`."""
        scorer = Scorer([batch], self.per_antenna, self.stopping)
        methods = [m for m in self.methods if m not in self.optional or m.serves(batch.estimate)]
        methods = distinct([*methods, *further_rows(batch, self.per_antenna)])
        methods = [method.labelled_for(batch.link) for method in methods]
        for method in tqdm(methods, _title(point), unit="method", leave=False):
            scorer.of(method)
        means = [_mean_of_seeds(scorer, runs) for runs in self.seeds]
        rows, percentiles = [], []
        for method, more in [*((method, {}) for method in methods), *means]:
            row, score = point | scorer.row(method, methods[0]), scorer.of(method)
            del row["parameters"], row["seconds_per_channel"]  # one cold call times nothing
            row.setdefault("power", batch.link.power.max().item())
            row["budget"] = "per-antenna" if self.per_antenna else "total"
            row |= {} if batch.link.utility is None else {"utility": describe(batch.link.utility)}
            if len(score.load):  # in watts
                loads = score.load.view(-1, len(batch.link.transmitters or ())).mean(0)
                row["transmitter_load"] = " ".join(f"{load:.6g}" for load in loads)
            rows.append(row | more)
            rates = np.quantile(score.user_rates, _SHARES) if len(score.user_rates) else ()
            percentiles += [
                point | {"method": row["method"], "share": round(share, 2), "user_rate": rate}
                for share, rate in zip(_SHARES.tolist(), map(float, rates), strict=False)
            ]
        return rows, percentiles


def _mean_of_seeds(scorer: Scorer, runs: Sequence[Method]) -> tuple[Method, Row]:
    """A method whose score is each channel's mean over the seeds, and their spread."""
    mean = replace(runs[0], name=f"mean of {len(runs)} seeds of {runs[0].name}")
    stacked = Score(*map(torch.stack, zip(*map(scorer.of, runs), strict=True)))
    score = Score(*(part.double().mean(0) for part in stacked))
    pooled = {"user_rates": stacked.user_rates.flatten(), "converged": stacked.converged.all(0)}
    scorer.add(mean, score._replace(**pooled))
    return mean, {"seeds": len(runs), "seed_std": statistics.stdev(map(scorer.mean, runs))}


def _title(point: Row) -> str:
    return ", ".join(f"{v:g} dB" if k == "snr_db" else f"{k}={v}" for k, v in point.items())


def _points(rows: Sequence[Row], keys: Sequence[str]) -> dict[str, list[Row]]:
    """The rows that agree in these columns, under a title."""
    found: dict[str, list[Row]] = {}
    for row in rows:
        found.setdefault(_title({key: row[key] for key in keys}), []).append(row)
    return found


def table(rows: Sequence[Row], swept: Sequence[str]) -> list[Row]:
    """The rows as they are printed."""
    seeds = any("seeds" in row for row in rows)
    return [
        {key: str(row[key]) for key in swept}
        | {
            "SNR (dB)": f"{row['snr_db']:.4g}",
            "method": row["method"],
            **leading_cells(row, ".4f", interval=True),
            "difference": "reference"
            if row["method"] == row["reference"]
            else difference_cell(row, "+.4f"),
            **constraint_cells(row),
            **fairness_cells(row, ".4f"),
            **throughput_cells(row, ".4f", interval=True),
            "iterations": f"{row['iterations']:.1f}",
            "not converged": "" if row["unconverged"] is None else row["unconverged"],
        }
        | (
            {"std of seeds": number(row["seed_std"], ".4f") if "seeds" in row else ""}
            if seeds
            else {}
        )
        for row in rows
    ]


def draw(rows: Sequence[Row], swept: Sequence[str], by_snr: bool) -> Figure:
    """Rate against SNR or the swept key, and beside it the paired differences with intervals.

    A third panel has the share of samples that meet the constraints, if there are any.
    """
    x = swept[0] if swept else "snr_db"
    y = "objective" if "objective" in rows[0] else "rate"
    label = f"Objective: {rows[0]['utility']}" if "utility" in rows[0] else "Sum rate (bit/s/Hz)"
    if leads_with_throughput(rows[0]):
        label = f"Throughput with {rows[0]['modem']} (bit/s/Hz)"
    panels = list(_points(rows, ["snr_db"] if swept and by_snr else []).items())[:_MOST_PANELS]
    columns = 2 + ("met" in rows[0])
    numeric = all(isinstance(row[x], int | float) for row in rows)
    figure = Figure(figsize=(5 * columns, 1 + 3.5 * len(panels)), layout="constrained")
    lines = figure.subplots(len(panels), columns, squeeze=False)
    names = list(dict.fromkeys(row["method"] for row in rows))
    for (title, part), (left, right, *met) in zip(panels, lines, strict=True):
        for index, (name, marker) in enumerate(zip(names, cycle("osD^vPX"))):
            own = [row for row in part if row["method"] == name]
            places = [row[x] if numeric else str(row[x]) for row in own]
            style: dict[str, Any] = {"marker": marker, "fillstyle": "none", "color": f"C{index}"}
            if name.startswith(Ceiling().name):  # a single point would make no line
                style = {"color": "k", "linestyle": "--", "marker": "" if own[1:] else "_"}
            left.plot(places, [row[y] for row in own], label=literal(name), **style)
            gains = ([row[key] for row in own] for key in ("difference", "difference_ci95"))
            right.errorbar(places, *gains, capsize=3, **style)
            for axes in met:
                axes.plot(places, [row.get("met") for row in own], **style)
                axes.set(title="Constraints met", ylabel="Share of samples", ylim=(-0.03, 1.03))
        heading = f"Mean of {rows[0]['samples']} samples, {rows[0]['budget']} power"
        left.set(title=heading + f", {title}" * bool(title), ylabel=label)
        right.set(title="Paired differences, 95% intervals", ylabel="Less the first method")
        for axes in (left, right, *met):
            axes.set_xlabel(x if swept else "SNR (dB)")
            axes.grid(alpha=0.3)
    return _with_legend(figure)


def draw_cdf(percentiles: Sequence[Row], swept: Sequence[str]) -> Figure:
    """The distribution of the users' rates, for up to a dozen of the points."""
    points = list(_points(percentiles, ["snr_db", *swept]).items())
    points = points[:: -(-len(points) // _MOST_PANELS)]
    columns = min(len(points), 4)
    lines = -(-len(points) // columns)
    figure = Figure(figsize=(max(3.2 * columns, 7), 1.2 + 3 * lines), layout="constrained")
    for place, (title, part) in enumerate(points, 1):
        axes = figure.add_subplot(lines, columns, place)
        plot_curves(axes, part, "method", "user_rate", "share", markevery=10)
        axes.set(title=literal(title), xlabel="A user's rate (bit/s/Hz)", ylabel="CDF", ylim=(0, 1))
    return _with_legend(figure)


def _with_legend(figure: Figure) -> Figure:
    entries = figure.axes[0].get_legend_handles_labels()
    figure.legend(*entries, loc="outside lower center", ncols=3, frameon=False, fontsize="small")
    return figure


def write_tensorboard(
    folder: Path, rows: Sequence[Row], swept: Sequence[str], figure: Figure, texts: dict[str, str]
) -> None:
    """Log the figure and the texts, and a run per method whose step is the SNR in dB."""
    from torch.utils.tensorboard import SummaryWriter

    for stale in folder.glob("**/events.out.tfevents.*"):
        stale.unlink()
    with SummaryWriter(str(folder / "summary")) as writer:
        writer.add_figure(f"sum rate against {swept[0] if swept else 'SNR'}", figure, close=False)
        for tag, text in texts.items():
            writer.add_text(tag, text)
    for index, name in enumerate(dict.fromkeys(row["method"] for row in rows)):
        run = "".join(letter if letter.isalnum() else "-" for letter in name[-80:])
        with SummaryWriter(str(folder / f"{index}-{run}")) as writer:
            for row in rows:
                # Steps are whole numbers, and a rounded SNR would misplace the point.
                if row["method"] == name and row["snr_db"] == (step := round(row["snr_db"])):
                    card = "against SNR in dB" + "".join(f", {key}={row[key]}" for key in swept)
                    writer.add_scalar(f"{card}/sum rate", row["rate"], step)
                    if not math.isnan(row["throughput"]):
                        tag = f"{card}/{row['modem']} throughput"
                        writer.add_scalar(tag, row["throughput"], step)
                    if "met" in row:
                        writer.add_scalar(f"{card}/constraints met", row["met"], step)
                    if "utility" in row:
                        writer.add_scalar(f"{card}/objective", row["objective"], step)
                    writer.add_scalar(f"{card}/difference", row["difference"], step)
