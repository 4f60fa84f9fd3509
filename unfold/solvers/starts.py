"""The precoders that iterations start from. They exist for every link."""

from collections.abc import Iterator

import torch
from torch import Tensor

from unfold.downlink import Downlink, precision
from unfold.downlink.normalised import Problem
from unfold.numerics.linalg import identity, or_one, ridge, safe_sqrt, unit_power


def default_start(problem: Problem) -> Tensor:
    """Regularised ZF with equal power per stream, scaled as a whole to the budgets."""
    rows = problem.layout.stream_channels(problem.channel)
    precoder = ridge(rows, identity(rows.shape[-2], rows), float(sum(problem.layout.streams)))
    return problem.budget.fill(unit_power(precoder, -2))


def mrt(link: Downlink, *, equal_power: bool = False) -> Tensor:
    """Maximum-ratio transmission, `H^H`."""
    return to_budget(link, stream_rows(link).mH, equal_power)


def rzf(link: Downlink, *, equal_power: bool = False) -> Tensor:
    """Regularised zero-forcing, `H^H (H H^H + diag(D noise / power))^-1`. It always exists."""
    rows = stream_rows(link)
    noise = link.layout.unpad(link.noise.double().repeat_interleave(link.layout.width, -1))
    loading = sum(link.streams) * noise / or_one(link.power.double())[..., None]
    return to_budget(link, ridge(rows, identity(rows.shape[-2], rows), loading), equal_power)


def further_starts(link: Downlink, count: int, seed: int) -> Iterator[Tensor]:
    """`rzf`, `mrt`, then random precoders, which all samples share, whatever their batch."""
    generator = torch.Generator().manual_seed(seed)
    shape = link.channel.shape[-1], sum(link.streams)
    for index in range(count):
        if index < 2:
            yield (rzf, mrt)[index](link)
        else:
            draw = torch.randn(shape, dtype=torch.complex128, generator=generator, device="cpu")
            yield to_budget(link, draw.to(link.channel.device), equal_power=False)


def stream_rows(link: Downlink) -> Tensor:
    """Each stream's channel `[..., D, M]`, in double precision."""
    return link.layout.unpad(link.layout.stream_channels(link.channel.to(torch.complex128)).mT).mT


def to_budget(link: Downlink, precoder: Tensor, equal_power: bool) -> Tensor:
    precision.warn_if_lost(link.precision, link.channel)
    if equal_power:
        precoder = unit_power(precoder, -2)
    amplitude = safe_sqrt(link.power.double())[..., None, None]
    return (unit_power(precoder) * amplitude).to(link.channel.dtype)
