"""Problems together with what a precoder is told of them; their SNR and estimation error."""

import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.utils import _pytree
from torch.utils.data._utils.collate import default_collate, default_collate_fn_map

from unfold.channels import fading
from unfold.channels.observation import (
    Observation,
    mean_over_used,
    mean_power,
    per_antenna,
)
from unfold.channels.serving import row_energies, serve
from unfold.downlink import Downlink, Link, Wideband, checks
from unfold.downlink.wideband import is_silent, is_used

AnyLink = TypeVar("AnyLink", bound=Link)


class Batch:
    """The true problems, and what the precoder is told of them.

    It unpacks into `link, estimate, error_power`, followed by the `observation` if it has one.

    Args:
        link: the true problems.
        estimate: `link` itself, when the channel is known perfectly.
        error_power: the variance of each entry of a white error, broadcast to `[..., K]`.
        observation: what the estimate was made from; None if it is the channel plus the error.
        variance: in place of `error_power`, one for each transmitter, `[..., K, T]`.
        raw: if `estimate` is a belief, the estimate from which it was formed.
    """

    def __init__(
        self,
        link: Any,
        estimate: Any,
        error_power: checks.ArrayLike | None = None,
        observation: Observation | None = None,
        *,
        variance: Tensor | None = None,
        raw: Link | None = None,
    ) -> None:
        if error_power is not None:
            if variance is not None:
                raise TypeError("state the error as either error_power or variance, not both")
            shape = estimate.noise.shape
            white = checks.real_tensor("the error variance", error_power, shape, estimate.channel)
            variance = white[..., None].expand(*shape, len(estimate.transmitters or [1]))
        self.link: Downlink = link
        self.estimate: Downlink = estimate
        self.observation, self.variance, self.raw = observation, variance, raw

    @property
    def error_power(self) -> Tensor | None:
        """`[..., K]`, the mean of `variance` over the transmitters, by their present power."""
        if self.variance is None:
            return None
        return mean_over_transmitters(self.estimate, self.variance)

    def at_snr(self, snr_db: Tensor | float, band: bool = False) -> "Batch":
        """The same channels, with the noise set by the paper's SNR; see `noise_for_snr`."""
        noise = noise_for_snr(self.link.channel, snr_db, self.link.transmitters, band)
        return self.with_links(lambda link: changed(link, noise=noise.expand_as(link.noise)))

    def serve(self, serving: str | Sequence[int] | None) -> "Batch":
        """`unfold.channels.serve` for all links alike. A rule sees only the estimate."""
        chosen = None if serving is None else serve(self.estimate, serving).serving
        return self if chosen is None else self.with_links(lambda x: changed(x, serving=chosen))

    def replace(self, **parts: Any) -> "Batch":
        """The batch with other values for some of the constructor's arguments."""
        stated = {"variance": None} if "error_power" in parts else {}
        return Batch(**vars(self) | stated | parts)

    def with_links(self, change: Callable[[Any], Any]) -> "Batch":
        """The batch with `change` applied to each link; a link stays its own estimate."""
        link = change(self.link)
        estimate = link if self.estimate is self.link else change(self.estimate)
        raw = None if self.raw is None else change(self.raw)
        return self.replace(link=link, estimate=estimate, raw=raw)

    def map(self, change: Callable[[Any], Any]) -> "Batch":
        """The batch with `change` applied to each part: its links and the rest."""
        rest = {"observation": self.observation, "variance": self.variance}
        rest = {name: change(part) for name, part in rest.items() if part is not None}
        return self.with_links(change).replace(**rest)

    def to(self, device: torch.device) -> "Batch":
        return self.map(lambda part: part.to(device))

    def pin_memory(self) -> "Batch":
        return self.map(lambda x: (x.contiguous() if isinstance(x, Tensor) else x).pin_memory())

    def __iter__(self) -> Iterator[Any]:
        yield from (self.link, self.estimate, self.error_power)
        yield from filter(None, [self.observation])

    def __len__(self) -> int:
        return 3 + (self.observation is not None)

    def __getitem__(self, index: Any) -> Any:
        return tuple(self)[index]

    def __repr__(self) -> str:
        return f"Batch(link={self.link}, estimate={self.estimate})"


def _parts(batch: Batch) -> dict[str, Any]:
    return {name: part for name, part in vars(batch).items() if part is not None}


# Released programs use a Batch as a named tuple, which PyTorch stacks and maps by itself.
ObservedBatch, _FIELDS = Batch, ("link", "estimate", "error_power", "observation")
setattr(Batch, "_replace", Batch.replace)  # noqa: B010
setattr(Batch, "_fields", property(lambda batch: _FIELDS[: len(batch)]))  # noqa: B010
setattr(Batch, "_asdict", lambda batch: dict(zip(_FIELDS, batch, strict=False)))  # noqa: B010
default_collate_fn_map[Batch] = lambda each, **_: Batch(**default_collate([*map(_parts, each)]))
_pytree.register_pytree_node(
    Batch, lambda batch: ([_parts(batch)], None), lambda parts, _: Batch(**next(iter(parts)))
)


def changed(link: AnyLink, **fields: Any) -> AnyLink:
    """A copy of `link` in which these fields are assigned, and all others are kept."""
    link = link[...]
    for name, value in fields.items():
        setattr(link, name, value)
    return link


def as_band(link: Downlink, group: int, pooled: bool = True) -> Wideband:
    """A `Wideband` that may be silent, as a part of a file can be."""
    if is_silent(link):
        return Wideband.assemble(link, group, pooled)
    return Wideband(link, group, pooled=pooled)


def noise_for_snr(
    channel: Tensor,
    snr_db: Tensor | float,
    transmitters: Sequence[int] | None = None,
    band: bool = False,
) -> Tensor:
    """The paper's noise power `[..., 1]`: the geometric mean of `|H_k|^2 / N_k`, over the SNR.

    With `transmitters`, each one's antennas, `H_k` is the channel from the user's strongest one,
    so that the noise does not depend on who serves whom. All-zero users, and the zero rows that
    pad a smaller user, are left out. In a `band`, the last batch axis is frequency: the gains are
    means over the used subcarriers, `snr_db` has no such axis, and the noise is `[..., 1, 1]`.
    """
    rows = row_energies(channel, transmitters)
    rows = mean_over_used(rows, rows) if band else rows
    gains = rows.sum(-2).amax(-1) / (rows > 0).any(-1).sum(-1).clamp(min=1)
    live = gains > 0
    level = gains.masked_fill(~live, 1).log().sum(-1) / live.sum(-1).clamp(min=1)
    snr_db = snr_db.to(level.device) if isinstance(snr_db, Tensor) else snr_db
    noise = (level - snr_db * math.log(10) / 10).exp()[..., None].to(channel.real.dtype)
    return noise[..., None] if band else noise


def with_estimation_error(
    link: Downlink, error_db: np.ndarray | float, rng: np.random.Generator, band: bool = False
) -> Batch:
    """Add white Gaussian error, `error_db` relative to the mean entry of each link's channel.

    In a `band`, the mean is over the last batch axis too; `error_db` is then `[..., 1, 1]`.
    """
    heard, variance = _heard(link, link.channel, None, error_db, rng, band)
    return Batch(link, changed(link, channel=heard), variance=variance)


def with_estimate(
    link: Downlink,
    channel: Tensor | list[Tensor],
    variance: float | Sequence[float] | None = None,
    error_db: float | None = None,
    band: bool = False,
) -> Batch:
    """`link` and an estimate of its channel, whose error may be stated.

    That is a `variance` per entry, or `error_db` relative to the channel from each transmitter to
    each user, whose power is then inferred from the estimate.
    """
    if variance is not None and error_db is not None:
        raise ValueError("state the estimate's error either as a variance or in dB, not both")
    estimate = changed(link, channel=checks.channel_tensor(channel)[0].to(link.channel))
    if torch.equal(estimate.channel, link.channel):
        warnings.warn("the estimate equals the true channel; check its variable", stacklevel=2)
    if error_db is None:
        return Batch(link, estimate, variance)
    share = 1 / (1 + 10 ** (-error_db / 10))
    levels = mean_power(estimate.channel, link.transmitters, band)
    return Batch(link, estimate, variance=share * levels)


def observed(
    link: Downlink,
    old: Tensor,
    correlation: Tensor,
    pilots: Tensor | None,
    error_db: np.ndarray | float,
    rng: np.random.Generator,
    band: bool,
) -> Batch:
    """Estimate `link` from its `old` channel, heard through `pilots` `[M, L]` with white error."""
    heard, variances = _heard(link, old, pilots, error_db, rng, band)
    pilots = None if pilots is None else pilots.expand(*link.batch_shape, -1, -1)
    observation = Observation(heard, variances, correlation.expand_as(variances), pilots)
    mean, errors = observation.estimate(link.transmitters, band)
    return Batch(link, changed(link, channel=mean), None, observation, variance=errors)


def _heard(
    link: Downlink,
    channel: Tensor,
    pilots: Tensor | None,
    error_db: np.ndarray | float,
    rng: np.random.Generator,
    band: bool,
) -> tuple[Tensor, Tensor]:
    """`channel @ pilots` plus error, and the error's variance `[..., K, T]`."""
    levels = mean_power(channel, link.transmitters, band)
    variances = levels * torch.as_tensor(10 ** (error_db / 10), device="cpu").to(levels)[..., None]
    deviation = per_antenna(variances.sqrt(), link.transmitters)[..., None, :]
    clean = channel if pilots is None else channel @ pilots
    counts = torch.tensor(link.user_antennas, device=channel.device)
    real_rows = torch.arange(channel.shape[-2], device=channel.device) < counts[:, None]
    error = torch.from_numpy(fading.rayleigh(rng, clean.shape)).to(channel) * real_rows[..., None]
    error = error * is_used(channel)[..., None, None, None] if band else error
    return clean + error * deviation, variances


def mean_over_transmitters(link: Downlink, values: Tensor) -> Tensor:
    """From `[..., K, T]` to `[..., K]`, weighted by the transmitters' power."""
    if link.transmitters:
        total = total_power(link)[..., None]
        values = values * (link.power / total.masked_fill(total == 0, 1))[..., None, :]
    return values.sum(-1)


def error_as_noise(batch: Batch) -> Downlink:
    """The classic remedy for imperfect knowledge: the estimate, with its error counted as noise."""
    link, error = batch.estimate, batch.error_power
    if error is None:
        return link[...]
    return changed(link, noise=link.noise + error * total_power(link)[..., None])


def total_power(link: Downlink) -> Tensor:
    """The power `[...]` of all transmitters together."""
    return link.power.sum(-1) if link.transmitters else link.power
