"""One algorithm bound to one batch of problems, on the torch path or on the fused kernels."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from unfold import kernels
from unfold.solvers.controls import reception
from unfold.solvers.convergence import Outcome, Stopping, converge
from unfold.solvers.problem import Problem, State
from unfold.solvers.receivers import Receivers, receive, subproblem

if TYPE_CHECKING:
    from unfold.solvers.solver import Solver


class Stepper:
    """The torch path, which defines the algorithms."""

    def __init__(self, solver: "Solver", problem: Problem) -> None:
        self.solver, self.problem = solver, problem
        self._observed: tuple[Tensor, Receivers] | None = None

    def observe(self, precoder: Tensor) -> Tensor:
        """Rate, price, signal and interference of every user, `[B, 4, K]`."""
        self._observed = precoder, receive(self.problem, precoder)
        return reception(self.problem, self._observed[1])

    def advance(
        self,
        state: State,
        weights: Tensor,
        noise: Tensor | None,
        tuning: tuple[Tensor | float, ...],
    ) -> State:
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
    """The same three operations, on CPU tensors of which no gradient is needed."""

    def __init__(self, solver: "Solver", problem: Problem) -> None:
        super().__init__(solver, problem._replace(channel=problem.channel.contiguous()))

    def observe(self, precoder: Tensor) -> Tensor:
        return kernels.load().observe(self.problem, precoder)

    def advance(
        self,
        state: State,
        weights: Tensor,
        noise: Tensor | None,
        tuning: tuple[Tensor | float, ...],
    ) -> State:
        factors = weights.new_ones(len(weights), 2)
        for index, factor in enumerate(tuning):
            factors[:, index : index + 1] = factor
        noise = torch.ones_like(weights) if noise is None else noise.expand_as(weights)
        problem = self.problem._replace(weights=weights)
        return kernels.load().advance(self.solver._kernel, problem, state, noise, factors)

    def converge(self, state: State, stopping: Stopping) -> Outcome:
        return Outcome(*kernels.load().converge(self.solver._kernel, self.problem, state, stopping))
