"""The dual uplink of a problem: its rate, its direction of ascent, and its downlink precoder.

User k sends with `Q_k`, N x d, and `sum |Q_k|^2 = 1`. Its serving antennas receive, with the
Lagrange multipliers `Lambda` of their budgets as their noise. Streams are kept weakest first, which
the metric relies on. In a band, every power and rate is the mean over the subcarriers.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from unfold.downlink.clusters import Clusters
from unfold.downlink.normalised import Problem
from unfold.numerics.linalg import (
    adjoint,
    cholesky,
    cholesky_solve,
    energy,
    identity,
    inner,
    or_one,
    own_columns,
    real_dtype,
    safe_sqrt,
    small_product,
)

_BLOCK = 2, 3  # the axes of one user's matrix


class Assumptions(NamedTuple):
    """What a learned layer takes in place of the true weights and the unit noise."""

    weights: Tensor  # [B, K]
    noise: Tensor  # [B, 1]


class Point(NamedTuple):
    """The MMSE receivers for some `Q`."""

    filters: Tensor  # Q, [B, K, N, d]
    gain: Tensor  # G, [B, D, M]
    # Lambda^-1 G^H, [B, M, D]; H times that, where `H H^H` stands in for H; or P's cluster blocks
    spread: Tensor
    root: Tensor  # C_k, [B, K, d, d]
    whitening: Tensor  # C_k^-1
    mixing: Tensor  # F^H, [B, D, D]
    rates: Tensor  # [B, K], in bit/s/Hz
    weights: Tensor  # a_k, [B, K]
    rate: Tensor  # [B], the objective


class UserLevels(NamedTuple):
    """What a controller is shown, `[B, K]` each, for `P` at unit cost."""

    rate: Tensor
    share: Tensor  # the user's part of mu
    signal: Tensor
    interference: Tensor


class Ascent(NamedTuple):
    direction: Tensor  # [B, N, K d]
    slope: Tensor  # [B], the weighted rate's derivative along it
    cost: Tensor  # mu = tr(P^H Lambda P), [B], of the unscaled precoder
    levels: UserLevels | None


class DualUplink:
    """`observed` says whether `ascent` should also give the `UserLevels`."""

    def __init__(self, problem: Problem, dtype: torch.dtype, observed: bool) -> None:
        self.problem, self.channel, self.observed = problem, problem.channel.to(dtype), observed
        self.rows, self.weights = self.channel.flatten(1, 2), problem.weights.to(real_dtype(dtype))
        self.users, self.width = problem.weights.shape[1], problem.layout.width
        self.eye = identity(self.users * self.width, self.channel)
        others = 1 - identity(self.users, self.weights)
        self.others = others.repeat_interleave(self.width, 1)[:, None]  # [K, 1, D]
        self.clusters: Clusters | None = None
        if problem.serving is not None:
            self.clusters = Clusters(problem.layout, problem.serving, problem.channel)
        wide = self.rows.shape[2] > self.rows.shape[1] // 2
        self.uses_gram = wide and not has_multipliers(problem)
        self._gram: Tensor | None = None

    def receive(
        self,
        filters: Tensor,
        multipliers: Tensor | None,
        assumed: Assumptions | None = None,
        direct: bool = False,
    ) -> Point:
        """The uplink's receivers for `filters` `[B, N, K d]`, and `multipliers` `[B, M]` or 1.

            G = stack(Q_k^H H_k),   E = (I + G Lambda^-1 G^H)^-1,   E_kk = C_k C_k^H,
            F = E blkdiag(sqrt(a_k) C_k^-H),   R_k = -log2 det E_kk.

        Under a total limit `H H^H` may stand in for H; then only a `direct` point has a precoder.
        """
        noise, weights = multipliers, self.weights
        if assumed is not None:
            weights, noise = assumed.weights, assumed.noise * (1 if noise is None else noise)
        Q = by_user(filters, self.users).contiguous()
        QH, reduced = adjoint(Q), self.uses_gram and not direct
        G = small_product(QH, self._channel_gram() if reduced else self.channel).flatten(1, 2)
        if self.clusters:  # each user's columns of E are those of its own serving set
            assert noise is not None
            spread, E = self.clusters.receivers(G, noise)
        else:
            spread = adjoint(G if noise is None else G * noise.reciprocal()[:, None])
            if reduced:
                E = self._errors(small_product(QH, self._block_rows(spread)).flatten(1, 2))
            else:
                E = self._errors(G @ spread)
        E = self._block_rows(E)  # of E^H, [B, K, d, D]
        C = self.error_root(own_columns(E))
        whitening = torch.linalg.solve_triangular(C, identity(self.width, C), upper=False)
        weighted = whitening * safe_sqrt(weights)[..., None, None]
        rates = -2 * C.diagonal(0, -2, -1).real.log2().sum(-1)
        return Point(
            filters=Q,
            gain=G,
            spread=adjoint(self.clusters.mixed(weighted, spread)) if self.clusters else spread,
            root=C,
            whitening=whitening,
            mixing=small_product(weighted, E).flatten(1, 2),
            rates=rates,
            weights=weights,
            rate=self.problem.band_mean((weights * rates).sum(1)),
        )

    def error_root(self, errors: Tensor) -> Tensor:
        """`C_k`, from `E_kk`."""
        return cholesky(errors)

    def metric(self, point: Point, own: Tensor, B: Tensor, mu: Tensor) -> Tensor:
        """What `ascent` inverts for each stream, `[B, K, d, N, N]`; `own` is `H_k P_k`."""
        S = own @ point.root.mH
        curvature = S @ S.mH + mu * identity(own.shape[2], own)
        return energy(point.whitening, -1)[..., None] * curvature[:, :, None] + B[:, :, None]

    def filters_of(self, point: Point, given: Tensor) -> Tensor:
        """The filters `[B, N, K d]` of the `point` that `receive` made of those `given`."""
        return given

    def precoder(self, point: Point) -> Tensor:
        """`P = Lambda^-1 G^H F`, `[B, M, D]`, unscaled."""
        if self.clusters:
            return self.clusters.join(point.spread)
        return point.spread @ adjoint(point.mixing)

    def ascent(self, point: Point, precoder: Tensor | None = None) -> Ascent:
        """The gradient, in a metric that follows the rate's curvature for each stream.

        With `F_k` a block row of F, and `c_s` row s of `C_k^-1`:

            R_k = H_k P F_k^H - mu Q_k                       the gradient
            S_k = H_k P_k C_k^H                              the signal
            B_k = sum over j != k of H_k P_j P_j^H H_k^H     the interference
            x_s = (|c_s|^2 (S_k S_k^H + mu I) + B_k)^-1 R_k c_s^H,   direction_k = sum_s x_s c_s

        `|c_s|^2` is about 1 + SINR: the uplink's receivers will adapt to a strong stream, so the
        interference hardly holds it back.
        """
        Q, c, band_mean = point.filters, point.whitening, self.problem.band_mean
        if self.uses_gram:
            received = point.spread @ adjoint(point.mixing)
        else:
            received = self.rows @ (self.precoder(point) if precoder is None else precoder)
        received = self._block_rows(received)  # H_k P, [B, K, N, D]
        unprojected = small_product(received, self._block_rows(point.mixing.mT).mT)
        shares = inner(Q, unprojected, _BLOCK)
        cost = band_mean(shares.sum(1))
        mu = or_one(cost)[:, None, None, None]
        R = unprojected - mu * Q
        own, leaked = own_columns(received), received * self.others
        B = small_product(leaked, adjoint(leaked))
        x = cholesky_solve(cholesky(self.metric(point, own, B, mu)), (R @ c.mH).mT[..., None])
        direction = x[..., 0].mT @ c
        slope = band_mean(inner(R, direction, _BLOCK).sum(1)) * (2 / math.log(2))
        levels = None
        if self.observed:
            levels = UserLevels(
                rate=point.rates,
                share=shares / mu[..., 0, 0],
                signal=inner(own, own, _BLOCK) / mu[..., 0, 0],
                interference=B.diagonal(0, -2, -1).real.sum(-1) / mu[..., 0, 0],
            )
        return Ascent(as_columns(direction), slope, cost, levels)

    def strongest_first(self, columns: Tensor) -> Tensor:
        """Reverse the order of each user's streams in `[..., K d]`."""
        return columns.unflatten(-1, (self.users, self.width)).flip(-1).flatten(-2)

    def _channel_gram(self) -> Tensor:
        if self._gram is None:
            self._gram = self._block_rows(self.rows @ adjoint(self.rows))
        return self._gram

    def _block_rows(self, rows: Tensor) -> Tensor:
        return rows.unflatten(1, (self.users, rows.shape[1] // self.users))

    def _errors(self, covariance: Tensor) -> Tensor:
        """`(I + covariance)^-1`."""
        factor = cholesky(covariance, 1.0)
        half = torch.linalg.solve_triangular(factor, self.eye, upper=False, left=False)
        return adjoint(half) @ half


def has_multipliers(problem: Problem) -> bool:
    """Whether there is more to the budget than one total."""
    return problem.budget.groups > 1 or problem.serving is not None


def at_unit_power(problem: Problem, matrix: Tensor) -> Tensor:
    """Filters or a precoder, scaled to the total power 1."""
    return matrix * or_one(problem.band_mean(energy(matrix, (1, 2)))).rsqrt()


def by_user(columns: Tensor, users: int) -> Tensor:
    """From the loop's `[B, N, K d]` to `[B, K, N, d]`."""
    return columns.unflatten(2, (users, columns.shape[2] // users)).transpose(1, 2)


def as_columns(blocks: Tensor) -> Tensor:
    """The inverse of `by_user`."""
    return blocks.transpose(1, 2).flatten(2)
