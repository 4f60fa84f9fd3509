"""Closed-form precoders.

Each takes a `Downlink` and returns `[..., M, D]` at full power. The default scales the whole
matrix, as the paper does; `equal_power=True` gives every stream the same power, as Sionna does.
A user with fewer streams than antennas is served on its strongest eigenmodes.
"""

import torch
from torch import Tensor

from unfold.downlink import Downlink
from unfold.eigenmodes import strongest_modes
from unfold.factored import ridge
from unfold.linalg import energy, identity, or_one, safe_sqrt, unit_power


def mrt(link: Downlink, *, equal_power: bool = False) -> Tensor:
    """Maximum-ratio transmission, `H^H`."""
    return _to_budget(link, _raw_rows(link).mH, equal_power)


def zf(link: Downlink, *, equal_power: bool = False) -> Tensor:
    """Zero-forcing, `H^H (H H^H)^-1`. Raises `ValueError` where it does not exist."""
    rows = _raw_rows(link)
    precoder = _invert(link, unit_power(rows, -1)) * or_one(energy(rows, -1)).rsqrt().mT
    return _to_budget(link, precoder, equal_power)


def ezf(link: Downlink, *, equal_power: bool = False) -> Tensor:
    """Eigen zero-forcing, `V (V^H V)^-1`, with `V` each user's leading right singular vectors."""
    channel = link.channel.to(torch.complex128)
    rows = (strongest_modes(channel, max(link.streams)).mH @ channel).flatten(-3, -2)
    return _to_budget(link, _invert(link, unit_power(link._unpad(rows.mT).mT, -1)), equal_power)


def rzf(link: Downlink, *, equal_power: bool = False) -> Tensor:
    """Regularised zero-forcing, `H^H (H H^H + diag(D noise / power))^-1`. It always exists."""
    rows = _raw_rows(link)
    noise = link._unpad(link.noise.double().repeat_interleave(max(link.streams), -1))
    loading = sum(link.streams) * noise / or_one(link.power.double())[..., None]
    return _to_budget(link, ridge(rows, identity(rows.shape[-2], rows), loading), equal_power)


def stream_channels(link: Downlink, channel: Tensor) -> Tensor:
    """One row per (padded) stream, `[..., K d, M]`, from `link`'s channel in any scale or basis."""
    most = max(link.streams)
    rows = channel[..., :most, :]
    if link.streams != link.user_antennas:
        combined = strongest_modes(channel, most).mH @ channel
        rows = torch.where(link._full_rank[:, None, None], rows, combined * link._in_use[..., None])
    return rows.flatten(-3, -2)


def _raw_rows(link: Downlink) -> Tensor:
    return link._unpad(stream_channels(link, link.channel.to(torch.complex128)).mT).mT


def _invert(link: Downlink, rows: Tensor) -> Tensor:
    """The right inverse of unit-norm `rows`."""
    streams, antennas = rows.shape[-2:]
    if streams > antennas:
        raise ValueError(
            f"zero-forcing does not exist for {streams} streams on {antennas} antennas; use rzf"
        )
    basis, factor = torch.linalg.qr(rows.mH)
    tolerance = max(2 * torch.finfo(link.channel.dtype).eps, 1e-14)
    singular = (factor.diagonal(0, -2, -1).abs() < tolerance).any(-1)
    if not singular.is_meta and singular.any():
        where = f" in sample {singular.nonzero()[0].tolist()}" if singular.ndim else ""
        raise ValueError(
            f"zero-forcing does not exist{where}: a stream's channel is zero, or a combination "
            "of the others; use rzf"
        )
    return torch.linalg.solve_triangular(factor, basis.mH, upper=True).mH


def _to_budget(link: Downlink, precoder: Tensor, equal_power: bool) -> Tensor:
    if equal_power:
        precoder = unit_power(precoder, -2)
    amplitude = safe_sqrt(link.power.double())[..., None, None]
    return (unit_power(precoder) * amplitude).to(link.channel.dtype)
