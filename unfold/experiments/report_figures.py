"""The figures of a training report."""

import textwrap
import warnings
from dataclasses import replace
from itertools import cycle
from typing import Any

import torch
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, ScalarFormatter
from torch import Tensor

from unfold.experiments.evaluation import Evaluation
from unfold.experiments.knowledge import as_noise, centre, is_band, is_shared
from unfold.experiments.measuring import torch_path
from unfold.experiments.methods import Ceiling, parse_method, strongest_names
from unfold.experiments.output import literal
from unfold.experiments.scoring import Scorer
from unfold.learning.controller import control_factor
from unfold.learning.transfer import OutsideRangeWarning
from unfold.solvers import Solver

_SNRS_DB = (-10, 0, 10, 20, 30, 40)
_LEARNED: dict[str, Any] = {"color": "C3", "marker": "o", "zorder": 3}
_CEILING: dict[str, Any] = {"color": "k", "linestyle": "--"}
_COLOURS = ("C0", "C2", "C1", "C4", "C5", "C9", "C6", "C8", "C7")


def rate_against_iteration(test: Evaluation, title: str) -> Figure:
    colours, rate = cycle(_COLOURS), test.scorer.mean(test.learned)
    figure = _figure(title, 6.4, 4.8)
    axes = figure.subplots()
    axes.plot([test.depth], [rate], label=test.label(test.learned), linestyle="", **_LEARNED)
    # The layers before the last may give up rate on purpose.
    if len(layers := test.curves[test.learned]) > 1:
        inner = list(layers), list(layers.values())
        alpha = 1 if inner[1] == sorted(inner[1]) else 0.3
        axes.plot(*inner, **_LEARNED, alpha=alpha, markersize=3, label="learned, inner layers")
    for method in test.baselines:
        style: dict[str, Any] = {"color": "grey" if method.role == "converged" else next(colours)}
        if method in test.iterative:
            curve = test.curves[method]
            axes.plot(list(curve), list(curve.values()), label=literal(method.title or ""), **style)
        elif not method.name.startswith("rzf"):  # which lies far below
            style = _CEILING | ({} if isinstance(method, Ceiling) else style)
            label = literal(test.label(method))
            axes.axhline(test.scorer.mean(method), label=label, linewidth=1, **style)
    missed = [(n, test.curves[m][n]) for m, met in test.met.items() for n in met if met[n] < 1]
    if missed:
        axes.plot(*zip(*missed, strict=True), "kx", label="some samples miss their constraints")
    plain = [method for method in test.iterative if not method.accelerate]
    reach = max(test.matches(method) or test.depth for method in plain)
    axes.plot([test.depth, reach], [rate] * 2, ":", color="grey")
    needed = (f"{method.title} {test.needs(method)}" for method in plain)
    axes.set_title(textwrap.fill(f"Iterations to match: {', '.join(needed)}", 70), size="medium")
    axes.set_xscale("symlog", linthresh=1, linscale=0.3)
    longest = max(max(curve) for curve in test.curves.values())
    ticks = [tick for tick in (0, 1, 2, 5, 10, 20, 50, 100, 200, 500, 1000) if tick <= longest]
    axes.set(xlabel="Layer or iteration", ylabel=_axis(test), xticks=ticks, xlim=(0, longest))
    axes.xaxis.set_major_formatter(ScalarFormatter())
    axes.grid(alpha=0.3)
    _legend(figure)
    return figure


def rate_against_snr(test: Evaluation, title: str) -> Figure:
    batches, colours = test.scorer.batches[:2], cycle(_COLOURS)
    # At high SNR the classic iterations do not converge, and their kernels would be compiled again
    # in double precision. So the ceiling is the ascent, and the few layers take the torch path.
    short = [test.learned, *(method for method in test.validated if not method.tests_convergence)]
    ascent = parse_method(strongest_names(test.per_antenna)[1])
    long = [replace(ascent, title="UplinkAscent converged")]
    if is_band(batches[0].link):
        long = [replace(long[0], sees=centre, note=" on the centre")]
    elif is_shared(batches[0].estimate):
        long = [replace(long[0], sees=as_noise, note=", error as noise")]
    # It stands for the best known row.
    long = [method for method in long if test.best and method.serves(method.sees(batches[0]))]
    band = is_band(batches[0].link) or len(batches[0].link.batch_shape) > 1
    long += [m for m in test.baselines if m.tests_convergence and m.role == "extra"]
    points = []
    for snr in _SNRS_DB:
        moved = [batch.at_snr(snr, band) for batch in batches]
        scorer = Scorer(moved, test.per_antenna, test.scorer.stopping, None, test.scorer.objective)
        with torch_path(), warnings.catch_warnings():
            warnings.simplefilter("ignore", OutsideRangeWarning)  # which this figure is to show
            for method in short:
                scorer.of(method)
        points.append([scorer.mean(method) for method in (test.classic, *short, *long)])
    figure, (classic, *curves) = _figure(title, 6.4, 4.8), torch.tensor(points).T
    left, right = figure.subplots(1, 2)
    for method, curve in zip((*short, *long), curves, strict=True):
        style = _LEARNED if method is test.learned else {"color": next(colours)}
        style = style | {"linestyle": "--" if method.tests_convergence else "-"}
        style = _CEILING if isinstance(method, Ceiling) else style
        left.plot(_SNRS_DB, curve, label=literal(test.label(method)), **style)
        if method.name != "rzf":
            right.plot(_SNRS_DB, curve - classic, **style)
    left.set_title(f"{len(scorer.draws)} channels", size="medium")
    right.set_title(f"Gain over {test.label(test.classic)}", size="medium")
    for axes, label in ((left, _axis(test)), (right, "Difference")):
        axes.set(xlabel="SNR (dB)", ylabel=label)
        axes.grid(alpha=0.3)
    _legend(figure)
    return figure


def controls_per_layer(test: Evaluation, title: str) -> Figure | None:
    """What the controller sets in each layer: the median, and the range of most users."""
    solver = test.model
    if not isinstance(solver, Solver) or solver.controller is None:
        return None
    with torch.no_grad():
        layers = solver.layer_controls(test.scorer.batches[0].estimate)
    names = list(dict.fromkeys(name for controls in layers for name in controls))
    if not names:
        return None
    columns = 2 if len(names) <= 4 else 3
    rows = -(-len(names) // columns)
    figure = _figure(title, max(6.4, 2.7 * columns), 0.9 + 1.9 * rows)
    figure.supxlabel("Median and 10-90% of users; dashed is the untrained value", size="medium")
    for place, name in enumerate(names, 1):
        axes = figure.add_subplot(rows, columns, place)
        values = torch.stack([_deciles(controls.get(name)) for controls in layers], 1)
        neutral = 0 if name == "momentum" else 1
        low, median, high = (control_factor(values) if neutral else values).tolist()
        numbers = range(1, len(layers) + 1)
        axes.fill_between(numbers, low, high, color="C3", alpha=0.2)
        axes.plot(numbers, median, "o-", color="C3")
        axes.axhline(neutral, color="k", linestyle="--", linewidth=1)
        axes.set(title=f"{name} factor" if neutral else name, xlabel="Layer")
        axes.set_yscale("log" if neutral and max(high) > 10 * min(low) else "linear")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure


def _axis(test: Evaluation) -> str:
    if test.scorer.by_throughput:
        return f"Mean {test.objective_name} (bit/s/Hz)"
    return "Mean sum rate (bit/s/Hz)" if test.scorer.by_sum_rate else "Mean objective"


def _figure(title: str, width: float, height: float) -> Figure:
    figure = Figure(figsize=(width, height), layout="constrained")
    lines = (textwrap.fill(line, 70) for line in title.replace(" on ", "\non ", 1).splitlines())
    figure.suptitle(literal("\n".join(lines)), size="medium", weight="bold")
    return figure


def _legend(figure: Figure) -> None:
    figure.legend(loc="outside lower center", ncols=2, frameon=False, fontsize="small")


def _deciles(values: Tensor | None) -> Tensor:
    if values is None:
        return torch.zeros(3)
    return values.float().cpu().flatten().quantile(torch.tensor([0.1, 0.5, 0.9]))
