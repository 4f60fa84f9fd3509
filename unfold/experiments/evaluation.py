"""A trained model beside its baselines: same channels, start, budget and precision."""

import statistics
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor, nn

from unfold.channels import Batch, error_as_noise
from unfold.experiments.methods import (
    BEST_KNOWN_STARTS,
    SOLVERS,
    BestKnown,
    Method,
    depth_of,
    is_per_antenna,
    parse_method,
    solver_name,
    strongest_names,
)
from unfold.experiments.output import format_rows
from unfold.experiments.scores import Curve, Scores, half_width, iterations_to_match, with_interval
from unfold.solvers import Solver, UplinkAscent

MOST_ITERATIONS = 1000
BEST_KNOWN = "best known"
_DEFAULT_DEPTH = 6  # of the baselines, beside a module that has no `layers`
_CLASSIC = ("rwmmse", "wmmse", "papc", "dual-papc")


class Result(NamedTuple):
    """One method on all the batches."""

    rates: Tensor  # the true sum rate of every sample
    unconverged: int  # samples that hit the iteration limit
    seconds: float  # per channel
    parameters: int


def classic_name(model: nn.Module) -> str:
    """The model's algorithm if that is one of our WMMSE iterations, else the paper's."""
    name = solver_name(model)
    return name if name in _CLASSIC else _paper_name(model)


def _paper_name(model: nn.Module) -> str:
    return "papc" if is_per_antenna(model) else "rwmmse"


class Lineup:
    """A model and the methods that it is measured against, each under its label."""

    def __init__(self, model: nn.Module, extra: Sequence[Method] = ()) -> None:
        self.model, self.per_antenna = model, is_per_antenna(model)
        self.depth = depth_of(model) or _DEFAULT_DEPTH
        classic = classic_name(model)
        algorithms = {key: SOLVERS[key]() for key in (classic, _paper_name(model))}
        if isinstance(model, Solver):
            algorithms[solver_name(model) or f"untrained {type(model).__name__}"] = (
                model.untrained()
            )
        self.classic = type(algorithms[classic]).__name__

        first = model if isinstance(model, Solver) else algorithms[classic]
        self.start = Method("start", first, 0)
        self.iterations: dict[str, Method] = {}
        self.baselines: dict[str, Method] = {}
        for key, solver in algorithms.items():
            title = type(solver).__name__ if key in SOLVERS else key
            plain, fast = Method(key, solver), Method(f"{key}:accelerated", solver, None, True)
            variants = {title: plain, f"{title} accelerated": fast}
            if isinstance(solver, UplinkAscent):  # which always has momentum
                variants = {title: plain}
            for label, method in variants.items():
                self.iterations[label] = method
                self.baselines[f"{label}, {self.depth} iterations"] = _cut(method, self.depth)
            # At high SNR, only momentum reaches a stationary point within the limit.
            self.baselines[f"{title} converged"] = fast
        own = [k for k, m in self.baselines.items() if m.depth and type(m.rule) is type(model)]
        self.untrained = own[0] if own else None
        self.equal_depth = f"{self.classic}, {self.depth} iterations"
        self.converged = f"{self.classic} converged"
        uplink = self.iterations["UplinkAscent"] = parse_method(
            strongest_names(self.per_antenna)[1]
        )
        self.baselines[f"UplinkAscent, {self.depth} iterations"] = _cut(uplink, self.depth)
        self.baselines[BEST_KNOWN] = BestKnown()
        self.extra = {method.label(self.per_antenna): method for method in extra}
        self.baselines |= self.extra
        self.learned = f"learned, {self.depth} layers" if depth_of(model) else "learned"
        self.trained = Method(f"the trained {type(model).__name__}", model, as_trained=True)

    def scores(self, batch: Batch) -> Scores:
        return Scores(batch, self.per_antenna, {"max_iter": MOST_ITERATIONS})

    def run(self, methods: dict[str, Method], batches: Sequence[Batch]) -> dict[str, Result]:
        rows: dict[str, list] = {label: [] for label in methods}
        for batch in batches:
            scores = self.scores(batch)
            for label, method in methods.items():
                solution, rate, seconds = scores.of(method)
                left = int((~solution.converged).sum()) if method.tests_convergence else 0
                rows[label].append((rate.cpu(), left, seconds / len(rate)))
        results = {}
        for label, method in methods.items():
            rates, counts, times = zip(*rows[label], strict=True)
            counted = method.rule.parameters() if isinstance(method.rule, nn.Module) else ()
            parameters = sum(p.numel() for p in counted) if method is not self.start else 0
            # The median leaves out the call that compiled a kernel.
            middle = statistics.median_low(times)
            results[label] = Result(torch.cat(rates), sum(counts), middle, parameters)
        return results


class Evaluation:
    """The test of a lineup's model. `draws` numbers the independent draw of each sample."""

    def __init__(self, lineup: Lineup, batches: Sequence[Batch], draws: Tensor) -> None:
        self.lineup, self.batches, self.draws = lineup, batches, draws
        self.imperfect = batches[0].error_power is not None
        methods = {"start": lineup.start, **lineup.baselines, lineup.learned: lineup.trained}
        if len(batches) == 1:  # so that the times are those of warm calls
            lineup.run(methods, [Batch(batches[0].link[:1], batches[0].estimate[:1])])
        self.results = lineup.run(methods, batches)
        if self.imperfect:
            informed = [batch._replace(estimate=error_as_noise(batch)) for batch in batches]
            remedy = {f"{lineup.converged}, error as noise": lineup.baselines[lineup.converged]}
            self.results |= lineup.run(remedy, informed)
            self.results[lineup.learned] = self.results.pop(lineup.learned)
        self.means = {label: result.rates.mean().item() for label, result in self.results.items()}
        self.rate = self.means[lineup.learned]
        self.layers = self._inner_layers()
        self.curves = {label: self._curve(method) for label, method in lineup.iterations.items()}
        self.matches = {
            k: iterations_to_match(curve, self.rate) for k, curve in self.curves.items()
        }

    def table(self) -> str:
        """Markdown, which reads well in a terminal too."""
        lineup, rows, added = self.lineup, [], ""
        if lineup.untrained and lineup.untrained != lineup.equal_depth:
            gain = self._gain(lineup.learned, lineup.untrained)
            added = f'Training added {gain} to "{lineup.untrained}".\n'
        for label, result in self.results.items():
            rows.append(
                {
                    "method": label,
                    "sum rate": f"{self.means[label]:.3f}",
                    "gain": self._gain(label, lineup.equal_depth),
                    "of best known": f"{self.means[label] / (self.means[BEST_KNOWN] or 1):.2%}",
                    "parameters": result.parameters,
                    "ms per channel": f"{1e3 * result.seconds:.3f}",
                    "not converged": result.unconverged or "",
                }
            )
        matches = [
            {
                "algorithm": label,
                "iterations needed to match": f"over {max(self.curves[label])}"
                if count is None
                else count,
            }
            for label, count in self.matches.items()
        ]
        return (
            f"{format_rows(rows)}\n\n{format_rows(matches)}\n\n{added}"
            f'Rates are in bit/s/Hz. The gain is over "{self.lineup.equal_depth}", with 95% '
            "intervals on paired differences.\n"
            f'"Converged" uses momentum, for at most {MOST_ITERATIONS} iterations. '
            "Times include one evaluation of the rate.\n"
            '"Best known" takes for each channel the better of the converged classic run and '
            f"UplinkAscent from {BEST_KNOWN_STARTS} starts."
        )

    def _gain(self, label: str, reference: str) -> str:
        gain = self.results[label].rates - self.results[reference].rates
        return with_interval(gain.mean().item(), half_width(gain, self.draws), "+.3f")

    @torch.no_grad()
    def _inner_layers(self) -> Curve:
        model, rates = self.lineup.model, []
        if not isinstance(model, Solver):
            return {}
        for link, estimate, _ in self.batches:
            precoders = model.trajectory(estimate)
            link.budget(model.per_antenna).check(precoders, f"a layer of {type(model).__name__}")
            rates.append(link.sum_rate(precoders))
        return _mean_curve(rates)

    def _curve(self, method: Method) -> Curve:
        """An algorithm's mean rate, for as many iterations as it takes to match the model."""
        solver, batches = method.rule, self.batches
        assert isinstance(solver, Solver)
        if self.imperfect:  # the solver's own rates are those of the estimate
            cuts = {str(n): _cut(method, n) for n in (*range(8), 8, 16, 32, 64)}
            results = self.lineup.run(cuts, batches)
            return {int(n): result.rates.mean().item() for n, result in results.items()}
        first = 16 if isinstance(solver, UplinkAscent) else 64
        for most in (first, 4 * first, MOST_ITERATIONS):
            length = max(min(most, MOST_ITERATIONS), self.lineup.depth)
            rates = partial(solver.rate_curve, iterations=length, accelerate=method.accelerate)
            curve = _mean_curve([rates(batch.link) for batch in batches])
            if length >= MOST_ITERATIONS or iterations_to_match(curve, self.rate) is not None:
                break
        return curve


def _cut(method: Method, depth: int) -> Method:
    return replace(method, name=f"{method.name}, {depth} iterations", depth=depth)


def _mean_curve(rates: list[Tensor]) -> Curve:
    return dict(enumerate(torch.cat(rates, 1).double().mean(1).tolist()))
