"""The receiver update, and the least-squares problem that it leaves for the precoder.

At unit noise, with `S_k = H_k P_k` and the weights `a_k`, every WMMSE algorithm first sets

    U_k = (I + H_k P P^H H_k^H)^-1 S_k       the MMSE receivers
    W_k = (I - U_k^H S_k)^-1                 the MSE weights; the rate is log2 det W_k

With `a_k W_k = L_k L_k^H`, the weighted MSE is then `|G P - T|^2 + eta`, where

    G = stack(L_k^H U_k^H H_k),   T = blkdiag(L_k^H),   eta = sum_k |U_k L_k|^2.

Channels that share the precoder each have their own `U_k` and `W_k`, and add rows to G and T.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from unfold.downlink import Budget, precision
from unfold.downlink.clusters import Clusters
from unfold.downlink.normalised import Problem
from unfold.learning.controller import StreamLevels
from unfold.learning.layers import Layer, StreamPlan, Tuning
from unfold.numerics.linalg import (
    JITTER,
    adjoint,
    block_diagonal,
    energy,
    identity,
    or_one,
    own_columns,
    ridge,
    ridge_of,
    safe_sqrt,
    small_product,
)

_LARGE = 2**15  # entries


class State(NamedTuple):
    """What a step hands to the next one."""

    precoder: Tensor  # [B, M, K d]; users with fewer than d streams have zero columns
    memory: Tensor | None = None  # [B, ...], for the algorithm's own use


Minimiser = Callable[["Subproblem", Tensor | float, State], State]


class Subproblem(NamedTuple):
    """Every precoder step minimises `|G P - T|^2` under its constraint.

    A step that treats the noise as proportional to the power adds `eta |P|^2`.
    """

    gain: Tensor  # G, [B, S D, M]
    target: Tensor  # T, [B, S D, D]
    eta: Tensor  # [B, 1]; the mean over the precoders that share the budget
    users: int  # K; each has S D / K consecutive rows of G, and D / K columns of P
    tuning: Tuning  # a factor `[B, 1]` or 1 per name in `Solver.tunable`
    layer: int  # from 0; iterations past the last layer keep its index
    budget: Budget  # in normalised units
    precise: bool  # whether the SNR, or a stopping rule, calls for double precision
    clusters: Clusters | None = None  # who sends together, if there are several transmitters
    noise: Tensor | None = None  # [B, K], what the receivers assumed; None for 1
    relaxation: Tensor | None = None  # [rounds, B, K, S d, d], from a learned layer
    method: Minimiser | None = None  # of `minimiser`, for this kind of problem

    def minimiser(self, factor: Tensor | float, state: State) -> State:
        """The minimiser of `|G P - T|^2 + factor eta |P|^2`, at full power.

        Several transmitters have a Lagrange multiplier each, which takes the place of `eta`.
        """
        assert self.method is not None
        return self.method(self, factor, state)

    def ridge(self, gain: Tensor, eta: Tensor) -> Tensor:
        """The `P` that minimises `|gain P - T|^2 + eta |P|^2`, through the smaller Gram matrix."""
        target = self.target if self.target.dtype == gain.dtype else self.target.to(gain.dtype)
        if not is_tall(gain.shape[1], gain.shape[2], target.shape[2]):
            return ridge(gain, target, eta)
        return self.ridge_of(gain, eta)(target)

    def ridge_of(self, gain: Tensor, eta: Tensor) -> Callable[[Tensor], Tensor]:
        """`ridge` as a function of the target, from one factorisation."""
        tall = is_tall(gain.shape[1], gain.shape[2], self.target.shape[2])
        dtype = precision.of_sums(gain.dtype, tall and self.precise)
        if dtype == gain.dtype:
            return ridge_of(gain, eta, tall)
        solve = ridge_of(gain.to(dtype), eta.double(), tall)
        return lambda target: solve(target.to(dtype)).to(gain.dtype)


def is_tall(rows: int, antennas: int, streams: int) -> bool:
    """Whether a `G` of this size is solved through `G^H G`."""
    return rows > max(antennas, streams)


class Weighted(NamedTuple):
    """The receivers as a layer weighs them: all that a `Subproblem` has besides the channels."""

    rows: Tensor  # [B, K S, d, N + d]
    eta: Tensor
    relaxation: Tensor | None


class Receivers(NamedTuple):
    """The MMSE receivers `U_k` and weights `W_k = L_k L_k^H`, of each user's S channels."""

    rows: Tensor  # [B, K S, d, N + d], holding [L^H U^H, L^H]
    received: Tensor  # [B, K S, N, K d], holding H_k P

    def rates(self) -> Tensor:
        """`log2 det W_k`, `[B, K S]`."""
        return 2 * self.rows.diagonal(self.received.shape[2], -2, -1).real.log2().sum(-1)


class Levels(NamedTuple):
    """What reaches each user, `[B, K]` each; see `Observation`."""

    rate: Tensor
    price: Tensor
    signal: Tensor
    interference: Tensor


class Reception:
    """The receivers of one problem. It holds the constants, so that no layer makes them again."""

    def __init__(self, problem: Problem) -> None:
        batch, users, rows, antennas = problem.channel.shape
        count, streams = problem.channels, problem.layout.width
        size = rows // count
        self.problem, self.stacked = problem, problem.channel.flatten(1, 2)
        self.channel = problem.channel.reshape(batch, users * count, size, antennas)
        self.amplitudes = self._amplitudes(problem.weights)
        self.dtype = precision.of_sums(problem.channel.dtype, problem.precise)
        self.clusters = None
        if problem.networked:
            self.clusters = Clusters(problem.layout, problem.serving, problem.channel)
        self.padded: Tensor | None = None
        if size == 1:
            self.others = 1 - self._each_channel(identity(users, problem.weights), 0)
            return
        eye = torch.eye(size + streams, dtype=self.dtype, device=self.stacked.device)
        own = (-identity(users * streams, eye)).view(users, streams, -1)
        self.own = self._each_channel(own, 0).expand(batch, -1, -1, -1)
        self.noise, self.last = eye[:, :size] @ eye[:size], eye[size:]
        self.lift = 1 + JITTER * torch.finfo(self.dtype).eps * eye
        # Below 400 multiplications a block, torch's CPU product leaves BLAS for a slow loop.
        work = streams * antennas
        if self.stacked.is_cpu and work * size < 400 <= work * (size + streams):
            self.padded = torch.nn.functional.pad(self.channel, (0, 0, 0, streams))

    def receive(self, precoder: Tensor, noise: Tensor | None = None) -> Receivers:
        """The receivers for `precoder`, assuming the noise powers `[B, K]` (default: 1).

        One factorisation gives both updates. With `J = I + H_k P P^H H_k^H`, the matrix
        `[[J, -S], [-S^H, I]]` has the Schur complement `W^-1`. So `[L^H U^H, L^H]` is the last d
        rows of the inverse of its Cholesky factor.
        """
        received = torch.unflatten(torch.bmm(self.stacked, precoder), 1, self.channel.shape[1:3])
        wide = received if received.dtype == self.dtype else received.to(self.dtype)
        noise = None if noise is None else self._each_channel(noise, 1)
        if received.shape[2] == 1:
            return Receivers(self._scalar_rows(wide, noise), received)
        loading = self.noise if noise is None else self.noise * noise[..., None, None]
        factor = torch.linalg.cholesky_ex(torch.addcmul(loading, self._joint(wide), self.lift)).L
        rows = torch.linalg.solve_triangular(factor, self.last, upper=False, left=False)
        return Receivers(rows, received)

    def weighted(self, receivers: Receivers, layer: Layer) -> Weighted:
        problem, rows, size = self.problem, receivers.rows, self.channel.shape[2]
        rows = rows if rows.dtype == self.channel.dtype else rows.to(self.channel.dtype)
        same, relaxation = layer.weights is problem.weights, None
        amplitudes = self.amplitudes if same else self._amplitudes(layer.weights)
        if layer.streams is not None:
            relaxation = self._follow(layer.streams, rows.unflatten(1, (-1, problem.channels)))
            amplitudes = amplitudes * self._each_channel(layer.streams.weights.sqrt(), 1)[..., None]
        if layer.stream_weights is not None:
            amplitudes = amplitudes * safe_sqrt(layer.stream_weights)[..., None]
        rows = rows * amplitudes
        parts = torch.view_as_real(rows[..., :size])
        eta = or_one(problem.budget.pool((parts * parts).sum((1, 2, 3, 4)).unsqueeze(1)))
        return Weighted(rows, eta, relaxation)

    def subproblem(self, receivers: Receivers, layer: Layer, method: Minimiser) -> Subproblem:
        problem, channel = self.problem, self.channel
        rows, eta, relaxation = self.weighted(receivers, layer)
        users, (streams, width) = problem.weights.shape[1], rows.shape[2:]
        roots = rows[..., width - streams :]  # L^H; before it stands L^H U^H
        if self.padded is None:
            gain = small_product(rows[..., : width - streams], channel)
        else:
            gain = rows @ self.padded
        if problem.channels > 1:
            roots = roots.unflatten(1, (users, -1)).flatten(2, 3)
        return Subproblem(
            gain=gain.flatten(1, 2),
            target=block_diagonal(roots),
            eta=eta,
            users=users,
            tuning=layer.tuning,
            layer=layer.number,
            budget=problem.budget,
            precise=problem.precise,
            clusters=self.clusters,
            noise=layer.noise,
            relaxation=relaxation,
            method=method,
        )

    def rates(self, receivers: Receivers) -> Tensor:
        """Each user's rate `[B, K]`, as the mean over the channels of one precoder."""
        return self.problem.channel_mean(receivers.rates())

    def levels(self, receivers: Receivers) -> Levels:
        received, mean = receivers.received, self.problem.channel_mean
        users, size = self.problem.weights.shape[1], received.shape[2]
        powers = energy(received.unflatten(-1, (users, -1)), (2, 4))[:, :, 0, :, 0]  # [B, K S, K]
        own = self._each_channel(identity(users, powers), 0)
        return Levels(
            rate=self.rates(receivers),
            price=mean(energy(receivers.rows[..., :size], (2, 3))[..., 0, 0]),
            signal=mean((powers * own).sum(2)),
            interference=mean((powers * (1 - own)).sum(2)),
        )

    def _follow(self, plan: StreamPlan, rows: Tensor) -> Tensor:
        """Report on `rows` `[B, K, S, d, N + d]`, and give `Subproblem.relaxation`."""
        size = self.channel.shape[2]
        logs = 2 * rows.diagonal(size, -2, -1).real.log()  # [B, K, S, d]
        level, price = logs.mean(2), energy(rows[..., :size], -1)[..., 0].mean(2)
        plan.report(StreamLevels(level, (logs - level[:, :, None]).square().mean(2), price))
        excess = 1 - (-logs).exp().flatten(2)  # 1 - MSE: how far it overstates the curvature
        return excess[..., None] * plan.relaxation.movedim(-1, 0)[:, :, :, None]

    def _amplitudes(self, weights: Tensor) -> Tensor:
        """The root of each channel's weight in the objective, `[B, K S, 1, 1]`."""
        count, shares = self.problem.channels, self.problem.shares
        weights = weights if count == 1 else self._each_channel(weights / count, 1)
        weights = weights if shares is None else weights * shares.flatten(1)
        return safe_sqrt(weights)[..., None, None]

    def _each_channel(self, values: Tensor, dim: int) -> Tensor:
        count = self.problem.channels
        return values if count == 1 else values.repeat_interleave(count, dim)

    def _signal(self, received: Tensor) -> Tensor:
        """`S_k`, `[B, K S, N, d]`."""
        batch, count, size, columns = received.shape
        users = self.problem.weights.shape[1]
        own = own_columns(received.reshape(batch, users, count // users * size, columns))
        return own.reshape(batch, count, size, columns // users)

    def _joint(self, received: Tensor) -> Tensor:
        if received.requires_grad or not (received.is_cpu and received.numel() > _LARGE):
            signals = torch.cat([received, self.own], 2)  # [B, K S, N + d, K d]
            return signals @ adjoint(signals)
        # Assembling takes more operators, but spares a CPU two large temporaries.
        own = -self._signal(received)
        corner = self.last[:, received.shape[2] :].expand(*own.shape[:2], -1, -1)
        rows = torch.cat([received @ adjoint(received), own], 3), torch.cat([own.mH, corner], 3)
        return torch.cat(rows, 2)

    def _scalar_rows(self, received: Tensor, noise: Tensor | None) -> Tensor:
        power = (received * received.conj()).real
        rest = (power[:, :, 0] * self.others).sum(2) + (1.0 if noise is None else noise)
        total = rest + self._signal(power)[..., 0, 0]
        scale = (total * rest).rsqrt()
        filters = self._signal(received)[..., 0, 0].conj() * scale
        return torch.stack([filters, total * scale], -1)[:, :, None]
