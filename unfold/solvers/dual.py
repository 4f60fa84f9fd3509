"""The dual per-antenna update, which is not from the paper; docs/dual-update.md derives it."""

import torch
from torch import Tensor

from unfold.factored import ridge
from unfold.linalg import energy, negligible, or_one
from unfold.solvers.problem import State
from unfold.solvers.receivers import Subproblem
from unfold.solvers.solver import Solver

ROUNDS = 3


class DualPAPCWMMSE(Solver):
    """Maximises the weighted sum rate under a power limit per antenna, all antennas at once.

    Each antenna has a price `lambda_m`. A layer repeats `P = A (I + G A)^-1 T`, with
    `A = diag(1 / lambda) G^H`, and multiplies each price by its antenna's load. It then clips the
    rows to their budgets, and keeps the result unless the rate fell.

    Args:
        layers: iterations that a call runs.
        learn: as for `RWMMSE`. The exponent on the load is learned too.
    """

    per_antenna = True
    guarded = True
    tunable = ("regularisation", "price_step")
    _kernel: str | None = "dual"

    def step(self, fit: Subproblem, state: State) -> State:
        eta, exponent = fit.eta * fit.tuning[0], fit.tuning[1]
        prices = state.memory  # [B, M], lambda / eta
        assert prices is not None
        for _ in range(ROUNDS):
            precoder, loads, paid = *priced_precoder(fit.gain, fit.target, eta, prices), prices
            prices = next_prices(prices, loads, exponent)
        level = or_one((paid * loads).mean(1, keepdim=True))
        return State(precoder * loads.maximum(level).rsqrt()[..., None], prices)

    def initial_memory(self, precoder: Tensor) -> Tensor:
        return torch.ones_like(precoder[..., 0].real)


def priced_precoder(
    gain: Tensor, target: Tensor, eta: Tensor, prices: Tensor
) -> tuple[Tensor, Tensor]:
    """The minimiser of `|G P - T|^2 + eta sum_m prices_m |p_m|^2`, and its power over budget."""
    spread = prices.rsqrt()[:, None]
    precoder = spread.mT * ridge(gain * spread, target, eta)
    return precoder, energy(precoder, -1)[..., 0] * prices.shape[1] + negligible(prices.dtype)


def next_prices(prices: Tensor, loads: Tensor, exponent: Tensor | float = 1.0) -> Tensor:
    """One step of dual ascent, on prices of mean 1."""
    raised = torch.softmax(prices.log() + exponent / 2 * loads.log(), 1) * prices.shape[1]
    return raised.clamp(min=price_floor(prices.dtype))


def price_floor(dtype: torch.dtype) -> float:
    """A slack antenna's price tends to zero, and its inverse would drown all the others."""
    return 1e-6 if dtype == torch.float64 else 1e-3
