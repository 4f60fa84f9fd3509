"""The default start of the WMMSE family, in normalised units."""

import torch
from torch import Tensor

from unfold.downlink.normalised import Problem
from unfold.numerics import tracing
from unfold.numerics.linalg import (
    energy,
    identity,
    or_one,
    own_columns,
    ridge,
    unit_power,
)
from unfold.solvers.multicell.start import leakage_aware_start

# Users are duplicates if each receives the other within this share of its own signal.
_DUPLICATE_GAP = 0.01


def default_start(problem: Problem) -> Tensor:
    """Regularised ZF with equal power per stream, scaled as a whole to the budgets."""
    own = problem._replace(budget=problem.budget._replace(precoders=1))
    if problem.networked:
        return separate_duplicate_users(own, leakage_aware_start(own))
    rows = problem.layout.stream_channels(problem.channel)
    precoder = ridge(rows, identity(rows.shape[-2], rows), float(sum(problem.layout.streams)))
    return separate_duplicate_users(own, unit_power(precoder, -2), fill=True)


def separate_duplicate_users(problem: Problem, precoder: Tensor, fill: bool = False) -> Tensor:
    """`precoder`, with the beams of each duplicate of an earlier user turned down and aside.

    Users with the same channel and weight get the same beams, and no iteration leaves that saddle.
    """
    channel, budget, users = problem.channel, problem.budget, problem.weights.shape[1]
    received = (channel.flatten(1, 2) @ precoder).unflatten(1, channel.shape[1:3])
    parts = torch.view_as_real(received.detach().unflatten(3, (users, -1)))
    levels = torch.linalg.vector_norm(parts, dim=(2, 4, 5)) * problem.weights.detach()[:, None]
    own = levels.diagonal(0, 1, 2)[..., None]
    alike = (levels - own).abs() < _DUPLICATE_GAP * own
    duplicates = (alike & alike.mT).tril(-1).any(2)
    if tracing.visible(duplicates) and not duplicates.any():
        return budget.fill(precoder) if fill else precoder
    beams = precoder.unflatten(2, (users, -1))  # [B, M, K, d]
    moved = 0.5 * beams
    if problem.layout.streams != problem.layout.user_antennas:  # towards its other eigenmodes
        signal = own_columns(received).sum(2) / or_one(energy(channel, (2, 3)))[..., 0]
        moved = moved.add(channel.sum(2).mH[..., None] * signal[:, None], alpha=0.2)
    separated = moved.where(duplicates[:, None, :, None], beams).flatten(2)
    return budget.fill(separated) if fill else budget.project(separated)
