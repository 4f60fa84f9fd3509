"""The one loop: learned layers if there are any, then exact iterations until each sample stops."""

from collections.abc import Callable
from typing import Generic, NamedTuple

import torch
from torch import Tensor

from unfold.downlink.normalised import Problem
from unfold.learning.controller import Controls
from unfold.learning.layers import Layer, LearnedLayers
from unfold.numerics.linalg import where
from unfold.numerics.records import put, select, take, with_iterate
from unfold.solvers.core.iteration import Iteration, Outcome, S, Stopping

_STEPS_BETWEEN_LOOKS = 8  # off the CPU, where looking at who has stopped waits for the device


def run(
    iteration: Iteration[S],
    state: S,
    stopping: Stopping,
    remake: Callable[[Problem], Iteration[S]],
    watch: Callable[[S, Controls], None] | None = None,
) -> Outcome[S]:
    """Advance `state`, and show `watch` each new one with the controls that led to it.

    `remake` gives the iteration for the samples that are left, once others have stopped.
    """
    solver, kernel = iteration.solver, iteration.kernel if watch is None else None
    learned = 0 if solver.controller is None else min(solver.layers, stopping.max_iter)
    curve: list[Tensor] = []

    def note(state: S) -> None:
        if stopping.record:
            curve.append(iteration.rate(state)[:, None])

    fused = None
    if learned and kernel and not stopping.record:
        fused = kernel.run_learned(state, learned, learned == stopping.max_iter)
    if fused is not None:
        state = fused
    elif learned:
        assert solver.controller is not None
        layers = LearnedLayers(solver.controller, solver.tunable, iteration, state)
        for number in range(learned):
            note(state)
            state = layers.advance(state, number, last=number + 1 == learned)
            if watch is not None:
                watch(state, layers.controls)

    remaining = stopping._replace(max_iter=stopping.max_iter - learned)
    if kernel and remaining.max_iter and (rest := kernel.run(state, remaining)):
        count = None if rest.iterations is None else rest.iterations + learned
        rates = (
            torch.cat([*curve, rest.curve], 1) if curve and rest.curve is not None else rest.curve
        )
        return Outcome(rest.state, count, rest.converged, rates)

    exact = _ExactSteps(iteration, stopping, remake)
    for turn in range(learned, stopping.max_iter):
        note(state)
        state = exact.advance(state, turn)
        if watch is not None:
            watch(state, {})
        if not state[0].shape[0] and stopping.tol > 0:
            break
    note(state)
    return Outcome(state, curve=torch.cat(curve, 1)) if curve else exact.outcome(state)


class _Progress(NamedTuple):
    """Of the samples that are still iterated."""

    samples: Tensor  # their places in the batch
    previous: Tensor  # the iterate before the last step
    objective: Tensor
    momentum_age: Tensor  # steps since the momentum restarted
    small_steps: Tensor  # steps in a row without momentum and without a change of the objective
    stopped_at: Tensor  # the iterations after which a sample stopped, or 0


class _ExactSteps(Generic[S]):
    """The exact iteration, with momentum, undoing and stopping per sample.

    With momentum, step t after a restart is taken from `X + t / (t + 3) (X - X_previous)`.
    """

    def __init__(
        self, iteration: Iteration[S], stopping: Stopping, remake: Callable[[Problem], Iteration[S]]
    ) -> None:
        self.iteration, self.stopping, self.remake = iteration, stopping, remake
        self.tuning = (1.0,) * len(iteration.solver.tunable)
        self.progress: _Progress | None = None
        self.resolution: Tensor | None = None
        self.frozen: S | None = None  # where stopped samples were, until they are set aside
        self.finished: tuple[S, Tensor] | None = None  # the whole batch's states and `stopped_at`

    def advance(self, state: S, turn: int) -> S:
        iteration, stopping = self.iteration, self.stopping
        number = max(min(turn, iteration.solver.layers - 1), 0)
        layer = Layer(number, iteration.problem.weights, None, self.tuning, {})
        if not (stopping.tol > 0 or stopping.accelerate or stopping.guarded):
            return iteration.advance(state, layer)
        if self.progress is None:
            index = torch.arange(state[0].shape[0], device=state[0].device)
            zeros = torch.zeros_like(index)
            self.progress = _Progress(index, state[0], iteration.objective(state), *[zeros] * 3)
        samples, previous, before, age, small_steps, stopped_at = self.progress
        origin = state
        if stopping.accelerate:
            momentum = (age / (age + 3).to(layer.weights.dtype))[:, None, None]
            ahead = iteration.project(state[0] + momentum * (state[0] - previous))
            origin = with_iterate(state, where(age > 0, ahead, state[0]))
        new = iteration.advance(origin, layer)
        after = iteration.objective(new)
        gain = after - before
        if stopping.accelerate or stopping.guarded:
            new = with_iterate(new, where(gain >= 0, new[0], state[0]))
            after = where(gain >= 0, after, before)
        threshold = torch.zeros_like(gain)
        if stopping.tol > 0:
            if self.resolution is None:
                self.resolution = iteration.problem.resolution(iteration.slows_with_snr)
            threshold = stopping.tol * before.abs().minimum(self.resolution)
            fall = threshold.maximum(stopping.rounding * before.abs())
            stalled = (gain <= threshold) & (-gain <= fall) & (age == 0)
            stalled, new = iteration.converged(state, new, stalled, threshold)
            small_steps = (small_steps + 1) * stalled
        age = (age + 1) * (gain > threshold) if stopping.accelerate else age
        self.progress = _Progress(samples, state[0], after, age, small_steps, stopped_at)
        return self._stop(new, turn + 1) if stopping.tol > 0 else new

    def outcome(self, state: S) -> Outcome[S]:
        if self.progress is None or not self.stopping.tol > 0:
            return Outcome(state)
        state, stopped_at = self._store(state)
        count = stopped_at.where(stopped_at > 0, self.stopping.max_iter)
        return Outcome(state, count, stopped_at > 0)

    def _stop(self, state: S, count: int) -> S:
        """Note who has stopped, and now and then set them aside, so that they cost nothing more."""
        assert self.progress is not None
        running, on_cpu = self.progress.stopped_at == 0, state[0].is_cpu
        stops = running & (self.progress.small_steps >= self.stopping.patience)
        if on_cpu and not stops.any():
            return state
        stopped_at = self.progress.stopped_at + stops * count
        self.progress = self.progress._replace(stopped_at=stopped_at)
        self.frozen = state if self.frozen is None else select(running, state, self.frozen)
        if not on_cpu and count % _STEPS_BETWEEN_LOOKS:
            return state
        rest = (stopped_at == 0).nonzero()[:, 0]
        if len(rest) == len(stopped_at):
            return state
        self.finished = self._store(state)
        self.progress, self.frozen, self.resolution = take(self.progress, rest), None, None
        if len(rest):
            self.iteration = self.remake(self.iteration.problem.take(rest))
        return take(state, rest)

    def _store(self, state: S) -> tuple[S, Tensor]:
        assert self.progress is not None
        samples, stopped_at = self.progress.samples, self.progress.stopped_at
        state = state if self.frozen is None else self.frozen
        if self.finished is None:
            return state, stopped_at
        whole, counts = self.finished
        return put(whole, samples, state), counts.index_copy(0, samples, stopped_at)
