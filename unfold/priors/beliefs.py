"""What a base station may believe, given a `Batch`. Nothing here reads its true channel."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from unfold.channels import Batch
from unfold.channels.batch import changed, mean_over_transmitters
from unfold.channels.observation import (
    Observation,
    mean_over_used,
    mean_power,
    per_antenna,
)
from unfold.downlink import Downlink, Uncertain, Wideband
from unfold.downlink.wideband import is_used
from unfold.numerics import tracing
from unfold.numerics.linalg import identity, or_one, safe_sqrt
from unfold.priors.filtering import shrunk_covariance, wiener
from unfold.priors.mixture import MixturePrior


class Posterior(NamedTuple):
    mean: Tensor  # shaped as the channel
    variance: Tensor  # of each entry of its error, shaped as the noise
    covariance: Tensor | None  # [..., K, M, M], without a band's axis; None if the error is white


def posterior(batch: Batch, band: bool = False, prior: MixturePrior | None = None) -> Posterior:
    """The channel's conditional mean and its error.

    The estimate of a plain `Batch` is taken as the channel plus the error that it states.

    Args:
        batch: as `Scenario.draw` gives it.
        band: the last batch axis is frequency, from which each user's covariance is learned.
        prior: of the site. Default: independent entries, or on a band that covariance.
    """
    link, seen = batch.estimate, _observation(batch)
    if prior is not None:
        return Posterior(*prior.estimate(**_for_prior(batch)), None)
    if band:
        mean, covariance = _over_band(seen, link.transmitters)
        diagonal = covariance.diagonal(0, -2, -1).real.unsqueeze(-3)
        parts = diagonal.split(list(link.transmitters or diagonal.shape[-1:]), -1)
        errors = torch.stack([part.mean(-1) for part in parts], -1)
        return Posterior(
            mean, mean_over_transmitters(link, errors).expand_as(link.noise), covariance
        )
    mean, errors = seen.estimate(link.transmitters, band=False)
    matrix = _covariance(link, errors, seen.gain(link.transmitters, band=False), seen.pilots)
    return Posterior(mean, mean_over_transmitters(link, errors), matrix)


def belief(
    batch: Batch,
    group: int | None = None,
    *,
    pooled: bool = True,
    band: bool = False,
    prior: MixturePrior | None = None,
    draws: int = 32,
    seed: int = 0,
) -> Uncertain:
    """The `posterior` as a problem for the solvers: around a `Wideband` if `group` is given.

    `band` is as for `posterior`, for a precoder on each subcarrier; a `group` implies it.
    """
    link, band = batch.estimate, band or group is not None

    def grouped(flat: Downlink) -> Downlink | Wideband:
        return flat if group is None else Wideband(flat, group, pooled=pooled)

    if prior is not None:
        axis = len(link.batch_shape) - (group is not None)
        drawn = prior.draw(**_for_prior(batch), draws=draws, seed=seed)
        drawn = drawn * is_used(link.channel)[..., None, None, None, None] if band else drawn
        drawn = drawn.movedim(-4, axis)
        tensors = {
            name: x.unsqueeze(axis).expand(*x.shape[:axis], draws, *x.shape[axis:])
            for name, x in link.tensors().items()
        }
        return Uncertain.from_draws(grouped(link.with_tensors(tensors | {"channel": drawn})))
    mean, variance, covariance = posterior(batch, band)
    if covariance is not None and band and group is None:
        covariance = covariance.unsqueeze(-4)
    return _around(grouped(changed(link, channel=mean)), variance, covariance, draws, seed)


def unfiltered_belief(batch: Batch, group: int, pooled: bool, draws: int) -> Uncertain:
    """A band's `belief` for independent entries, which learns no directions from the band."""
    link, seen = batch.estimate, _observation(batch)
    mean, errors = seen.estimate(link.transmitters, band=False)
    gain = seen.gain(link.transmitters, band=False)
    errors, gain = (mean_over_used(x, seen.heard) for x in (errors, gain))
    pilots = None if seen.pilots is None else seen.pilots[..., 0, :, :]
    band = Wideband(changed(link, channel=mean), group, pooled=pooled)
    return _around(band, errors[..., 0], _covariance(link, errors, gain, pilots), draws, 0)


def _around(
    mean: Downlink | Wideband, variance: Tensor, covariance: Tensor | None, draws: int, seed: int
) -> Uncertain:
    white = variance if covariance is None else None
    return Uncertain(mean, white, covariance=covariance, draws=draws, seed=seed)


def _observation(batch: Batch) -> Observation:
    if batch.observation is not None:
        return batch.observation
    link, variance = batch.estimate, batch.variance
    if variance is None:
        if link is not batch.link:
            raise ValueError(
                "this Batch does not state the error of its estimate; give error_power"
            )
        variance = link.noise.new_zeros(*link.noise.shape, len(link.transmitters or [1]))
    return Observation(link.channel, variance, torch.ones_like(variance, dtype=link.channel.dtype))


def _for_prior(batch: Batch) -> dict[str, Any]:
    if batch.estimate.transmitters:
        raise ValueError(
            "a prior describes the site of one transmitter; leave it out, or call prior.draw for "
            "each transmitter and pass the joined draws to Uncertain.from_draws"
        )
    seen = _observation(batch)
    per_user = {"variance": seen.variance[..., 0], "correlation": seen.correlation[..., 0]}
    return {"heard": seen.heard, "pilots": seen.pilots, **per_user}


def _covariance(
    link: Downlink, errors: Tensor, gain: Tensor, pilots: Tensor | None
) -> Tensor | None:
    """Of the error, if the entries are independent; None if it is white."""
    if link.transmitters:
        return torch.diag_embed(per_antenna(errors, link.transmitters))
    if pilots is None:
        return None
    # What the mean has gained in accuracy lies in the span of the pilots.
    antennas, count = pilots.shape[-2:]
    span = (pilots @ pilots.mH)[..., None, :, :] * antennas / count
    return gain[..., None] * identity(antennas, span) - (gain - errors)[..., None] * span


def _over_band(seen: Observation, transmitters: tuple[int, ...] | None) -> tuple[Tensor, Tensor]:
    """`rho H` and `|rho|^2 C + (1 - |rho|^2) R`, from the filtered old channel H, its error's
    covariance C, and the user's covariance R."""
    if seen.heard.ndim < 4:
        raise ValueError(
            f"a band is [..., F, K, N, M], but the channel is {list(seen.heard.shape)}"
        )
    variance = seen.variance.mean(-3)
    most = variance.amax(-1, keepdim=True)
    # Links whose errors differ are scaled until the error is white.
    scale = per_antenna(torch.where(variance > 0, variance / or_one(most), 1).sqrt(), transmitters)
    old, error = seen.heard / scale[..., None, :, None, :], 0 * _outer(seen.heard[..., 0, :, 0, :])
    if not tracing.visible(most) or most.any():
        old, error = wiener(old, most[..., 0])
    old, error = old * scale[..., None, :, None, :], error * _outer(scale)
    # Few rows span few directions, and what is new is not confined to those.
    unit = per_antenna(mean_power(old, transmitters, band=True)[..., 0, :, :], transmitters)
    unit = safe_sqrt(unit)
    spread = shrunk_covariance(old / or_one(unit)[..., None, :, None, :]) * _outer(unit)
    if seen.pilots is not None:
        pilots = seen.pilots[..., :1, :, :]
        unheard = identity(pilots.shape[-2], pilots) - pilots @ pilots.mH
        gain = seen.gain(None, band=True)[..., 0, :, :, None]
        old, error = old @ pilots.mH.unsqueeze(-4), pilots @ error @ pilots.mH + gain * unheard
        spread = pilots @ spread @ pilots.mH
    rho = per_antenna(seen.correlation[..., 0, :, :], transmitters)
    fresh = safe_sqrt((1 - rho.abs().square()).clamp(min=0))
    covariance = _outer(rho) * error + _outer(fresh) * (spread + error)
    return old * rho[..., None, :, None, :], covariance


def _outer(row: Tensor) -> Tensor:
    return row.conj()[..., :, None] * row[..., None, :]
