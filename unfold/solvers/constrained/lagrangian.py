"""The convex problem that fixed receivers leave under constraints, and its Lagrange dual.

The users' rows and the probes' rows are stacked into one G. Each row r has the error

    e_r = |G_r P - T_r|^2 - linear_r |G_r P|^2,

which is a weighted MSE for a user, a received power for an upper limit (T = 0), and the tangent of
minus that power for a lower limit (`linear` = 1, T = G P_old). The problem is

    minimise    sum_r own_r e_r + sum_t price_t load_t
    subject to  offset_i + unit_i (the sum of e_r over the rows of i) <= 0,   load_t <= limit_t.

For given multipliers, P is the least-squares fit of `multicell/`, with a weight on each row. On a
band all sums are means over its precoders, each of which holds a copy of what they share.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from unfold.numerics.linalg import (
    adjoint,
    cholesky,
    cholesky_solve,
    energy,
    group_mean,
    inner,
)
from unfold.solvers.multicell.multipliers import JointFit, added

_FLAT = 1e-30  # the curvature that stands for none, so that every row has a target


class Surrogate(NamedTuple):
    """For S clusters of m antennas and q streams, with R rows, n constraints and T budgets."""

    gain: Tensor  # [B, S, R, m]
    target: Tensor  # [B, S, R, q]
    senders: Tensor  # [B, S, c], the budget of each equal part of a cluster's antennas
    linear: Tensor  # [B, R]
    own: Tensor  # [B, R]
    unit: Tensor  # [B, n]
    offset: Tensor  # [B, n]
    soft: Tensor  # [B, n], 1 for the lower bounds, which give way together if they cannot be met
    price: Tensor  # [B, T]
    limit: Tensor  # [B, T]


class Sizes(NamedTuple):
    user_rows: int  # they come first; the others are the probes'
    users: int  # that have a constraint: all or none
    probes: int
    precoders: int  # in a row that form one problem
    pooled: int  # in a row that share the budgets


class Minimum(NamedTuple):
    """Of the Lagrangian, for some multipliers `[B, n + T]`."""

    blocks: Tensor  # P, [B, S, m, q]
    residuals: Tensor  # [B, S, R, q], half the slope of each row's error by `G P`
    slope: Tensor  # [B, n + T], each constraint's value, which is the dual's gradient
    value: Tensor  # [B, 1]


class Curvature(NamedTuple):
    """Minus the dual's Hessian. Its block for the budgets is `diag(direct) + sign Z Z^T`."""

    constraints: Tensor  # [B, n, n]
    mixed: Tensor  # [B, T, n]
    direct: Tensor  # [B, T]
    factor: Tensor  # Z, [B / pooled, T, w]
    sign: int
    sizes: Sizes

    def diagonal(self) -> Tensor:
        squares = self.factor.square().sum(2).repeat_interleave(self.sizes.pooled, 0)
        budgets = (self.direct + self.sign * squares).maximum(1e-14 * self.direct)
        return torch.cat([self.constraints.diagonal(0, 1, 2).clamp(min=0), budgets], 1)

    def solver(self) -> Callable[[Tensor, Tensor, Tensor], Tensor]:
        """`(right, loading, extra) -> (this + diag(loading) + extra)^-1 right`.

        `extra` is for the constraints' block. The budgets are eliminated first, through the
        smaller Gram matrix of Z, so that a budget for each antenna costs no more than linear time.
        """
        Z, count, pooled = self.factor, self.constraints.shape[1], self.sizes.pooled
        many = Z.shape[1] > Z.shape[2]
        gram = None if many else self.sign * (Z @ Z.mT)

        def solve(right: Tensor, loading: Tensor, extra: Tensor) -> Tensor:
            diagonal = ((1 + 1e-14) * self.direct + loading[:, count:])[::pooled]
            both = torch.cat([self.mixed, right[:, count:, None]], 2)[::pooled]
            if gram is None:
                scaled = Z / diagonal[..., None]
                inside = cholesky_solve(cholesky(self.sign * Z.mT @ scaled, 1.0), scaled.mT @ both)
                both = both / diagonal[..., None] - self.sign * scaled @ inside
            else:
                both = cholesky_solve(cholesky(gram, diagonal), both)
            both = both.repeat_interleave(pooled, 0)
            passed = group_mean(self.mixed.mT @ both, self.sizes.precoders)
            factor = cholesky(self.constraints + extra - passed[..., :-1], loading[:, :count])
            first = cholesky_solve(factor, right[:, :count, None] - passed[..., -1:])
            return torch.cat([first, both[..., -1:] - both[..., :-1] @ first], 1)[..., 0]

        return solve


class Lagrangian:
    def __init__(self, surrogate: Surrogate, sizes: Sizes) -> None:
        self.surrogate, self.sizes = surrogate, sizes
        self.count = sizes.users + sizes.probes

    def row_weights(self, multipliers: Tensor) -> Tensor:
        """`[B, R]`."""
        own, (first, users, probes, *_) = self.surrogate.own, self.sizes
        each = multipliers[:, : self.count] * self.surrogate.unit
        parts = [torch.zeros_like(own[:, :first])]
        if users:
            parts = [each[:, :users].repeat_interleave(first // users, 1)]
        if probes:
            parts.append(each[:, users:].repeat_interleave((own.shape[1] - first) // probes, 1))
        return own + torch.cat(parts, 1)

    def minimum(self, multipliers: Tensor) -> tuple[Minimum, Callable[[], Curvature]]:
        """With a function that gives the curvature there."""
        s, sizes, weights = self.surrogate, self.sizes, self.row_weights(multipliers)
        roots = (weights * (1 - s.linear) + _FLAT).sqrt()
        gain, target = (
            s.gain * roots[:, None, :, None],
            s.target * (weights / roots)[:, None, :, None],
        )
        fit, mu = (
            JointFit(gain, target, s.senders, sizes.pooled),
            multipliers[:, self.count :] + s.price,
        )
        P, factor, basis = fit.solve(mu)
        received = s.gain @ P
        errors = energy(received - s.target, (1, 3)) - s.linear[:, None, :, None] * energy(
            received, (1, 3)
        )
        errors, load = errors[:, 0, :, 0], fit.loads(P, mu.shape[1])
        sums = torch.cat([part.sum(2) for part in self._by_constraint(errors, 1)], 1)
        bounded = s.offset + s.unit * group_mean(sums, sizes.precoders)
        slope = torch.cat([bounded, group_mean(load, sizes.pooled) - s.limit], 1)
        terms = torch.cat([s.own * errors, s.price * load, multipliers * slope], 1)
        residuals = received * (1 - s.linear)[:, None, :, None] - s.target
        found = Minimum(
            P, residuals, slope, group_mean(terms.sum(1, keepdim=True), sizes.precoders)
        )
        return found, lambda: self._curvature(found, fit, mu, load, factor, basis)

    def _curvature(
        self, found: Minimum, fit: JointFit, mu: Tensor, load: Tensor, factor: Tensor, basis: Tensor
    ) -> Curvature:
        """`2 Re tr(D_i^H A^-1 D_j)`: `A = G^H G + Mu`, and `2 D_i` is a constraint's gradient."""
        s, sizes, P, groups = self.surrogate, self.sizes, found.blocks, mu.shape[1]
        pairs = zip(*(self._by_constraint(x, 2) for x in (s.gain, found.residuals)), strict=True)
        D = torch.cat([adjoint(rows) @ residuals for rows, residuals in pairs], 2)
        D = D * s.unit[:, None, :, None, None]  # [B, S, n, m, q]
        moves = fit.inverse(mu, factor, basis, D.transpose(2, 3).flatten(3))
        moves = moves.unflatten(3, (self.count, P.shape[3]))  # [B, S, m, n, q]
        left, right = (
            torch.view_as_real(x.resolve_conj()).flatten(2)
            for x in (D.transpose(1, 2), moves.permute(0, 3, 1, 2, 4))
        )
        mixed = fit.by_sender(inner(P[:, :, :, None], moves, 4)).sum(3)  # [B, S, c, n]
        mixed = added(mixed, s.senders, groups + 1)[:, :-1]
        parts = fit.whitened_parts(P, factor, basis)  # [B, S, c, w]
        places = s.senders[..., None].expand_as(parts)
        Z = parts.new_zeros(*parts.shape[:2], groups + 1, parts.shape[3]).scatter_add(
            2, places, parts
        )
        Z = Z[:, :, :-1].unflatten(0, (-1, sizes.pooled)).permute(0, 3, 1, 2, 4).flatten(2)
        wide = fit.gram is None
        return Curvature(
            constraints=group_mean(2 * left @ right.mT, sizes.precoders),
            mixed=group_mean(2 * mixed, sizes.pooled),
            direct=2 * group_mean(load, sizes.pooled) / mu if wide else torch.zeros_like(mu),
            factor=Z * (2 / sizes.pooled) ** 0.5,
            sign=-1 if wide else 1,
            sizes=sizes,
        )

    def _by_constraint(self, rows: Tensor, axis: int) -> list[Tensor]:
        """The users' and the probes' rows, with one axis for the constraints before their rows."""
        first, users, probes, *_ = self.sizes
        parts = rows.split([first, rows.shape[axis] - first], axis)
        return [
            part.unflatten(axis, (count, part.shape[axis] // count))
            for part, count in zip(parts, (users, probes), strict=True)
            if count
        ]
