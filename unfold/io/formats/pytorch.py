"""Files of `torch.save`: tensors and NumPy arrays, in dictionaries and lists."""

import zipfile
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import torch

from unfold.io.formats.tree import Array, Cells, Fields, Node, in_memory


class _Pickled:
    """Stands in for NumPy's classes, and only keeps what the file would have passed to them.

    NumPy's own constructors are not safe to allow: they can make objects out of raw bytes.
    """

    def __init__(self, *arguments: Any) -> None:
        self.arguments, self.state = arguments, ()

    def __setstate__(self, state: Any) -> None:
        self.state = state


_STAND_INS: list[Any] = [
    (_Pickled, name)
    for name in (
        "builtins.bytes",
        "numpy.dtype",
        "numpy.ndarray",
        "numpy.core.multiarray._reconstruct",
        "numpy.core.multiarray.scalar",
        "numpy._core.multiarray._reconstruct",
        "numpy._core.multiarray.scalar",
    )
]


def read(path: Path, stack: ExitStack) -> Node:
    with torch.serialization.safe_globals(_STAND_INS):
        return _node(torch.load(path, "cpu", weights_only=True, mmap=zipfile.is_zipfile(path)))


def _node(value: Any) -> Node:
    if isinstance(value, torch.Tensor):
        return None if value.dtype == torch.bool else _tensor(value)
    if isinstance(value, _Pickled):
        return _numpy_array(*value.state[1:]) if len(value.state) == 5 else None
    if isinstance(value, np.ndarray) and value.dtype.kind in "iufc":  # The caller allowed NumPy.
        return in_memory(value)
    if isinstance(value, dict):
        items = {str(key): item for key, item in value.items()}
        return Fields(items, lambda name: _node(items[name]))
    if isinstance(value, list | tuple):
        return Cells((len(value),), lambda index: _node(value[index]))
    return None


def _tensor(tensor: torch.Tensor) -> Array:
    kind = tensor.dtype
    if kind in (torch.bfloat16, torch.complex32):  # NumPy has neither.
        kind = torch.promote_types(kind, torch.float32)
    return Array(
        tuple(tensor.shape),
        torch.empty(0, dtype=kind).numpy().dtype,
        lambda out: np.copyto(out, tensor.to_dense().to(kind).numpy(force=True)),
    )


def _numpy_array(shape: tuple[int, ...], kind: Any, fortran: bool, data: Any) -> Node:
    if isinstance(data, list):  # An array of objects.
        order = np.arange(len(data)).reshape(shape).ravel("F")
        return Cells(shape, lambda index: _node(data[order[index]]))
    dtype = kind if isinstance(kind, np.dtype) else np.dtype(kind.state[1] + kind.arguments[0])
    if dtype.kind not in "iufc" or 0 in shape:
        return None
    return in_memory(np.frombuffer(data, dtype).reshape(shape, order="F" if fortran else "C"))
