"""The capacity of the broadcast channel, which dirty-paper coding achieves.

It is that of the dual uplink. With the users in order of falling weight `a_k`, and unit noise,

    maximise  sum_k (a_k - a_k+1) log det(I + sum_{j <= k} H_j^H Q_j H_j),   sum_k tr Q_k = 1.

Subcarriers that share a budget add up their rates, and their traces.
"""

import math
import warnings
from typing import NamedTuple

import torch
from torch import Tensor

from unfold.downlink import Downlink, Wideband
from unfold.downlink.checks import check_count
from unfold.numerics.linalg import eigh, identity, inner
from unfold.numerics.records import select

_CHUNK_ENTRIES = 2**20
_LEAST_WEIGHT = 1e-12  # raising a weight keeps the bound a bound


@torch.no_grad()
def capacity(link: Downlink | Wideband, *, tol: float = 1e-5, max_iter: int = 2000) -> Tensor:
    """An upper bound `[...]` on the weighted sum rate of any scheme under a sum power constraint.

    It maximises the concave rate of the dual uplink, and adds the duality gap, so the result is
    never below the capacity. `streams` does not limit it, and it has no gradient.

    Args:
        link: problems with one transmitter. On a band, each subcarrier has its own scheme.
        tol: the gap at which a sample stops, in bit/s/Hz for a largest weight of 1 (this share of
            the rate, for a rate below 1).
        max_iter: the most iterations. A gap that is left gives a warning.

    Example:
        >>> capacity(Downlink(torch.eye(2).view(2, 1, 2), noise=1.0, power=6.0)).round(decimals=4)
        tensor(4.)
    """
    if not isinstance(link, Downlink | Wideband):
        raise TypeError(
            f"link must be a Downlink or a Wideband, got {type(link).__name__}; for a belief, "
            "take the capacity of the true channel, or solve it with RWMMSE"
        )
    if link.modem is not None:
        raise ValueError("capacity knows no modem; pass link.with_modem(None)")
    if link.constraint_tensors():
        raise ValueError(
            "capacity knows no constraints; link.with_constraints() has none, and a looser bound"
        )
    if link.utility is not None:
        raise ValueError("capacity bounds the sum rate alone; pass link.with_utility(None)")
    if len(link.transmitters or ()) > 1:
        raise ValueError(
            "capacity is known for one transmitter only; a Downlink without transmitters, at the "
            "sum of their powers, gives a looser bound"
        )
    check_count("max_iter", max_iter, 1)
    if not 0 < tol < math.inf:
        raise ValueError(f"tol must be a positive number, got {tol!r}")
    if isinstance(link, Wideband) and not link.pooled:
        return capacity(link.link, tol=tol, max_iter=max_iter).mean(-1)
    flat = link.flatten().link if isinstance(link, Wideband) else link.flatten()[:, None]
    bound, gap = flat.noise.new_zeros(2, len(flat), dtype=torch.float64)
    size = max(
        _CHUNK_ENTRIES // (4 * flat.batch_shape[1] * flat.channel.shape[2:4].numel() ** 2), 1
    )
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
    covariance: Tensor  # Q, [B, F K, N, N], of total trace 1
    rate: Tensor  # [B], in nats
    slope: Tensor  # its gradient in Q


def _bound(link: Downlink, tol: float, max_iter: int) -> tuple[Tensor, Tensor]:
    """For a link `[B, F]`, each band's bound, and its gap where that is still above `tol`."""
    weights, order = link.weights.sort(2, descending=True)
    largest, power = weights.amax((1, 2)), link.power.flatten(1).sum(1)
    unit = largest / math.log(2)
    weights = (weights.flatten(1) / largest[:, None]).nan_to_num(1).clamp(min=_LEAST_WEIGHT)
    channel = link.channel * (power[:, None, None] / link.noise).sqrt()[..., None, None]
    channel = channel.take_along_dim(order[..., None, None], 2)
    columns = torch.linalg.qr(channel.flatten(2, 3).mH, mode="r").R  # H^H, on at most K N antennas
    size = channel.shape[3]
    shares = weights / weights.sum(1, keepdim=True) / size
    point = _evaluate(columns, weights, shares[..., None, None] * identity(size, channel))
    bound, gap = torch.full_like(unit, torch.inf), torch.zeros_like(unit)
    samples, length = torch.arange(len(unit), device=unit.device), torch.ones_like(unit)
    recent = point.rate  # a step may dip, down to this average of the rates so far
    for _ in range(max_iter):
        # A concave function lies below its tangent, whose maximum puts all power on one mode.
        values, vectors = eigh(point.slope)
        tangent = point.rate + values.amax((1, 2)) - inner(point.slope, point.covariance, (1, 2, 3))
        bound[samples] = bound[samples].minimum(tangent)
        left = bound[samples] - point.rate
        open_ = left > (tol * point.rate.clamp(max=math.log(2))).clamp(min=1e-14)
        gap[samples] = left * open_
        if not open_.any():
            break
        samples, length, recent, columns, weights, values, vectors, *rest = (
            x[open_] for x in (samples, length, recent, columns, weights, values, vectors, *point)
        )
        point = _Point(*rest)
        aim = _water_fill(point.covariance, values * columns.shape[1], vectors, weights, length)
        new, move = _evaluate(columns, weights, aim), aim - point.covariance
        before, after = inner(point.slope, move, (1, 2, 3)), inner(new.slope, move, (1, 2, 3))
        kept = (new.rate > recent) | (after >= 0)  # slopes still tell where rates no longer do
        point = select(kept, new, point)
        secant = (before / (before - after)).nan_to_num(1).abs()
        length = (length * torch.where(kept, secant, secant.clamp(0.01, 0.5))).clamp(1e-6, 1e6)
        recent = recent.lerp(point.rate, 0.1)
    return bound * unit, gap * unit


def _evaluate(columns: Tensor, weights: Tensor, covariance: Tensor) -> _Point:
    """The uplink's weighted rate, with the users in order of falling weight decoded last to first.

    One QR of `[[H^H Q^1/2, H^H], [I, 0]]` holds each user's rate on its diagonal, and beside it
    what is left of each channel once the earlier users are known. Nothing is subtracted.
    """
    band, size = columns.shape[:2], covariance.shape[2]
    users = weights.shape[1] // band[1]
    columns, weights = columns.flatten(0, 1), weights.reshape(-1, users)
    values, vectors = eigh(covariance.reshape(-1, users, size, size))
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
    slope = left.mH @ (excess[..., None] * left) / band[1]
    return _Point(covariance, rate.view(band).mean(1), slope.view_as(covariance))


def _water_fill(
    covariance: Tensor, values: Tensor, vectors: Tensor, weights: Tensor, length: Tensor
) -> Tensor:
    """`(Q + t w (level - slope^-1))^+` at total trace 1; for `t = 1`, iterative water-filling."""
    values = values.maximum(1e-4 * values.amax((1, 2), keepdim=True))
    step = (length[:, None] * weights)[..., None]
    inverse = (vectors * (step / values)[..., None, :]) @ vectors.mH
    floors, modes = eigh(covariance - inverse)
    order = (floors / step).flatten(1).argsort(1, descending=True)
    sums = (x.expand_as(floors).flatten(1).gather(1, order).cumsum(1) for x in (floors, step))
    level = ((1 - next(sums)) / next(sums)).amin(1)
    powers = (floors + step * level[:, None, None]).clamp(min=0)
    powers = powers / powers.sum((1, 2), keepdim=True).clamp(min=1e-300)
    return (modes * powers[..., None, :]) @ modes.mH
