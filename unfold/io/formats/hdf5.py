"""HDF5, plain or with the conventions of MATLAB's -v7.3 and Octave's -hdf5."""

import functools
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from unfold.io.formats.tree import (
    Array,
    Cells,
    Fields,
    Node,
    chunks,
    fields,
    in_memory,
    numbers,
    sparse,
)

_MATLAB_NUMBERS = {"double", "single"} | {f"{u}int{n}" for u in ("", "u") for n in (8, 16, 32, 64)}
_EMPTY = in_memory(np.empty((0, 0)), matlab=True)


def read(path: Path, stack: ExitStack) -> Node:
    import h5py

    return _node(stack.enter_context(h5py.File(path, "r")))


def _node(stored: Any, matlab: bool = False) -> Node:
    import h5py

    attributes = stored.attrs
    kind = np.bytes_(attributes.get("MATLAB_class", b"")).decode()
    if "OCTAVE_NEW_FORMAT" in attributes:
        return _octave(stored["type"][()].decode(), stored["value"])
    if kind and kind not in (*_MATLAB_NUMBERS, "cell", "struct"):
        return None
    if "MATLAB_empty" in attributes or "OCTAVE_EMPTY_MATRIX" in attributes:
        return _EMPTY
    if "MATLAB_sparse" in attributes:
        shape = (int(attributes["MATLAB_sparse"]), len(stored["jc"]) - 1)
        return _sparse(shape, stored.get("data"), stored.get("ir"), stored["jc"])
    if isinstance(stored, h5py.Group):
        names = [
            name
            for name in stored
            if not name.startswith("#")  # MATLAB's own bookkeeping.
            and isinstance(stored.get(name, getlink=True), h5py.HardLink)
        ]
        # Each field of a struct array is an array of references, with no class of its own.
        if kind == "struct" and names and "MATLAB_class" not in stored[names[0]].attrs:
            return _struct_array({name: _node(stored[name]) for name in names})
        return Fields(names, lambda name: _node(stored[name]))
    if getattr(stored, "shape", None) is None:
        return None
    if h5py.check_ref_dtype(stored.dtype) is h5py.Reference:
        file, references = stored.file, functools.cache(lambda: stored[...].ravel())
        return Cells(stored.shape[::-1], lambda index: _node(file[references()[index]]))
    return _dataset(stored, matlab or bool(kind))


def _dataset(stored: Any, matlab: bool) -> Node:
    """MATLAB and Octave store all axes reversed."""

    def fill(out: np.ndarray, convert: Callable[[np.ndarray], np.ndarray]) -> None:
        out = out.T if matlab else out
        for index in chunks(out.shape):
            out[index] = convert(stored[index])

    return numbers(stored.shape[::-1] if matlab else stored.shape, stored.dtype, fill, matlab)


def _struct_array(columns: dict[str, Any]) -> Node:
    if not columns or not all(isinstance(column, Cells) for column in columns.values()):
        return fields(columns)
    shape = next(iter(columns.values())).shape
    return Cells(shape, lambda index: Fields(columns, lambda name: columns[name].get(index)))


def _sparse(shape: tuple[int, int], values: Any, rows: Any, starts: Any) -> Array:
    stored = in_memory(np.zeros(0)) if values is None else _dataset(values, matlab=False)
    assert isinstance(stored, Array)

    def load() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        entries = np.empty(stored.shape, stored.dtype)
        stored.copy_to(entries)
        where = np.zeros(0, int) if rows is None else np.ravel(rows)
        return entries.ravel(), where, np.ravel(starts)

    return sparse(shape, stored.dtype, load)


def _octave(kind: str, value: Any) -> Node:
    """Octave wraps each variable in a group that holds its type and its value."""
    if any(word in kind for word in ("string", "bool", "range", "function")):
        return None
    if "OCTAVE_EMPTY_MATRIX" in value.attrs:
        return _EMPTY
    if kind == "cell":
        names = sorted(name for name in value if name != "dims")
        shape = tuple(value["dims"][()].tolist()[::-1])
        return Cells(shape, lambda index: _node(value[names[index]]))
    if kind == "struct":
        return _struct_array({name: _node(value[name]) for name in value})
    if kind.startswith("sparse"):
        size = (int(value["nr"][()]), int(value["nc"][()]))
        return _sparse(size, value["data"], value["ridx"], value["cidx"])
    return _node(value, matlab=True)
