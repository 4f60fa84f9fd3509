"""The one scorer: methods see what the transmitter knows, and are scored on the true channel."""

import math
import statistics
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from typing import Any, NamedTuple

import scipy.special
import torch
from torch import Tensor, nn

from unfold import modem, utilities
from unfold.channels import Batch
from unfold.downlink import Downlink, Link
from unfold.downlink.constraints import IgnoredConstraintsWarning
from unfold.experiments.bounds import is_constrained, meets
from unfold.experiments.methods import BestKnown, Method, check_rate
from unfold.experiments.output import Row, number, with_interval
from unfold.experiments.timing import seconds
from unfold.numerics.linalg import or_one
from unfold.solvers import Solution, Solver
from unfold.utilities import PowerObjective

FAIRNESS = {"weakest_rate": "weakest user", "jain_index": "Jain's index"}

Curve = dict[int, float]
"""The mean objective after some numbers of iterations."""
Objective = Callable[[Link, Tensor], Tensor]
"""From a link and its precoders to a value for each sample, of which more is better."""


class Score(NamedTuple):
    """One method on all samples. Each field has one axis, that of the samples unless noted."""

    objective: Tensor  # in double precision, as are the next five
    rate: Tensor  # the weighted sum rate
    throughput: Tensor  # the same sum of what the `reported_modem` delivers
    equivalent_rate: Tensor  # which ranks as the link's utility does, but allows ratios
    weakest_rate: Tensor  # this and the next are of the throughputs, if the link has a modem
    jain_index: Tensor
    user_rates: Tensor  # of every user of every sample
    iterations: Tensor
    converged: Tensor
    load: Tensor  # each transmitter's power in every sample
    seconds: Tensor  # per channel, for each batch
    met: Tensor = torch.empty(0)  # 1 or 0, where the links have constraints
    power: Tensor = torch.empty(0)  # what is sent, where the objective sees it


class Scorer:
    """Scores methods on the same batches, within the same budget. Each method runs once.

    Args:
        batches: of any batch axes, which the methods get as they are.
        per_antenna: whether every method must keep the antennas' budgets.
        stopping: for `solve`.
        draws: the independent draw of each entry of the batches' first axes. Default: its own.
        objective: what they are judged by. Default: the links' own.
    """

    def __init__(
        self,
        batches: Sequence[Batch],
        per_antenna: bool = False,
        stopping: dict[str, Any] | None = None,
        draws: Tensor | None = None,
        objective: Objective | None = None,
    ) -> None:
        self.batches, self.per_antenna, self.stopping = batches, per_antenna, stopping or {}
        shapes = [batch.link.batch_shape or torch.Size([1]) for batch in batches]
        sizes = torch.tensor([shape[1:].numel() for shape in shapes for _ in range(shape[0])])
        self.draws = (torch.arange(len(sizes)) if draws is None else draws).repeat_interleave(sizes)
        self.objective = objective
        first = batches[0].link
        summed = objective is None and first.utility is None
        self.by_sum_rate, self.by_throughput = (
            summed and not first.modem,
            summed and bool(first.modem),
        )
        self.constrained = is_constrained(first)
        self.modem = modem.describe(reported_modem(first))
        self.objective_name = describe_objective(first, objective)
        self._scores: dict[tuple, Score] = {}
        self._classic_part = BestKnown.parts(batches[0].link, per_antenna)[0].name
        self._kept: dict[tuple, list[tuple[Solution, float]]] = {}

    def of(self, method: Method) -> Score:
        if (key := (method.name, method.sees)) not in self._scores:
            runs = zip(self.batches, self._runs(method), strict=True)
            parts = [self._score(method, batch.link, *run) for batch, run in runs]
            self._scores[key] = Score(*map(torch.cat, zip(*parts, strict=True)))
        return self._scores[key]

    def add(self, method: Method, score: Score) -> None:
        """Take a score that is known already."""
        self._scores[method.name, method.sees] = score

    def mean(self, method: Method) -> float:
        return self.of(method).objective.mean().item()

    def difference(
        self, method: Method, reference: Method, field: str = "objective"
    ) -> tuple[float, float]:
        """The mean of the paired differences, and half its 95% interval."""
        gain = getattr(self.of(method), field) - getattr(self.of(reference), field)
        return gain.mean().item(), half_width(gain, self.draws)

    def share(self, method: Method, best: Method) -> float:
        """The ratio of the mean rates; NaN for an objective that is no function of the rates.

        A sample that misses its constraints counts for nothing, and so does one that `best` misses.
        """
        own, known = self.of(method), self.of(best)
        rate, most = own.equivalent_rate.mean().item(), known.equivalent_rate.mean().item()
        if len(own.met) and len(known.met):
            rate, most = (
                (x.equivalent_rate * x.met * known.met).mean().item() for x in (own, known)
            )
        return rate / (most or 1) if self.objective is None else math.nan

    def row(self, method: Method, reference: Method) -> Row:
        """What every table says of a method. It leads with the objective, unless that is `rate`."""
        score, (gain, width) = self.of(method), self.difference(method, reference)
        row: Row = {"method": method.label(self.per_antenna)}
        for name in ("objective", "rate", "throughput")[self.by_sum_rate :]:
            values = getattr(score, name)
            row |= {name: values.mean().item(), f"{name}_ci95": half_width(values, self.draws)}
        if not self.by_sum_rate:
            row |= {name: getattr(score, name).mean().item() for name in FAIRNESS}
        row |= {
            name: x.mean().item()
            for name, x in (("met", score.met), ("transmit_power", score.power))
            if len(x)
        }
        lead, lead_width = self.difference(method, reference, "throughput")
        weights = method.rule.parameters() if isinstance(method.rule, nn.Module) else ()
        return row | {
            "reference": reference.label(self.per_antenna),
            "difference": gain,
            "difference_ci95": width,
            "throughput_difference": lead,
            "throughput_difference_ci95": lead_width,
            "modem": self.modem,
            "iterations": score.iterations.double().mean().item(),
            "unconverged": int((~score.converged).sum()) if method.tests_convergence else None,
            "samples": len(score.rate),
            "parameters": sum(each.numel() for each in weights) if method.depth != 0 else 0,
            # The median leaves out the call that compiled a kernel.
            "seconds_per_channel": statistics.median_low(score.seconds.tolist()),
        }

    def curve(self, method: Method, goal: float, least: int, most: int) -> Curve:
        """A solver's curve over `least` iterations, and on until it reaches `goal` or `most`.

        It also ends where it is so flat that even a straight line would not get there.
        """
        length = min(least, most)
        while iterations_to(goal, curve := self.iterates(method, length)) is None and length < most:
            slope = (curve[length] - curve[length // 2]) / max(length - length // 2, 1)
            if length and curve[length] + slope * (most - length) < goal:
                break
            length = min(4 * length, most)
        return curve

    @torch.no_grad()
    def iterates(self, method: Method, length: int, objective: Objective | None = None) -> Curve:
        """A solver's start and `length` iterations, or a trained one's layers."""
        solver, objective, found = method.rule, objective or self.objective, []
        assert isinstance(solver, Solver)
        for batch in self.batches:
            seen, truth = method.sees(batch), _Judge(batch.link, objective)
            if method.as_trained:
                precoders = solver.trajectory(seen)
                name = f"a layer of {type(solver).__name__}"
                batch.link.budget(method.per_antenna).check(precoders, name)
                found.append(torch.stack([truth.objective(each) for each in precoders]))
            else:  # A solver's own rates cost nothing, but are those of what it sees.
                own = seen is batch.link and self.by_sum_rate and objective is None
                options: dict[str, Any] = {"truth": None if own else truth, "iterations": length}
                found.append(solver.rate_curve(seen, accelerate=method.accelerate, **options))
        samples = torch.cat([each.reshape(len(each), -1) for each in found], 1)
        return dict(enumerate(samples.double().mean(1).tolist()))

    def _runs(self, method: Method) -> Iterable[tuple[Solution, float]]:
        """Each batch's solution and seconds. The best known rate reuses the classic run's."""
        links = map(method.sees, self.batches)
        if isinstance(method, BestKnown):
            parts = method.parts(method.sees(self.batches[0]), self.per_antenna)
            runs = zip(
                *(self._runs(replace(part, sees=method.sees)) for part in parts), strict=True
            )
            return [
                (method.choose(link, [run[0] for run in both]), sum(run[1] for run in both))
                for link, both in zip(links, runs, strict=True)
            ]
        key, fresh = (method.name, method.sees), (self._run(method, link) for link in links)
        if key not in self._kept and method.name == self._classic_part:
            self._kept[key] = list(fresh)
        return self._kept.get(key, fresh)

    def _run(self, method: Method, link: Link) -> tuple[Solution, float]:
        found = []
        with warnings.catch_warnings() if self.constrained else nullcontext():
            if self.constrained:  # every row says both
                warnings.simplefilter("ignore", IgnoredConstraintsWarning)
                warnings.filterwarnings("ignore", "the constraints are not met")
            spent = seconds(
                lambda: found.append(method.run(link, self.per_antenna, self.stopping)),
                link.channel.device,
            )
        return found[0], spent

    @torch.no_grad()
    def _score(self, method: Method, truth: Link, found: Solution, spent: float) -> Score:
        none = found.rate.new_empty(0)
        rate, unknown = found.rate, found.rate * math.nan
        values = [rate, rate, unknown, rate, unknown, unknown, none]
        if method.precodes:
            values = measures(truth, found.precoder, self.objective)
        elif self.objective is not None:
            raise ValueError("capacity has no precoder for the objective to judge; leave it out")
        check_rate(values[0], method.name)
        load = none
        if truth.transmitters and method.precodes:
            load = truth.budget().load(found.precoder)
        # A method that takes each group of a band alone has a count for each.
        counts, flags = (
            x.reshape(values[0].numel(), -1) for x in (found.iterations, found.converged)
        )
        each = torch.tensor(spent / len(counts))
        met = meets(truth, found.precoder) if self.constrained and method.precodes else none
        power = (
            truth.transmit_power(found.precoder)
            if isinstance(truth.utility, PowerObjective)
            else none
        )
        parts = (
            *(x.double() for x in values),
            counts.amax(1),
            flags.all(1),
            load,
            each,
            met.double(),
            power.double(),
        )
        return Score(*(part.flatten().cpu() for part in parts))


class _Judge:
    """A true link under any objective: as much of a link as `rate_curve` asks of its `truth`."""

    def __init__(self, link: Link, function: Objective | None) -> None:
        self.link, self.function = link, function
        self.batch_shape, self.precoder_shape = link.batch_shape, link.precoder_shape

    def objective(self, precoder: Tensor) -> Tensor:
        return evaluate(self.function, self.link, precoder)

    def flatten(self) -> "_Judge":
        return _Judge(self.link.flatten(), self.function)

    def __getitem__(self, index: slice) -> "_Judge":
        return _Judge(self.link[index], self.function)


def evaluate(objective: Objective | None, link: Link, precoder: Tensor) -> Tensor:
    """`objective`, or the link's own, checked to give a real number for each sample."""
    value = link.objective(precoder) if objective is None else objective(link, precoder)
    if not isinstance(value, Tensor) or value.shape != link.batch_shape or value.is_complex():
        got = f"{value.dtype} {tuple(value.shape)}" if isinstance(value, Tensor) else repr(value)
        raise ValueError(
            f"the objective must give a real number for each sample, {tuple(link.batch_shape)}, "
            f"as link.rates(precoder).amin(-1) does; got {got}"
        )
    return value


def reported_modem(link: Link) -> modem.Modem:
    """The link's own, or else 256-QAM, so that every table shows what a gain is worth in 5G."""
    return link.modem or modem.Modem(qam=256)


def describe_objective(link: Link, objective: Objective | None = None) -> str:
    name = utilities.describe(objective or link.utility)  # type: ignore[arg-type]
    if objective is not None or link.modem is None:
        return name
    return (
        f"{name} of the " * (link.utility is not None) + f"{modem.describe(link.modem)} throughput"
    )


def measures(link: Link, precoder: Tensor, objective: Objective | None = None) -> list[Tensor]:
    """The first seven fields of a `Score`. Users whom a utility leaves out count for none."""
    rates, counted = link.rates(precoder), link.utility_weights() > 0
    flat = isinstance(link, Downlink)  # a band's weights may vary over it
    value = rate = equivalent = (link.weights * rates).sum(-1) if flat else link.sum_rate(precoder)
    if not link.maximises_sum_rate or objective is not None:
        value, equivalent = evaluate(objective, link, precoder), link.equivalent_rate(precoder)
    delivered = link.delivered(reported_modem(link), precoder)
    each = rates if link.modem is None else delivered
    live = each.double() * counted
    jain = live.sum(-1).square() / or_one(counted.sum(-1) * live.square().sum(-1))
    weakest = each.where(counted, math.inf).amin(-1).nan_to_num(posinf=0)
    return [value, rate, (link.weights * delivered).sum(-1), equivalent, weakest, jain, rates]


def leads_with_throughput(row: Row) -> bool:
    return "objective" in row and "utility" not in row


def leading_cells(row: Row, form: str, interval: bool = False) -> Row:
    """The first column of a printed table: what the methods are judged by."""
    if leads_with_throughput(row):
        return {f"{row['modem']} throughput": _cell(row, "throughput", form, interval)}
    key, heading = ("objective",) * 2 if "objective" in row else ("rate", "sum rate")
    return {heading: _cell(row, key, form, interval)}


def throughput_cells(row: Row, form: str, interval: bool = False, key: str = "difference") -> Row:
    """The throughput and its paired difference, unless the table leads with them."""
    if leads_with_throughput(row):
        return {}
    gain, width = row[f"throughput_{key}"], row[f"throughput_{key}_ci95"]
    is_reference = key == "difference" and row["method"] == row["reference"]
    cells = (
        _cell(row, "throughput", form, interval),
        "reference" if is_reference else with_interval(gain, width, f"+{form}", row["throughput"]),
    )
    headings = f"{row['modem']} throughput", f"its {key}"
    known = (not math.isnan(value) for value in (row["throughput"], gain))  # unlike capacity's
    return {h: cell if ok else None for h, cell, ok in zip(headings, cells, known, strict=True)}


def _cell(row: Row, key: str, form: str, interval: bool) -> str:
    return with_interval(row[key], row[f"{key}_ci95"] if interval else math.nan, form)


def difference_cell(row: Row, form: str, key: str = "difference") -> str:
    """A paired difference and its interval, written like the row's first column."""
    return with_interval(row[key], row[f"{key}_ci95"], form, row.get("objective", row["rate"]))


def constraint_cells(row: Row) -> Row:
    """The share of samples that meet the constraints, and the power where it is not all spent."""
    cells = {"constraints met": f"{row['met']:.1%}"} if "met" in row else {}
    return cells | (
        {"power (W)": f"{row['transmit_power']:.4g}"} if "transmit_power" in row else {}
    )


def fairness_cells(row: Row, form: str) -> Row:
    """The columns that follow where the objective is not the sum rate."""
    headings = {"rate": "sum rate", **FAIRNESS} if "objective" in row else {}
    return {heading: number(row[key], form) for key, heading in headings.items()}


def half_width(values: Tensor, draws: Tensor | None = None) -> float:
    """Half the 95% Student interval of the mean; NaN for a single draw.

    Only draws are independent: not their subcarriers, nor the samples that share a scenario's
    choices. `draws` numbers the draw of each value; by default the first axis counts them.
    """
    values = torch.atleast_1d(values).cpu().double()
    if draws is None:
        draws = torch.arange(len(values)).repeat_interleave(values[0].numel())
    places = draws.unique(return_inverse=True)[1]
    totals = places.bincount(values.flatten() - values.mean())
    if (count := len(totals)) < 2:
        return math.nan
    error = totals.std() * count**0.5 / values.numel()  # which holds for draws of unequal size
    return float(scipy.special.stdtrit(count - 1, 0.975) * error)


def iterations_to(goal: float, curve: Mapping[int, float]) -> int | None:
    """The fewest iterations whose mean reaches `goal`, up to rounding, if any does."""
    return min((n for n, value in curve.items() if value >= goal - 3e-7 * abs(goal)), default=None)


def iterations_needed(method: Method, link: Downlink, goal: float, most: int) -> int | None:
    """The fewest iterations, up to `most`, with which a solver reaches the mean rate `goal`."""
    return iterations_to(goal, Scorer([Batch(link, link)]).curve(method, goal, 16, most))
