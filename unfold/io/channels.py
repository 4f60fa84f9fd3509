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

from unfold.channels import Batch
from unfold.downlink import Downlink, checks
from unfold.io import presets
from unfold.io.assembly import assemble
from unfold.io.axes import Layout, fit
from unfold.io.formats import open_tree
from unfold.io.formats.tree import MAX_ENTRIES
from unfold.io.pairs import find_pairs
from unfold.io.readings import advice, likely_readings
from unfold.io.subcarriers import Unused, used_subcarriers
from unfold.io.variables import Variable, pick

__all__ = ["MAX_ENTRIES", "Network", "read_channels", "read_network", "warn_if_absurd_snr"]

_PLAUSIBLE_SNR_DB = (-50, 90)


class Network(NamedTuple):
    """The arguments of the same names for a `Downlink`."""

    channel: Tensor | list[Tensor]
    transmitters: list[int] | None  # Each one's antennas, if there are several.


class Contents(NamedTuple):
    """A `Network`, and what else its file's axes tell."""

    channel: Tensor | list[Tensor]
    transmitters: list[int] | None
    cells: int  # The length of the `cell` axis.
    summary: str  # What each axis was taken for.
    shapes: list[list[int]]  # Of the channel, or of each user's, before any draw from a pool.
    groups: Tensor | None  # [groups, K], the users that were drawn from it.
    one_draw: bool  # Whether the only batch axes are the subcarriers of a single sample.

    def serve(self, batch: Batch, serving: str | Sequence[int] | None) -> Batch:
        """`Batch.serve`, once it is sure that the file's cells fit the transmitters."""
        count = len(self.transmitters or [1])
        if self.cells > 1 == count:
            warnings.warn(
                f"one transmitter serves the users of all {self.cells} cells; name a bs axis, "
                "or give each station's antennas, as --transmitters 4,4",
                stacklevel=2,
            )
        elif self.cells not in (1, count) and str(serving).strip().lower() == "own":
            raise ValueError(
                f"serving own needs a transmitter for each cell, but there are {count} for "
                f"{self.cells} cells; list each user's transmitter instead, as 0,0,1"
            )
        if self.one_draw and serving is not None:  # whose subcarriers share their association
            return batch.map(lambda part: part[None]).serve(serving).map(lambda part: part[0])
        return batch.serve(serving)


def read_channels(
    path: str | os.PathLike[str],
    axes: str | None = None,
    variable: str | Sequence[str] | None = None,
    *,
    users: int | None = None,
    seed: int = 0,
    conjugate: bool = False,
    band: bool = False,
    unused: Unused = None,
) -> Tensor | list[Tensor]:
    """Read a .mat, .npy, .npz, .h5, .pt, .csv or .txt file as the `channel` of a `Downlink`.

    Args:
        path: the file. Pickled code is never loaded.
        axes: the axes as the program that saved the file shows them, such as
            "rx,tx,user,sample"; or "sionna" or "deepmimo". Only `tx` is needed. The others
            are `user`, `cell` (users are then ordered cell by cell), `rx`, `bs` (base stations),
            `subcarrier`, `sample` and `reim` (real and imaginary part). `sample` may repeat, and
            so may `tx` and `rx`, for planar arrays.
            "user*rx=2" is two axes stacked in one. The axes of a cell or struct array
            precede a colon, as in "sample:user,tx"; without one, each cell is a user.
        variable: which array to read, if the file holds several: "H", "data/H", "user.H" or
            "H{2}"; or the real and the imaginary part, as ("a", "b") or "a,b".
        users: treat the user axis as a pool, and draw its non-zero users into disjoint groups
            of this size, along a new first axis. "deepmimo" needs it.
        seed: seeds that draw.
        conjugate: the file holds the `h` of `y = h^H x`, not the `H` of `y = H x`.
        band: give `[samples, ..., F, K, N, M]`, as `Wideband` takes it, or raise if no axis is
            `subcarrier`.
        unused: subcarriers to drop, whatever they hold, as "0:3,16" or a list. They count from 0,
            and a range includes its end.

    Returns:
        `[..., K, N, M]` with the sample axes in order and then the subcarriers, or K tensors
        `[..., N_k, M]` for users of unequal size; complex64 if the file is in single precision,
        else complex128. M counts the antennas of all base stations, one after another.
    """
    return read_contents(
        path, axes, variable, users=users, seed=seed, conjugate=conjugate, band=band, unused=unused
    ).channel


def read_network(
    path: str | os.PathLike[str],
    axes: str | None = None,
    variable: str | Sequence[str] | None = None,
    *,
    users: int | None = None,
    seed: int = 0,
    conjugate: bool = False,
    band: bool = False,
    unused: Unused = None,
) -> Network:
    """As `read_channels`, but also gives the `transmitters` that the `bs` axis describes."""
    contents = read_contents(
        path, axes, variable, users=users, seed=seed, conjugate=conjugate, band=band, unused=unused
    )
    return Network(contents.channel, contents.transmitters)


def read_contents(
    path: str | os.PathLike[str],
    axes: str | None = None,
    variable: str | Sequence[str] | None = None,
    *,
    users: int | None = None,
    seed: int = 0,
    conjugate: bool = False,
    band: bool = False,
    unused: Unused = None,
    transmitters: int | Sequence[int] | None = None,
    like: Contents | None = None,
) -> Contents:
    """As `read_network`. `transmitters`, as for a `Downlink`, stands in for a `bs` axis.

    An estimate is read `like` its true channel: with the same shape, and the same users of a pool.
    """
    if axes is not None and not isinstance(axes, str):
        raise TypeError(f"axes must be a string such as 'sample,user,rx,tx', not {axes!r}")
    preset = str(axes).strip().lower()
    with open_tree(Path(path)) as root:
        stored = pick(root, variable, advice)
        layout = _layout(stored, axes)
        summary = f"{stored} as {layout}"
        if unused is not None and "subcarrier" not in layout.names:
            raise ValueError(
                f"unused needs a subcarrier axis, but it is read as {layout}; name the frequency "
                "axis subcarrier, as in sample,subcarrier,user,rx,tx"
            )
        if band and "subcarrier" not in layout.names:
            raise ValueError(
                f"a band needs a subcarrier axis, but it is read as {layout}; name the frequency "
                "axis subcarrier, as in sample,subcarrier,user,rx,tx, or leave out the group"
            )
        if preset == "sionna":
            presets.warn_of_sionna_lookalikes(stored, root.names)
            summary += "; path gains would need Sionna's cir_to_ofdm_channel first"
        if preset == "deepmimo" and users is None:
            raise ValueError("DeepMIMO holds a pool of users; give a group size, as --users 4")
        axis = layout.names.count("sample") if "subcarrier" in layout.names else None
        used = used_subcarriers(unused, layout.length("subcarrier"))
        if preset == "deepmimo" and not band:  # Its time axis stays behind the subcarriers.
            axis = axis and layout.names[: layout.names.index("subcarrier")].count("sample")
            names = ["sample" if name == "subcarrier" else name for name in layout.names]
            layout = layout._replace(names=names)
        padded = assemble(stored, layout)
        if axis is not None and len(used) < padded.values.shape[axis]:
            padded = padded._replace(values=padded.values.take(used, axis))
            summary += f"; {len(used)} subcarriers are used"
        _warn_if_real(Path(path), stored, layout)
        _check_finite(padded.values, axis, used)
        if band and like is None and not padded.values.any():
            raise ValueError("the band has no used subcarrier: its channel is zero on all of them")
        if conjugate:
            np.conjugate(padded.values, out=padded.values)
        stations = _stations(padded.transmit.sum(1).tolist(), transmitters)
        channel, cells = padded.trimmed(), layout.length("cell")
        shapes = [list(x.shape) for x in (channel if isinstance(channel, list) else [channel])]
        if like is not None and (like.shapes, like.transmitters or stations[:1]) != (
            shapes,
            stations,
        ):
            raise ValueError(
                f"it gives {_sizes(shapes, stations)}, but the true channel is "
                f"{_sizes(like.shapes, like.transmitters or [])}; lay both out alike"
            )
        groups = None
        if users is not None:
            if isinstance(channel, list):
                raise ValueError(
                    "users of unequal size cannot be drawn into groups; leave out --users"
                )
            groups = like.groups if like else None
            groups = _draw_groups(channel, users, cells, seed) if groups is None else groups
            channel = channel.movedim(-3, 0)[groups].movedim(1, -3).contiguous()
        elif band and "sample" not in layout.names:
            channel = [x[None] for x in channel] if isinstance(channel, list) else channel[None]
    one_draw = {"subcarrier"} == {"subcarrier", "sample"} & {*layout.names} and not (band or users)
    several = stations if len(stations) > 1 else None
    return Contents(channel, several, cells, summary, shapes, groups, one_draw)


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


def _sizes(shapes: list[list[int]], stations: list[int]) -> str:
    return ", ".join(map(str, shapes)) + f" from stations of {stations}" * (len(stations) > 1)


def _stations(found: list[int], given: int | Sequence[int] | None) -> list[int]:
    """Each base station's antennas, from the `bs` axis or as they were given."""
    stated = list(checks.transmitter_sizes(given, sum(found)) or found)
    if len(found) > 1 and stated != found:
        raise ValueError(
            f"its bs axis has stations of {found} antennas, but transmitters gives {stated}; "
            "leave transmitters out"
        )
    return stated


def _warn_if_real(path: Path, variable: Variable, layout: Layout) -> None:
    """A channel without imaginary parts has usually lost them."""
    if "reim" in layout.names or any(array.dtype.kind == "c" for array in variable.arrays()):
        return
    if variable.example.remark:
        warnings.warn(f"{path.name} is read as real, but {variable.example.remark}", stacklevel=4)
    elif 2 in (*sum(variable.grids, ()), *variable.example.shape, *layout.shapes[0]):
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


def _check_finite(padded: np.ndarray, axis: int | None, used: np.ndarray) -> None:
    """`axis` is that of the subcarriers, and `used` has their numbers in the file."""
    finite = np.isfinite(padded).all(axis=(-3, -2, -1))
    if not finite.all():
        *sample, user = (int(i) for i in np.unravel_index(finite.argmin(), finite.shape))
        carrier = "" if axis is None else f"subcarrier {used[sample.pop(axis)]}, "
        where = f"sample {','.join(map(str, sample))}, " if sample else ""
        drop = ", or drop such subcarriers with --unused (unused=)" if carrier else ""
        raise ValueError(
            f"NaN or infinite entries, first in {where}{carrier}user {user} (counting from 0); "
            f"remove or repair them{drop}"
        )


def _draw_groups(channel: Tensor, users: int, cells: int, seed: int) -> Tensor:
    """Disjoint groups `[groups, K]` of non-zero users, equally many from each cell."""
    pool = channel.movedim(-3, 0)
    heard = np.asarray(pool.numpy().any(axis=tuple(range(1, pool.ndim))))
    audible = [cell[heard[cell]] for cell in np.arange(len(pool)).reshape(cells, -1)]
    fewest = min(map(len, audible))
    if not 1 <= users <= fewest * cells:
        raise ValueError(
            f"users must be from 1 to {fewest * cells}, the non-zero users in the pool"
        )
    if users % cells:
        raise ValueError(f"users counts all {cells} cells, so it must be a multiple of {cells}")
    rng, each = np.random.default_rng(seed), users // cells
    drawn = [rng.permutation(cell)[: fewest // each * each].reshape(-1, each) for cell in audible]
    return torch.from_numpy(np.hstack(drawn))
