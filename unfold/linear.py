"""Closed-form precoders.

Each takes a `Downlink` and returns `[..., M, D]` at full power. The default scales the whole
matrix, as the paper does; `equal_power=True` gives every stream the same power, as Sionna does.
A user with fewer streams than antennas is served on its strongest eigenmodes.
"""

import torch
from torch import Tensor

from unfold.downlink import Downlink
from unfold.numerics import tracing
from unfold.numerics.eigenmodes import strongest_modes
from unfold.numerics.linalg import energy, identity, invertible, or_one, row_factor, unit_power
from unfold.solvers.starts import mrt, rzf, stream_rows, to_budget

__all__ = ["ezf", "mrt", "rzf", "zf"]


def zf(link: Downlink, *, equal_power: bool = False) -> Tensor:
    """Zero-forcing, `H^H (H H^H)^-1`. Raises `ValueError` where it does not exist."""
    rows = stream_rows(link)
    precoder = _invert(link, unit_power(rows, -1)) * or_one(energy(rows, -1)).rsqrt().mT
    return to_budget(link, precoder, equal_power)


def ezf(link: Downlink, *, equal_power: bool = False) -> Tensor:
    """Eigen zero-forcing, `V (V^H V)^-1`, with `V` each user's leading right singular vectors."""
    channel = link.channel.to(torch.complex128)
    rows = (strongest_modes(channel, link.layout.width).mH @ channel).flatten(-3, -2)
    rows = unit_power(link.layout.unpad(rows.mT).mT, -1)
    return to_budget(link, _invert(link, rows), equal_power)


def _invert(link: Downlink, rows: Tensor) -> Tensor:
    """The right inverse of unit-norm `rows`."""
    streams, antennas = rows.shape[-2:]
    if streams > antennas:
        raise ValueError(
            f"zero-forcing does not exist for {streams} streams on {antennas} antennas; use rzf"
        )
    # Repeated Cholesky passes are as accurate as QR, which a GPU runs one sample at a time.
    factor = identity(streams, rows)
    for _ in range(3):
        correction = row_factor(rows)
        rows = torch.linalg.solve_triangular(invertible(correction), rows, upper=False)
        factor = factor @ correction
    tolerance = max(2 * torch.finfo(link.channel.dtype).eps, 1e-14)
    singular = (factor.diagonal(0, -2, -1).real < tolerance).any(-1)
    if tracing.readable(singular) and singular.any():
        where = f" in sample {singular.nonzero()[0].tolist()}" if singular.ndim else ""
        raise ValueError(
            f"zero-forcing does not exist{where}: a stream's channel is zero, or a combination "
            "of the others; use rzf"
        )
    inverse = torch.linalg.solve_triangular(factor.mH, rows, upper=True).mH
    return inverse.masked_fill(singular[..., None, None], torch.nan)  # a trace cannot raise
