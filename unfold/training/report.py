"""The table and the figures that end a run."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import torch
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, ScalarFormatter
from torch import Tensor

from unfold.channels import Batch
from unfold.experiments.output import format_rows
from unfold.solvers import Solver
from unfold.solvers.controls import control_factor
from unfold.training.evaluation import (
    CONVERGED,
    LEARNED,
    REMEDY,
    Evaluation,
    baselines,
    equal_depth_name,
    learned_rates,
)

_RATE = "Mean sum rate (bit/s/Hz)"
_SNRS_DB = (-10, 0, 10, 20, 30, 40)
_STYLES: dict[str, dict[str, Any]] = {
    LEARNED: {"color": "C3", "marker": "o"},
    "classic": {"color": "C0"},
    "accelerated": {"color": "C2"},
    CONVERGED: {"color": "k", "linestyle": "--"},
    REMEDY: {"color": "C4", "linestyle": ":"},
}


def table(solver: Solver, result: Evaluation, skipped_steps: int) -> str:
    """Markdown, which reads well in a terminal too."""
    equal_depth = result.rates[equal_depth_name("classic", solver)]
    rows = [("method", "sum rate", "gain at equal depth")]
    for name, rates in result.rates.items():
        gain = rates - equal_depth
        spread = 1.96 * gain.std().item() / len(gain) ** 0.5 if len(gain) > 1 else torch.nan
        label = f"{name}, {solver.layers} layers" if name == LEARNED else name
        rows.append((label, f"{rates.mean():.3f}", f"{gain.mean():+.3f} +- {spread:.3f}"))
    for name in ("classic", "accelerated"):
        count = result.iterations_to_match(name)
        shown = f"over {max(result.curves[name])}" if count is None else str(count)
        rows.append((f"{name} iterations needed to match", shown, ""))
    lines = format_rows([dict(zip(rows[0], row, strict=True)) for row in rows[1:]])
    notes = (
        f"{type(solver).__name__} on {len(equal_depth)} test channels, in bit/s/Hz, with 95% "
        "intervals on paired differences.\n"
        f'"Converged" uses momentum; {result.unconverged} samples hit its iteration limit.\n'
        f"Training steps skipped for a non-finite gradient: {skipped_steps}."
    )
    return f"{lines}\n\n{notes}"


def rate_against_iteration(solver: Solver, result: Evaluation) -> Figure:
    figure = Figure(figsize=(5.4, 3.7), layout="constrained")
    axes = figure.subplots()
    for name, curve in result.curves.items():
        counts, rates, style = list(curve), list(curve.values()), _STYLES[name]
        if name == LEARNED:  # the layers before the last may give up rate on purpose
            axes.plot(
                counts, rates, **style, alpha=0.3, markersize=3, label="learned, inner layers"
            )
            counts, rates = counts[-1:], rates[-1:]
        axes.plot(counts, rates, label=name, **style)
    for name in (CONVERGED, REMEDY):
        if name in result.rates:
            axes.axhline(result.rates[name].mean().item(), label=name, **_STYLES[name])
    title = f"{type(solver).__name__} on {len(result.rates[LEARNED])} test channels"
    if count := result.iterations_to_match("classic"):
        rate = result.curves[LEARNED][solver.layers]
        axes.plot([solver.layers, count], [rate, rate], ":", color="grey")
        title += f":\n{solver.layers} layers match {count} iterations"
    axes.set_xscale("symlog", linthresh=1, linscale=0.3)
    longest = max(max(curve) for curve in result.curves.values())
    ticks = [tick for tick in (0, 1, 2, 5, 10, 20, 50, 100, 200, 500, 1000) if tick <= longest]
    axes.set(
        title=title, xlabel="Layer or iteration", ylabel=_RATE, xticks=ticks, xlim=(0, longest)
    )
    axes.xaxis.set_major_formatter(ScalarFormatter())
    axes.grid(alpha=0.3)
    axes.legend()
    return figure


def rate_against_snr(solver: Solver, batches: Sequence[Batch]) -> Figure:
    means: dict[str, list[float]] = defaultdict(list)
    for snr in _SNRS_DB:
        moved = [batch.at_snr(snr) for batch in batches]
        rates = baselines(solver, moved)[0] | {LEARNED: learned_rates(solver, moved)}
        for name, values in rates.items():
            means[name].append(values.mean().item())
    figure = Figure(figsize=(6.4, 3.8), layout="constrained")
    left, right = figure.subplots(1, 2)
    reference = torch.tensor(means[equal_depth_name("classic", solver)])
    for name, curve in means.items():
        style = _STYLES.get(name) or _STYLES[name.partition(",")[0]]
        left.plot(_SNRS_DB, curve, label=name, **style)
        right.plot(_SNRS_DB, torch.tensor(curve) - reference, **style)
    left.set(title=f"{sum(len(batch.link) for batch in batches)} test channels", ylabel=_RATE)
    right.set(title="Gain at equal depth", ylabel="Difference (bit/s/Hz)")
    for axes in (left, right):
        axes.set_xlabel("SNR (dB)")
        axes.grid(alpha=0.3)
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    return figure


def controls_per_layer(solver: Solver, batch: Batch) -> Figure | None:
    """What the controller sets in each layer: the median, and the range of most users."""
    if solver.controller is None:
        return None
    layers = solver.layer_controls(batch.estimate)
    names = list(dict.fromkeys(name for controls in layers for name in controls))
    if not names:
        return None
    columns = 2 if len(names) <= 4 else 3
    rows = -(-len(names) // columns)
    figure = Figure(figsize=(2.7 * columns, 0.5 + 1.9 * rows), layout="constrained")
    figure.suptitle(
        "Learned controls: median and 10-90% of users;\ndashed is the classic iteration"
    )
    for place, name in enumerate(names, 1):
        axes = figure.add_subplot(rows, columns, place)
        values = torch.stack([_deciles(controls.get(name)) for controls in layers], 1)
        neutral = 0 if name == "momentum" else 1
        low, median, high = (control_factor(values) if neutral else values).tolist()
        numbers = range(1, solver.layers + 1)
        axes.fill_between(numbers, low, high, color="C3", alpha=0.2)
        axes.plot(numbers, median, "o-", color="C3")
        axes.axhline(neutral, color="k", linestyle="--", linewidth=1)
        axes.set(title=f"{name} factor" if neutral else name, xlabel="Layer")
        axes.set_yscale("log" if neutral and max(high) > 10 * min(low) else "linear")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure


def _deciles(values: Tensor | None) -> Tensor:
    if values is None:
        return torch.zeros(3)
    return values.float().cpu().flatten().quantile(torch.tensor([0.1, 0.5, 0.9]))
