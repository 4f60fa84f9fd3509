"""Keeping products in full precision, whatever the caller allows elsewhere.

TF32 rounds their inputs to 10 bits, which leaves interference 60 dB below the signal.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from itertools import product

import torch
from torch import Tensor

# Of the newer interface, with every parent before its children.
_SETTINGS = ("generic", "all"), *product(("cuda", "mkldnn"), ("all", "matmul"))
_lock = threading.Lock()
_restores: list[Callable[[], None]] = []  # one per open context; the first holds the setting


def full_precision(device: torch.device) -> AbstractContextManager:
    """A context without autocast and TF32; the caller's settings return when it ends."""
    kind = device.type
    autocast = kind in ("cpu", "cuda") and torch.is_autocast_enabled(kind)
    if kind == "cuda" and not torch.compiler.is_compiling() and (_restores or tf32_allowed()):
        return _without_tf32(autocast)
    return torch.autocast(kind, enabled=False) if autocast else nullcontext()


def with_full_precision_gradient(result: Tensor) -> Tensor:
    """`result`, whose gradient turns TF32 off for the rest of that backward pass."""
    if result.is_cuda and result.requires_grad and not torch.compiler.is_compiling():
        result.register_hook(_suspend_until_backward_ends)
    return result


def tf32_allowed() -> bool:
    matmul = torch.backends.cuda.matmul
    if hasattr(matmul, "fp32_precision"):
        return matmul.fp32_precision == "tf32"
    return matmul.allow_tf32


# What `torch.compiler.assume_constant_result` does, without importing the compiler.
tf32_allowed._dynamo_marked_constant = True  # type: ignore[attr-defined]


@contextmanager
def _without_tf32(autocast: bool) -> Iterator[None]:
    with _lock:
        _restores.append((lambda: None) if _restores else set_tf32(False))
    try:
        with torch.autocast("cuda", enabled=False) if autocast else nullcontext():
            yield
    finally:
        with _lock:
            _restores.pop()()


def set_tf32(allowed: bool) -> Callable[[], None]:
    """Set both of torch's interfaces alike; the result puts each back as it was found.

    Torch's own getters raise while the two disagree, and the older setter overwrites the newer.
    """
    found = _take_precisions()
    _store({key: found[key] if key[1] == "all" else "ieee" for key in found})
    level = torch.get_float32_matmul_precision()
    torch.backends.cuda.matmul.allow_tf32 = allowed

    def restore() -> None:
        torch.set_float32_matmul_precision(level)
        _store(found)

    return restore


def _take_precisions() -> dict[tuple[str, str], str]:
    """Read and clear the newer interface: for "none", a getter would give the parent's value."""
    found = {}
    for key in _SETTINGS if hasattr(torch.backends, "fp32_precision") else ():
        found[key] = torch._C._get_fp32_precision_getter(*key)
        _store({key: "none"})
    return found


def _store(precisions: dict[tuple[str, str], str]) -> None:
    for key, value in precisions.items():
        torch._C._set_fp32_precision_setter(*key, value)


class _Suspension(ExitStack):
    def __del__(self) -> None:  # a backward pass that raises drops its callbacks unrun
        self.close()


def _suspend_until_backward_ends(_: Tensor) -> None:
    if tf32_allowed():
        suspension = _Suspension()
        suspension.enter_context(_without_tf32(autocast=False))
        torch.autograd.Variable._execution_engine.queue_callback(suspension.close)
