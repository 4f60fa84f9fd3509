"""MRT, regularised ZF and random precoders, in the caller's units."""

from collections.abc import Iterator

import torch
from torch import Tensor

from unfold.downlink import Downlink, Link, precision
from unfold.downlink.link import per_precoder
from unfold.numerics.linalg import (
    identity,
    or_one,
    ridge,
    safe_sqrt,
    unit_power,
)
from unfold.solvers.multicell.linear import ClusterChannels, inverted_by_cluster
from unfold.solvers.multicell.start import random_start


def mrt(link: Link, *, equal_power: bool = False) -> Tensor:
    """Maximum-ratio transmission, `H^H`. Each transmitter of a network spends its own budget."""
    link = per_precoder(link)
    beams, budget = stream_rows(link).mH, link.budget()
    if not link.transmitters:
        return to_budget(link, beams, equal_power)
    if equal_power:
        shares = or_one(budget.total((beams * beams.conj()).real.mT)).rsqrt()
        beams = beams * budget.spread(shares, beams.shape[-2]).mT
    return budget.fill_groups(beams).to(link.channel.dtype)


def rzf(link: Link, *, equal_power: bool = False) -> Tensor:
    """Regularised zero-forcing, `H^H (H H^H + diag(D noise / power))^-1`. It always exists."""
    link = per_precoder(link)
    rows, noise = stream_rows(link), link.noise.double().repeat_interleave(link.layout.width, -1)
    if not link.transmitters:
        loading = (
            sum(link.streams) * link.layout.unpad(noise) / or_one(link.power.double())[..., None]
        )
        return to_budget(link, _regularised_inverse(rows, loading), equal_power)

    def invert(own: ClusterChannels) -> Tensor:
        count = own.wanted.sum(-1, keepdim=True).clamp(min=1)
        return _regularised_inverse(own.rows, count * own.noise / or_one(own.power))

    return to_budget(link, inverted_by_cluster(link, rows, invert), equal_power)


def further_starts(link: Link, count: int, seed: int) -> Iterator[Tensor]:
    """`rzf`, `mrt`, then random precoders, which all samples share, whatever their batch."""
    generator = torch.Generator().manual_seed(seed)
    shape = link.channel.shape[-1], sum(link.streams)
    if not count:
        return
    link = per_precoder(link.without_requirements())
    for index in range(count):
        if index < 2:
            yield (rzf, mrt)[index](link)
            continue
        draw = torch.randn(shape, dtype=torch.complex128, generator=generator, device="cpu")
        if len(link.transmitters or ()) > 1:
            yield random_start(link, draw, generator)
        else:
            yield to_budget(link, draw.to(link.channel.device), equal_power=False)


def stream_rows(link: Downlink) -> Tensor:
    """Each stream's channel `[..., D, M]`, in double precision."""
    layout, channel = link.layout, link.channel.to(torch.complex128)
    return layout.unpad(layout.stream_channels(channel, padded_served(link)).mT).mT


def padded_served(link: Downlink) -> Tensor | None:
    served = None if link.serving is None else link.budget().served
    return None if served is None else link.layout.pad(served)


def to_budget(link: Downlink, precoder: Tensor, equal_power: bool) -> Tensor:
    precision.warn_if_lost(link.precision, link.channel)
    if equal_power:
        precoder = unit_power(precoder, -2)
    if link.transmitters:
        return link.budget().fill_streams(precoder).to(link.channel.dtype)
    amplitude = safe_sqrt(link.power.double())[..., None, None]
    return (unit_power(precoder) * amplitude).to(link.channel.dtype)


def _regularised_inverse(rows: Tensor, loading: Tensor) -> Tensor:
    return ridge(rows, identity(rows.shape[-2], rows), loading)
