"""The problem as the iterations see it: unit noise, unit power, one batch axis."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import threshold

from unfold.downlink import precision
from unfold.downlink.base import Link
from unfold.downlink.budget import Budget
from unfold.downlink.features import Feature
from unfold.downlink.layout import Layout
from unfold.downlink.requirements import Requirements, requirements_of
from unfold.modem import Modem
from unfold.numerics.linalg import energy, group_mean, real_dtype
from unfold.numerics.records import take
from unfold.utilities import PowerObjective, Utility


class Problem(NamedTuple):
    """Normalised problems. Each group of antennas has its share of the antennas as its limit.

    The batch has one entry for each precoder. It may serve S channels, which are further rows of
    each user's channel. And G consecutive precoders may form one problem.
    """

    channel: Tensor  # [B, K, S N, M]; complex128 wherever the link needs it
    weights: Tensor  # [B, K], at most 1
    weight_unit: Tensor  # [B], what the caller's weights were divided by
    budget: Budget
    serving: Tensor | None  # [B, K, T]; None if every transmitter serves every user
    layout: Layout
    dtype: torch.dtype  # the link's own precision
    precise: bool  # whether receivers and rates need double precision
    amplitude: Tensor  # [B, M or 1, 1], the factor from a normalised precoder to the caller's
    networked: bool  # whether it is more than a problem of one transmitter that serves everyone
    channels: int = 1  # S: the subcarriers of a group, times the draws of each
    draws: int = 1  # channels in a row that are draws of one subcarrier
    shares: Tensor | None = None  # [B, K, S], each channel's factor in a user's mean rate
    precoders: int = 1  # G; they have one objective, and one budget if `budget.precoders` is G
    utility: Utility | None = None  # then `weights` are zero for the users that it leaves out
    modem: Modem | None = None  # then a user's "rate" is its throughput, wherever one is counted
    requirements: Requirements | None = None  # constraints, or an objective that sees the power

    @property
    def streams(self) -> Tensor:
        """Each user's number of streams, `[B, K]`."""
        if self.layout.in_use is None:
            return torch.full_like(self.weights, self.layout.width)
        return self.layout.in_use.sum(-1).to(self.weights.dtype).expand_as(self.weights)

    @property
    def gains(self) -> Tensor:
        """Each user's `|H_k|^2`, `[B, K]`, as the mean over its channels."""
        gains = energy(self.channel, (2, 3))[..., 0, 0]
        return gains if self.channels == 1 else gains / self.channels

    @property
    def features(self) -> frozenset[Feature]:
        """What it has beyond the paper's problem. They follow the fields through `_replace`."""
        present = {
            Feature.GROUPS: self.channels > self.draws,
            Feature.DRAWS: self.draws > 1,
            Feature.POOLED: self.precoders > 1,
            Feature.TRANSMITTERS: self.networked and self.serving is None,
            Feature.CLUSTERS: self.serving is not None,
            Feature.UTILITY: self.utility is not None,
            Feature.MODEM: self.modem is not None,
        }
        found = frozenset([feature for feature, found in present.items() if found])
        return found if self.requirements is None else found | self.requirements.features

    @property
    def utility_weights(self) -> Tensor:
        """What the utility is given, `[B, K]`: the caller's weights, in double precision."""
        return self.weights.double() * self.weight_unit[:, None]

    def channel_mean(self, values: Tensor) -> Tensor:
        """From `[B, K S, ...]` to each user's mean over its channels, `[B, K, ...]`."""
        if self.channels == 1 and self.shares is None:
            return values
        values = values.unflatten(1, (self.weights.shape[1], self.channels))
        if self.shares is not None:
            values = values * self.shares[(..., *[None] * (values.ndim - 3))]
        return values.mean(2)

    def band_mean(self, values: Tensor) -> Tensor:
        """Values `[B, ...]`, averaged over the precoders of each problem."""
        return group_mean(values, self.precoders)

    def sum_rate(self, rates: Tensor) -> Tensor:
        """The weighted sum `[B]` of `rates` `[B, K]`; the precoders of a problem share it."""
        return self.band_mean((self.weights * rates).sum(1))

    def objective(self, rates: Tensor) -> Tensor:
        """What the solvers maximise, `[B]`, for normalised weights.

        A utility counts as the sum rate of equal rates that are as good, so tolerances carry over.
        """
        if self.utility is None:
            return self.sum_rate(rates)
        each = self.utility.equivalent_rate(self.band_mean(rates).double(), self.utility_weights)
        return each * self.weights.sum(1)

    def resolution(self, slows_with_snr: bool) -> Tensor:
        """The change `[B]` of the objective that `tol` is a share of, unless the objective is less.

        That is the caller's 1 bit/s/Hz. But a WMMSE step gains only about `1 / SINR` of what is
        left, so at high SNR it is less: a default `solve` then stops within 0.1% of the end.
        """
        unit = self.band_mean(1 / self.weight_unit)
        if not slows_with_snr:
            return unit
        size = self.channel.shape[2] // self.channels
        snr = self.gains * (self.weights > 0) / (size * sum(self.layout.streams))
        rate = self.sum_rate(self.streams * snr.log1p()) / math.log(2)
        return unit.minimum(100 * rate / self.band_mean(snr.amax(1)).clamp(min=1e-30))

    def take(self, samples: Tensor) -> "Problem":
        """These entries, which must be whole problems."""
        served = self.budget.served
        budget = self.budget._replace(served=None if served is None else served[samples])
        parts = (part[samples] if isinstance(part, Tensor) else part for part in self)
        required = None if self.requirements is None else take(self.requirements, samples)
        return Problem._make(parts)._replace(budget=budget, requirements=required)


class Units:
    """The change of units between a link with one batch axis and its `Problem`."""

    def __init__(self, link: Link, per_antenna: bool, precise: bool = False) -> None:
        level, dtype = precision.of_call(link.precision, link.channel), link.channel.dtype
        shared = link.channel_sets()
        channel = shared.channel.to(precision.of_channel(level, dtype))
        real, antennas, limits = real_dtype(channel.dtype), channel.shape[-1], shared.limits
        budget = limits.budget(per_antenna)
        power = torch.as_tensor(budget.limit, dtype=real, device=channel.device)
        share: Tensor | float = 1 / budget.groups
        if budget.owner is not None:
            share = budget.total(channel.new_full((antennas,), 1 / antennas, dtype=real))
        power = power if budget.groups == 1 else power / share
        # A narrow group's power counts for less, so it gets more of it for the same share.
        power = power if shared.bandwidths is None else power / shared.bandwidths
        amplitude = power * threshold(power, 0.0, 1.0).rsqrt()
        self.amplitude = budget.spread(amplitude, antennas)[..., None]  # [B, M or 1, 1]
        scale = shared.noise.to(real).rsqrt()[..., None, None] * self.amplitude.mT[:, None, None]
        weights, utility = limits.weights, link.checked_utility
        required = link.has_requirements
        if utility is not None or required:
            weights = link.utility_weights().repeat_interleave(shared.precoders, 0)
        weights = weights.to(real)
        unit = threshold(weights.amax(-1), 0.0, 1.0)
        several = len(link.transmitters or ()) > 1
        self.served, serving, served = budget.served, None, None
        if limits.serving is not None and budget.served is not None:
            # A user that nobody serves is silent. That is all that one transmitter needs to know.
            scale = scale * limits.serving.any(-1)[..., None, None, None]
            if several:
                serving, served = limits.serving, link.layout.pad(budget.served)
        self.shape = *link.batch_shape, *link.precoder_shape[:-2]
        pooled = shared.precoders if shared.pooled else 1
        self.problem = Problem(
            channel=(channel * scale).flatten(2, 3),
            weights=weights / unit[:, None],
            weight_unit=unit,
            budget=budget._replace(limit=share, served=served, precoders=pooled),
            serving=serving,
            layout=link.layout,
            dtype=dtype,
            precise=precise or precision.receivers_need_double(level, dtype),
            amplitude=self.amplitude,
            networked=serving is not None or (several and not per_antenna),
            channels=channel.shape[2],
            draws=shared.draws,
            shares=None if shared.shares is None else shared.shares.to(real),
            precoders=shared.precoders,
            utility=None if isinstance(utility, PowerObjective) else utility,
            modem=link.modem,
            requirements=requirements_of(link, self.amplitude, unit) if required else None,
        )

    def normalise(self, precoder: Tensor) -> Tensor:
        """The caller's precoder in normalised units, scaled down if it is over a budget."""
        live, precoder = self.amplitude > 0, precoder.flatten(0, -3)
        precoder = precoder if self.served is None else precoder * self.served
        precoder = self.problem.layout.pad(precoder) * (live / self.amplitude.masked_fill(~live, 1))
        return self.problem.budget.shrink(precoder)

    def restore(self, precoder: Tensor) -> Tensor:
        """A normalised precoder as the caller's."""
        precoder = (self.problem.layout.unpad(precoder) * self.amplitude).to(self.problem.dtype)
        return self.by_sample(precoder if self.served is None else precoder * self.served)

    def by_sample(self, values: Tensor) -> Tensor:
        """From one entry for each precoder, to `[B, ...]` or a band's `[B, G, ...]`."""
        return values if len(self.shape) == 1 else values.unflatten(0, self.shape)
