"""R-WMMSE on `H H^H` alone, as the paper writes it: a third of the subspace form's products.

It squares the channel's condition number, so it serves only exact layers at moderate SNR.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from unfold.downlink.normalised import Problem
from unfold.numerics.linalg import adjoint, lifted, or_one, solve_definite, unit_power
from unfold.solvers.iteration import Iteration, Layer
from unfold.solvers.receivers import Reception


class GramState(NamedTuple):
    """Stands for `P = H^H blkdiag(U L) Y`, or for the start."""

    heard: Tensor  # H P at unit power, [B, K N, D]
    solved: Tensor  # Y, [B, D, D]; or the start itself
    filters: Tensor | None = None  # L^H U^H, [B, K, d, N]


class GramIteration(Iteration):
    def __init__(self, solver: Any, problem: Problem) -> None:
        super().__init__(solver, problem)
        self.rows = problem.channel.flatten(1, 2)
        gram = (self.rows @ adjoint(self.rows)).unflatten(1, problem.channel.shape[1:3])
        self.on_gram = Reception(problem._replace(channel=gram))

    def start(self, precoder: Tensor | None) -> GramState:
        first = super().start(None).precoder if precoder is None else unit_power(precoder)
        return GramState(self.rows @ first, first)

    def advance(self, state: GramState, layer: Layer) -> GramState:
        receivers = self.on_gram.listen(state.heard)
        reach, target, eta, filters = self.on_gram.least_squares(receivers, layer.weights)
        spread = reach.mH.contiguous()  # H G^H, [B, K N, D]
        gram = (filters @ spread.unflatten(1, (filters.shape[1], -1))).flatten(1, 2)  # G G^H
        solved = solve_definite(lifted(gram, eta), target)
        # |P|^2 = <Y, G G^H Y>, and G G^H Y = T - eta Y.
        fitted = torch.addcmul(target, solved, eta[..., None], value=-1)
        power = torch.linalg.vecdot(solved.flatten(1), fitted.flatten(1)).real
        solved = solved * or_one(power).rsqrt()[:, None, None]
        return GramState(spread @ solved, solved, filters)

    def precoder(self, state: GramState) -> Tensor:
        if state.filters is None:
            return state.solved
        mixing = state.filters.mH @ state.solved.unflatten(1, state.filters.shape[1:3])
        return unit_power(adjoint(self.rows) @ mixing.flatten(1, 2))
