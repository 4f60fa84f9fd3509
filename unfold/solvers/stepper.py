"""One algorithm bound to one batch of problems, on the torch path or on the fused kernels."""

from itertools import compress
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from unfold import kernels
from unfold.solvers.controls import reception
from unfold.solvers.convergence import Outcome, Stopping, converge
from unfold.solvers.problem import Problem, State
from unfold.solvers.receivers import Receivers, Tuning, receive, subproblem

if TYPE_CHECKING:
    from unfold.solvers.solver import Solver


class Stepper:
    """The torch path, which defines the algorithms."""

    in_kernels = False  # whether every operation runs in the kernels

    def __init__(self, solver: "Solver", problem: Problem) -> None:
        self.solver, self.problem = solver, problem
        self._observed: tuple[Tensor, Receivers] | None = None

    def observe(self, precoder: Tensor) -> Tensor:
        """Rate, price, signal and interference of every user, `[B, 4, K]`."""
        self._observed = precoder, receive(self.problem, precoder)
        return reception(self.problem, self._observed[1])

    def advance(self, state: State, weights: Tensor, noise: Tensor | None, tuning: Tuning) -> State:
        """One exact step, on the problem with these weights and noise powers."""
        if noise is None and self._observed and self._observed[0] is state.precoder:
            receivers = self._observed[1]
        else:
            receivers = receive(self.problem, state.precoder, noise)
        fit = subproblem(self.problem._replace(weights=weights), receivers, tuning)
        return self.solver.step(fit, state)

    def converge(self, state: State, stopping: Stopping) -> Outcome:
        return converge(self.solver, self.problem, state, stopping)


class FusedStepper(Stepper):
    """The same operations on CPU tensors, wherever a kernel has the derivatives that are needed."""

    def __init__(self, solver: "Solver", problem: Problem, tracked: bool) -> None:
        super().__init__(solver, problem._replace(channel=problem.channel.contiguous()))
        self.in_kernels = not tracked

    def observe(self, precoder: Tensor) -> Tensor:
        if not self.in_kernels:
            return super().observe(precoder)
        return kernels.load().observe(self.problem, precoder)

    def advance(self, state: State, weights: Tensor, noise: Tensor | None, tuning: Tuning) -> State:
        factors = weights.new_ones(len(weights), 2)
        for index, factor in enumerate(tuning):
            factors[:, index : index + 1] = factor
        noise = torch.ones_like(weights) if noise is None else noise.expand_as(weights)
        if not self.in_kernels:
            inputs = self.problem.channel, weights, noise, factors, state.precoder
            return State(_FusedRWMMSEStep.apply(self, *inputs))
        problem = self.problem._replace(weights=weights)
        return kernels.load().advance(self.solver.per_antenna, problem, state, noise, factors)

    def converge(self, state: State, stopping: Stopping) -> Outcome:
        return Outcome(
            *kernels.load().converge(self.solver.per_antenna, self.problem, state, stopping)
        )


def fastest_stepper(solver: "Solver", problem: Problem, inputs: list[Tensor]) -> Stepper:
    """The kernels if they can work on `inputs`, else the torch path."""
    if solver._fused and kernels.can_read(*inputs):
        tracked = not kernels.can_serve(*inputs)
        if not tracked or not solver.per_antenna:
            return FusedStepper(solver, problem, tracked)
    return Stepper(solver, problem)


class _FusedRWMMSEStep(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, stepper: Stepper, *inputs: Tensor) -> Tensor:
        _, weights, noise, factors, precoder = inputs
        ctx.solver, ctx.problem = stepper.solver, stepper.problem
        ctx.save_for_backward(*inputs)
        problem = stepper.problem._replace(weights=weights)
        return kernels.load().advance(False, problem, State(precoder), noise, factors).precoder

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        inputs = [tensor.view_as(tensor) for tensor in ctx.saved_tensors]
        channel, weights, noise, factors, precoder = inputs
        problem, wanted = ctx.problem._replace(channel=channel), ctx.needs_input_grad[1:]
        if torch.is_grad_enabled():  # a second derivative needs the torch path's graph
            stepper = Stepper(ctx.solver, problem)
            result = stepper.advance(State(precoder), weights, noise, (factors[:, :1],)).precoder
            found = iter(
                torch.autograd.grad(result, [*compress(inputs, wanted)], grad, create_graph=True)
            )
            return None, *(next(found) if needed else None for needed in wanted)
        arguments = problem._replace(weights=weights), precoder, noise, factors, grad, wanted[0]
        channel_grad, *others = kernels.load().advance_backward(*arguments)
        return None, channel_grad.view_as(channel) if wanted[0] else None, *others
