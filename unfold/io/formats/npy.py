"""NumPy's .npy, and .npz, which is a zip archive of them."""

import math
import zipfile
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import IO

import numpy as np

from unfold.io.formats.tree import MAX_ENTRIES, Array, Fields, Node, chunks, numbers


def read(path: Path, stack: ExitStack) -> Node:
    if path.suffix.lower() == ".npy":
        return _array(lambda: path.open("rb"), path.stat().st_size)
    archive = stack.enter_context(zipfile.ZipFile(path))
    members = {m.filename[:-4]: m for m in archive.infolist() if m.filename.endswith(".npy")}
    return Fields(
        members, lambda name: _array(lambda: archive.open(members[name]), members[name].file_size)
    )


def _array(reopen: Callable[[], IO[bytes]], size: int) -> Node:
    with reopen() as file:
        if np.lib.format.read_magic(file) == (1, 0):
            shape, fortran, dtype = np.lib.format.read_array_header_1_0(file)
        else:
            shape, fortran, dtype = np.lib.format.read_array_header_2_0(file)
        start = file.tell()
    if dtype.hasobject:  # Listed, so that no other array is taken in its place.
        return Array(shape, np.dtype(object), lambda out: None)
    entries = math.prod(shape)
    if entries <= MAX_ENTRIES and not 0 <= entries * dtype.itemsize <= size - start:
        raise EOFError(f"its header declares {list(shape)}, but {size - start} bytes follow")

    def fill(out: np.ndarray, convert: Callable[[np.ndarray], np.ndarray]) -> None:
        out = out.T if fortran else out
        with reopen() as file:
            file.seek(start)
            for index in chunks(out.shape):
                block = out[index]
                stored = np.frombuffer(file.read(block.size * dtype.itemsize), dtype)
                block[...] = convert(stored.reshape(block.shape))

    return numbers(shape, dtype, fill)
