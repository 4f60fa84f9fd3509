"""The WMMSE family's iteration: the receivers, and then the solver's own precoder step."""

import threading
from collections.abc import Callable
from typing import TypeVar

from torch import Tensor

from unfold.downlink.normalised import Problem
from unfold.learning.layers import Extrapolation, Layer
from unfold.numerics.linalg import energy, or_one
from unfold.solvers.core.iteration import Iteration, Kernel, Settings
from unfold.solvers.core.subproblem import State

R = TypeVar("R")
Step = TypeVar("Step", bound=Callable[..., State])


def any_precision(step: Step) -> Step:
    """Mark a `step` that follows its tensors' type, and so may be given complex128 at high SNR."""
    step.any_precision = True  # type: ignore[attr-defined]
    return step


class _Active(threading.local):
    precoders = 1


# A step calls `self.project(precoder)`, which has no argument for the band. Unlike a ContextVar,
# a thread's own variable can be traced by `torch.compile`.
_ACTIVE = _Active()


def pooled_precoders() -> int:
    """How many precoders in a row share the budget of the step that this thread is running."""
    return _ACTIVE.precoders


class Alternation(Iteration[State]):
    """The MMSE receivers and the solver's `step`, in turn."""

    slows_with_snr = True
    steps_only = True
    """Whether this very class adds nothing to `step` that a kernel lacks. It is not inherited."""

    def __init__(self, solver: Settings, problem: Problem, kernel: Kernel | None = None) -> None:
        super().__init__(solver, problem)
        self.kernel = kernel
        if not getattr(type(solver).step, "any_precision", False):
            self.dtype, self.ascends = problem.dtype, False  # nothing is known of this step

    def start(self, precoder: Tensor | None) -> State:
        precoder = super().start(precoder).precoder
        return State(precoder, self.solver.initial_memory(precoder.to(self.dtype)))

    def advance(self, state: State, layer: Layer) -> State:
        fit, dtype = self.subproblem(state.precoder, layer), state.precoder.dtype
        if self.dtype != dtype:
            gain, target = fit.gain.to(self.dtype), fit.target.to(self.dtype)
            fit = fit._replace(gain=gain, target=target, eta=fit.eta.float())
            state = State(state.precoder.to(self.dtype), state.memory)
        precoder, memory = self._on_band(self.solver.step, fit, state)
        if self.problem.networked:
            precoder = fit.budget.project(precoder)  # `Solver.project` knows only one transmitter
        return State(precoder if precoder.dtype == dtype else precoder.to(dtype), memory)

    def project(self, iterate: Tensor) -> Tensor:
        if self.problem.networked:
            return self.problem.budget.project(iterate)
        return self._on_band(self.solver.project, iterate)

    def advance_learned(
        self, state: State, layer: Layer, extrapolate: Extrapolation
    ) -> tuple[State, Tensor]:
        budget = self.problem.budget
        if budget.sum_power:
            return super().advance_learned(state, layer, extrapolate)
        # Clipping to several budgets has a kink just where the exact iterates lie, so there the
        # extrapolation only feeds the next step, which restores feasibility.
        exact = self.advance(state, layer)
        ahead = extrapolate(exact.precoder)
        old, new = (or_one(budget.pool(energy(x, (1, 2))[:, 0])) for x in (exact.precoder, ahead))
        return exact, ahead * (old / new).sqrt()[..., None]

    def _on_band(self, method: Callable[..., R], *arguments: object) -> R:
        count, before = self.problem.budget.precoders, _ACTIVE.precoders
        if count == before:
            return method(*arguments)
        _ACTIVE.precoders = count
        try:
            return method(*arguments)
        finally:
            _ACTIVE.precoders = before
