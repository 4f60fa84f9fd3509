"""Reading channels from MATLAB, NumPy, HDF5 and PyTorch files, in any axis order."""

import math
import os
import warnings
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from unfold.downlink import Downlink
from unfold.io.arrays import Array, Variables, explain_damage, list_arrays

__all__ = ["MAX_ENTRIES", "read_channels", "warn_if_absurd_snr"]

MAX_ENTRIES = 2**32
_PLAUSIBLE_SNR_DB = (-50, 90)
_ORDER = ("sample", "bs", "user", "rx", "tx", "reim")
_PRESETS = {"sionna": "sample,user,rx,bs,tx,sample,sample", "deepmimo": "user,rx,tx,sample"}


def read_channels(
    path: str | os.PathLike[str],
    axes: str | None = None,
    variable: str | None = None,
    *,
    users: int | None = None,
    seed: int = 0,
) -> Tensor | list[Tensor]:
    """Read a .mat, .npy, .npz, .h5 or .pt file as the `channel` of a `Downlink`.

    Args:
        path: the file. Pickled code is never loaded.
        axes: the axes as the program that saved the file shows them, such as
            "rx,tx,user,sample"; or "sionna" or "deepmimo". `user` and `tx` are needed; `rx`,
            `reim` (real and imaginary part) and `bs` (one base station) are optional; `sample`
            may repeat. For a cell array with one matrix per user, the axes of each matrix.
        variable: which array to read, if the file holds several.
        users: treat the user axis as a pool, and draw its non-zero users into disjoint groups
            of this size, along a new first axis. "deepmimo" needs it.
        seed: seeds that draw.

    Returns:
        `[..., K, N, M]` with the sample axes in order, or K tensors `[..., N_k, M]` for users of
        unequal size; complex64 if the file is in single precision, else complex128.
    """
    file = Path(path)
    file.open("rb").close()  # A missing or unreadable file is an OSError, not a damaged file.
    try:
        with ExitStack() as stack:
            found = list_arrays(file, stack)
            name = _choose(found, variable)
            stored = found[name]
            if isinstance(stored, Array) and stored.dtype.kind == "O":
                raise ValueError(
                    f"{name} holds pickled objects or a grid of cells; save a numeric array, "
                    "or a row or column of cells with one matrix per user"
                )
            if axes is None:
                raise ValueError(f"name the axes of {_describe({name: stored})}, {_hint(stored)}")
            names = _parse_axes(axes, cell=isinstance(stored, list))
            if users is None and axes.strip().lower() == "deepmimo":
                raise ValueError("DeepMIMO holds a pool of users; give a group size, as --users 4")
            arrays = stored if isinstance(stored, list) else [stored]
            if (entries := sum(math.prod(array.shape) for array in arrays)) > MAX_ENTRIES:
                raise ValueError(f"{name} has {entries} entries, past {MAX_ENTRIES}; split it")
            shapes = [_fit(array, names, name) for array in arrays]
            parts = [_read(file, *pair, names) for pair in zip(arrays, shapes, strict=True)]
        _check_finite(parts)
        channel = _join_users(parts) if isinstance(stored, list) else parts[0]
        return channel if users is None else _draw_groups(channel, users, seed)
    except ValueError as error:
        raise ValueError(f"{file}: {error}") from error


def warn_if_absurd_snr(link: Downlink) -> None:
    """Warn of wrong units if `power |H_k|^2 / (N_k noise)`, averaged in dB, is implausible."""
    norm = torch.linalg.vector_norm(link.channel.detach(), dim=(-2, -1))
    gain = norm.double().square() / norm.new_tensor(link.user_antennas)
    snr = gain * link.power[..., None] / link.noise
    mean = 10 * snr[snr > 0].log10().mean().item() if snr.any() else -math.inf
    if not _PLAUSIBLE_SNR_DB[0] <= mean <= _PLAUSIBLE_SNR_DB[1]:
        warnings.warn(
            f"the mean SNR is {mean:.0f} dB; check the units of noise and power (bare numbers are "
            "linear), and whether the channels include path loss",
            stacklevel=2,
        )


def _describe(found: Variables) -> str:
    shown = [
        f"{name} ({len(item)} cells, the first {list(item[0].shape)})"
        if isinstance(item, list)
        else f"{name} {list(item.shape)}"
        for name, item in found.items()
    ]
    return ", ".join(shown[:12]) + (f" and {len(shown) - 12} more" if len(shown) > 12 else "")


def _hint(stored: Array | list[Array]) -> str:
    if isinstance(stored, list):
        names = ["rx", "tx"] + ["sample"] * (len(stored[0].shape) - 2)
    elif (rank := len(stored.shape)) == 7:
        names = ["sionna"]
    else:
        names = ["sample"] * (rank - 3) + ["user", "rx", "tx"] if rank > 2 else ["user", "tx"]
    return f"for example --axes {','.join(names)} (in the file's order, from {', '.join(_ORDER)})"


def _choose(found: Variables, variable: str | None) -> str:
    if not found:
        raise ValueError("it holds no numeric array; save the channels as one")
    if variable is not None:
        if variable.lstrip("/") not in found:
            raise ValueError(f"it has no numeric variable {variable!r}, only {_describe(found)}")
        return variable.lstrip("/")
    arrays = {k: v for k, v in found.items() if isinstance(v, list) or math.prod(v.shape) > 1}
    name, *others = arrays or found
    if others:
        raise ValueError(
            f"it holds {_describe(arrays or found)}; choose one, as --variable {name}, "
            f"and name its axes, {_hint(found[name])}"
        )
    return name


def _parse_axes(axes: str, cell: bool) -> list[str]:
    if not isinstance(axes, str):
        raise TypeError(f"axes must be a string such as 'sample,user,rx,tx', not {axes!r}")
    text = axes.strip().lower()
    names = [name.strip() for name in _PRESETS.get(text, text).split(",")]
    for name in names:
        if name not in _ORDER:
            raise ValueError(
                f"unknown axis {name!r}; list axes from {', '.join(_ORDER)} with commas between, "
                f"or give {' or '.join(_PRESETS)}"
            )
        if name != "sample" and names.count(name) > 1:
            raise ValueError(f"axes names {name} twice; only sample may repeat")
    if cell and "user" in names[1:]:
        raise ValueError("each cell is one user; name the axes inside a cell, as --axes rx,tx")
    if "tx" not in names or not (cell or "user" in names):
        raise ValueError(f"axes must include user and tx, but is {axes!r}")
    return [name for name in names if not (cell and name == "user")]


def _fit(array: Array, names: list[str], variable: str) -> tuple[int, ...]:
    """Return one length for each axis name."""
    shape = array.shape
    if array.matlab and math.prod(shape[len(names) :]) == 1:  # MATLAB drops trailing ones.
        shape = (shape + (1,) * len(names))[: len(names)]
    described = _describe({variable: array})
    if len(shape) != len(names):
        raise ValueError(
            f"{described} has {len(shape)} axes, but {','.join(names)} names {len(names)}; "
            f"name each, {_hint(array)}"
        )
    if 0 in shape:
        raise ValueError(f"{described} is empty")
    lengths = dict(zip(names, shape, strict=True))
    if lengths.get("reim", 2) != 2 or ("reim" in names and array.dtype.kind == "c"):
        raise ValueError(f"reim must be an axis of length 2 in a real array, unlike {described}")
    if lengths.get("bs", 1) != 1:
        raise ValueError(f"{described} has {lengths['bs']} base stations; save only one of them")
    return shape


def _read(file: Path, array: Array, shape: tuple[int, ...], names: list[str]) -> Tensor:
    """Allocate the result once, and fill it through a view in the file's axis order."""
    order = sorted(range(len(names)), key=lambda axis: _ORDER.index(names[axis]))
    lengths = dict(zip(names, shape, strict=True))
    samples = [length for name, length in zip(names, shape, strict=True) if name == "sample"]
    single = array.dtype.kind in "fc" and np.finfo(array.dtype).bits <= 32
    result = np.empty(
        (*samples, *(lengths.get(name, 1) for name in ("user", "rx", "tx"))),
        np.complex64 if single else np.complex128,
    )
    view = result.view(result.real.dtype) if "reim" in names else result
    view = view.reshape([shape[axis] for axis in order]).transpose(np.argsort(order))
    with explain_damage(file):
        array.copy_to(view.reshape(array.shape))  # Differs only in trailing ones: still a view.
    return torch.from_numpy(result)


def _check_finite(parts: list[Tensor]) -> None:
    for cell, part in enumerate(parts):
        finite = np.isfinite(part.numpy()).all(axis=(-2, -1))
        if not finite.all():
            *sample, user = (int(i) for i in np.unravel_index(finite.argmin(), finite.shape))
            where = f"sample {','.join(map(str, sample))}, " if sample else ""
            raise ValueError(
                f"NaN or infinite entries, first in {where}user {cell + user} (counting from 0); "
                "remove or repair them"
            )


def _join_users(parts: list[Tensor]) -> Tensor | list[Tensor]:
    if len({(part.shape[:-2], part.shape[-1]) for part in parts}) > 1:
        raise ValueError("the cells differ in an axis other than rx; check the order of the axes")
    if len({part.shape for part in parts}) == 1:
        return torch.cat(parts, dim=-3)
    dtype = max((part.dtype for part in parts), key=lambda dtype: dtype.itemsize)
    return [part.squeeze(-3).to(dtype) for part in parts]


def _draw_groups(channel: Tensor | list[Tensor], users: int, seed: int) -> Tensor:
    if isinstance(channel, list):
        raise ValueError("users of unequal size cannot be drawn into groups; leave out --users")
    pool = channel.movedim(-3, 0)
    audible = np.flatnonzero(pool.numpy().any(axis=tuple(range(1, pool.ndim))))
    if not 1 <= users <= len(audible):
        raise ValueError(f"users must be from 1 to {len(audible)}, the non-zero users in the pool")
    drawn = np.random.default_rng(seed).permutation(audible)[: len(audible) // users * users]
    return pool[torch.from_numpy(drawn).view(-1, users)].movedim(1, -3).contiguous()
