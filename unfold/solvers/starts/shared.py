"""The default start where several channels share a precoder."""

from collections.abc import Callable

import torch
from torch import Tensor

from unfold.downlink.normalised import Problem
from unfold.numerics.linalg import adjoint, energy, invertible, or_one, row_factor, safe_sqrt
from unfold.solvers.core.backend import Backend
from unfold.solvers.starts.default import default_start

_ASCENT_STEPS, _POWER_ITERATIONS = 2, 2  # more steps gain little once WMMSE follows


def shared_start(
    problem: Problem, backend: Backend, ascend: Callable[[Problem, int], Tensor]
) -> Tensor:
    """The start of one channel that stands for the S: RZF for draws, and the ascent for a group."""
    single = _representative(problem, backend)
    over_band = problem.channels > problem.draws or problem.draws == 1
    start = ascend(single, _ASCENT_STEPS) if over_band else default_start(single)
    if problem.shares is not None and problem.budget.precoders > 1:  # a short group has less power
        start = problem.budget.shrink(start * safe_sqrt(problem.shares.mean((1, 2)))[:, None, None])
    return start


def _representative(problem: Problem, backend: Backend) -> Problem:
    """Each user's N strongest directions over its channels; what they leave out counts as noise."""
    channel, count, draws = problem.channel, problem.channels, problem.draws
    channel = channel.unflatten(2, (count, channel.shape[2] // count))
    if problem.shares is not None:
        channel = channel * safe_sqrt(problem.shares)[..., None, None]
    size, antennas = channel.shape[3:]
    total = energy(channel, (2, 3, 4))[..., 0] / count
    blocks = channel.unflatten(2, (count // draws, draws))
    # A little of one draw keeps a user alive whose mean is zero.
    blocks = blocks[:, :, :, 0] if draws == 1 else blocks.mean(3).lerp(blocks[:, :, :, 0], 0.03)
    rows = blocks[:, :, 0] if count == draws else _strongest_rows(blocks, backend)
    left_out = (total - energy(rows, (2, 3))).clamp(min=0) / (size * antennas)
    return problem._replace(
        channel=rows * (1 + left_out).rsqrt(),
        budget=problem.budget._replace(precoders=1),
        channels=1,
        draws=1,
        shares=None,
        precoders=1,
    )


def _strongest_rows(blocks: Tensor, backend: Backend) -> Tensor:
    """`X` `[B, K, N, M]` with `X^H X` near the mean of `H^H H` over `blocks` `[B, K, S, N, M]`.

    Power iteration on the stacked `H`: `X <- Q^H H`, with `Q` an orthonormal basis of `H X^H`.
    """
    count = blocks.shape[2]
    stacked = blocks.flatten(2, 3)
    # Mostly the middle subcarrier, but a user that is silent there must not be lost.
    rows = torch.add(blocks[:, :, count // 2], blocks.mean(2), alpha=0.3j)
    if (found := backend.power_iteration(stacked, rows, _POWER_ITERATIONS)) is not None:
        return found * count**-0.5
    columns = adjoint(stacked)
    for _ in range(_POWER_ITERATIONS):
        seen = rows * or_one(energy(rows, 3)).rsqrt() @ columns
        basis = torch.linalg.solve_triangular(invertible(row_factor(seen)), seen, upper=False)
        rows = basis @ stacked
    return rows * count**-0.5
