"""What a base station has measured of its channels."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfold.channels import fading
from unfold.downlink import checks
from unfold.downlink.wideband import is_used
from unfold.numerics.linalg import real_dtype

_LEAST_GAIN = 0.1  # of the noise: a user that seems silent may only have been unlucky


class Observation:
    """`heard = H_old X + noise`, and `H = correlation H_old + what is new since`.

    Every tensor has the batch axes of the link. T is 1 for a single transmitter.

    Args:
        heard: `[..., K, N, L]`.
        variance: of each entry of the noise, `[..., K, T]`.
        correlation: complex, `[..., K, T]`; a long-term statistic, not that of this draw.
        pilots: X, `[..., M, L]` with orthonormal columns; None for the identity.
    """

    def __init__(
        self, heard: Tensor, variance: Tensor, correlation: Tensor, pilots: Tensor | None = None
    ) -> None:
        self.heard, self.variance = heard, variance
        self.correlation, self.pilots = correlation, pilots

    def gain(self, transmitters: Sequence[int] | None, band: bool) -> Tensor:
        """The mean power `[..., K, T]` of a channel entry, as far as it was heard."""
        level = mean_power(self.heard, transmitters, band)
        return torch.maximum(level - self.variance, _LEAST_GAIN * self.variance)

    def estimate(self, transmitters: Sequence[int] | None, band: bool) -> tuple[Tensor, Tensor]:
        """The conditional mean if the entries are independent, and its error `[..., K, T]`."""
        gain = self.gain(transmitters, band)
        total = gain + self.variance
        kept = gain / total.masked_fill(total == 0, 1)
        mean = self.heard * per_antenna(self.correlation * kept, transmitters)[..., None, :]
        if self.pilots is not None:
            mean = mean @ self.pilots.mH[..., None, :, :]
        known = self.correlation.abs().square() * kept * self.heard.shape[-1] / mean.shape[-1]
        return mean, gain * (1 - known).clamp(min=0)

    def to(self, *args: Any, **kwargs: Any) -> "Observation":
        """Takes `Tensor.to`'s call, as `Downlink.to` does."""
        probe = self.variance.new_empty(0).to(*args, **kwargs)
        dtype, later = checks.complex_dtype(probe.dtype), kwargs.get("non_blocking", False)
        return self.map(
            lambda x: x.to(probe.device, dtype if x.is_complex() else real_dtype(dtype), later)
        )

    def pin_memory(self) -> "Observation":
        return self.map(lambda tensor: tensor.contiguous().pin_memory())

    def flatten(self) -> "Observation":
        return self.map(lambda tensor: tensor.reshape(-1, *tensor.shape[self.heard.ndim - 3 :]))

    def __getitem__(self, index: Any) -> "Observation":
        index, axes = index if isinstance(index, tuple) else (index,), self.heard.ndim - 3
        return self.map(lambda tensor: tensor[(*index, *[slice(None)] * (tensor.ndim - axes))])

    def map(self, change: Callable[[Tensor], Tensor]) -> "Observation":
        pilots = None if self.pilots is None else change(self.pilots)
        return Observation(
            change(self.heard), change(self.variance), change(self.correlation), pilots
        )


def mean_power(channel: Tensor, transmitters: Sequence[int] | None, band: bool) -> Tensor:
    """`[..., K, T]`, without the zero rows that pad a user; the same all over a `band`."""
    rows = (channel != 0).any(-1).sum(-1).clamp(min=1)
    parts = channel.split(list(transmitters or channel.shape[-1:]), -1)
    levels = torch.stack([x.abs().square().sum((-2, -1)) / (rows * x.shape[-1]) for x in parts], -1)
    return mean_over_used(levels, channel).unsqueeze(-3).expand_as(levels) if band else levels


def mean_over_used(values: Tensor, channel: Tensor) -> Tensor:
    """From `[..., F, *]` to `[..., *]`, the mean over the subcarriers that `channel` uses."""
    used = is_used(channel)
    axis, used = used.ndim - 1, used[(..., *[None] * (values.ndim - used.ndim))]
    share = used.to(values.dtype).mean(axis)
    return (values * used).mean(axis) / share.masked_fill(share == 0, 1)


def per_antenna(values: Tensor, transmitters: Sequence[int] | None) -> Tensor:
    """From `[..., T]` to `[..., M]`, or to `[..., 1]` for a single transmitter."""
    if not transmitters:
        return values
    parts = zip(values.split(1, -1), transmitters, strict=True)
    return torch.cat([part.expand(*part.shape[:-1], size) for part, size in parts], -1)


@functools.lru_cache(16)
def random_pilots(antennas: int, count: int) -> np.ndarray:
    """Orthonormal columns `[M, L]`. Always the same, so that an estimator can learn them."""
    return np.linalg.qr(fading.rayleigh(np.random.default_rng(0), (count, antennas)).T)[0]
