"""The receiver update, and the least-squares problem that it leaves for the precoder."""

from typing import NamedTuple

import torch
from torch import Tensor

from unfold.factored import receiver_rows
from unfold.linalg import energy, identity, or_one, safe_sqrt, small_product
from unfold.solvers.problem import Problem

Tuning = tuple[Tensor | float, ...]


class Receivers(NamedTuple):
    """The MMSE receivers `U_k` and weights `W_k = L_k L_k^H`, in double precision."""

    rows: Tensor  # [B, K, d, N + d], holding [L^H U^H, L^H]
    heard: Tensor  # [B, K, N, K d], holding H_k P

    def rates(self) -> Tensor:
        """Each user's rate `log2 det W_k`, `[B, K]`."""
        return 2 * self.rows.diagonal(self.heard.shape[2], -2, -1).real.log2().sum(-1)


class Subproblem(NamedTuple):
    """Every precoder step minimises `|G P - T|^2` under its constraint.

    A step that treats the noise as proportional to the power adds `eta |P|^2`.
    """

    gain: Tensor  # G, [B, D, M]
    target: Tensor  # T, [B, D, D]
    eta: Tensor  # [B, 1]
    users: int  # K; each has D / K consecutive rows of G, and as many columns of P
    tuning: Tuning  # a factor `[B, 1]` or 1 per name in `Solver.tunable`


def receive(problem: Problem, precoder: Tensor, noise: Tensor | None = None) -> Receivers:
    """The receivers for `precoder`, assuming the noise powers `[B, K]` (default: 1)."""
    users, user_antennas = problem.channel.shape[1:3]
    heard = (problem.channel.flatten(1, 2) @ precoder).unflatten(1, (users, user_antennas))
    if user_antennas == 1:
        return Receivers(_scalar_rows(heard[:, :, 0], 1.0 if noise is None else noise), heard)
    return Receivers(receiver_rows(heard, noise), heard)


def _scalar_rows(heard: Tensor, noise: Tensor | float) -> Tensor:
    heard = heard.to(torch.complex128)
    signal = heard.diagonal(0, -2, -1).conj()
    total = energy(heard, -1)[..., 0] + noise
    rest = energy(heard * (1 - identity(heard.shape[-1], total)), -1)[..., 0] + noise
    scale = (total * rest).rsqrt()
    return torch.stack([signal * scale, total * scale], -1)[:, :, None]


def subproblem(problem: Problem, receivers: Receivers, tuning: Tuning) -> Subproblem:
    """Stack `G = L^H U^H H` and `T = blkdiag(L^H)`, with the weights folded into `L`."""
    batch, users, streams, width = receivers.rows.shape
    rows = receivers.rows.to(problem.channel.dtype) * safe_sqrt(problem.weights)[..., None, None]
    filters, roots = rows.split([width - streams, streams], -1)
    gain = small_product(filters, problem.channel)
    target = torch.diag_embed(roots.permute(0, 2, 3, 1), dim1=1, dim2=3)  # [B, K, d, K, d]
    eta = or_one(energy(filters, (1, 2, 3))).view(batch, 1)
    size = users * streams
    return Subproblem(gain.flatten(1, 2), target.reshape(batch, size, size), eta, users, tuning)
