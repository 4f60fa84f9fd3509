"""Model files: a solver's class, arguments and parameters, as plain data and tensors."""

import json
import operator
import os
import sys
import zipfile
from pathlib import Path
from typing import Any

import torch

from unfold.io.atomic import atomic_path
from unfold.solvers import Solver
from unfold.solvers.controls import controller_path

FORMAT_VERSION = 1
KEY = "unfold"
"""The entry of a model file, or of a training checkpoint, that describes the solver."""

_SHIPPED = {
    name: Path(__file__).parents[1] / "models" / f"{name}.pt" for name in ("rwmmse", "papc")
}


def save(solver: Solver, path: str | os.PathLike[str]) -> None:
    """Write `solver` to a file that `load` opens."""
    with atomic_path(path) as scratch, scratch.open("wb") as file:
        torch.save({KEY: describe(solver)}, file)


def load(path: str | os.PathLike[str]) -> Solver:
    """Open a checkpoint of `train.py`, a file of `save`, or the shipped "rwmmse" or "papc".

    No code is unpickled or imported: a model of your own class opens once you have imported it.
    """
    file = _SHIPPED.get(path, path) if isinstance(path, str) else path
    entry = read_checkpoint(file)[KEY]
    try:
        return _rebuild(entry)
    except (KeyError, TypeError, ValueError, AttributeError, RuntimeError) as error:
        cause = " ".join(str(error).split())
        raise ValueError(f"cannot load the checkpoint {file}: {cause}") from None


def describe(solver: Solver) -> dict[str, Any]:
    try:
        settings = json.dumps(solver.constructor_arguments, default=operator.index)
    except TypeError as error:
        raise TypeError(
            f"cannot save {type(solver).__name__}: its arguments must be numbers, strings or lists "
            f"({error})"
        ) from None
    return {
        "format_version": FORMAT_VERSION,
        "class": _class_path(type(solver)),
        "settings": settings,
        "parameters": {name: tensor.cpu().clone() for name, tensor in solver.state_dict().items()},
    }


def read_checkpoint(path: str | os.PathLike[str]) -> dict[str, Any]:
    """All that a checkpoint holds, once it is known to be whole and of a known version."""
    if not Path(path).is_file():
        raise FileNotFoundError(
            f"no checkpoint file at {path}; pass a .ckpt file, or one of {', '.join(_SHIPPED)}"
        )
    try:
        # torch.load does not verify the archive's checksums.
        with zipfile.ZipFile(path) as archive:
            if archive.testzip() is not None:
                raise zipfile.BadZipFile
        with open(path, "rb") as file:
            content = torch.load(file, map_location="cpu", weights_only=True)
        version = int(content[KEY]["format_version"])
    except PermissionError:
        raise
    except Exception as error:  # damage surfaces as almost any type
        raise ValueError(
            f"the checkpoint {path} is damaged, holds pickled code, or was not saved by unfold "
            f"({type(error).__name__}); copy it again, or use another checkpoint of that run"
        ) from None
    if version > FORMAT_VERSION:
        raise ValueError(
            f"the checkpoint {path} has format version {version}, and this release reads up to "
            f"{FORMAT_VERSION}; upgrade unfold-precoding"
        )
    return content


def _class_path(cls: type) -> str:
    # The library's own solvers are stored under their public names, so their files may move.
    module = "unfold" if cls.__module__.startswith("unfold.") else cls.__module__
    return f"{module}.{cls.__qualname__}"


def _subclasses(cls: type[Solver]) -> list[type[Solver]]:
    return [found for child in cls.__subclasses__() for found in (child, *_subclasses(child))]


def _rebuild(entry: dict[str, Any]) -> Solver:
    known = {_class_path(cls): cls for cls in _subclasses(Solver)}
    if entry["class"] not in known:
        raise ValueError(f"it holds a {entry['class']}; import that class first")
    settings = json.loads(entry["settings"])
    learn = settings.get("learn")
    if learn not in (None, "scalars", "adaptive") and controller_path(learn)[0] not in sys.modules:
        raise ValueError(f"it uses the controller {learn}; import that class first")
    with torch.random.fork_rng(devices=[]):  # loading must not shift the caller's random numbers
        solver = known[entry["class"]](**settings)
    solver.load_state_dict(entry["parameters"], assign=True)
    if not all(parameter.isfinite().all() for parameter in solver.parameters()):
        raise ValueError("it has NaN or infinite parameters; use an earlier checkpoint")
    return solver
