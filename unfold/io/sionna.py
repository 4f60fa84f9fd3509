"""To and from the OFDM layouts of Sionna 2. Nothing here imports Sionna."""

from typing import Any

import torch
from torch import Tensor

from unfold.downlink import Downlink, checks

__all__ = ["from_sionna", "to_sionna"]


def from_sionna(channel: Any, noise: Any, power: Any = None, **options: Any) -> Downlink:
    """Make one problem per resource element, with batch axes `[batch, symbol, subcarrier]`.

    Args:
        channel: `[batch, user, rx, bs, tx, symbol, subcarrier]`, with one base station.
        noise: Sionna's `no`: a number, `[batch]` or `[batch, user]`.
        power: the budget of each resource element: a number, `[batch]`, `[batch, symbol]` or
            `[batch, symbol, subcarrier]`.
        options: `streams`, `weights` and `antenna_power`, as for `Downlink`. The last axis of
            the latter two is the users or the antennas, and any before it align from the left:
            `[user]`, `[batch, user]`, up to `[batch, symbol, subcarrier, user]`.
    """
    channel = torch.as_tensor(channel)
    if channel.ndim != 7 or channel.shape[3] != 1:
        raise ValueError(
            "channel must be [batch, user, rx, bs, tx, symbol, subcarrier] with one base station, "
            f"not {list(channel.shape)}; select station b with channel[:, :, :, b:b+1]"
        )
    noise = torch.as_tensor(noise, dtype=torch.float64)
    if noise.ndim > 2:
        raise ValueError(f"noise must be a number, [batch] or [batch, user]: {list(noise.shape)}")
    noise = _from_left("noise", noise[:, None] if noise.ndim == 1 else noise, own_axes=1)
    for name in options.keys() & {"weights", "antenna_power"}:
        options[name] = _from_left(name, options[name], own_axes=1)
    power = _from_left("power", power, own_axes=0)
    return Downlink(channel[:, :, :, 0].permute(0, 4, 5, 1, 2, 3), noise, power, **options)


def _from_left(name: str, value: Any, own_axes: int) -> Tensor | None:
    """Sionna lets a value's leading axes be the batch's first ones; `Downlink`, its last ones."""
    if value is None:
        return None
    tensor = checks.as_tensor(name, value)
    given = tensor.ndim - own_axes
    if given <= 0:
        return tensor
    return tensor.reshape(*tensor.shape[:given], *[1] * (3 - given), *tensor.shape[given:])


def to_sionna(link: Downlink, precoder: Tensor) -> tuple[Tensor, Tensor]:
    """Split a precoder into the `g` and `tx_power` of Sionna's `PrecodedChannel`.

    Each user's streams are first rotated, strongest first, so that log2(1 + SINR) of Sionna's
    per-stream LMMSE receiver adds up to `link.rates`. No rate or antenna's power changes.

    Args:
        link: from `from_sionna`.
        precoder: `[batch, symbol, subcarrier, M, D]`.

    Returns:
        `g`, `[batch, 1, symbol, subcarrier, M, D]` with unit columns, and `tx_power`,
        `[batch, 1, D, symbol, subcarrier]`. A silent stream gets a power at rounding level.
    """
    if len(set(link.streams)) > 1:
        raise ValueError(f"Sionna needs the same streams for every user, not {link.streams}")
    expected = [*link.batch_shape, link.channel.shape[-1], sum(link.streams)]
    if len(expected) != 5 or list(precoder.shape) != expected:
        raise ValueError(
            "precoder must be [batch, symbol, subcarrier, M, D] for a link made by from_sionna; "
            f"it is {list(precoder.shape)}, and the link's batch is {list(link.batch_shape)}"
        )
    by_user = precoder.unflatten(-1, (len(link.streams), -1))
    rotation = _decoupling_rotation(link, precoder).to(precoder.dtype)
    rotated = torch.einsum("...mkd,...kde->...mke", by_user, rotation).flatten(-2)
    norm = torch.linalg.vector_norm(rotated, dim=-2, keepdim=True)
    # WMMSE switches weak streams off, and Sionna's receivers give NaN for a power of zero.
    floor = _inaudible_power(link)[..., None, None]
    active = norm.square() > floor
    directions = torch.where(active, rotated / torch.where(active, norm, 1), expected[-2] ** -0.5)
    power = torch.where(active, norm.square(), floor)
    return directions[:, None], power.permute(0, 3, 4, 1, 2)


@torch.no_grad()
def _inaudible_power(link: Downlink) -> Tensor:
    """A power `[...]` that is lost in rounding, beside the budget and every user's noise."""
    gain = torch.linalg.vector_norm(link.channel, dim=(-2, -1)).square() / link.noise
    return torch.finfo(gain.dtype).eps * torch.minimum(link.power, 1 / gain.amax(-1))


@torch.no_grad()
def _decoupling_rotation(link: Downlink, precoder: Tensor) -> Tensor:
    """Eigenvectors `[..., K, d, d]` of each user's S^H F^-1 S, whose eigenvalues are the SINRs.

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
    return torch.linalg.eigh(whitened.mH @ whitened).eigenvectors.flip(-1)
