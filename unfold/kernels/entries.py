"""The compiled entry points, each over a range of samples, cached on disk."""

import hashlib
import logging
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from numba import njit

from unfold.kernels.backward import step_backward
from unfold.kernels.lanes import keep_compact
from unfold.kernels.loop import Batch, Stopping, run_sample
from unfold.kernels.matrices import OPTIONS, Array
from unfold.kernels.steps import Constants
from unfold.kernels.subspace import change_basis, row_factor
from unfold.kernels.workspace import Work


def compile_on_demand(function: Callable[..., None], purpose: str) -> Any:
    try:
        kernel = njit(cache=True, nogil=True, **OPTIONS)(function)
    except RuntimeError:  # there is no folder to keep a cache in
        kernel = njit(nogil=True, **OPTIONS)(function)
    look_up = kernel._cache.load_overload

    def look_up_or_announce(*key: Any) -> Any:
        found = look_up(*key)
        if found is None:
            logging.getLogger("unfold").warning(
                f"unfold: compiling the CPU kernel for {purpose}; this takes up to 20 s, once"
            )
        return found

    kernel._cache.load_overload = look_up_or_announce
    return kernel


def _entry_points(sources: str) -> list[Any]:
    # Numba notices changes to this file alone, but keys its cache on the closure too.

    def reduce(first: int, last: int, rows: Array, factor: Array, work: Any, rest: Any) -> None:
        _ = sources
        keep_compact()
        given, out, lift, least = rest
        for sample in range(first, last):
            if out.size:
                change_basis(rows[sample], factor[sample], given[sample], out[sample], work, least)
            else:
                row_factor(rows[sample], factor[sample], work, lift, least)

    def iterate(
        first: int, last: int, batch: Batch, work: Work, stopping: Stopping, constants: Constants
    ) -> None:
        _ = sources
        keep_compact()
        for sample in range(first, last):
            run_sample(batch, sample, work, stopping, constants)

    def differentiate(first: int, last: int, batch: Batch, work: Work, rest: Any) -> None:
        _ = sources
        keep_compact()
        for sample in range(first, last):
            step_backward(batch, rest[0], sample, work, rest[1], rest[2])

    return [
        compile_on_demand(reduce, "the row space"),
        compile_on_demand(iterate, "the iterations"),
        compile_on_demand(differentiate, "gradients"),
    ]


def is_cold() -> bool:
    """Whether there is a cache on disk, and it lacks the iterations."""
    folder = iterate.stats.cache_path
    return folder is not None and not any(Path(folder).glob("entries.*iterate*.nbi"))


_HERE = Path(__file__).parent
# The kernels freeze constants of the numerics too.
_SOURCES = [*sorted(_HERE.glob("*.py")), *sorted(_HERE.parent.glob("numerics/*.py"))]


def _digest(paths: Iterable[Path]) -> str:
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()


DIGEST = _digest(_SOURCES)
reduce, iterate, differentiate = _entry_points(
    _digest(path for path in _SOURCES if not path.stem.startswith("uplink"))
)
