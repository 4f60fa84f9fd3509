"""Fused CPU kernels behind the ordinary calls. Importing this package does not import Numba."""

import functools
import importlib
import importlib.util
import os
from types import ModuleType

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

SWITCH = "UNFOLD_KERNELS"


def available() -> bool:
    """Whether Numba is installed and `UNFOLD_KERNELS=0` does not force the torch path."""
    return os.environ.get(SWITCH) != "0" and _has_numba()


def can_read(*tensors: Tensor) -> bool:
    """Whether the kernels are available and `tensors` are plain CPU data."""
    return (
        not torch.compiler.is_compiling()
        and all(tensor.is_cpu and unpack_dual(tensor).tangent is None for tensor in tensors)
        and available()
    )


def can_serve(*tensors: Tensor) -> bool:
    """Whether, besides, no gradient of them is being recorded."""
    tracked = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)
    return not tracked and can_read(*tensors)


def load() -> ModuleType:
    return importlib.import_module("unfold.kernels.launch")


@functools.cache
def _has_numba() -> bool:
    return importlib.util.find_spec("numba") is not None
