"""Whether the kernels may run, and falling back to the torch path where Numba does not work."""

import functools
import importlib.util
import os
import sys
import warnings
from collections.abc import Callable
from typing import ParamSpec, TypeVar

from torch import Tensor

from unfold.kernels import BrokenCompilerError
from unfold.numerics import tracing

SWITCH = "UNFOLD_KERNELS"
P = ParamSpec("P")
T = TypeVar("T")

_failures: list[str] = []


def hindrance() -> str | None:
    """Why no kernel may run in this process, if that is so."""
    if os.environ.get(SWITCH) == "0":
        return f"{SWITCH}=0 turns the kernels off"
    if not _has_numba():
        return "Numba is not installed; it comes with the extra [fast]"
    if not _failures and sys.modules.get("unfold.kernels.compiling") is None:
        try:
            importlib.import_module("unfold.kernels.compiling")
        except Exception as failure:  # a broken Numba or LLVM fails with almost any type
            _blame_numba(failure)
    return _failures[0] if _failures else None


def available() -> bool:
    """Whether Numba is installed and works, and `UNFOLD_KERNELS=0` does not turn it off."""
    return hindrance() is None


def give_up(reason: str, advice: str) -> None:
    """Turn the kernels off for the rest of the process, and say so once."""
    _failures.append(reason)
    if _failures[0] is reason:
        warnings.warn(f"{reason}, so the slower torch path is used; {advice}", stacklevel=3)


def usable(*inputs: Tensor) -> bool:
    """Whether there are kernels, and `inputs` are plain and need no derivative."""
    return tracing.plain(*inputs) and not tracing.tracked(*inputs) and available()


def or_torch(call: Callable[P, T | None]) -> Callable[P, T | None]:
    """Let a call of a kernel give None if it cannot be compiled. Any other error is ours."""

    @functools.wraps(call)
    def attempt(*args: P.args, **kwargs: P.kwargs) -> T | None:
        try:
            return call(*args, **kwargs)
        except BrokenCompilerError as failure:
            _blame_numba(failure.__cause__ or failure)
            return None

    return attempt


def _blame_numba(failure: BaseException) -> None:
    cause = f"{type(failure).__name__}: {str(failure).strip().partition(chr(10))[0]}"
    give_up(f"the fused kernels do not work here ({cause})", f"reinstall Numba, or set {SWITCH}=0")


@functools.cache
def _has_numba() -> bool:
    try:
        return importlib.util.find_spec("numba") is not None
    except ValueError:  # a stand-in without a spec; importing the kernels will tell
        return True
