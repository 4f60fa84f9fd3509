"""Methods side by side on the same channels, with confidence intervals on paired differences."""

from collections.abc import Mapping, Sequence
from itertools import cycle
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from tqdm import tqdm

from unfold.channels import Batch
from unfold.experiments.methods import Ceiling, Method
from unfold.experiments.output import Row, format_rows, literal
from unfold.experiments.scores import Scores, half_width, with_interval

_DRAWN = ("snr_db", "rate", "difference", "difference_ci95")


def compare(
    methods: Sequence[Method],
    points: Mapping[float, Batch],
    per_antenna: bool,
    stopping: dict[str, Any],
) -> list[Row]:
    """Return a row per SNR and method; differences are from the first method.

    Methods see each point's estimate, and are scored on its true channels.
    If `per_antenna` is set or any method keeps to per-antenna budgets, all are made to.
    """
    per_antenna = per_antenna or any(method.per_antenna for method in methods)
    rows = []
    with tqdm(total=len(points) * len(methods), desc="compare", unit="run", leave=False) as bar:
        for snr, batch in points.items():
            scores, reference = Scores(batch, per_antenna, stopping), None
            for method in methods:
                solution, rate, _ = scores.of(method)
                reference = rate if reference is None else reference
                unconverged = int((~solution.converged).sum())
                row = {
                    "snr_db": snr,
                    "method": method.label(per_antenna),
                    "rate": rate.mean().item(),
                    "rate_ci95": half_width(rate),
                    "reference": methods[0].label(per_antenna),
                    "difference": (rate - reference).mean().item(),
                    "difference_ci95": half_width(rate - reference),
                    "iterations": solution.iterations.double().mean().item(),
                    "unconverged": unconverged if method.tests_convergence else None,
                    "samples": rate.numel(),
                    "power": batch.link.power.max().item(),
                    "budget": "per-antenna" if per_antenna else "total",
                }
                if batch.link.transmitters and not isinstance(method, Ceiling):
                    load = batch.link.budget().load(solution.precoder)
                    means = load.reshape(-1, load.shape[-1]).mean(0)  # in watts
                    row["transmitter_load"] = " ".join(f"{mean:.6g}" for mean in means)
                rows.append(row)
                bar.update()
    return rows


def format_table(rows: Sequence[Row]) -> str:
    """The rows as a Markdown table."""
    return format_rows(
        [
            {
                "SNR (dB)": f"{row['snr_db']:.4g}",
                "method": row["method"],
                "sum rate": with_interval(row["rate"], row["rate_ci95"], ".4f"),
                "difference": "reference"
                if row["method"] == row["reference"]
                else with_interval(row["difference"], row["difference_ci95"], "+.4f"),
                "iterations": f"{row['iterations']:.1f}",
                "not converged": "" if row["unconverged"] is None else row["unconverged"],
            }
            for row in rows
        ]
    )


def draw(rows: Sequence[Row]) -> Figure:
    """Rate against SNR, and beside it the paired differences with their intervals."""
    figure = Figure(figsize=(10, 4.5), layout="constrained")
    left, right = figure.subplots(1, 2)
    for name, marker in zip(dict.fromkeys(row["method"] for row in rows), cycle("osD^vPX")):
        curve = {key: [row[key] for row in rows if row["method"] == name] for key in _DRAWN}
        style: dict[str, Any] = {"marker": marker, "fillstyle": "none"}
        if name.startswith(Ceiling().name):  # a single point would make no line
            style = {"color": "k", "linestyle": "--", "marker": "" if curve["rate"][1:] else "_"}
        left.plot(curve["snr_db"], curve["rate"], label=literal(name), **style)
        right.errorbar(
            curve["snr_db"], curve["difference"], curve["difference_ci95"], capsize=3, **style
        )
    left.set(title=f"Mean of {rows[0]['samples']} samples, {rows[0]['budget']} power")
    left.set(ylabel="Sum rate (bit/s/Hz)")
    right.set(title="Paired differences, 95% intervals")
    right.set(ylabel="Difference from the first method (bit/s/Hz)")
    for axes in (left, right):
        axes.set_xlabel("SNR (dB)")
        axes.grid(alpha=0.3)
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    return figure


def write_tensorboard(folder: Path, rows: Sequence[Row], figure: Figure, settings: str) -> None:
    """Log the figure, table and settings, and a run per method whose step is the SNR in dB."""
    from torch.utils.tensorboard import SummaryWriter

    for stale in folder.glob("**/events.out.tfevents.*"):
        stale.unlink()
    with SummaryWriter(str(folder / "summary")) as writer:
        writer.add_figure("sum rate against SNR", figure, close=False)
        writer.add_text("table", format_table(rows))
        writer.add_text("settings", f"```\n{settings}\n```")
    for index, name in enumerate(dict.fromkeys(row["method"] for row in rows)):
        run = "".join(letter if letter.isalnum() else "-" for letter in name[-80:])
        with SummaryWriter(str(folder / f"{index}-{run}")) as writer:
            for row in rows:
                # Steps are whole numbers, and a rounded SNR would misplace the point.
                if row["method"] == name and row["snr_db"] == (step := round(row["snr_db"])):
                    writer.add_scalar("against SNR in dB/sum rate", row["rate"], step)
                    writer.add_scalar("against SNR in dB/difference", row["difference"], step)
