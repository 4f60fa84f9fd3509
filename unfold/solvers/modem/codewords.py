"""The objective as a function of every stream's rate on every channel.

Its slope by one such rate is that stream's weight on that channel. It is written as `a_s` times a
profile over the channels, of mean 1. The `a_s` then take the Newton step of `fairness/powers.py`,
in which each stream counts as a user.
"""

from functools import partial

import torch
from torch import Tensor

from unfold.downlink.normalised import Problem
from unfold.numerics.linalg import identity, or_one
from unfold.solvers.fairness.powers import PowerStep, power_step
from unfold.solvers.fairness.slopes import Slopes, slopes_at

_UNSENT = 60.0  # how far the logarithm of a slope is lowered, where it is really zero
_FADING = 2.0  # the fall of an unsent stream's log power in a step


class Codewords:
    """Rates come as `[B, K S, d]`. A user's codeword spans the G precoders of its problem."""

    def __init__(self, problem: Problem, weakest_first: bool = False) -> None:
        """The uplink keeps each user's streams `weakest_first`, and so its spare ones too."""
        assert problem.modem is not None
        self.problem, self.modem, layout = problem, problem.modem, problem.layout
        weights = problem.weights[..., None].expand(-1, -1, layout.width)
        if layout.in_use is not None:
            weights = weights * (layout.in_use.flip(1) if weakest_first else layout.in_use)
        self.streams = problem._replace(weights=weights.flatten(1))
        self.shares: Tensor | None = None  # [b, 1, draws, F]
        if problem.channels * problem.precoders > problem.draws:
            rows = problem.channel.unflatten(2, (problem.channels, -1))
            used = (rows != 0).any(4).any(3).any(1).double()
            used = used if problem.shares is None else used * problem.shares[:, 0]
            self.shares = self._by_codeword(used[..., None])[..., 0, :]
            self.shares = self.shares / self.shares.shape[-1]

    def throughput(self, rates: Tensor) -> Tensor:
        """`[B, K]`, equal among the precoders of a problem."""
        found = self.modem.throughput(self._by_codeword(rates.double()), self.shares)
        return self._by_precoder(found.mean(2))

    def power_step(
        self, rates: Tensor, leakage: Tensor, noise: Tensor, powers: Tensor
    ) -> tuple[Tensor, PowerStep, Tensor]:
        """The throughput, the step, and each user's slope `[B, K]` by a rise of all its rates.

        `leakage` is `[B, K S, d, K d]`, `noise` is as `rates`, and `powers` is `[B, K d]`.
        """
        problem, mean = self.problem, self.problem.channel_mean
        local = self.modem.slopes(self._by_codeword(rates.double()), self.shares)
        logs = local.logs - _UNSENT * ~local.sent[..., None]
        if logs.shape[2] * logs.shape[4] == 1:  # one channel, which needs no profile
            total, stiffness, profile = logs[:, :, 0, :, 0], local.stiffness[:, :, 0, :, 0], None
        else:
            shares = torch.ones_like(logs[:, :1, :, 0]) if self.shares is None else self.shares
            shares = shares[..., None, :] / problem.draws
            parts = logs + shares.clamp(min=1e-200).log()
            total = parts.logsumexp((2, 4), keepdim=True)
            stiffness = ((parts - total).exp() * local.stiffness).sum((2, 4))
            profile = self._by_channel((logs - total).where(shares > 0, -_UNSENT).exp())
            profile, total = profile.to(noise.dtype), total[:, :, 0, :, 0]
            leakage, noise = leakage * profile[..., None], noise * profile
        value, total, stiffness, sent = map(
            self._by_precoder, (local.throughput.mean(2), total, stiffness, local.sent.any(2))
        )
        slopes = partial(self._slopes, value, total, stiffness, sent, problem.band_mean(powers))
        rates, leakage, noise = (mean(each).flatten(1, 2) for each in (rates, leakage, noise))
        step = power_step(self.streams, rates, leakage, noise, powers, slopes)
        return value, step._replace(profile=profile), total.logsumexp(2)

    def _slopes(
        self,
        throughput: Tensor,
        total: Tensor,
        stiffness: Tensor,
        sent: Tensor,
        powers: Tensor,
        old: Tensor,
    ) -> Slopes:
        """The chain rule, through each user's throughput; `total` is its log slope by a stream."""
        problem, width = self.problem, total.shape[2]
        users = identity(total.shape[1], total)
        coupling = users * (-self.modem.steepness / sent.sum(2, keepdim=True))
        if problem.utility is None:
            outer = or_one(problem.weights).double().log()
        else:
            multipliers = old.view_as(total).where(sent, -1e3).logsumexp(2) - total.logsumexp(2)
            outer, curvature, _ = slopes_at(problem, throughput, multipliers)
            coupling = coupling + curvature
        logs, sent = (
            (outer[..., None] + total).flatten(1),
            sent.flatten(1) & (self.streams.weights > 0),
        )
        coupling = coupling.repeat_interleave(width, 1).repeat_interleave(width, 2)
        curvature = coupling * total.flatten(1).exp()[:, None] + stiffness.flatten(1).diag_embed()
        shares = powers * sent
        offset = (shares * (logs - old)).sum(1, keepdim=True) / or_one(shares.sum(1, keepdim=True))
        return Slopes(
            logs=logs.where(sent, old + offset - _FADING),
            curvature=curvature * (sent[:, None] & sent[..., None]),
            steepness=torch.ones_like(offset),
        )

    def _by_codeword(self, values: Tensor) -> Tensor:
        """From `[B, K S, d]` to `[b, K, draws, d, F]`, with `B = b G`."""
        problem, (batch, rows, width) = self.problem, values.shape
        count, draws = problem.precoders, problem.draws
        sizes = batch // count, count, rows // problem.channels, problem.channels // draws, draws
        return values.reshape(*sizes, width).permute(0, 2, 4, 5, 1, 3).flatten(4)

    def _by_channel(self, values: Tensor) -> Tensor:
        """The inverse of `_by_codeword`."""
        count = self.problem.precoders
        values = values.unflatten(4, (count, values.shape[4] // count)).permute(0, 4, 1, 5, 2, 3)
        return values.flatten(2, 4).flatten(0, 1)

    def _by_precoder(self, values: Tensor) -> Tensor:
        count = self.problem.precoders
        return values if count == 1 else values.repeat_interleave(count, 0)
