"""The problem as the iterations see it: unit noise, unit power, one batch axis."""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import threshold

from unfold.downlink import precision
from unfold.downlink.budget import Budget
from unfold.downlink.layout import Layout
from unfold.downlink.link import Downlink
from unfold.numerics.linalg import real_dtype


class Problem(NamedTuple):
    """Normalised problems. Each group of antennas has its share of the antennas as its limit."""

    channel: Tensor  # [B, K, N, M]; complex128 wherever the link needs it
    weights: Tensor  # [B, K], at most 1
    weight_unit: Tensor  # [B], what the caller's weights were divided by
    budget: Budget
    serving: Tensor | None  # [B, K, T]; None if every transmitter serves every user
    layout: Layout
    dtype: torch.dtype  # the link's own precision
    precise: bool  # whether receivers and rates need double precision
    amplitude: Tensor  # [B, M or 1, 1], the factor from a normalised precoder to the caller's
    networked: bool  # whether it is more than a problem of one transmitter that serves everyone

    @property
    def streams(self) -> Tensor:
        """Each user's number of streams, `[B, K]`."""
        if self.layout.in_use is None:
            return torch.full_like(self.weights, self.layout.width)
        return self.layout.in_use.sum(-1).to(self.weights.dtype).expand_as(self.weights)

    def take(self, samples: Tensor) -> "Problem":
        served = self.budget.served
        budget = self.budget._replace(served=None if served is None else served[samples])
        return take(self, samples)._replace(budget=budget)


def take(record: Any, samples: Tensor) -> Any:
    """A named tuple, with each of its tensors cut down to these samples."""
    return type(record)(*(part[samples] if isinstance(part, Tensor) else part for part in record))


class Units:
    """The change of units between a link with one batch axis and its `Problem`."""

    def __init__(self, link: Downlink, per_antenna: bool, precise: bool = False) -> None:
        level, dtype = link.precision, link.channel.dtype
        channel = link.channel.to(torch.complex128 if level >= precision.DOUBLE else dtype)
        real, antennas = real_dtype(channel.dtype), channel.shape[-1]
        budget = link.budget(per_antenna)
        share: Tensor | float = 1 / budget.groups
        if budget.owner is not None:
            share = budget.total(channel.new_full((antennas,), 1 / antennas, dtype=real))
        power = torch.as_tensor(budget.limit).to(real) / share
        amplitude = power * threshold(power, 0.0, 1.0).rsqrt()
        self.amplitude = budget.spread(amplitude, antennas)[..., None]  # [B, M or 1, 1]
        scale = link.noise.to(real).rsqrt()[..., None, None] * self.amplitude.mT[:, None]
        weights = link.weights.to(real)
        unit = threshold(weights.detach().amax(-1), 0.0, 1.0)
        several = len(link.transmitters or ()) > 1
        self.served, serving, served = budget.served, None, None
        if link.serving is not None and budget.served is not None:
            # A user that nobody serves is silent. That is all that one transmitter needs to know.
            scale = scale * link.serving.any(-1)[..., None, None]
            serving, served = (
                (link.serving, link.layout.pad(budget.served)) if several else (None, None)
            )
        self.problem = Problem(
            channel * scale,
            weights / unit[:, None],
            unit,
            budget._replace(limit=share, served=served),
            serving,
            link.layout,
            dtype,
            precise or level > precision.SINGLE or dtype == torch.complex128,
            self.amplitude,
            serving is not None or (several and not per_antenna),
        )

    def normalise(self, precoder: Tensor) -> Tensor:
        """The caller's precoder in normalised units, scaled down if it is over a budget."""
        live = self.amplitude > 0
        precoder = precoder if self.served is None else precoder * self.served
        precoder = self.problem.layout.pad(precoder) * (live / self.amplitude.masked_fill(~live, 1))
        return self.problem.budget.shrink(precoder)

    def restore(self, precoder: Tensor) -> Tensor:
        """A normalised precoder as the caller's."""
        precoder = (self.problem.layout.unpad(precoder) * self.amplitude).to(self.problem.dtype)
        return precoder if self.served is None else precoder * self.served
