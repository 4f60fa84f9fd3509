"""The numeric arrays in a file, listed from its headers and read on demand."""

import math
import pickle
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np
import torch

_CHUNK_ENTRIES = 2**21
_MATLAB_NUMBERS = {"double", "single"} | {f"{u}int{n}" for u in ("", "u") for n in (8, 16, 32, 64)}


@dataclass
class Array:
    """A stored array. `shape` is as its author saw it; `copy_to` fills an array of that shape."""

    shape: tuple[int, ...]
    dtype: np.dtype
    copy_to: Callable[[np.ndarray], None]
    matlab: bool = False


# A list stands for a cell array, with one matrix per user.
Variables = dict[str, Array | list[Array]]


@contextmanager
def explain_damage(path: Path) -> Iterator[None]:
    """Give the many exceptions of the format libraries one type and one wording."""
    try:
        yield
    except MemoryError:
        raise
    except pickle.UnpicklingError as error:
        raise ValueError(
            "it is damaged, or holds pickled objects, which are never loaded; save plain tensors"
        ) from error
    except Exception as error:
        cause = str(error).partition("\n")[0][:120] or type(error).__name__
        remedy = "with save -v7 or -v7.3" if path.suffix.lower() == ".mat" else "in that format"
        raise ValueError(
            f"it is truncated or not a {path.suffix} file ({cause}); save it again {remedy}"
        ) from error


def list_arrays(path: Path, stack: ExitStack) -> Variables:
    """Return the numeric variables by name. They can be read until `stack` closes."""
    listers = {".mat": _mat, ".npy": _npy, ".npz": _npz, ".h5": _hdf5, ".hdf5": _hdf5, ".pt": _pt}
    if path.suffix.lower() not in listers:
        raise ValueError(f"its extension must be one of {', '.join(listers)}")
    with explain_damage(path):
        return listers[path.suffix.lower()](path, stack)


def _copy_in_chunks(read: Callable[[tuple], np.ndarray], target: np.ndarray) -> None:
    if target.size <= _CHUNK_ENTRIES:
        target[...] = read((...,))
        return
    sizes = [math.prod(target.shape[axis + 1 :]) for axis in range(target.ndim)]
    axis = next(axis for axis, size in enumerate(sizes) if size <= _CHUNK_ENTRIES)
    step = _CHUNK_ENTRIES // sizes[axis]
    for outer in np.ndindex(target.shape[:axis]):
        for start in range(0, target.shape[axis], step):
            index = (*outer, slice(start, start + step))
            target[index] = read(index)


def _npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    if np.lib.format.read_magic(file) == (1, 0):
        return np.lib.format.read_array_header_1_0(file)
    return np.lib.format.read_array_header_2_0(file)


def _npy(path: Path, stack: ExitStack) -> Variables:
    shape, fortran, dtype = _npy_header(stack.enter_context(path.open("rb")))

    def read(index: tuple) -> np.ndarray:
        # A fresh map for each chunk, so that the pages already read leave memory.
        mapped = np.load(path, mmap_mode="r")
        return (mapped.T if fortran else mapped)[index]

    array = Array(shape, dtype, lambda out: _copy_in_chunks(read, out.T if fortran else out))
    return {"array": array} if dtype.kind in "iufcO" else {}


def _npz(path: Path, stack: ExitStack) -> Variables:
    archive = stack.enter_context(zipfile.ZipFile(path))

    def describe(member: str) -> Array:
        with archive.open(member) as file:
            shape, _, dtype = _npy_header(file)
        read = np.lib.format.read_array
        return Array(shape, dtype, lambda out: np.copyto(out, read(archive.open(member))))

    arrays = {name[:-4]: describe(name) for name in archive.namelist() if name.endswith(".npy")}
    return {name: array for name, array in arrays.items() if array.dtype.kind in "iufcO"}


def _pt(path: Path, stack: ExitStack) -> Variables:
    content = torch.load(path, "cpu", weights_only=True, mmap=zipfile.is_zipfile(path))
    return _loaded("" if isinstance(content, dict) else "array", content)


def _mat(path: Path, stack: ExitStack) -> Variables:
    import h5py
    import scipy.io

    if h5py.is_hdf5(path):
        return _hdf5(path, stack)
    file = stack.enter_context(path.open("rb"))

    def load(name: str) -> np.ndarray:
        return scipy.io.loadmat(file, variable_names=[name])[name]

    def describe(name: str, shape: tuple[int, ...], kind: str) -> Array:
        return Array(shape, np.dtype(kind), lambda out: np.copyto(out, load(name)), matlab=True)

    found: Variables = {}
    for name, shape, kind in scipy.io.whosmat(file):
        if kind in _MATLAB_NUMBERS and not name.startswith("__"):
            found[name] = describe(name, shape, kind)
        elif kind in ("cell", "struct"):  # Their headers say nothing of what is inside.
            found |= _loaded(name, load(name))
    return found


def _loaded(name: str, value: Any) -> Variables:
    """List what torch or SciPy has loaded, entering dictionaries, structs and cell arrays."""
    matlab = isinstance(value, np.ndarray)
    if isinstance(value, torch.Tensor):
        if value.dtype in (torch.bfloat16, torch.complex32):  # NumPy has neither.
            value = value.to(torch.promote_types(value.dtype, torch.float32))
        value = value.numpy(force=True)
    if isinstance(value, np.ndarray):
        if value.dtype.kind in "iufc":
            return {
                name: Array(value.shape, value.dtype, lambda out: np.copyto(out, value), matlab)
            }
        if value.dtype.names and value.size == 1:
            return _loaded(name, dict(zip(value.dtype.names, value.item(), strict=True)))
        if value.dtype.kind == "O":
            return _cell(name, [_loaded(name, item) for item in value.flat], value.shape)
    if isinstance(value, dict):
        parts = (_loaded(f"{name}/{key}".lstrip("/"), item) for key, item in value.items())
        return {key: item for part in parts for key, item in part.items()}
    if isinstance(value, list | tuple):
        return _cell(name, [_loaded(name, item) for item in value], (len(value),))
    return {}


def _cell(name: str, items: list[Variables], shape: tuple[int, ...]) -> Variables:
    arrays = [array for item in items if isinstance(array := item.get(name), Array)]
    if not arrays or len(arrays) < len(items):
        return {}
    # A grid of cells cannot be read, but is listed so that no other array is taken in its place.
    return {name: arrays if len(arrays) in shape else Array(shape, np.dtype("O"), lambda _: None)}


def _hdf5(path: Path, stack: ExitStack) -> Variables:
    import h5py

    file = stack.enter_context(h5py.File(path, "r"))

    def visit(name: str, node: Any, matlab: bool = False) -> Variables:
        kind = np.bytes_(node.attrs.get("MATLAB_class", b"")).decode()
        if "MATLAB_empty" in node.attrs or "MATLAB_sparse" in node.attrs:
            return {}
        if "OCTAVE_NEW_FORMAT" in node.attrs:  # A group of the variable's type and its value.
            value = node["value"]
            if node["type"][()] != b"cell":
                return visit(name, value, matlab=True)
            items = [visit(name, value[key]) for key in sorted(value) if key != "dims"]
            return _cell(name, items, tuple(value["dims"][()].tolist()[::-1]))
        if isinstance(node, h5py.Group):
            keys = (key for key in node if not key.startswith("#"))  # MATLAB's own bookkeeping.
            keys = (key for key in keys if isinstance(node.get(key, getlink=True), h5py.HardLink))
            parts = (visit(f"{name}/{key}".lstrip("/"), node[key]) for key in keys)
            return {key: item for part in parts for key, item in part.items()}
        if kind == "cell":
            return _cell(name, [visit(name, file[ref]) for ref in node[()].flat], node.shape[::-1])
        if getattr(node, "shape", None) is None or (kind and kind not in _MATLAB_NUMBERS):
            return {}
        return _dataset(name, node, matlab or bool(kind))

    return visit("", file)


def _dataset(name: str, node: Any, matlab: bool) -> Variables:
    """MATLAB and Octave store all axes reversed, and complex numbers as records."""
    records = set(node.dtype.names or ()) == {"real", "imag"}
    dtype = np.result_type(node.dtype["real"], np.complex64) if records else node.dtype

    def read(index: tuple) -> np.ndarray:
        chunk = node[index]
        if not records:
            return chunk
        joined = chunk["real"].astype(dtype)
        joined.imag = chunk["imag"]
        return joined

    shape = node.shape[::-1] if matlab else node.shape
    array = Array(shape, dtype, lambda out: _copy_in_chunks(read, out.T if matlab else out), matlab)
    return {name: array} if dtype.kind in "iufc" else {}
