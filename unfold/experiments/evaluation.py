"""The test of one trained model against its line-up, as a training report gives it."""

from collections.abc import Sequence
from dataclasses import replace

from torch import Tensor, nn

from unfold.channels import Batch
from unfold.downlink import Link, Uncertain
from unfold.experiments.bounds import meets
from unfold.experiments.knowledge import is_shared
from unfold.experiments.lineup import DEFAULT_DEPTH, distinct, further_rows, lineup
from unfold.experiments.methods import Method, depth_of, is_per_antenna
from unfold.experiments.output import Row, format_rows, number, with_interval
from unfold.experiments.scoring import (
    Curve,
    Objective,
    Scorer,
    constraint_cells,
    describe_objective,
    difference_cell,
    fairness_cells,
    iterations_to,
    leading_cells,
    throughput_cells,
)
from unfold.solvers import Solver, UplinkAscent

MOST_ITERATIONS = 1000
_MOST_ON_ESTIMATES = 64  # where more iterations only fit the error
OPTIONAL_ROLES = ("accelerated", "converged", "baseline", "best known", "further")


class Evaluation:
    """A model and its baselines on the same batches; a method runs when it is first asked for.

    `draws` and `objective` are as for a `Scorer`. `skip` drops baselines of the `OPTIONAL_ROLES`,
    by their role or a part of their label.
    """

    def __init__(
        self,
        model: nn.Module,
        extra: Sequence[Method],
        batches: Sequence[Batch],
        draws: Tensor | None = None,
        objective: Objective | None = None,
        skip: Sequence[str] = (),
    ) -> None:
        self.model, self.per_antenna, first = model, is_per_antenna(model), batches[0]
        self.depth = depth_of(model) or DEFAULT_DEPTH
        self.imperfect = first.estimate is not first.link
        on_draws = isinstance(first.estimate, Uncertain)
        most = min(MOST_ITERATIONS, _MOST_ON_ESTIMATES) if on_draws else MOST_ITERATIONS
        self.scorer = Scorer(batches, self.per_antenna, {"max_iter": most}, draws, objective)
        self.objective_name = self.scorer.objective_name
        usual = lineup([model], self.per_antenna, is_shared(first.estimate), converged=True)
        # The best fit to an estimate is no ceiling; the row with exact knowledge takes its role.
        usual = [method for method in usual if method.role != "best known" or not self.imperfect]
        usual = [method for method in usual if method.serves(first.estimate)]
        every = distinct([*usual, *further_rows(first, self.per_antenna)])
        every, extra = ([m.labelled_for(first.link) for m in some] for some in (every, extra))
        dropped = {entry: [m for m in every if self._names(entry.lower(), m)] for entry in skip}
        self.baselines = [m for m in every if not any(m in some for some in dropped.values())]
        self.unmatched = [x for x in skip if not dropped[x] and x.lower() not in OPTIONAL_ROLES]
        self.roles = {method.role: method for method in self.baselines}
        known = {*map(self.label, self.baselines)}
        self.baselines += [
            replace(method, role="extra") if method.role == "baseline" else method
            for method in distinct(extra)
            if self.label(method) not in known
        ]
        self.classic, self.best = self.roles["classic"], self.roles.get("best known")
        self.untrained = self.roles.get("untrained", self.classic)
        # A black box has no untrained form that would be a fair reference.
        self.added = (
            "what training adds" if isinstance(model, Solver) else "what it adds to classic"
        )
        title = f"learned, {self.depth} layers" if depth_of(model) else "learned"
        name = f"the trained {type(model).__name__}"
        self.learned = Method(name, model, as_trained=True, title=title, role="learned")
        starter = model if isinstance(model, Solver) else self.classic.rule
        self.methods = [Method("start", starter, 0, role="start"), *self.baselines, self.learned]
        self.curves: dict[Method, Curve] = {}
        """Once `run` has ended."""
        self.met: dict[Method, Curve] = {}
        """The share of samples that meet the constraints, along each curve."""

    def label(self, method: Method) -> str:
        if method.title and method.depth:
            return f"{method.title}, {method.depth} iterations"
        return method.title + method.note if method.title else method.label(self.per_antenna)

    def _names(self, entry: str, method: Method) -> bool:
        named = entry == method.role or entry in self.label(method).lower()
        return named and method.role in OPTIONAL_ROLES

    @property
    def iterative(self) -> list[Method]:
        """The untrained algorithms that have a curve."""
        return [method for method in self.baselines if method.title and method.depth]

    @property
    def validated(self) -> list[Method]:
        """The baselines that are charted during training; the further rows cost too much."""
        return [method for method in self.baselines if method.role != "further"]

    def run(self) -> None:
        scorer, (first, *others) = self.scorer, self.scorer.batches
        if not others and first.link.batch_shape:  # so that the times are those of warm calls
            head = Scorer(
                [first.map(lambda part: part[:1])],
                self.per_antenna,
                scorer.stopping,
                None,
                scorer.objective,
            )
            for method in self.methods:
                head.of(method)
        for method in self.methods:
            scorer.of(method)
        goal = scorer.mean(self.learned)
        most = _MOST_ON_ESTIMATES if self.imperfect else MOST_ITERATIONS
        most = max(min(most, MOST_ITERATIONS), self.depth)
        for method in self.iterative:
            least = max(16 if isinstance(method.rule, UplinkAscent) else 64, self.depth)
            self.curves[method] = scorer.curve(method, goal, least, most)
        inner = scorer.iterates(self.learned, self.depth) if isinstance(self.model, Solver) else {}
        self.curves[self.learned] = inner | {self.depth: goal}
        for method, curve in self.curves.items() if scorer.constrained else ():
            self.met[method] = {self.depth: scorer.of(method).met.mean().item()}
            if isinstance(method.rule, Solver):
                self.met[method] = scorer.iterates(method, max(curve), meets)

    def matches(self, method: Method) -> int | None:
        """The first iteration of an algorithm that reaches the model, and misses no more."""
        curve = self.curves[method]
        if self.met:
            share = self.met[self.learned][self.depth]
            curve = {n: value for n, value in curve.items() if self.met[method][n] >= share}
        return iterations_to(self.scorer.mean(self.learned), curve)

    def needs(self, method: Method) -> str:
        count = self.matches(method)
        return f"over {max(self.curves[method])}" if count is None else str(count)

    def rows(self) -> list[Row]:
        """The lines of results.csv."""
        rows = []
        for method in self.methods:
            row = self.scorer.row(method, self.classic)
            row |= {"method": self.label(method), "reference": self.label(self.classic)}
            row |= {"share": self.best and self.scorer.share(method, self.best)}
            row |= {
                "iterations_to_match": self.matches(method) if method in self.iterative else None
            }
            named = {key.replace("difference", "gain"): value for key, value in row.items()}
            plain = self.scorer.by_sum_rate or self.scorer.by_throughput
            named |= {} if plain else {"utility": self.objective_name}
            rows.append({"method": None, "role": method.role} | named)
        return rows

    def curve_rows(self) -> list[Row]:
        """The lines of curves.csv."""
        rows = []
        for method, curve in self.curves.items():
            rates, row = curve, {"method": self.label(method), "role": method.role}
            if not self.scorer.by_sum_rate:
                rates = {self.depth: self.scorer.of(method).rate.mean().item()}
                if isinstance(method.rule, Solver):
                    rates = self.scorer.iterates(method, max(curve), _sum_rate)
            for count, value in curve.items():
                objective = {} if self.scorer.by_sum_rate else {"objective": value}
                met = {"met": self.met[method][count]} if self.met else {}
                rows.append(row | {"iteration": count, **objective, "rate": rates[count], **met})
        return rows

    def tables(self) -> str:
        """Markdown, which reads well in a terminal too."""
        shares = self.best and self.scorer.objective is None
        lines = [
            {
                "method": row["method"],
                **leading_cells(row, ".3f"),
                "gain": difference_cell(row, "+.3f", "gain"),
                "of best known": f"{row['share']:.2%}" if shares else None,
                **constraint_cells(row),
                **fairness_cells(row, ".3f"),
                **throughput_cells(row, ".3f", key="gain"),
                "parameters": row["parameters"],
                "ms per channel": f"{1e3 * row['seconds_per_channel']:.3f}",
                "not converged": row["unconverged"] or "",
            }
            for row in self.rows()
        ]
        matches = [
            {"algorithm": method.title, "iterations needed to match": self.needs(method)}
            for method in self.iterative
        ]
        notes = [
            f'Rates are in bit/s/Hz. The gain is over "{self.label(self.classic)}", with 95% '
            "intervals on paired differences.",
            f"The throughput is what a {self.scorer.modem} modem with linear receivers delivers.",
            "Times include one evaluation of the rate.",
            "Iterations to match are those of one run, without further starts or a stream search.",
        ]
        if any(method.tests_convergence for method in self.baselines):
            most = self.scorer.stopping["max_iter"]
            notes.append(f'"Converged" uses momentum, for at most {most} iterations.')
        if self.best:
            notes.append(
                '"Best known" takes for each channel the better of the converged classic run and, '
                "where it applies, UplinkAscent from several starts."
            )
        if self.scorer.constrained:
            notes.append(
                "Means are over all samples. One that misses its constraints counts for nothing "
                'in "of best known", and an iteration matches only if it meets them as often.'
            )
        if self.imperfect:
            notes.append(
                "All are scored on the true channel, and see what the model sees unless noted."
            )
        if not self.scorer.by_sum_rate:
            own = describe_objective(self.scorer.batches[0].link)
            notes.append(f"The objective is {self.objective_name}; the iterations maximise {own}.")
        return "\n\n".join([format_rows(lines), format_rows(matches), "\n".join(notes)])

    def verdict(self) -> str:
        """The result in one sentence, which keeps apart what training and the algorithm add."""

        mean = self.scorer.mean(self.learned)

        def gain(method: Method, reference: Method) -> str:
            amount = with_interval(*self.scorer.difference(method, reference), "+.3f", mean)
            return f'{amount} to "{self.label(reference)}"'

        own, value = self.untrained, number(mean, ".3f")
        added = "Training added" if isinstance(self.model, Solver) else "Learning adds"
        added += f" {gain(self.learned, own)}"
        if own is not self.classic:
            added += f" (the algorithm adds {gain(own, self.classic)})"
        if self.scorer.by_throughput:
            value = f"a {self.objective_name} of {value} bit/s/Hz"
        else:
            value = f"{value} bit/s/Hz" if self.scorer.by_sum_rate else f"an objective of {value}"
        if self.best and self.scorer.objective is None:
            ceiling = "the rate with exact knowledge" if self.imperfect else "the best known rate"
            value += f" ({self.scorer.share(self.learned, self.best):.2%} of {ceiling})"
        if self.scorer.constrained:
            value += f", with the constraints met in {self.scorer.of(self.learned).met.mean():.1%}"
        needs = f"{own.title} needs {self.needs(own)} iterations"
        return f"{added}: the model reaches {value}, for which {needs}."


def _sum_rate(link: Link, precoder: Tensor) -> Tensor:
    return link.sum_rate(precoder)
