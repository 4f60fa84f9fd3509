"""Turning what the caller passed into tensors, with errors that name the argument."""

import math
from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor

MAX_ANTENNAS = 32768
MAX_USER_ANTENNAS = 8192

ArrayLike = Tensor | np.ndarray | Sequence[Any] | float


def check_size(users: int, user_antennas: int, antennas: int) -> None:
    """Refuse a problem past the size limits; users are counted at the largest one's antennas."""
    if antennas > MAX_ANTENNAS or users * user_antennas > MAX_USER_ANTENNAS:
        raise ValueError(
            f"channel has K={users}, N={user_antennas}, M={antennas}, past the size limit of "
            f"M <= {MAX_ANTENNAS} and K * N <= {MAX_USER_ANTENNAS}; "
            "check that its axes are [..., K, N, M]"
        )


def check_count(name: str, value: object, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number, at least {least}; got {value!r}")
    return int(value)


def check_finite(name: str, tensor: Tensor) -> None:
    # The sum is a fast screen: it is finite only if every entry is.
    if tensor.is_meta or tensor.detach().sum().isfinite() or tensor.isfinite().all():
        return
    index = tuple((~tensor.isfinite()).nonzero()[0].tolist())
    raise ValueError(f"{name} must be finite, but has a NaN or infinite entry at index {index}")


def as_array(name: str, value: ArrayLike) -> Tensor | np.ndarray:
    """Give `value` a shape without copying it."""
    if isinstance(value, Tensor):
        return value
    try:
        array = np.asarray(value)
    except (ValueError, RuntimeError) as error:
        raise ValueError(f"{name} must be one rectangular array or tensor: {error}") from None
    if array.dtype.kind not in "biufc":
        raise TypeError(f"{name} must be a number, array or tensor; got {value!r:.60}")
    return array


def as_tensor(name: str, value: ArrayLike) -> Tensor:
    array = as_array(name, value)
    if isinstance(array, Tensor):
        return array
    return torch.from_numpy(np.require(array, array.dtype.newbyteorder("="), ["C", "W"]))


def complex_dtype(dtype: torch.dtype) -> torch.dtype:
    return torch.complex128 if dtype in (torch.float64, torch.complex128) else torch.complex64


def channel_tensor(channel: ArrayLike) -> tuple[Tensor, tuple[int, ...]]:
    """The complex `[..., K, N, M]` channel, padded with zero rows, and each user's antennas."""
    if isinstance(channel, list | tuple):
        tensor, user_antennas = _stack_users([as_array("channel", user) for user in channel])
    else:
        array = as_array("channel", channel)
        if array.ndim < 3 or 0 in array.shape[-3:]:
            raise ValueError(
                f"channel must have shape [..., K, N, M] (users, their antennas, transmit "
                f"antennas), got {tuple(array.shape)}; for single-antenna users pass "
                "channel[..., None, :]"
            )
        check_size(*array.shape[-3:])
        tensor, user_antennas = as_tensor("channel", array), (array.shape[-2],) * array.shape[-3]
    tensor = tensor.to(complex_dtype(tensor.dtype))
    check_finite("channel", tensor)
    return tensor, user_antennas


def _stack_users(users: list[Tensor | np.ndarray]) -> tuple[Tensor, tuple[int, ...]]:
    shapes = [tuple(user.shape) for user in users]
    if (
        any(len(shape) < 2 or 0 in shape[-2:] for shape in shapes)
        or len({(shape[:-2], shape[-1]) for shape in shapes}) != 1
    ):
        raise ValueError(
            "channel, as a list, must hold one [..., N_k, M] array per user, all with the same "
            f"batch axes and M; got shapes {shapes}"
        )
    counts = tuple(shape[-2] for shape in shapes)
    most = max(counts)
    check_size(len(users), most, shapes[0][-1])
    tensors = [as_tensor("channel", user) for user in users]
    if len({tensor.device for tensor in tensors}) > 1:
        raise ValueError("channel must have all users on one device; move them with .to(device)")
    padded = [torch.nn.functional.pad(user, (0, 0, 0, most - user.shape[-2])) for user in tensors]
    return torch.stack(padded, -3), counts


def real_tensor(
    name: str, value: ArrayLike, shape: tuple[int, ...], channel: Tensor, *, positive: bool = False
) -> Tensor:
    """A non-negative (or positive) setting, broadcast to `shape` beside `channel`."""
    dtype = channel.dtype.to_real()
    if isinstance(value, int | float) and torch.finfo(dtype).tiny < value < torch.finfo(dtype).max:
        return torch.full((), value, dtype=dtype, device=channel.device).expand(shape)
    tensor = as_tensor(name, value)
    if tensor.is_complex():
        raise TypeError(f"{name} must be real, got {tensor.dtype}")
    tensor = tensor.to(dtype)
    check_finite(name, tensor)
    least = math.inf if tensor.is_meta or not tensor.numel() else tensor.detach().min().item()
    if least < 0 or (positive and least == 0):
        hint = "" if name == "weights" else "; was it in dB? Pass linear power, 10 ** (dB / 10)"
        wanted = "positive" if positive else "zero or positive"
        raise ValueError(f"{name} must be {wanted}, got {least:g}{hint}")
    try:
        return tensor.to(channel.device).expand(shape)
    except RuntimeError:
        raise ValueError(
            f"{name} has shape {tuple(tensor.shape)}, which does not broadcast to {shape}, as a "
            f"channel [..., K, N, M] of shape {tuple(channel.shape)} needs"
        ) from None


def stream_counts(
    streams: int | ArrayLike | None, user_antennas: tuple[int, ...], antennas: int
) -> tuple[int, ...]:
    if streams is None:
        return tuple(min(count, antennas) for count in user_antennas)
    given = as_array("streams", streams).tolist()
    counts = given if isinstance(given, list) else [given] * len(user_antennas)
    if len(counts) != len(user_antennas):
        raise ValueError(
            f"streams must be one number, or one for each of the {len(user_antennas)} users; "
            f"got {len(counts)}"
        )
    for user, (count, most) in enumerate(zip(counts, user_antennas, strict=True)):
        if check_count("streams", count, 1) > most:
            raise ValueError(
                f"streams must not exceed a user's antennas, but user {user} has {count} streams "
                f"and {most} antennas"
            )
    return tuple(counts)
