"""The problem as the iterations see it: unit noise, unit power, one batch axis."""

from typing import NamedTuple

import torch
from torch import Tensor

from unfold import kernels
from unfold.downlink import Downlink
from unfold.factored import ridge, row_space
from unfold.linalg import adjoint, energy, identity, or_one, safe_sqrt, unit_power
from unfold.linear import stream_channels


class Problem(NamedTuple):
    """Normalised problems. A per-antenna budget is `1 / M` for every antenna."""

    channel: Tensor  # [B, K, N, M]
    weights: Tensor  # [B, K], at most 1
    streams: Tensor  # [B, K]
    weight_unit: Tensor  # [B], what the caller's weights were divided by


class State(NamedTuple):
    """What a step hands to the next one."""

    precoder: Tensor  # [B, M, K d]; users with fewer than d streams have zero columns
    memory: Tensor | None = None  # [B, ...], for the algorithm's own use


class Frame:
    """The change of units between a link with one batch axis and its `Problem`."""

    def __init__(self, link: Downlink, per_antenna: bool) -> None:
        self.link, self.per_antenna = link, per_antenna
        antennas = link.channel.shape[-1]
        budget = link.antenna_power * antennas if per_antenna else link.power[:, None]
        self.amplitude = safe_sqrt(budget.double()).to(budget.dtype)[..., None]  # [B, M or 1, 1]
        scale = link.noise.rsqrt()[..., None, None] * self.amplitude.mT[:, None]
        unit = link.weights.detach().amax(-1)
        unit = unit.masked_fill(unit == 0, 1)
        streams = link._in_use.sum(-1).to(unit.dtype).expand_as(link.weights)
        self.problem = Problem(link.channel * scale, link.weights / unit[:, None], streams, unit)

    def default_start(self, fused: bool) -> Tensor:
        """Regularised ZF with equal power per stream, scaled as a whole to the budgets."""
        link, channel = self.link, self.problem.channel
        if fused:
            precoder = kernels.load().regularised_zf(channel, link.streams, link.user_antennas)
        else:
            rows = stream_channels(link, channel)
            loading = self.amplitude.new_full((1,), sum(link.streams))
            precoder = ridge(rows, identity(rows.shape[-2], rows), loading)
        precoder = unit_power(precoder, -2)
        return precoder * or_one(self._load(precoder)).rsqrt()

    def normalise(self, precoder: Tensor) -> Tensor:
        """The caller's precoder in normalised units, scaled down if it is over a budget."""
        live = self.amplitude > 0
        precoder = self.link._pad(precoder) * (live / self.amplitude.masked_fill(~live, 1))
        load = self._load(precoder)
        # A start at its budget up to rounding is left alone, and so has no kink in its gradient.
        return precoder * load.masked_fill(load < 1 + 8 * torch.finfo(load.dtype).eps, 1).rsqrt()

    def denormalise(self, precoder: Tensor) -> Tensor:
        return self.link._unpad(precoder) * self.amplitude

    def encode(self, precoder: Tensor) -> Tensor:
        """A normalised precoder as an iterate."""
        return precoder

    def decode(self, iterate: Tensor) -> Tensor:
        """An iterate as the caller's precoder."""
        return self.denormalise(iterate)

    def _load(self, precoder: Tensor) -> Tensor:
        if self.per_antenna:
            return energy(precoder, -1).amax(-2, keepdim=True) * precoder.shape[-2]
        return energy(precoder, (-2, -1))


class ReducedFrame(Frame):
    """The paper's subspace `P = H^H X` for M > K N, in orthonormal coordinates.

    With `H = C Q` and `Z = Q P`, the pair `(C, Z)` has the same received signals and the same power
    as `(H, P)`, but only K N antennas. Iterating on `Z = C^H X` rather than on `X` avoids squaring
    the channel's condition number.
    """

    def __init__(self, link: Downlink) -> None:
        super().__init__(link, per_antenna=False)
        channel = self.problem.channel
        factor, self.basis = row_space(channel.flatten(1, 2))
        self.problem = self.problem._replace(channel=factor.unflatten(1, channel.shape[1:3]))

    def encode(self, precoder: Tensor) -> Tensor:
        return self.basis @ precoder

    def decode(self, iterate: Tensor) -> Tensor:
        return self.denormalise(unit_power(adjoint(self.basis) @ iterate))
