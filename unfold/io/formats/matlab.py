"""MATLAB's .mat files.

Versions 5 to 7 are parsed here. SciPy cannot list a file that holds an object, does not tell
which arrays are complex, and loads cells whole, with no limit on their number or depth.
"""

import functools
import itertools
import struct
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import IO

import numpy as np

from unfold.io.formats import hdf5
from unfold.io.formats.tree import Array, Cells, Fields, Node, fields, in_memory, sparse

# A file is a sequence of tagged elements, and a matrix is an element made of further ones.
_MATRIX, _COMPRESSED = 14, 15
_STORED = {
    1: "i1",
    2: "u1",
    3: "i2",
    4: "u2",
    5: "i4",
    6: "u4",
    7: "f4",
    9: "f8",
    12: "i8",
    13: "u8",
}
_CELL, _STRUCT, _SPARSE, _OPAQUE = 1, 2, 5, 17
_CLASSES = dict(enumerate(["f8", "f8", "f4", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8"], 5))
_COMPLEX, _LOGICAL = 0x800, 0x200
_HEAD_BYTES, _BLOCK_BYTES = 2**12, 2**16


def read(path: Path, stack: ExitStack) -> Node:
    import h5py

    if h5py.is_hdf5(path):
        return hdf5.read(path, stack)
    file = stack.enter_context(path.open("rb"))
    header = file.read(128)
    if 0 in header[:4]:
        return _version_4(file)
    order = {b"\0\1IM": "<", b"\1\0MI": ">"}.get(header[124:])
    if order is None:
        raise OSError("no header of MATLAB's")
    variables = {}
    start, end = 128, path.stat().st_size
    while start < end:
        file.seek(start)
        kind, size = struct.unpack(f"{order}II", file.read(8))
        if kind not in (_MATRIX, _COMPRESSED) or start + 8 + size > end:
            raise EOFError(f"the variable at byte {start} is incomplete")
        load = functools.partial(_load, file, start + 8, size, kind == _COMPRESSED)
        variables[_header(load(_HEAD_BYTES), order)[2]] = load
        start += 8 + size
    variables.pop("", None)  # Objects, and the data behind them.

    @functools.cache
    def get(name: str) -> Node:
        return _matrix(variables[name](_HEAD_BYTES), order, variables[name])

    return Fields(variables, get)


def _version_4(file: IO[bytes]) -> Node:
    import scipy.io
    import scipy.sparse

    def node(value: np.ndarray) -> Node:
        if not scipy.sparse.issparse(value):
            return in_memory(value, matlab=True) if value.dtype.kind in "iufc" else None
        columns = scipy.sparse.csc_array(value)
        return sparse(
            value.shape, value.dtype, lambda: (columns.data, columns.indices, columns.indptr)
        )

    return fields({name: node(value) for name, value in scipy.io.loadmat(file).items()})


def _load(
    file: IO[bytes], start: int, size: int, compressed: bool, limit: int = 2**32
) -> memoryview:
    """The content of a variable, or at least its first `limit` bytes."""
    file.seek(start)
    if not compressed:
        return memoryview(file.read(min(size, limit)))
    inflater, content = zlib.decompressobj(), bytearray()
    for done in range(0, size, _BLOCK_BYTES):
        content += inflater.decompress(file.read(min(_BLOCK_BYTES, size - done)))
        if len(content) > limit:
            return memoryview(content)[8:]
    if not inflater.eof:  # Only there is the checksum compared.
        raise EOFError(f"the variable at byte {start} is incomplete")
    return memoryview(content)[8:]


def _elements(content: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    start = 0
    while start < len(content):
        kind, size = struct.unpack_from(f"{order}II", content, start)
        if kind >> 16:  # A small element shares eight bytes with its tag.
            yield kind & 0xFFFF, content[start + 4 : start + 4 + (kind >> 16)]
            start += 8
        else:
            yield kind, content[start + 8 : start + 8 + size]
            start += 8 + size + -size % 8


def _numbers(element: tuple[int, memoryview], order: str) -> np.ndarray:
    return np.frombuffer(element[1], order + _STORED[element[0]])


def _header(content: memoryview, order: str) -> tuple[int, tuple[int, ...], str]:
    """The flags, whose last byte is the class; the shape; and the name."""
    elements = _elements(content, order)
    flags = int(_numbers(next(elements), order)[0])
    if flags & 0xFF == _OPAQUE:
        return flags, (), ""
    shape = tuple(np.frombuffer(next(elements)[1], f"{order}u4").tolist())
    return flags, shape, str(next(elements)[1], "latin-1")


def _matrix(head: memoryview, order: str, load: Callable[[], memoryview] | None = None) -> Node:
    """The matrix that starts with `head`; `load` gives all of it, if `head` does not."""
    if not head:
        return in_memory(np.empty((0, 0)), matlab=True)
    flags, shape, _ = _header(head, order)
    kind = flags & 0xFF

    def body() -> list[tuple[int, memoryview]]:
        return list(itertools.islice(_elements(load() if load else head, order), 3, None))

    if kind == _CELL:
        cells = functools.cache(body)
        return Cells(shape, lambda index: _matrix(cells()[index][1], order))
    if kind == _STRUCT:
        return _struct(shape, functools.cache(body), order)
    if kind not in _CLASSES or flags & _LOGICAL:
        return None
    dtype = np.dtype(_CLASSES[kind])
    if flags & _COMPLEX:
        dtype = np.dtype("c8" if dtype == "f4" else "c16")

    def copy_to(out: np.ndarray) -> None:
        parts = [_numbers(element, order).reshape(shape, order="F") for element in body()]
        out[...] = parts[0]
        if flags & _COMPLEX:
            out.imag = parts[1]

    def columns() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        rows, starts, *parts = (_numbers(element, order) for element in body())
        return parts[0] + 1j * parts[1] if flags & _COMPLEX else parts[0], rows, starts

    return sparse(shape, dtype, columns) if kind == _SPARSE else Array(shape, dtype, copy_to, True)


def _struct(
    shape: tuple[int, ...], body: Callable[[], list[tuple[int, memoryview]]], order: str
) -> Node:
    def record(index: int) -> Node:
        width, text = int(_numbers(body()[0], order)[0]), str(body()[1][1], "latin-1")
        names = [text[at : at + width].partition("\0")[0] for at in range(0, len(text), width or 1)]
        first = 2 + index * len(names)
        return Fields(names, lambda name: _matrix(body()[first + names.index(name)][1], order))

    return record(0) if set(shape) == {1} else Cells(shape, record)
