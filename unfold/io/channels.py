"""Reading channels from MATLAB, NumPy, HDF5, PyTorch and text files, in any axis order."""

import itertools
import math
import os
import shlex
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from unfold.downlink import Downlink
from unfold.io.axes import ORDER, Layout, fit
from unfold.io.formats import open_tree
from unfold.io.formats.tree import MAX_ENTRIES, Array
from unfold.io.pairs import find_pairs
from unfold.io.readings import advice, likely_readings
from unfold.io.variables import Variable, complex_dtype, pick

__all__ = ["MAX_ENTRIES", "Network", "read_channels", "read_network", "warn_if_absurd_snr"]

_PLAUSIBLE_SNR_DB = (-50, 90)


class Network(NamedTuple):
    """The arguments of the same names for a `Downlink`."""

    channel: Tensor | list[Tensor]
    transmitters: list[int] | None  # Each one's antennas, if there are several.


def read_channels(
    path: str | os.PathLike[str],
    axes: str | None = None,
    variable: str | Sequence[str] | None = None,
    *,
    users: int | None = None,
    seed: int = 0,
    conjugate: bool = False,
) -> Tensor | list[Tensor]:
    """Read a .mat, .npy, .npz, .h5, .pt, .csv or .txt file as the `channel` of a `Downlink`.

    Args:
        path: the file. Pickled code is never loaded.
        axes: the axes as the program that saved the file shows them, such as
            "rx,tx,user,sample"; or "sionna" or "deepmimo". `user` and `tx` are needed; `rx`,
            `reim` (real and imaginary part) and `bs` (base stations) are optional; `sample` may
            repeat. "user*rx=2" is two axes stacked in one. The axes of a cell or struct array
            precede a colon, as in "sample:user,tx"; without one, each cell is a user.
        variable: which array to read, if the file holds several: "H", "data/H", "user.H" or
            "H{2}"; or the real and the imaginary part, as ("a", "b") or "a,b".
        users: treat the user axis as a pool, and draw its non-zero users into disjoint groups
            of this size, along a new first axis. "deepmimo" needs it.
        seed: seeds that draw.
        conjugate: the file holds the `h` of `y = h^H x`, not the `H` of `y = H x`.

    Returns:
        `[..., K, N, M]` with the sample axes in order, or K tensors `[..., N_k, M]` for users of
        unequal size; complex64 if the file is in single precision, else complex128. M counts the
        antennas of all base stations, one after another.
    """
    return read_network(path, axes, variable, users=users, seed=seed, conjugate=conjugate).channel


def read_network(
    path: str | os.PathLike[str],
    axes: str | None = None,
    variable: str | Sequence[str] | None = None,
    *,
    users: int | None = None,
    seed: int = 0,
    conjugate: bool = False,
) -> Network:
    """As `read_channels`, but also gives the `transmitters` that the `bs` axis describes."""
    if axes is not None and not isinstance(axes, str):
        raise TypeError(f"axes must be a string such as 'sample,user,rx,tx', not {axes!r}")
    with open_tree(Path(path)) as root:
        stored = pick(root, variable, advice)
        layout = _layout(stored, axes)
        if users is None and str(axes).strip().lower() == "deepmimo":
            raise ValueError("DeepMIMO holds a pool of users; give a group size, as --users 4")
        padded, receive, transmit = _assemble(stored, layout)
        _warn_if_real(Path(path), stored, layout)
        _check_finite(padded)
        if conjugate:
            np.conjugate(padded, out=padded)
        channel = _trim(torch.from_numpy(padded), receive, transmit)
        channel = channel if users is None else _draw_groups(channel, users, seed)
    return Network(channel, transmit if len(transmit) > 1 else None)


def warn_if_absurd_snr(link: Downlink) -> None:
    """Warn of wrong units if `power |H_k|^2 / (N_k noise)`, averaged in dB, is implausible."""
    parts = torch.view_as_real(link.channel.detach().resolve_conj())  # A complex norm would copy.
    norm = torch.linalg.vector_norm(parts, dim=(-3, -2, -1))
    gain = norm.double().square() / norm.new_tensor(link.user_antennas)
    power = link.power.amax(-1) if link.transmitters else link.power
    snr = gain * power[..., None] / link.noise
    mean = 10 * snr[snr > 0].log10().mean().item() if snr.any() else -math.inf
    if not _PLAUSIBLE_SNR_DB[0] <= mean <= _PLAUSIBLE_SNR_DB[1]:
        warnings.warn(
            f"the mean SNR is {mean:.0f} dB; check the units of noise and power (bare numbers are "
            "linear), and whether the channels include path loss",
            stacklevel=2,
        )


def _layout(variable: Variable, axes: str | None) -> Layout:
    arrays = variable.arrays()
    if any(array.dtype.hasobject for array in arrays):
        raise ValueError(
            f"{variable.name} holds pickled objects, which are never loaded; save a numeric array"
        )
    if not all(array.size for array in arrays):
        index = [array.size for array in arrays].index(0)
        cell = f"cell {index + 1} of " if variable.grids else ""
        raise ValueError(f"{cell}{variable} is empty; save the channels in it, or zeros")
    if (entries := len(arrays) * max(array.size for array in arrays)) > MAX_ENTRIES:
        raise ValueError(f"{variable.name} has {entries} entries, past {MAX_ENTRIES}; split it")
    if axes is None:
        raise ValueError(f"it holds {variable}; {advice(variable)}")
    try:
        return fit(variable, axes)
    except ValueError as error:
        raise ValueError(f"{error}; {advice(variable)}") from None


def _assemble(variable: Variable, layout: Layout) -> tuple[np.ndarray, list[int], list[int]]:
    """`[..., K, N, T, M]`, padded with zeros, and the antennas of each user and base station.

    The result is allocated once, and filled through a view in the file's axis order.
    """
    names, arrays = layout.names, variable.arrays()
    shape = (*layout.cells, *map(max, zip(*set(layout.shapes), strict=True)))
    samples = [length for name, length in zip(names, shape, strict=True) if name == "sample"]
    dtype = np.result_type(*{complex_dtype(array.dtype) for array in arrays})
    result = np.zeros((*samples, *map(layout.length, ORDER[1:-1])), dtype)
    order = sorted(range(len(names)), key=lambda axis: ORDER.index(names[axis]))
    view = result.view(result.real.dtype) if "reim" in names else result
    view = view.reshape([shape[axis] for axis in order]).transpose(np.argsort(order))

    antennas: dict[str, dict[int, int]] = {"user": {}, "bs": {}}
    for index, array, lengths in zip(
        _cell_indices(variable, layout), arrays, layout.shapes, strict=True
    ):
        _fill(view[index][tuple(map(slice, lengths))], array)
        here = dict(zip(names, (*index, *lengths), strict=True))
        for owner, name in (("user", "rx"), ("bs", "tx")):
            own = owner in names[: len(index)] and name in names[len(index) :]
            if own and antennas[owner].setdefault(here[owner], here[name]) != here[name]:
                raise ValueError(
                    f"the cells differ in the length of {name} for one {owner}; check the axes"
                )
    users, most_rx, stations, most_tx = result.shape[-4:]
    receive = [antennas["user"].get(user, most_rx) for user in range(users)]
    return result, receive, [antennas["bs"].get(station, most_tx) for station in range(stations)]


def _cell_indices(variable: Variable, layout: Layout) -> list[tuple[int, ...]]:
    """Where each of the variable's arrays lies along the cells' named axes."""
    places = np.zeros(1, int)
    for grid in variable.grids:  # Arrays are listed first axis fastest; names run the other way.
        inner = np.arange(math.prod(grid)).reshape(grid).ravel("F")
        places = (places[:, None] * len(inner) + inner).ravel()
    indices = list(np.ndindex(layout.cells))
    return [indices[place] for place in places]


def _fill(view: np.ndarray, array: Array) -> None:
    target = view.reshape(array.shape)
    array.copy_to(target)
    if not np.may_share_memory(target, view):  # Some stacked axes have no view in the result.
        view[...] = target.reshape(view.shape)


def _warn_if_real(path: Path, variable: Variable, layout: Layout) -> None:
    """A channel without imaginary parts has usually lost them."""
    if "reim" in layout.names or any(array.dtype.kind == "c" for array in variable.arrays()):
        return
    if 2 in (*sum(variable.grids, ()), *variable.example.shape, *layout.shapes[0]):
        readings = [axes for axes in likely_readings(variable) if "reim" in axes]
        example = f", as --axes {shlex.quote(readings[0])}" if readings else ""
        warnings.warn(
            f"{variable} is real, and has an axis of length 2; if that holds the real and the "
            f"imaginary part, name it reim{example}",
            stacklevel=4,
        )
    neighbours = itertools.islice(path.parent.glob(f"*{path.suffix}"), 1000)
    stems = [path.stem, *(other.stem for other in neighbours)]
    for real, imaginary in find_pairs(stems).items():
        if path.stem in (real, imaginary):
            warnings.warn(
                f"{path.name} is real, and seems to be half of the pair {real} and {imaginary} in "
                "its folder; save both parts in one file",
                stacklevel=4,
            )


def _check_finite(padded: np.ndarray) -> None:
    finite = np.isfinite(padded).all(axis=(-3, -2, -1))
    if not finite.all():
        *sample, user = (int(i) for i in np.unravel_index(finite.argmin(), finite.shape))
        where = f"sample {','.join(map(str, sample))}, " if sample else ""
        raise ValueError(
            f"NaN or infinite entries, first in {where}user {user} (counting from 0); "
            "remove or repair them"
        )


def _trim(padded: Tensor, receive: list[int], transmit: list[int]) -> Tensor | list[Tensor]:
    if len(set(transmit)) > 1:
        channel = torch.cat([padded[..., t, :count] for t, count in enumerate(transmit)], -1)
    else:
        channel = padded.flatten(-2)
    if len(set(receive)) > 1:
        return [channel[..., user, :count, :].clone() for user, count in enumerate(receive)]
    return channel


def _draw_groups(channel: Tensor | list[Tensor], users: int, seed: int) -> Tensor:
    if isinstance(channel, list):
        raise ValueError("users of unequal size cannot be drawn into groups; leave out --users")
    pool = channel.movedim(-3, 0)
    audible = np.flatnonzero(pool.numpy().any(axis=tuple(range(1, pool.ndim))))
    if not 1 <= users <= len(audible):
        raise ValueError(f"users must be from 1 to {len(audible)}, the non-zero users in the pool")
    drawn = np.random.default_rng(seed).permutation(audible)[: len(audible) // users * users]
    return pool[torch.from_numpy(drawn).view(-1, users)].movedim(1, -3).contiguous()
