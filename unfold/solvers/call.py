"""One call of a solver: from the caller's batch axes and units to the loop, and back."""

import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial

import torch
from torch import Tensor

from unfold.downlink import Link, checks, precision
from unfold.downlink.base import check_link
from unfold.downlink.checks import ArrayLike
from unfold.downlink.normalised import Units
from unfold.learning.controller import Controls
from unfold.learning.transfer import (
    warn_if_foreign,
    warn_if_other_objective,
    warn_outside_range,
)
from unfold.numerics import tracing
from unfold.numerics.linalg import where
from unfold.numerics.matmul import full_precision, with_full_precision_gradient
from unfold.solvers.algorithm import Algorithm, Solution
from unfold.solvers.constrained.merit import standing
from unfold.solvers.core.iteration import Outcome, Stopping
from unfold.solvers.plan import plan


class Call:
    """One solver on a link with one batch axis, from the caller's units and back."""

    def __init__(
        self, solver: Algorithm, link: Link, init: Tensor | None, precise: bool = False
    ) -> None:
        self.solver, self.link = solver, link
        self.units = Units(link, solver.per_antenna, precise)
        warn_if_foreign(solver, self.units.problem)
        warn_outside_range(solver, link)
        warn_if_other_objective(solver, link)
        self.init = None if init is None else self.units.normalise(init)
        self.plan = plan(solver, self.units.problem, self.init)
        self.iteration = self.plan.iteration
        precision.warn_if_step_loses(link.precision, link.channel, self.iteration.dtype)
        self.first = self.plan.start()

    def run(
        self,
        count: int,
        tol: float = 0.0,
        accelerate: bool = False,
        record: bool = False,
        watch: Callable[[tuple, Controls], None] | None = None,
    ) -> Outcome:
        rounding = 4 * torch.finfo(self.iteration.dtype).eps
        rule = Stopping(int(count), float(tol), bool(accelerate), rounding=rounding, record=record)
        if self.iteration.guarded:
            # A guarded step's gain changes sign, so one small gain may be chance.
            rule = rule._replace(guarded=True, patience=3)
        return self.plan.run(self.first, self.solver.stopping_rule(rule), watch)

    def precoder(self, state: tuple) -> Tensor:
        # An iteration may keep only a part of `init`, but zero iterations give it back whole.
        if state is self.first and self.init is not None and self.iteration.unconstrained:
            return self.units.restore(self.init)
        return self.units.restore(self.plan.precoder(state))

    def outputs(self, state: tuple) -> dict[str, Tensor]:
        found = self.iteration.outputs(state)
        return {name: self.units.by_sample(value) for name, value in found.items()}

    def curve(self, count: int, accelerate: bool, truth: Link | None) -> Tensor:
        """The sum rate of every iterate, or its objective on `truth`, `[B, count + 1]`."""
        if truth is not None or not self.link.maximises_sum_rate:
            measure = self.link.sum_rate if truth is None else truth.objective
            found = [measure(self.precoder(self.first))]

            def score(state: tuple, _: Controls) -> None:
                found.append(measure(self.precoder(state)))

            self.run(count, accelerate=accelerate, watch=score)
            return torch.stack(found, 1)
        curve = self.run(count, accelerate=accelerate, record=True).curve
        assert curve is not None
        curve = self.units.by_sample(curve * self.units.problem.weight_unit[:, None])
        return curve if curve.ndim == 2 else curve.mean(1)

    def solve(
        self, max_iter: int, tol: float, accelerate: bool
    ) -> tuple[Solution, dict[str, Tensor]]:
        link, outcome = self.link, self.run(max_iter, tol, accelerate)
        start, end = self.precoder(self.first), self.precoder(outcome.state)
        # A steep utility's own value can overflow.
        measure = link.sum_rate if link.maximises_sum_rate else partial(standing, link)
        before, after = measure(start), measure(end)
        count = torch.full_like(after, max_iter, dtype=torch.int64)
        converged = torch.zeros_like(after, dtype=torch.bool)
        if outcome.iterations is not None and outcome.converged is not None:
            count = self.units.by_sample(outcome.iterations)[..., None].flatten(1).amax(1)
            converged = self.units.by_sample(outcome.converged)[..., None].flatten(1).all(1)
        better = after >= before if self.iteration.ascends else after.isfinite()
        # A fall within the tolerance is rounding at a stationary point; a NaN fails both tests.
        held = better | (after >= before - 10 * tol - 1e-5 * before.abs())
        if tracing.readable(after) and (broken := int((~after.isfinite()).sum())):
            warnings.warn(
                f"{type(self.solver).__name__} gave no finite rate for {broken} samples, which are "
                "left at their start; check the scale of the link, or use complex128",
                stacklevel=2,
            )
        rate = where(better, after, before)
        held = held & (rate >= 0) if link.constraint_tensors() else held
        best = Solution(where(better, end, start), rate, count, converged & held)
        return best, choose_outputs(better, self.outputs(outcome.state), self.outputs(self.first))


def choose_outputs(
    chosen: Tensor, new: dict[str, Tensor], old: dict[str, Tensor]
) -> dict[str, Tensor]:
    return {name: where(chosen, new[name], old[name]) for name in new}


def in_full_precision(link: Link) -> AbstractContextManager:
    """The context of every call. It is also the first to look at `link`."""
    check_link(link)
    return full_precision(link.channel.device)


def flatten(
    link: Link, init: ArrayLike | None, always_check: bool = False
) -> tuple[Link, Tensor | None]:
    """The link and the checked start, along one batch axis."""
    flat, channel = link.flatten(), link.channel
    if init is None:
        return flat, None
    start = link.checked("init", init).to(channel.dtype)
    shape = (*link.batch_shape, *link.precoder_shape)
    if start.ndim > len(shape) or any(
        a > b == 1 for a, b in zip(start.shape[::-1], shape[::-1], strict=False)
    ):
        raise ValueError(f"init must have shape [..., M, D] = {shape}, got {tuple(start.shape)}")
    # Looking at values would make a layer wait for its GPU.
    if (start.is_cpu or always_check) and tracing.readable(start):
        checks.check_finite("init", start)
        zero = start.detach().sum() == 0 and not start.any()  # the sum is a fast screen
        if zero and channel.any() and link.power.any() and link.weights.any():
            raise ValueError("init is all zero, which no iteration leaves; pass None or rzf(link)")
    return flat, start.expand(shape).reshape(*flat.batch_shape, *link.precoder_shape)


def unflatten(link: Link, tensor: Tensor) -> Tensor:
    result = tensor.reshape((*link.batch_shape, *tensor.shape[1:])).resolve_conj()
    return with_full_precision_gradient(result)
