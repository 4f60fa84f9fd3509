"""A per-antenna update of all rows at once, through the Lagrange dual; it is not from the paper.

With `n_m = sqrt(M) |p_m|` the load of antenna m, and the noise growing with the precoder's scale:

    minimise  |G P - T|^2 + eta c^2   subject to  n_m <= c;   P / c is the next precoder.

The multipliers `eta lambda_m / M` have `mean(lambda) = 1`, and coordinate ascent on the dual is

    P = A (eta I + G A)^-1 T,   A = diag(1 / lambda) G^H
    lambda_m <- lambda_m n_m / mean(lambda n)

docs/algorithms.md derives it, and says what is proved.
"""

import torch
from torch import Tensor

from unfold.downlink import precision
from unfold.downlink.normalised import Problem
from unfold.numerics.linalg import energy, real_dtype
from unfold.numerics.multipliers import (
    LEAST_LOAD,
    RISING,
    ROUNDS,
    SLACK,
    clipping_level,
    next_multipliers,
)
from unfold.solvers.algorithm import fused_as
from unfold.solvers.constrained.algorithm import ConstrainedAlgorithm
from unfold.solvers.core.alternation import Alternation, any_precision
from unfold.solvers.core.iteration import Iteration
from unfold.solvers.core.subproblem import State, Subproblem
from unfold.solvers.solver import Solver


class DualPAPCWMMSE(Solver, ConstrainedAlgorithm):
    """Maximises the weighted sum rate under a power limit per antenna, all antennas at once.

    A layer takes three steps of dual ascent, clips the rows to their budgets, and keeps the result
    unless the rate fell.

    Args:
        layers: iterations that a call runs.
        learn: as for `RWMMSE`. The exponent on the load is learned too.
    """

    per_antenna = True
    guarded = True
    tunable: tuple[str, ...] = ("regularisation", "price_step")

    @fused_as("multipliers")
    @any_precision
    def step(self, fit: Subproblem, state: State) -> State:
        dtype = precision.of_multipliers(fit.gain.dtype, fit.precise, fit.clusters is not None)
        precise = fit.precise or fit.clusters is not None
        real, antennas = real_dtype(dtype), fit.gain.shape[2]
        assert state.memory is not None
        G, eta, lam = fit.gain.to(dtype), (fit.eta * fit.tuning[0]).to(real), state.memory.to(real)
        stiffness = fit.budget.pool(energy(G, 1)[:, 0] / eta)
        least_power = max(LEAST_LOAD**2, torch.finfo(real).tiny ** 0.5)
        for _ in range(ROUNDS):
            used = lam if precise else lam.maximum(stiffness / precision.DUAL_RANGE)
            scale = used.rsqrt()[:, None]
            if fit.clusters:
                P = scale.mT * fit.clusters.ridge(G * scale, fit.target.to(dtype), eta)
            else:
                P = scale.mT * fit.ridge(G * scale, eta)
            loads = (fit.budget.pool(energy(P, -1)[..., 0]) * antennas + least_power).sqrt()
            lam = next_multipliers(used, loads, _exponent(fit))
        level = clipping_level(loads, used, stiffness)
        return State((P / loads.maximum(level)[..., None]).to(fit.gain.dtype), lam.double())

    def initial_memory(self, precoder: Tensor) -> Tensor:
        return precoder.new_ones(precoder.shape[:2], dtype=torch.float64)

    def make_iteration(self, problem: Problem) -> Iteration:
        own = type(self).initial_memory is DualPAPCWMMSE.initial_memory
        return (DualAlternation if own else Alternation)(self, problem)


class DualAlternation(Alternation):
    steps_only = True

    def converged(
        self, old: State, new: State, stalled: Tensor, threshold: Tensor
    ) -> tuple[Tensor, State]:
        """Not while a multiplier is leaving zero, which can take thousands of steps that leave the
        rate as it is. Such a multiplier is doubled."""
        assert old.memory is not None and new.memory is not None
        rising = stalled[:, None] & (new.memory > RISING * old.memory) & (new.memory < SLACK)
        return stalled & ~rising.any(1), State(new.precoder, new.memory * (1 + rising))


def _exponent(fit: Subproblem) -> Tensor | float:
    """Precoders that share the budgets share the multipliers, and so their step."""
    exponent = fit.tuning[1]
    return fit.budget.pool(exponent) if isinstance(exponent, Tensor) else exponent
