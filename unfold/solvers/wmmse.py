"""Classic WMMSE: the paper's Algorithm 1, and the baseline."""

import torch
from torch import Tensor

from unfold.downlink import Downlink
from unfold.factored import ridge
from unfold.linalg import cholesky_solve, energy, gram_factor, or_one
from unfold.solvers.problem import Frame, State
from unfold.solvers.receivers import Subproblem
from unfold.solvers.solver import Solver

MAX_ANTENNAS = 16384
_NEWTON_STEPS = 12
# Past this ratio of |G|^2 to eta, rounding in single precision would swamp the weak users.
_SINGLE_PRECISION_RANGE = 2e4


class WMMSE(Solver):
    """Maximises the weighted sum rate under a total power limit, at a cost cubic in M.

    Each layer sets `P = (G^H G + mu I)^-1 G^H T`, with the least `mu >= 0` that meets the budget.
    One M x M eigendecomposition makes the search for `mu` scalar. On CUDA that call waits for
    the device.

    Args:
        layers: iterations that a call runs.
        learn: as for `RWMMSE`.
    """

    tunable = ()

    def step(self, fit: Subproblem, state: State) -> State:
        dtype = fit.gain.dtype
        if dtype == torch.complex64 and not fit.gain.is_meta:
            spread = energy(fit.gain, (1, 2))[:, 0] / fit.eta
            if (spread > _SINGLE_PRECISION_RANGE).any():  # waits for a GPU, as eigh does anyway
                wide = torch.complex128
                fit = fit._replace(gain=fit.gain.to(wide), target=fit.target.to(wide))
        with torch.no_grad():
            values, vectors = torch.linalg.eigh(fit.gain.mH @ fit.gain)
            rank = min(fit.gain.shape[-2:])
            values, vectors = values[:, -rank:, None], vectors[..., -rank:]
            floor = torch.finfo(values.dtype).eps * or_one(values[:, -1:])
            right = (fit.gain @ vectors).mH @ fit.target
            values = values.maximum(floor)
            # Where the budget does not bind, only this keeps rounding out of the null space.
            null = values < vectors.shape[1] * floor
            needed = (energy(right, -1) / values / values).masked_fill(null, 0).sum(1, keepdim=True)
            right = right.masked_fill(null & (needed <= 1), 0)
            mu = _multiplier(values.double(), energy(right, -1).double()).to(values.dtype)
            precoder = vectors @ (right / (values + mu))
        if fit.gain.requires_grad:
            twin = _differentiable_twin(fit, mu[:, 0], floor[:, 0])
            precoder = precoder + (twin - twin.detach())
        excess = energy(precoder.detach(), (1, 2)).clamp(min=1)
        return State((precoder * excess.rsqrt()).to(dtype))

    def project(self, precoder: Tensor) -> Tensor:
        # A step may leave power unused, and an untrained layer must not add it back.
        power = energy(precoder, (1, 2))
        return precoder * power.masked_fill(power < 1 + 8 * torch.finfo(power.dtype).eps, 1).rsqrt()

    def _frame(self, link: Downlink) -> Frame:
        if link.channel.shape[-1] > MAX_ANTENNAS:
            raise ValueError(
                f"channel has M={link.channel.shape[-1]}, past WMMSE's size limit of "
                f"{MAX_ANTENNAS}; RWMMSE solves the same problem without M x M matrices"
            )
        return super()._frame(link)

    def _footprint(self, link: Downlink) -> int:
        return super()._footprint(link) + link.channel.shape[-1] ** 2


def _multiplier(values: Tensor, energies: Tensor) -> Tensor:
    """The least `mu >= 0` with `sum(energies / (values + mu)^2) <= 1`.

    `power^-1/2` is concave and nearly linear in `mu`, so Newton's method climbs to the root
    from any lower bound in a few steps.
    """
    mu = (energies.cumsum(1).sqrt() - values).amax(1, keepdim=True).clamp(min=0)
    for _ in range(_NEWTON_STEPS):
        shares = energies / (values + mu).square()
        power = shares.sum(1, keepdim=True)
        slope = or_one((shares / (values + mu)).sum(1, keepdim=True))
        mu = (mu + (power.sqrt() - 1) * power / slope).clamp(min=0)
    return mu


def _differentiable_twin(fit: Subproblem, mu: Tensor, floor: Tensor) -> Tensor:
    """The same precoder without `eigh`, which has no gradient at repeated eigenvalues."""
    active, mu = mu > 0, mu.maximum(floor)
    precoder = ridge(fit.gain, fit.target, mu)
    with torch.no_grad():
        change = ridge(fit.gain, cholesky_solve(gram_factor(fit.gain, mu), fit.target), mu)
        slope = 2 * (precoder.conj() * change).real.sum((1, 2))
    # The implicit function theorem: mu moves so that the power stays at its budget.
    power = energy(precoder, (1, 2))[:, 0]
    mu = mu + active * (power - power.detach()) / or_one(slope)[:, None]
    return ridge(fit.gain, fit.target, mu)
