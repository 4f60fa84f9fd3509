"""The first filters of the uplink, `[B, N, K d]`, each user's weakest stream first."""

from collections.abc import Callable

import torch
from torch import Tensor

from unfold.downlink.normalised import Problem
from unfold.numerics.linalg import safe_sqrt
from unfold.solvers.core.subproblem import Receivers
from unfold.solvers.uplink.duality import as_columns, at_unit_power

# Users with equal channels sit on a saddle, which amplitudes that differ by this much leave.
_TILT = 0.1


def from_modes(problem: Problem, strongest_modes: Callable[[Tensor, int], Tensor]) -> Tensor:
    """Each user's strongest modes, at powers in proportion to the weights; the better a user would
    do alone, the slightly louder it is."""
    channel, layout, served = problem.channel, problem.layout, problem.budget.served
    if served is not None:
        channel = channel * served[..., :: layout.width].mT[:, :, None]
    modes = strongest_modes(channel, layout.width)
    if layout.in_use is not None:
        modes = modes * layout.in_use[:, None]
    norms = torch.linalg.vector_norm(torch.view_as_real(channel.detach()), dim=(2, 3, 4))
    alone = problem.weights.detach() * norms.square().log1p()
    ranks = alone.argsort(dim=1, descending=True, stable=True).argsort(1).to(alone.dtype)
    amplitudes = safe_sqrt(problem.weights) * (1 - ranks * (_TILT / ranks.shape[1]))
    return at_unit_power(problem, as_columns(modes.flip(-1) * amplitudes[..., None, None]))


def from_receivers(problem: Problem, receivers: Receivers) -> Tensor:
    """`Q = U L`, whose uplink rate is at least the rate of the receivers' precoder."""
    filters = receivers.rows[..., : problem.channel.shape[2]].mH
    filters = filters.flip(-1) * safe_sqrt(problem.weights)[..., None, None]
    return at_unit_power(problem, as_columns(filters))
