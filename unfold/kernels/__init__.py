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


def can_serve(*tensors: Tensor) -> bool:
    """Whether the kernels may work on `tensors`: CPU data of which no derivative is wanted."""
    return (
        not torch.compiler.is_compiling()
        and available()
        and all(
            tensor.is_cpu
            and not (tensor.requires_grad and torch.is_grad_enabled())
            and unpack_dual(tensor).tangent is None
            for tensor in tensors
        )
    )


def load() -> ModuleType:
    return importlib.import_module("unfold.kernels.launch")


@functools.cache
def _has_numba() -> bool:
    return importlib.util.find_spec("numba") is not None
