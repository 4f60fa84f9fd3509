"""Least squares with a Lagrange multiplier per transmitter, and Newton's method on those.

A fit gives the clusters' blocks of the `P` that minimises `|G P - T|^2 + sum_t mu_t |P_t|^2`. On a
cluster's antennas, with each antenna's `mu_t` on the diagonal of `Mu`, that is

    P = (G^H G + Mu)^-1 G^H T.

It also gives the loads `|P_t|^2`, and the slope `-d load / d mu`. Where `precoders` in a row
share the budgets, both are means over these. It works in double precision.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfold.numerics import tracing
from unfold.numerics.linalg import (
    adjoint,
    cholesky,
    cholesky_solve,
    energy,
    group_mean,
    identity,
    or_one,
    row_basis,
)


class CellFit:
    """Every user has one transmitter, so that each multiplier is found on its own."""

    resolution = 1e-11
    """Below this share of `|G_t|^2`, a multiplier counts as zero."""
    warm_rounds = 8
    """Newton steps from the last layer's multipliers, where their progress cannot be seen."""

    def __init__(self, G: Tensor, T: Tensor, precoders: int) -> None:
        self.basis = row_basis(G) if G.shape[3] > G.shape[2] else None
        G = G if self.basis is None else G @ self.basis
        columns, self.precoders = adjoint(G), precoders
        self.gram, self.right, self.eye = columns @ G, columns @ T, identity(G.shape[3], G)

    def blocks(self, mu: Tensor, limit: Tensor, slack: Tensor) -> Tensor:
        """Where a transmitter is `slack`, the solution of least power for a multiplier of zero."""
        P, factor = self._solve(mu)
        if not tracing.visible(slack) or slack.any():
            # `X = mu (G^H G + mu)^-1` is 1 on the null space, where rounding has been amplified,
            # and tiny elsewhere. So `1 + X - 2 X^2` removes that rounding, and the pull of `mu`.
            weight = (mu * slack)[..., None, None]
            once = weight * cholesky_solve(factor, P)
            clean = P + once - 2 * weight * cholesky_solve(factor, once)
            P = clean.where((self._load(clean) <= limit)[..., None, None], P)
        return P if self.basis is None else self.basis @ P

    def load_and_slope(self, mu: Tensor) -> tuple[Tensor, Tensor]:
        """The slope is `2 tr(P^H (G^H G + mu)^-1 P)`, `[B, T]`."""
        P, factor = self._solve(mu)
        return self._load(P), 2 * self._load(torch.linalg.solve_triangular(factor, P, upper=False))

    def response(self, slope: Tensor, excess: Tensor, active: Tensor) -> Tensor:
        """The rise of the `active` multipliers that removes this `excess` of load."""
        return active * excess / or_one(slope * active)

    def newton(self, mu: Tensor, limit: Tensor, floor: Tensor) -> tuple[Tensor, Tensor]:
        """The next multipliers, and about the share by which that changes each load."""
        load, slope = self.load_and_slope(mu)
        new = (mu + linearised_excess(load, limit) / or_one(slope)).maximum(floor)
        return new, (new - mu).abs() * slope / or_one(load)

    def _solve(self, mu: Tensor) -> tuple[Tensor, Tensor]:
        factor = torch.linalg.cholesky_ex(self.gram + mu[..., None, None] * self.eye).L
        return cholesky_solve(factor, self.right), factor

    def _load(self, blocks: Tensor) -> Tensor:
        return group_mean(_energies(blocks), self.precoders)


class JointFit:
    """Transmitters share users, so that each multiplier moves the others' loads too.

    With more antennas than rows, it takes `P = Mu^-1 G^H (I + G Mu^-1 G^H)^-1 T` instead.
    """

    resolution = 1e-8

    def __init__(self, G: Tensor, T: Tensor, senders: Tensor, precoders: int) -> None:
        self.gain, self.columns, self.senders, self.precoders = G, adjoint(G), senders, precoders
        self.gram = None if G.shape[3] > G.shape[2] else self.columns @ G
        self.right = T if self.gram is None else self.columns @ T
        self.warm_rounds = 16 if senders.shape[1] == 1 else 12  # fully joint ones settle slowest

    def blocks(self, mu: Tensor, limit: Tensor, slack: Tensor) -> Tensor:
        return self.solve(mu)[0]

    def load_and_slope(self, mu: Tensor) -> tuple[Tensor, Tensor]:
        """The slope is `2 Re tr(P_s^H [(G^H G + Mu)^-1]_st P_t)`, `[B, T, T]`."""
        P, factor, basis = self.solve(mu)
        parts, size = self.whitened_parts(P, factor, basis), mu.shape[1] + 1
        pairs = self.senders[..., None] * size + self.senders[:, :, None]
        overlap = added(parts @ parts.mT, pairs, size**2).unflatten(1, (size, size))[:, :-1, :-1]
        load = self.loads(P, mu.shape[1])
        slope = 2 * (torch.diag_embed(load / mu) - overlap if self.gram is None else overlap)
        return group_mean(load, self.precoders), group_mean(slope, self.precoders)

    def response(self, slope: Tensor, excess: Tensor, active: Tensor) -> Tensor:
        factor = cholesky(slope * (active[:, None] & active[..., None]), (~active).to(slope.dtype))
        return cholesky_solve(factor, (excess * active)[..., None])[..., 0]

    def newton(self, mu: Tensor, limit: Tensor, floor: Tensor) -> tuple[Tensor, Tensor]:
        load, slope = self.load_and_slope(mu)
        excess = linearised_excess(load, limit).where(load > limit, load - limit)
        # Under its budget, a transmitter's step is damped so much that it stops at its floor.
        damping = (limit - load).clamp(min=0) / (mu - floor).maximum(1e-9 * mu)
        move = self.response(slope + torch.diag_embed(damping), excess, mu > 0)
        new = (mu + move.nan_to_num(0, 0, 0)).maximum(mu / 100).maximum(floor)
        return new, (new - mu).abs() * slope.diagonal(0, 1, 2).abs() / limit

    def solve(self, mu: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """P, with the Cholesky factor and the basis that the methods below take."""
        Mu = self._by_antenna(mu)
        if self.gram is not None:
            factor = cholesky(self.gram, Mu)
            return cholesky_solve(factor, self.right), factor, identity(Mu.shape[2], factor)
        scaled = self.gain * Mu.reciprocal()[:, :, None]
        factor = cholesky(scaled @ self.columns, 1.0)
        P = self.columns @ cholesky_solve(factor, self.right) * Mu.reciprocal()[..., None]
        return P, factor, scaled

    def inverse(self, mu: Tensor, factor: Tensor, basis: Tensor, right: Tensor) -> Tensor:
        """`(G^H G + Mu)^-1 right`."""
        if self.gram is not None:
            return cholesky_solve(factor, right)
        direct = right * self._by_antenna(mu).reciprocal()[..., None]
        return direct - adjoint(basis) @ cholesky_solve(factor, basis @ right)

    def loads(self, P: Tensor, count: int) -> Tensor:
        """Of `count` budgets, for each precoder on its own."""
        return added(_energies(self.by_sender(P)), self.senders, count + 1)[:, :-1]

    def whitened_parts(self, P: Tensor, factor: Tensor, basis: Tensor) -> Tensor:
        """A real vector `[B, S, c, w]` for each sender, whose products make up the slope."""
        whitened = torch.linalg.solve_triangular(factor, basis, upper=False)
        return torch.view_as_real(self.by_sender(P).mT @ self.by_sender(whitened.mT)).flatten(3)

    def _by_antenna(self, mu: Tensor) -> Tensor:
        Mu = pad(mu, (0, 1), value=1.0).gather(1, self.senders.flatten(1)).view_as(self.senders)
        return Mu.repeat_interleave(self.gain.shape[3] // self.senders.shape[2], 2)

    def by_sender(self, rows: Tensor) -> Tensor:
        count = self.senders.shape[2]
        return rows.unflatten(2, (count, rows.shape[2] // count))


def _energies(blocks: Tensor) -> Tensor:
    return energy(blocks, (-2, -1))[..., 0, 0]


def linearised_excess(load: Tensor, limit: Tensor) -> Tensor:
    """The excess load as Newton's method on `load^-1/2` sees it, which is nearly linear in `mu`."""
    return 2 * load * ((load / limit).sqrt() - 1)


def added(values: Tensor, places: Tensor, size: int) -> Tensor:
    """The sums `[B, size, *]` of the `values` `[B, ..., *]` at their `places` `[B, ...]`."""
    values = values.flatten(1, places.ndim - 1)
    places = places.flatten(1)[(..., *[None] * (values.ndim - 2))].expand_as(values)
    return values.new_zeros(values.shape[0], size, *values.shape[2:]).scatter_add(1, places, values)
