"""Writing the result of `unfold solve` as .npz, .mat or .pt."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfold.io.atomic import atomic_path

FORMAT_VERSION = 4  # Each format only adds entries; docs/command-line.md lists them.
_MAT_BYTES = 2**31 - 1024  # MATLAB's limit on a variable in this format, less its header.


def check_format(path: Path, precoder_bytes: int = 0) -> None:
    """Refuse a result that could not be written, before the work of computing it."""
    if path.suffix.lower() not in (".npz", ".mat", ".pt"):
        raise ValueError(f"{path}: a result must end in .npz, .mat or .pt")
    if path.suffix.lower() == ".mat" and precoder_bytes > _MAT_BYTES:
        raise ValueError(f"{path}: the precoders exceed the 2 GB of a .mat file; use .npz or .pt")


def write_result(path: Path, tensors: Mapping[str, Tensor], settings: Mapping[str, Any]) -> None:
    """Write the tensors, the format version, and the settings as JSON text."""
    check_format(path)
    tensors = {"format_version": torch.tensor(FORMAT_VERSION), **tensors}
    arrays: dict[str, Any] = {name: tensor.numpy(force=True) for name, tensor in tensors.items()}
    text = json.dumps(settings)
    with atomic_path(path) as scratch, scratch.open("wb") as file:
        if path.suffix.lower() == ".pt":
            on_cpu = {name: torch.from_numpy(array) for name, array in arrays.items()}
            torch.save({**on_cpu, "settings": text}, file)
        elif path.suffix.lower() == ".npz":
            # No allow_pickle here: NumPy 2.0 would store it as an array. Nothing needs pickling.
            np.savez(file, settings=text, **arrays)
        else:
            import scipy.io

            # MATLAB rounds all arithmetic that involves an integer type.
            arrays |= {k: v.astype(float) for k, v in arrays.items() if v.dtype.kind == "i"}
            scipy.io.savemat(file, {**arrays, "settings": text}, oned_as="column")
