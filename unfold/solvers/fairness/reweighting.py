"""Any iteration for the weighted sum rate, made one for the link's utility:

repeat
    a <- the utility's slopes, as they will be after a step on the powers     powers.py
    one step on the weighted sum rate, with the weights a
    a Newton step on the users' powers, kept if the utility rises             powers.py

Such a step may overshoot. It is then undone, and the next ones are shorter and follow the present
slopes more closely, which in the limit must raise the utility.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from unfold.downlink.normalised import Problem
from unfold.learning.controller import Observation
from unfold.learning.layers import Extrapolation, Layer
from unfold.numerics.linalg import adjoint, inner, or_one, where
from unfold.numerics.records import with_iterate
from unfold.solvers.core.alternation import Alternation
from unfold.solvers.core.iteration import Iteration
from unfold.solvers.fairness.dual import DualDescent
from unfold.solvers.fairness.powers import (
    FIRST_ROUNDS,
    Allocation,
    DownlinkPowers,
    all_of_band,
    rounds_for,
)
from unfold.solvers.fairness.slopes import as_weights, levelled
from unfold.utilities import MaxMin

_SHORTEST, _GROWTH = 2.0**-8, 1.5  # of a step's length
_SLOPE = 10  # tolerances, by which a whole step may still change the objective at the end


class WeightedState(NamedTuple):
    precoder: Tensor
    inner: tuple  # the state of the sum rate's iteration; its own precoder may be out of date
    logs: Tensor  # [B, K], of the weights for the next step
    length: Tensor  # [B, 1], the share of the next step that is taken
    change: Tensor  # [B], of the objective in the last step, over that step's share
    dual: DualDescent | None  # for max-min under several budgets


class Reweighting(Iteration[WeightedState]):
    """Goes around the iteration that `make` gives, whose iterate must be the precoder."""

    guarded = True
    goal, without = "utility", "link.with_utility(None)"

    def __init__(self, make: Callable[[Problem], Iteration], problem: Problem) -> None:
        self.make, self.inner = make, make(problem)
        super().__init__(self.inner.solver, self.inner.problem)
        if not self.can_reweight(self.inner):
            raise ValueError(
                f"{type(self.solver).__name__} cannot maximise the link's {self.goal}, since its "
                "users' powers cannot be set from outside; use RWMMSE, DualPAPCWMMSE or "
                f"UplinkAscent, or {self.without} for the sum rate"
            )
        self.dtype, self.ascends = self.inner.dtype, self.inner.ascends
        self.slows_with_snr = self.inner.slows_with_snr
        self.powers, self.rounds = self.make_powers(), rounds_for(problem)

    def can_reweight(self, inner: Iteration) -> bool:
        kind = type(inner)
        own = kind.objective is not Iteration.objective or kind.precoder is not Iteration.precoder
        return inner.unconstrained and not own

    def make_powers(self) -> DownlinkPowers:
        return DownlinkPowers(self.inner)

    def innermost(self) -> Iteration:
        return self.inner

    def with_innermost(self, replace: Callable[[Iteration], Iteration]) -> Iteration:
        return type(self)(lambda problem: replace(self.make(problem)), self.problem)

    def start(self, precoder: Tensor | None) -> WeightedState:
        state = self.inner.start(precoder)
        shared = self.powers.improved(state[0], FIRST_ROUNDS)
        logs = shared.step.logs
        needed = isinstance(self.problem.utility, MaxMin) and not self.problem.budget.sum_power
        dual = DualDescent.before_start(self._by_user(logs)) if needed else None
        return WeightedState(
            shared.precoder, state, logs, torch.ones_like(logs[:, :1]), shared.objective, dual
        )

    def advance(self, state: WeightedState, layer: Layer) -> WeightedState:
        here = self.powers.at(state.precoder)
        iteration, layer = self._weighted(state, here, layer)
        return self._balanced(state, here, iteration.advance(_inner(state), layer), layer)

    def advance_learned(
        self, state: WeightedState, layer: Layer, extrapolate: Extrapolation
    ) -> tuple[WeightedState, Tensor]:
        here = self.powers.at(state.precoder)
        iteration, layer = self._weighted(state, here, layer)
        stepped, ahead = iteration.advance_learned(_inner(state), layer, extrapolate)
        new = self._balanced(state, here, stepped, layer)
        return new, new.precoder if ahead is stepped[0] else ahead + (new.precoder - stepped[0])

    def project(self, iterate: Tensor) -> Tensor:
        return self.inner.project(iterate)

    def rates(self, precoder: Tensor) -> Tensor:
        return self.powers.rates(precoder)

    def outputs(self, state: WeightedState) -> dict[str, Tensor]:
        return self.inner.outputs(_inner(state))

    def observe(self, state: WeightedState) -> Observation:
        seen = self.inner.observe(_inner(state))
        return seen._replace(weight=as_weights(self.problem, self._by_user(state.logs)))

    def converged(
        self, old: WeightedState, new: WeightedState, stalled: Tensor, threshold: Tensor
    ) -> tuple[Tensor, WeightedState]:
        # A step that has been cut short changes little, however far the optimum is.
        stalled = stalled & (new.change.abs() <= _SLOPE * threshold)
        stalled, state = self.inner.converged(_inner(old), _inner(new), stalled, threshold)
        return all_of_band(self.problem, stalled), new._replace(precoder=state[0], inner=state)

    def weighted_layer(self, layer: Layer, weights: Tensor, here: Allocation) -> Layer:
        if layer.weights is not self.problem.weights:
            weights = weights * layer.weights / or_one(self.problem.weights)
        return layer._replace(weights=weights)

    def _by_user(self, logs: Tensor) -> Tensor:
        """Where each stream has a weight, their sums."""
        if logs.shape == self.problem.weights.shape:
            return logs
        return levelled(
            self.problem, logs.unflatten(1, (-1, self.problem.layout.width)).logsumexp(2)
        )

    def _weighted(
        self, state: WeightedState, here: Allocation, layer: Layer
    ) -> tuple[Iteration, Layer]:
        """The iteration and the layer for the present weights, times a controller's factors."""
        # Momentum or an undone step may have moved the precoder.
        logs = here.step.logs if self.problem.budget.sum_power else state.logs
        present = logs if isinstance(self.problem.utility, MaxMin) else here.step.slopes
        weights = as_weights(self.powers.weighted, present.lerp(logs, state.length))
        layer = self.weighted_layer(layer, weights, here)
        if isinstance(self.inner, Alternation):
            return self.inner, layer
        # Another iteration may take its weights from the problem, even as it is made.
        return self.make(self.problem._replace(weights=layer.weights, utility=None)), layer

    def _balanced(
        self, old: WeightedState, here: Allocation, new: tuple, layer: Layer
    ) -> WeightedState:
        length = old.length
        shorter = self.project(
            old.precoder + length[..., None].to(new[0].dtype) * (new[0] - old.precoder)
        )
        precoder = where(length[:, 0] < 1, shorter, new[0])
        if self.problem.budget.sum_power:
            shared = self.powers.improved(precoder, self.rounds)
            logs = shared.step.logs
        else:  # the step on the powers is inexact here, so the weights follow it slowly
            shared = self.powers.improved(precoder, self.rounds, self._multipliers(precoder, layer))
            x = shared.step.x
            logs = old.logs.lerp(shared.step.logs - x, 0.5) + 0.5 * x.clamp(-4, 4)
        change = (shared.objective - here.objective) / length[:, 0]
        fell = (change < 0)[:, None]
        length = torch.where(fell, length / 2, length * _GROWTH).clamp(_SHORTEST, 1)
        if (dual := old.dual) is not None:
            before = self._by_user(old.logs)
            dual = dual.after(self.problem, before, self.inner.rates(new[0]), fell)
            shift = (dual.moved(before) - self._by_user(logs)) * (dual.length > 0)
            logs = logs + shift.repeat_interleave(logs.shape[1] // shift.shape[1], 1)
        logs = levelled(self.powers.weighted, logs)
        return WeightedState(shared.precoder, new, logs, length, change, dual)

    def _multipliers(self, P: Tensor, layer: Layer) -> Tensor:
        """Of each antenna's budget, `[B, M]`: the best fit of `Lambda P` to the rate's gradient."""
        budget = self.problem.budget
        fit = self.inner.subproblem(P, layer._replace(noise=None, streams=None))
        gradient = adjoint(fit.gain) @ (fit.target - fit.gain @ P)
        pull = budget.pool(budget.total(inner(P, gradient, 2))) / or_one(budget.load(P))
        return budget.spread(pull.maximum(1e-6 * fit.eta), P.shape[1])


def _inner(state: WeightedState) -> tuple:
    return with_iterate(state.inner, state.precoder)
