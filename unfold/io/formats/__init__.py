"""One file per format. Each has `read(path, stack)`, which gives the tree of the file's arrays."""

import dataclasses
import os
import pickle
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from unfold.io.formats import hdf5, matlab, npy, pytorch, text
from unfold.io.formats.tree import Array, Fields, Node, Refusal, fields

READERS: dict[str, Callable[[Path, ExitStack], Node]] = {
    ".mat": matlab.read,
    ".npy": npy.read,
    ".npz": npy.read,
    ".h5": hdf5.read,
    ".hdf5": hdf5.read,
    ".pt": pytorch.read,
    ".pth": pytorch.read,
    ".csv": text.read,
    ".tsv": text.read,
    ".txt": text.read,
}


@contextmanager
def open_tree(path: Path) -> Iterator[Fields]:
    """The file's variables, readable inside the block. Each `ValueError` gets the file's name."""
    if sys.getfilesystemencoding() == "ascii":  # A config's path may hold any letter.
        path = Path(os.fsdecode(str(path).encode(errors="surrogateescape")))
    path.open("rb").close()  # A missing or unreadable file is an OSError, not a damaged file.
    try:
        if path.suffix.lower() not in READERS:
            raise ValueError(f"its extension must be one of {', '.join(READERS)}")
        with ExitStack() as stack:
            root = _explained(READERS[path.suffix.lower()], path)(path, stack)
            yield root if isinstance(root, Fields) else fields({"array": root})
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error
    except MemoryError as error:
        raise ValueError(f"{path}: it does not fit in memory ({error}); split it") from error


def _explained(read: Callable[..., Any], path: Path) -> Callable[..., Any]:
    """Give the format libraries' many exceptions one type and wording, all down the tree."""

    def call(*arguments: Any) -> Node:
        try:
            node = read(*arguments)
        except (Refusal, MemoryError):
            raise
        except pickle.UnpicklingError as error:
            found = re.search(r"GLOBAL ([\w.]+)", str(error))
            cause = f"holds a {found[1]} among" if found else "is damaged, or holds"
            raise ValueError(
                f"it {cause} pickled objects, which are never loaded; save plain arrays"
            ) from error
        except Exception as error:
            cause = str(error).partition("\n")[0][:120] or type(error).__name__
            remedy = "with save -v7 or -v7.3" if path.suffix.lower() == ".mat" else "in that format"
            raise ValueError(
                f"it is truncated or not a {path.suffix} file ({cause}); save it again {remedy}"
            ) from error
        if isinstance(node, Array):
            return dataclasses.replace(node, copy_to=_explained(node.copy_to, path))
        return node and dataclasses.replace(node, get=_explained(node.get, path))

    return call
