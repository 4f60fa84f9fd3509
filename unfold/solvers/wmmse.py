"""Classic WMMSE: the paper's Algorithm 1, and the baseline.

    repeat
        U_k, W_k                                      lines 3 and 4     core/subproblem.py
        P = (G^H G + mu I)^-1 G^H T                   line 5            `step`

The Lagrange multiplier `mu >= 0` is the least that keeps `|P|^2 <= 1`. With `G^H G = V E V^H`, that
power is `sum_i |v_i^H G^H T|^2 / (e_i + mu)^2`, so the search for `mu` is scalar.
"""

import math

import torch
from torch import Tensor

from unfold.downlink import Budget, Link, precision
from unfold.downlink.normalised import Problem
from unfold.numerics import tracing
from unfold.numerics.linalg import (
    cholesky_solve,
    eigh,
    energy,
    gram_factor,
    group_mean,
    inner,
    or_one,
)
from unfold.numerics.multipliers import ball_multiplier
from unfold.solvers.constrained.algorithm import ConstrainedAlgorithm
from unfold.solvers.core.alternation import any_precision
from unfold.solvers.core.iteration import Iteration
from unfold.solvers.core.subproblem import State, Subproblem
from unfold.solvers.solver import Solver

MAX_ANTENNAS = 16384


class WMMSE(Solver, ConstrainedAlgorithm):
    """Maximises the weighted sum rate under a sum power constraint, at a cost cubic in M.

    Each layer takes one M x M eigendecomposition, which on CUDA waits for the device. Several
    transmitters have a multiplier each.

    Args:
        layers: iterations that a call runs.
        learn: as for `RWMMSE`.
    """

    tunable = ()

    @any_precision
    def step(self, fit: Subproblem, state: State) -> State:
        if fit.clusters:
            return fit.minimiser(fit.tuning[0] if fit.tuning else 1.0, state)
        dtype = precision.of_eigh(fit.gain, fit.eta, fit.precise)
        G, T, budget = fit.gain.to(dtype), fit.target.to(dtype), fit.budget
        P, mu, floor = _least_squares_in_ball(G.detach(), T.detach(), budget.precoders)
        if tracing.tracked(G, T):
            twin = _differentiable_twin(G, T, mu, floor, budget)
            P = P + (twin - twin.detach())
        excess = budget.load(P.detach()).clamp(min=1)
        return State((P * excess.rsqrt()[..., None]).to(fit.gain.dtype))

    def project(self, precoder: Tensor) -> Tensor:
        # A step may leave power unused, and an untrained layer must not add it back.
        return Budget(1, 1.0, precoders=self.pooled_precoders).project(precoder)

    def make_iteration(self, problem: Problem) -> Iteration:
        if not problem.networked and problem.channel.shape[-1] > MAX_ANTENNAS:
            raise ValueError(
                f"channel has M={problem.channel.shape[-1]}, past WMMSE's size limit of "
                f"{MAX_ANTENNAS}; RWMMSE solves the same problem without M x M matrices"
            )
        return super().make_iteration(problem)

    def sample_footprint(self, link: Link) -> int:
        square = link.channel.shape[-1] ** 2 if len(link.transmitters or ()) < 2 else 0
        return super().sample_footprint(link) + square * math.prod(link.precoder_shape[:-2])


def _least_squares_in_ball(G: Tensor, T: Tensor, count: int) -> tuple[Tensor, Tensor, Tensor]:
    """P, its multiplier `[B, 1]`, and the least one that rounding can resolve.

    The limit is on the mean power of `count` precoders in a row.
    """
    values, V = eigh(G.mH @ G)
    rank = min(G.shape[-2:])
    values, V = values[:, -rank:, None], V[..., -rank:]
    floor = torch.finfo(values.dtype).eps * or_one(values[:, -1:])
    right = (G @ V).mH @ T
    values = values.maximum(floor)
    # Where the budget does not bind, only this keeps rounding out of the null space.
    null = values < V.shape[1] * floor
    needed = (energy(right, -1) / values / values).masked_fill(null, 0).sum(1, keepdim=True)
    right = right.masked_fill(null & (group_mean(needed, count) <= 1), 0)
    pooled = (x.double().reshape(-1, count * rank, 1) for x in (values, energy(right, -1) / count))
    mu = ball_multiplier(*pooled).to(values.dtype).repeat_interleave(count, 0)
    return V @ (right / (values + mu)), mu[:, 0], floor[:, 0]


def _differentiable_twin(G: Tensor, T: Tensor, mu: Tensor, floor: Tensor, budget: Budget) -> Tensor:
    """The same precoder without `eigh`, which has no gradient at repeated eigenvalues.

    `mu` moves so that the power stays at its budget. Each Newton step is zero in value, and doubles
    the order to which the derivatives are exact.
    """
    active, mu = mu > 0, mu.maximum(floor)
    tall = G.shape[1] > max(G.shape[2], T.shape[2])
    for turn in range(4):
        factor = gram_factor(G.mH if tall else G, mu)
        solved = cholesky_solve(factor, G.mH @ T if tall else T)
        P = solved if tall else G.mH @ solved
        if turn < 3:
            change = cholesky_solve(factor, solved)  # of P, as mu falls
            slope = budget.pool(2 * inner(P, change if tall else G.mH @ change, (1, 2))[:, None])
            power = budget.load(P)
            mu = mu + active * (power - power.detach()) / (or_one(slope) * active + ~active)
    return P
