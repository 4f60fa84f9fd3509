"""Closed-form precoders.

Each takes a `Downlink` and returns `[..., M, D]` at full power. The default scales the whole
matrix, as the paper does; `equal_power=True` gives every stream the same power, as Sionna does.
A user with fewer streams than antennas is served on its strongest eigenmodes. On a band they
take each group's strongest directions; `band.centre()` is the link of the middle subcarriers.

Each of several cells inverts its own users' channel, and joint transmitters invert theirs
together. A stream is then scaled until the busiest of its transmitters is at its budget.
"""

import torch
from torch import Tensor

from unfold.downlink import Downlink, Link
from unfold.downlink.link import per_precoder
from unfold.downlink.wideband import is_used
from unfold.numerics import tracing
from unfold.numerics.eigenmodes import strongest_modes
from unfold.numerics.linalg import energy, identity, invertible, or_one, row_factor
from unfold.solvers.multicell.linear import inverted_by_cluster
from unfold.solvers.starts.closed_form import mrt, padded_served, rzf, stream_rows, to_budget

__all__ = ["ezf", "mrt", "rzf", "zf"]


def zf(link: Link, *, equal_power: bool = False) -> Tensor:
    """Zero-forcing, `H^H (H H^H)^-1`. Raises `ValueError` where it does not exist.

    It sends nothing on an unused subcarrier, whose whole channel is zero.
    """
    link = per_precoder(link)
    return _zero_force(link, stream_rows(link), equal_power)


def ezf(link: Link, *, equal_power: bool = False) -> Tensor:
    """Eigen zero-forcing, `V (V^H V)^-1`, with `V` each user's leading right singular vectors."""
    link = per_precoder(link)
    channel, layout = link.channel.to(torch.complex128), link.layout
    served = padded_served(link)
    modes = strongest_modes(layout.own_channel(channel, served), layout.width)
    rows = (modes.mH @ channel).flatten(-3, -2)
    own = rows if served is None else rows * served.mT
    rows = layout.unpad((rows * or_one(energy(own, -1)).rsqrt()).mT).mT
    return _zero_force(link, rows, equal_power)


def _zero_force(link: Downlink, rows: Tensor, equal_power: bool) -> Tensor:
    if link.transmitters:
        inverse = inverted_by_cluster(link, rows, lambda own: _invert(link, own.rows, own.wanted))
        return to_budget(link, inverse, equal_power)
    streams, antennas = rows.shape[-2:]
    if streams > antennas:
        raise ValueError(
            f"zero-forcing does not exist for {streams} streams on {antennas} antennas; use rzf"
        )
    return to_budget(link, _invert(link, rows), equal_power)


def _invert(link: Downlink, rows: Tensor, wanted: Tensor | None = None) -> Tensor:
    """The right inverse of `rows`; with `wanted`, of each cluster's, where the others are zero."""
    scale = or_one(energy(rows, -1)).rsqrt()
    rows, streams = rows * scale, rows.shape[-2]
    # Repeated Cholesky passes are as accurate as QR, which a GPU runs one sample at a time.
    factor = identity(streams, rows)
    for _ in range(3):
        correction = row_factor(rows)
        rows = torch.linalg.solve_triangular(invertible(correction), rows, upper=False)
        factor = factor @ correction
    tolerance = max(2 * torch.finfo(link.channel.dtype).eps, 1e-14)
    singular = factor.diagonal(0, -2, -1).real < tolerance
    cause = "a stream's channel is zero, or a combination of the others"
    if wanted is not None:
        crowded = wanted.sum(-1) > (rows != 0).any(-2).sum(-1)
        singular = (singular & wanted).any(-1) | crowded
        cause += ", or a cell or cluster serves more streams than it has antennas"
    unused = ~is_used(link.channel)
    singular = singular.any(-1) & ~(unused & ~unused.all())
    if tracing.readable(singular) and singular.any():
        where = f" in sample {singular.nonzero()[0].tolist()}" if singular.ndim else ""
        raise ValueError(f"zero-forcing does not exist{where}: {cause}; use rzf")
    inverse = (torch.linalg.solve_triangular(invertible(factor).mH, rows, upper=True) * scale).mH
    each = (..., *[None] * (inverse.ndim - singular.ndim))
    inverse = inverse.masked_fill(unused[each], 0)
    return inverse.masked_fill(singular[each], torch.nan)  # a trace cannot raise
