"""The capacity of the broadcast channel, which dirty-paper coding achieves."""

import math
import warnings
from typing import NamedTuple

import torch
from torch import Tensor

from unfold.downlink import Downlink
from unfold.downlink.checks import check_count
from unfold.numerics.linalg import identity, where

_CHUNK_ENTRIES = 2**20
_LEAST_WEIGHT = 1e-12  # raising a weight keeps the bound a bound


@torch.no_grad()
def capacity(link: Downlink, *, tol: float = 1e-5, max_iter: int = 2000) -> Tensor:
    """An upper bound `[...]` on the weighted sum rate of any scheme under the total limit.

    It maximises the concave rate of the dual uplink, and adds the duality gap, so the result is
    never below the capacity. `streams` does not limit it, and it has no gradient.

    Args:
        link: problems with one transmitter.
        tol: the gap at which a sample stops, in bit/s/Hz for a largest weight of 1 (this share of
            the rate, for a rate below 1).
        max_iter: the most iterations. A gap that is left gives a warning.

    Example:
        >>> capacity(Downlink(torch.eye(2).view(2, 1, 2), noise=1.0, power=6.0)).round(decimals=4)
        tensor(4.)
    """
    if not isinstance(link, Downlink):
        raise TypeError(f"link must be a Downlink, got {type(link).__name__}")
    if len(link.transmitters or ()) > 1:
        raise ValueError(
            "capacity is known for one transmitter only; a Downlink without transmitters, at the "
            "sum of their powers, gives a looser bound"
        )
    check_count("max_iter", max_iter, 1)
    if not 0 < tol < math.inf:
        raise ValueError(f"tol must be a positive number, got {tol!r}")
    flat = link.flatten()
    bound, gap = flat.noise.new_zeros(2, len(flat), dtype=torch.float64)
    size = max(_CHUNK_ENTRIES // (4 * flat.channel.shape[1:3].numel() ** 2), 1)
    for first in range(0, len(flat), size):
        part = slice(first, first + size)
        bound[part], gap[part] = _bound(flat[part].to(torch.complex128), tol, max_iter)
    if (gap > 0).any():
        warnings.warn(
            f"capacity is loose by up to {gap.max():.2g} bit/s/Hz on {int((gap > 0).sum())} "
            "samples, though still an upper bound; raise max_iter",
            stacklevel=2,
        )
    rounded_up = bound * (1 + torch.finfo(link.noise.dtype).eps)
    return rounded_up.to(link.noise.dtype).reshape(link.batch_shape)


class _Point(NamedTuple):
    covariance: Tensor  # Q, [B, K, N, N], of total trace 1
    rate: Tensor  # [B], in nats
    slope: Tensor  # its gradient in Q


def _bound(link: Downlink, tol: float, max_iter: int) -> tuple[Tensor, Tensor]:
    """Each sample's bound, and its gap where that is still above `tol`."""
    weights, order = link.weights.sort(1, descending=True)
    unit = weights[:, 0] / math.log(2)
    weights = (weights / weights[:, :1]).nan_to_num(1).clamp(min=_LEAST_WEIGHT)
    channel = link.channel * (link.power.reshape(-1, 1) / link.noise).sqrt()[..., None, None]
    channel = channel.take_along_dim(order[..., None, None], 1)
    columns = torch.linalg.qr(channel.flatten(1, 2).mH, mode="r").R  # H^H, on at most K N antennas
    size = channel.shape[2]
    shares = weights / weights.sum(1, keepdim=True) / size
    point = _evaluate(columns, weights, shares[..., None, None] * identity(size, channel))
    bound, gap = torch.full_like(unit, torch.inf), torch.zeros_like(unit)
    samples, length = torch.arange(len(unit), device=unit.device), torch.ones_like(unit)
    lagging = point.rate  # a step may dip, down to this average of the rates so far
    for _ in range(max_iter):
        # A concave function lies below its tangent, whose maximum puts all power on one mode.
        values, vectors = torch.linalg.eigh(point.slope)
        tangent = point.rate + values.amax((1, 2)) - _inner(point.slope, point.covariance)
        bound[samples] = bound[samples].minimum(tangent)
        left = bound[samples] - point.rate
        open_ = left > (tol * point.rate.clamp(max=math.log(2))).clamp(min=1e-14)
        gap[samples] = left * open_
        if not open_.any():
            break
        samples, length, lagging, columns, weights, values, vectors, *rest = (
            x[open_] for x in (samples, length, lagging, columns, weights, values, vectors, *point)
        )
        point = _Point(*rest)
        aim = _water_fill(point.covariance, values, vectors, weights, length)
        new, move = _evaluate(columns, weights, aim), aim - point.covariance
        before, after = _inner(point.slope, move), _inner(new.slope, move)
        kept = (new.rate > lagging) | (after >= 0)  # slopes still tell where rates no longer do
        point = _Point(*(where(kept, *pair) for pair in zip(new, point, strict=True)))
        secant = (before / (before - after)).nan_to_num(1).abs()
        length = (length * torch.where(kept, secant, secant.clamp(0.01, 0.5))).clamp(1e-6, 1e6)
        lagging = lagging.lerp(point.rate, 0.1)
    return bound * unit, gap * unit


def _evaluate(columns: Tensor, weights: Tensor, covariance: Tensor) -> _Point:
    """The uplink's weighted rate, with the users in order of falling weight decoded last to first.

    One QR of `[[H^H Q^1/2, H^H], [I, 0]]` holds each user's rate on its diagonal, and beside it
    what is left of each channel once the earlier users are known. Nothing is subtracted.
    """
    users, size = covariance.shape[1:3]
    values, vectors = torch.linalg.eigh(covariance)
    roots = vectors * values.clamp(min=0).sqrt()[..., None, :]
    sent = torch.einsum("bmkn,bkns->bmks", columns.unflatten(2, (users, size)), roots).flatten(2)
    rows = users * size
    unit = torch.eye(rows, 2 * rows, device=sent.device).expand(len(sent), -1, -1)
    factor = torch.linalg.qr(torch.cat([torch.cat([sent, columns], 2), unit], 1), mode="r").R
    per_row = weights.repeat_interleave(size, 1)
    rate = 2 * (per_row * factor.diagonal(0, 1, 2)[:, :rows].abs().log()).sum(1)
    per_row = torch.nn.functional.pad(per_row, (0, factor.shape[1] - rows))
    excess = (weights[..., None] - per_row[:, None]).clamp(min=0)  # [B, K, rows of the factor]
    left = factor[..., rows:].unflatten(2, (users, size)).transpose(1, 2)
    return _Point(covariance, rate, left.mH @ (excess[..., None] * left))


def _water_fill(
    covariance: Tensor, values: Tensor, vectors: Tensor, weights: Tensor, length: Tensor
) -> Tensor:
    """`(Q + t w (level - slope^-1))^+` at total trace 1; for `t = 1`, iterative water-filling."""
    values = values.maximum(1e-4 * values.amax((1, 2), keepdim=True))
    pace = (length[:, None] * weights)[..., None]
    inverse = (vectors * (pace / values)[..., None, :]) @ vectors.mH
    depths, modes = torch.linalg.eigh(covariance - inverse)
    order = (depths / pace).flatten(1).argsort(1, descending=True)
    sums = (x.expand_as(depths).flatten(1).gather(1, order).cumsum(1) for x in (depths, pace))
    level = ((1 - next(sums)) / next(sums)).amin(1)
    powers = (depths + pace * level[:, None, None]).clamp(min=0)
    powers = powers / powers.sum((1, 2), keepdim=True).clamp(min=1e-300)
    return (modes * powers[..., None, :]) @ modes.mH


def _inner(left: Tensor, right: Tensor) -> Tensor:
    return (left.conj() * right).real.sum((1, 2, 3))
