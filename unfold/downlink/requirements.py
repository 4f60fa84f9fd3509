"""A link's constraints, and an objective that sees the power, in the units of its `Problem`."""

from typing import NamedTuple

import torch
from torch import Tensor

from unfold.downlink.base import Link
from unfold.downlink.constraints import ROWS_OF, joined
from unfold.downlink.features import Feature
from unfold.numerics.linalg import energy, group_mean, safe_sqrt
from unfold.utilities import EnergyEfficiency, MinPower


class Requirements(NamedTuple):
    """In double precision, with one entry for each precoder. Bounds hold for means over a band.

    A user or a probe that no antenna reaches has no bound here, so that it holds back no other.
    """

    priorities: Tensor  # [B, K, S], each channel's weight in the sum rate
    cost: Tensor  # [B, M or 1], of an antenna's normalised power, as a share of the total budget
    min_rate: Tensor | None = None  # [B, K]
    probes: Tensor | None = None  # [B, J, S L, M], scaled so that each bound is 1
    sides: Tensor | None = None  # [B, J]: 1 for at most, -1 for at least, and 0 for no bound
    static: Tensor | None = None  # [B], for `EnergyEfficiency`, in the units of `cost`
    least_power: bool = False

    @property
    def sees_power(self) -> bool:
        return self.least_power or self.static is not None

    @property
    def features(self) -> frozenset[Feature]:
        present = {
            Feature.MIN_RATE: self.min_rate is not None,
            Feature.RECEIVED_POWER: self.probes is not None,
            Feature.POWER_OBJECTIVE: self.sees_power,
        }
        return frozenset([feature for feature, found in present.items() if found])


def requirements_of(link: Link, amplitude: Tensor, weight_unit: Tensor) -> Requirements:
    """For a link with one batch axis; `amplitude` and `weight_unit` are those of its `Problem`."""
    fields, utility = link.constraint_tensors(), link.utility
    weights, factors = link.by_precoder(link.per_subcarrier().weights.double())
    count, amplitude = (
        link.precoder_shape[0] if len(link.precoder_shape) > 2 else 1,
        amplitude.double(),
    )
    factors = factors * torch.ones_like(weights[..., 0])

    def for_each_precoder(values: Tensor) -> Tensor:
        return values.double().repeat_interleave(count, 0)

    total = for_each_precoder(link.total_budget())
    total = total.where(total > 0, 1)
    draws = link.channels_per_sample // (link.channel.shape[1] if link.channel.ndim > 4 else 1)
    found = Requirements(
        priorities=(weights.mT / weight_unit[:, None, None]).repeat_interleave(draws, 2),
        cost=amplitude[..., 0].square() * (factors.mean(1) / total)[:, None],
        least_power=isinstance(utility, MinPower),
    )
    if isinstance(utility, EnergyEfficiency):
        found = found._replace(static=utility.static_power * utility.efficiency / total)
    if "min_rate" in fields:
        rate = link.band_mean(fields["min_rate"]) * link.reachable()
        found = found._replace(min_rate=for_each_precoder(rate))
    probes, sides = [], []
    for (name, rows_name), side in zip(ROWS_OF.items(), (1, -1), strict=True):
        if name in fields:
            bound = for_each_precoder(link.band_mean(fields[name]))
            rows = link.by_precoder(fields[rows_name])[0].to(torch.complex128)  # [B, S, J, L, M]
            rows = rows * safe_sqrt(factors / factors.shape[1])[..., None, None, None]
            scale = bound.where(bound > 0, 1).rsqrt() * (bound > 0)
            rows = rows.transpose(1, 2).flatten(2, 3) * scale[..., None, None]
            probes.append(rows * amplitude.mT[:, None])
            heard = group_mean(energy(probes[-1].detach(), (2, 3))[..., 0, 0], count)
            sides.append(side * heard.sign())
    return found._replace(probes=joined(probes), sides=torch.cat(sides, 1)) if probes else found
