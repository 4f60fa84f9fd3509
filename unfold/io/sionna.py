"""To and from the OFDM layouts of Sionna 2. Only a call of `coded_throughput` imports it."""

import warnings
from typing import Any

import torch
from torch import Tensor

from unfold.channels import serve
from unfold.downlink import Downlink, Wideband, checks
from unfold.downlink.wideband import is_used
from unfold.io.link_adaptation import coded_throughput
from unfold.numerics import tracing
from unfold.numerics.linalg import eigh

__all__ = ["coded_throughput", "from_sionna", "to_sionna"]

_MOST_SINGLE_SINR = 1e6  # Sionna takes 1 / d - 1, which single precision rounds to zero at 1e7


def from_sionna(
    channel: Any, noise: Any, power: Any = None, *, grid: Any = None, **options: Any
) -> Downlink:
    """Make one problem per resource element, with batch axes `[batch, symbol, subcarrier]`.

    Args:
        channel: `[batch, user, rx, bs, tx, symbol, subcarrier]`; or the ray tracer's `cfr()`,
            which has no batch axis, and gets one of length 1.
        noise: Sionna's `no`: a number, `[batch]` or `[batch, user]`.
        power: the budget of each resource element: a number, `[batch]`, `[batch, symbol]` or
            `[batch, symbol, subcarrier]`. Several base stations add a last axis, `bs`.
        grid: Sionna's `ResourceGrid`. Its guard carriers and its DC null are then dropped, so that
            they get no power, and a band's groups begin at the first used subcarrier.
        options: `streams`, `weights`, `antenna_power` and `serving`, as for `Downlink`. Batch
            axes before their own align from the left: `[user]`, `[batch, user]`, and so on.
            `serving` may also be a rule, such as "strongest", or `rx_tx_association`.
    """
    channel = torch.as_tensor(channel)
    if channel.ndim not in (6, 7):
        raise ValueError(
            "channel must be [batch, user, rx, bs, tx, symbol, subcarrier], with or without the "
            f"batch axis, not {list(channel.shape)}"
        )
    channel = channel if channel.ndim == 7 else channel[None]
    channel = channel.permute(0, 5, 6, 1, 2, 3, 4)
    used = _used_carriers(grid, channel.shape[2], channel.device)
    used = None if used is None or len(used) == channel.shape[2] else used
    if used is not None:  # the others may hold anything
        channel = torch.zeros_like(channel).index_copy(2, used, channel[:, :, used])
    noise = torch.as_tensor(noise, dtype=torch.float64)
    if noise.ndim > 2:
        raise ValueError(f"noise must be a number, [batch] or [batch, user]: {list(noise.shape)}")
    noise = _from_left("noise", noise[:, None] if noise.ndim == 1 else noise, own_axes=1)
    for name in options.keys() & {"weights", "antenna_power"}:
        options[name] = _from_left(name, options[name], own_axes=1)
    rule = options.pop("serving") if isinstance(options.get("serving"), str) else None
    if (stations := channel.shape[-2]) > 1:
        options["transmitters"] = stations
    channel = channel.flatten(-2)
    if options.get("serving") is not None:
        sizes = checks.transmitter_sizes(options.get("transmitters"), channel.shape[-1])
        options["serving"] = _serving(options["serving"], channel.shape[:4], sizes)
    power = _from_left("power", power, own_axes=int(options.get("transmitters") is not None))
    if power is not None and stations > 1 and power.shape == (stations,) == channel.shape[:1]:
        warnings.warn(
            "power is read as [bs], though it also fits [batch]; say which, as power[None] or "
            "power[:, None]",
            stacklevel=2,
        )
    link = Downlink(channel, noise, power, **options)
    if used is not None:  # what is the same on all subcarriers stays a broadcast view
        link = link.map(lambda x: x[:, :, used] if x.stride(2) else x[:, :, : len(used)])
    return serve(link, rule)


def _used_carriers(grid: Any, count: int, device: torch.device) -> Tensor | None:
    """The places of the grid's used subcarriers; a channel's `count` are those, or all."""
    if grid is None:
        return None
    if not hasattr(grid, "effective_subcarrier_ind"):
        raise TypeError(f"grid must be Sionna's ResourceGrid, got {type(grid).__name__}")
    used = torch.tensor([*map(int, grid.effective_subcarrier_ind)], device=device)
    if count not in (len(used), grid.fft_size):
        raise ValueError(
            f"the channel has {count} subcarriers, but the grid has {grid.fft_size}, of which "
            f"{len(used)} are used; pass the grid that the channel was made for"
        )
    return used


def _serving(
    given: checks.ArrayLike, shape: torch.Size, transmitters: tuple[int, ...] | None
) -> Tensor | None:
    """Each user's station, or a mask, for a link of `shape` `[batch, symbol, subcarrier, K]`."""
    serving = checks.as_tensor("serving", given)
    users, stations = shape[-1], len(transmitters or [1])
    if (
        serving.shape[-2:] == (users, stations)
        and serving.dtype != torch.bool
        and ((serving == 0) | (serving == 1)).all()
    ):
        lengths = zip(serving.shape[:-1], shape[:3], strict=False)
        indices = 1 < users == stations and not serving.is_floating_point()
        indices = indices and all(length in (1, full) for length, full in lengths)
        # Sionna's association is int32, and leaves no user out.
        mask = not indices or (
            bool(serving.any(-1).all()) and (serving.dtype == torch.int32 or stations > 2)
        )
        if indices and serving.any(-1).all():
            readings = ["rx_tx_association [user, bs]", "each user's station [batch, user]"]
            warnings.warn(
                f"serving is read as {readings[not mask]}, though it also fits {readings[mask]}; "
                "pass booleans to say which",
                stacklevel=3,
            )
        serving = serving.bool() if mask else serving
    if serving.dtype != torch.bool:
        return _from_left("serving", serving, 1)
    if transmitters is None and serving.shape[-2:] == (users, 1) and serving.all():
        return None
    return _from_left("serving", serving, 2)


def _from_left(name: str, value: Any, own_axes: int) -> Tensor | None:
    """Sionna lets a value's leading axes be the batch's first ones; `Downlink`, its last ones."""
    if value is None:
        return None
    tensor = checks.as_tensor(name, value)
    given = tensor.ndim - own_axes
    if given <= 0:
        return tensor
    return tensor.reshape(*tensor.shape[:given], *[1] * (3 - given), *tensor.shape[given:])


def to_sionna(
    link: Downlink | Wideband, precoder: Tensor, *, grid: Any = None
) -> tuple[Tensor, Tensor]:
    """Split a precoder into the `g` and `tx_power` of Sionna's `PrecodedChannel`.

    Each user's streams are first rotated, strongest first, so that log2(1 + SINR) of Sionna's
    per-stream LMMSE receiver adds up to `link.rates`. No rate or antenna's power changes.
    Neighbouring subcarriers with the same precoder share one rotation, so that they keep one
    precoder; Sionna then sees less than `link.rates`, and gradients treat the rotation as fixed.
    On a link with a modem nothing is rotated: its precoder is made for linear receivers.

    Args:
        link: from `from_sionna`, or a band around it.
        precoder: `[batch, symbol, subcarrier, M, D]`; or a band's own, with G for subcarrier.
        grid: Sionna's `ResourceGrid`. The result then covers all its subcarriers.

    Returns:
        `g`, `[batch, bs, symbol, subcarrier, tx, stream]` with unit columns, and `tx_power`,
        `[batch, bs, stream, symbol, subcarrier]`. A silent stream, and so each stream of an
        unused subcarrier, gets a power at rounding level.
        Sionna's base stations each have equally many users of their own, the same in the whole
        batch. Any other network is given as one base station with all M antennas.
    """
    group = None
    if isinstance(link, Wideband):
        grouped = precoder.shape[-3:] == link.precoder_shape
        precoder = link.expand(precoder) if grouped else precoder
        group, link = link.group, link.link
    if len(set(link.streams)) > 1:
        raise ValueError(f"Sionna needs the same streams for every user, not {link.streams}")
    expected = [*link.batch_shape, link.channel.shape[-1], sum(link.streams)]
    if len(expected) != 5 or list(precoder.shape) != expected:
        raise ValueError(
            "precoder must be [batch, symbol, subcarrier, M, D] for a link made by from_sionna; "
            f"it is {list(precoder.shape)}, and the link's batch is {list(link.batch_shape)}. "
            "For a band, pass band.expand(precoder)"
        )
    gains = _stream_gains(link, precoder)
    _warn_if_past_single(gains, precoder)
    if link.modem is None:
        by_user = precoder.unflatten(-1, (len(link.streams), -1))
        rotation = eigh(_sum_over_groups(gains, precoder, group))[1].flip(-1).to(precoder.dtype)
        precoder = torch.einsum("...mkd,...kde->...mke", by_user, rotation).flatten(-2)
    rotated = _by_station(link, precoder * is_used(link.channel)[..., None, None])
    if (used := _used_carriers(grid, expected[2], precoder.device)) is not None:
        rotated = rotated if len(used) == expected[2] else rotated[:, :, used]
        whole = rotated.new_zeros(*expected[:2], grid.fft_size, *rotated.shape[3:])
        rotated = whole.index_copy(2, used, rotated)  # [..., bs, tx, stream]
    norm = torch.linalg.vector_norm(rotated, dim=-2, keepdim=True)
    # WMMSE switches weak streams off, and Sionna's receivers give NaN for a power of zero.
    floor = _inaudible_power(link)[..., None, None, None]
    floor = floor if used is None else floor.amin(2, keepdim=True)
    active = norm.square() > floor
    flat = rotated.shape[-2] ** -0.5
    directions = torch.where(active, rotated / torch.where(active, norm, 1), flat)
    power = torch.where(active, norm.square(), floor)
    return directions.movedim(3, 1), power[..., 0, :].permute(0, 3, 4, 1, 2)


def _by_station(link: Downlink, precoder: Tensor) -> Tensor:
    """Each base station's block, its users in order; or the whole, if Sionna has no such cells."""
    if link.serving is None or len(set(link.transmitters or ())) != 1:
        return precoder[..., None, :, :]
    serving = link.serving[0, 0, 0]  # [K, T]
    loads = serving.sum(0)
    cells = (serving.sum(1) == 1).all() and (loads == loads[0]).all()
    if not cells or (link.serving != serving).any():
        return precoder[..., None, :, :]
    columns = serving.repeat_interleave(link.streams[0], 0).T
    blocks = zip(precoder.chunk(len(loads), -2), columns, strict=True)
    return torch.stack([block[..., own] for block, own in blocks], -3)


@torch.no_grad()
def _inaudible_power(link: Downlink) -> Tensor:
    """A power `[...]` that is lost in rounding, beside the budget and every user's noise."""
    gain = torch.linalg.vector_norm(link.channel, dim=(-2, -1)).square() / link.noise
    power = link.power.amax(-1) if link.transmitters else link.power
    return torch.finfo(gain.dtype).eps * torch.minimum(power, 1 / gain.amax(-1))


@torch.no_grad()
def _stream_gains(link: Downlink, precoder: Tensor) -> Tensor:
    """Each user's S^H F^-1 S `[..., K, d, d]`. Its eigenvectors rotate the streams apart.

    The SINRs are stationary in the rotation, so their gradients are exact with it held fixed,
    and the gradient of `eigh`, infinite at equal SINRs, is never needed.
    """
    users, antennas = link.channel.shape[-3:-1]
    channel, precoder = link.channel.to(torch.complex128), precoder.to(torch.complex128)
    received = torch.einsum("...knm,...md->...knd", channel, precoder)
    received = received / link.noise.double().sqrt()[..., None, None]
    received = received.unflatten(-1, (users, -1))  # [..., K, N, K, d]
    signal = torch.einsum("...knkd->...knd", received)
    others = (received * (1 - torch.eye(users, device=precoder.device))[:, None, :, None]).flatten(
        -2
    )
    covariance = others @ others.mH + torch.eye(antennas, device=precoder.device)
    factor = torch.linalg.cholesky(covariance)
    whitened = torch.linalg.solve_triangular(factor, signal, upper=False)
    return whitened.mH @ whitened


def _sum_over_groups(gains: Tensor, precoder: Tensor, group: int | None) -> Tensor:
    """For each subcarrier, the sum over those neighbours in its group that have its precoder."""
    begins = (precoder != precoder.roll(1, 2)).flatten(-2).any(-1)
    count = begins.shape[2]
    begins = begins | (torch.arange(count, device=begins.device) % (group or count) == 0)
    runs = (begins.cumsum(2) - 1)[..., None, None, None].expand_as(gains)
    return torch.zeros_like(gains).scatter_add(2, runs, gains).gather(2, runs)


def _warn_if_past_single(gains: Tensor, precoder: Tensor) -> None:
    if precoder.dtype == torch.complex64 and tracing.visible(gains) and gains.numel():
        most = gains.diagonal(0, -2, -1).real.max()
        if most > _MOST_SINGLE_SINR:
            warnings.warn(
                f"an SINR reaches {10 * most.log10():.0f} dB, where Sionna's receivers give NaN or "
                'infinity in single precision; give its blocks precision="double", and '
                "from_sionna the channel as complex128",
                stacklevel=3,
            )
