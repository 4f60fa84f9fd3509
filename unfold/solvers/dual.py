"""The dual per-antenna update, which is not from the paper; docs/dual-update.md derives it."""

import torch
from torch import Tensor

from unfold.factored import ridge
from unfold.linalg import energy, or_one
from unfold.solvers.problem import State
from unfold.solvers.receivers import Subproblem
from unfold.solvers.solver import Solver

ROUNDS = 3
PRICE_FLOOR = 1e-6
LEAST_LOAD = 1e-15


class DualPAPCWMMSE(Solver):
    """Maximises the weighted sum rate under a power limit per antenna, all antennas at once.

    Each antenna has a price `lambda_m`. A layer repeats `P = A (I + G A)^-1 T`, with
    `A = diag(1 / lambda) G^H`, and multiplies each price by its antenna's load. It then clips the
    rows to their budgets, and keeps the result unless the rate fell. The step is always computed
    in double precision.

    Args:
        layers: iterations that a call runs.
        learn: as for `RWMMSE`. The exponent on the load is learned too.
    """

    per_antenna = True
    guarded = True
    tunable = ("regularisation", "price_step")
    _fused = True

    def step(self, fit: Subproblem, state: State) -> State:
        # A slack antenna's price nears zero, and in single precision its term drowns the others.
        gain, target = fit.gain.to(torch.complex128), fit.target.to(torch.complex128)
        eta, prices = (fit.eta * fit.tuning[0]).double(), state.memory  # prices: lambda / eta
        assert prices is not None
        for _ in range(ROUNDS):
            paid = prices
            precoder, loads = priced_precoder(gain, target, eta, paid)
            prices = next_prices(paid, loads, fit.tuning[1])
        limit = _clipping_level(loads, paid, energy(gain, 1)[:, 0] / eta)
        return State((precoder / loads.maximum(limit)[..., None]).to(fit.gain.dtype), prices)

    def initial_memory(self, precoder: Tensor) -> Tensor:
        return precoder.new_ones(precoder.shape[:2], dtype=torch.float64)


def priced_precoder(
    gain: Tensor, target: Tensor, eta: Tensor, prices: Tensor
) -> tuple[Tensor, Tensor]:
    """The minimiser of `|G P - T|^2 + eta sum_m prices_m |p_m|^2`, and its rows' relative norms."""
    spread = prices.rsqrt()[:, None]
    precoder = spread.mT * ridge(gain * spread, target, eta)
    return precoder, (energy(precoder, -1)[..., 0] * prices.shape[1] + LEAST_LOAD**2).sqrt()


def next_prices(prices: Tensor, loads: Tensor, exponent: Tensor | float = 1.0) -> Tensor:
    """One step of dual ascent, on prices of mean 1."""
    raised = torch.softmax(prices.log() + exponent * loads.log(), 1) * prices.shape[1]
    return raised.clamp(min=PRICE_FLOOR)


def _clipping_level(loads: Tensor, prices: Tensor, stiffness: Tensor) -> Tensor:
    """The load that becomes full power: clipping above it leaks, and rows below it waste power."""
    level = lowest = (prices * loads.square()).mean(1, keepdim=True).sqrt()
    for _ in range(ROUNDS):
        clipped = stiffness * (loads > level)
        balance = clipped * loads - lowest * prices * (loads <= level)
        level = lowest.maximum(balance.sum(1, keepdim=True) / or_one(clipped.sum(1, keepdim=True)))
    return level
