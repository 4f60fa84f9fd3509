"""Projected gradient steps on `|G P - T|^2`, which `FastFP` and `UnfoldedPGD` share."""

from collections.abc import Iterable

import torch
from torch import Tensor

from unfold.numerics.linalg import eigenvalue_bound, or_one
from unfold.solvers import Subproblem


def descend(fit: Subproblem, precoder: Tensor, lengths: Iterable[Tensor | float]) -> Tensor:
    """`P <- project(P + length (B - A P) / lambda)` for each length; up to 2, none lowers the rate.

    Here `A = G^H G`, `B = G^H T`, and `lambda` is at least the largest eigenvalue of `A`.
    """
    unit = 1 / or_one(_curvature(fit))
    for length in lengths:
        slope = fit.gain.mH @ (fit.target - fit.gain @ precoder)
        precoder = fit.budget.project(precoder + (length * unit)[..., None] * slope)
    # One transmitter never loses by spending its whole budget.
    return fit.budget.fill(precoder) if fit.budget.pooled else precoder


def _curvature(fit: Subproblem) -> Tensor:
    """`lambda`, `[B, M or 1]`. Cells share no user, so each needs only its own block of `A`."""
    budget, whole = fit.budget, eigenvalue_bound(fit.gain)[:, None]
    if budget.served is None or not 1 < budget.groups <= fit.users:
        return whole
    antennas = fit.gain.shape[2]
    members = budget.spread(torch.eye(budget.groups, device=whole.device), antennas)  # [T, M]
    own = budget.spread(eigenvalue_bound(fit.gain[:, None] * members[:, None]), antennas)
    senders = (budget.total(budget.served.mT.float()) > 0).sum(2)  # of each stream
    return own.where(senders.amax(1, keepdim=True) <= 1, whole)
