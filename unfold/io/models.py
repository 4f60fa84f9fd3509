"""Model files: a module's class, arguments and parameters, as plain data and tensors."""

import json
import operator
import os
import shlex
import sys
import zipfile
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

import unfold.baselines  # noqa: F401  (a file may hold one of them, and opening it imports nothing)
from unfold.io.arguments import constructor_arguments
from unfold.io.atomic import atomic_path
from unfold.learning import transfer
from unfold.learning.controller import controller_path
from unfold.solvers import Solver

FORMAT_VERSION = 4
KEY = "unfold"
"""The entry of a model file, or of a training checkpoint, that describes the solver."""

# A file may name a precoder, but not have these libraries' classes built from its data.
_NO_PRECODERS = ("torch.", "lightning.", "pytorch_lightning.", "torchmetrics.", "unfold.training.")


def save(solver: nn.Module, path: str | os.PathLike[str]) -> None:
    """Write `solver`, or any module from link to precoder, to a file that `load` opens."""
    entry = describe(solver, settings(solver))
    with atomic_path(path) as scratch, scratch.open("wb") as file:
        torch.save({KEY: entry}, file)


def load(path: str | os.PathLike[str]) -> Any:
    """Open a run's folder or checkpoint, a file of `save`, or a shipped model such as "rwmmse".

    No code is unpickled or imported: a model of your own class opens once you have imported it.
    """
    file = shipped().get(path.lower(), path) if isinstance(path, str) else path
    file = Path(file, "best.ckpt") if Path(file).is_dir() else file
    entry = read_checkpoint(file)[KEY]
    try:
        return _rebuild(entry)
    except (KeyError, TypeError, ValueError, AttributeError, RuntimeError) as error:
        cause = " ".join(str(error).split())
        raise ValueError(f"cannot load the checkpoint {file}: {cause}") from None


def shipped() -> dict[str, Path]:
    return {file.stem: file for file in sorted(Path(__file__).parents[1].glob("models/*.pt"))}


def uncompiled(module: nn.Module) -> nn.Module:
    """The module inside the wrapper of `torch.compile`, if there is one."""
    return getattr(module, "_orig_mod", module)


def settings(solver: nn.Module) -> str:
    """The arguments that build `solver` again, as JSON; a TypeError if it cannot be saved."""
    solver = uncompiled(solver)
    refusal = f"cannot save {type(solver).__name__}"
    if type(solver).__module__.startswith(_NO_PRECODERS):
        raise TypeError(f"{refusal}: pass a solver, or a module of a class of your own")
    if any(map(nn.parameter.is_lazy, solver.parameters())):
        raise ValueError(f"{refusal}: it has lazy layers; give their sizes, or call it once first")
    arguments = constructor_arguments(solver)
    try:
        return json.dumps(arguments, default=operator.index)
    except TypeError as error:
        raise TypeError(
            f"{refusal}: its arguments must be numbers, strings or lists ({error})"
        ) from None


def describe(solver: nn.Module, settings: str | None) -> dict[str, Any]:
    """The entry for `KEY`. Without `settings`, it keeps the parameters but cannot be rebuilt."""
    solver = uncompiled(solver)
    entry = {
        "format_version": FORMAT_VERSION,
        "class": class_path(type(solver)),
        "settings": settings,
        "networks": getattr(solver, "trained_on_networks", None),
        "snr_db": transfer.trained_range(solver),
        "trained_for": getattr(solver, "trained_for", None),
        "parameters": {
            name: value.cpu().clone() if isinstance(value, Tensor) else value
            for name, value in solver.state_dict().items()
        },
    }
    if type(solver).__module__ == "__main__":  # which other programs import by its file's name
        entry["script"] = Path(getattr(sys.modules["__main__"], "__file__", "")).stem
    return entry


def adopt_state(checkpoint: dict[str, Any]) -> None:
    """Give `KEY` the parameters of Lightning's `state_dict`, where there is one.

    Weight averaging puts the validated weights there, while the solver holds those in training.
    """
    state, parameters = checkpoint.get("state_dict", {}), checkpoint[KEY].get("parameters", {})
    for name in parameters:
        for key in {f"solver.{name}", f"solver._orig_mod.{name}"} & state.keys():
            parameters[name] = state[key].cpu() if isinstance(state[key], Tensor) else state[key]


def read_checkpoint(path: str | os.PathLike[str]) -> dict[str, Any]:
    """All that a checkpoint holds, once it is known to be whole and of a known version."""
    if not Path(path).is_file():
        raise FileNotFoundError(
            f"no checkpoint file at {path}; pass a .ckpt file, or one of {', '.join(shipped())}"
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
    content[KEY].setdefault("networks", False)  # format 1 knew one transmitter only
    adopt_state(content)  # before 0.4, the two could differ
    return content


def class_path(cls: type) -> str:
    # The library's own classes are stored under their public names, so their files may move.
    public = (
        name for name in ("unfold.baselines", "unfold") if cls.__module__.startswith(name + ".")
    )
    return f"{next(public, cls.__module__)}.{cls.__qualname__}"


def precoder_classes() -> list[type]:
    """The imported classes that may be precoders."""
    return [cls for cls in _descendants(nn.Module) if not cls.__module__.startswith(_NO_PRECODERS)]


def _descendants(cls: type) -> list[type]:
    children: list[type] = cls.__subclasses__()
    return [found for child in children for found in (child, *_descendants(child))]


def _imported_class(entry: dict[str, Any]) -> type:
    known = {class_path(cls): cls for cls in precoder_classes()}
    path = entry["class"].replace("__main__", entry.get("script") or "__main__", 1)
    if found := known.get(path, known.get(entry["class"])):
        return found
    raise ValueError(f"it holds a {path}; {_import_first(path.rpartition('.')[0])}")


def _import_first(module: str) -> str:
    return f"import that class first (on the command line: --import {shlex.quote(module)})"


def _rebuild(entry: dict[str, Any]) -> nn.Module:
    kind = _imported_class(entry)
    if entry["settings"] is None:
        raise ValueError(
            f"it lacks the arguments of {kind.__name__}; build one, and pass it to "
            "Task.load_from_checkpoint(path, solver=...)"
        )
    arguments = json.loads(entry["settings"])
    learn = arguments.get("learn") if issubclass(kind, Solver) else None
    if learn not in (None, "scalars", "adaptive", "streams"):
        module = controller_path(str(learn))[0]
        if module not in sys.modules:
            raise ValueError(f"it uses the controller {learn}; {_import_first(module)}")
    with torch.random.fork_rng(devices=[]):  # loading must not shift the caller's random numbers
        solver = kind(**arguments)
    for name, tensor in solver.state_dict(keep_vars=True).items():
        if isinstance(saved := entry["parameters"].get(name), Tensor):
            tensor.data = tensor.data.to(saved.dtype)  # in place, so that tied weights stay tied
    solver.load_state_dict(entry["parameters"])
    if not all(parameter.isfinite().all() for parameter in solver.parameters()):
        raise ValueError("it has NaN or infinite parameters; use an earlier checkpoint")
    if isinstance(solver, Solver):
        solver.trained_on_networks = entry["networks"]
    else:
        solver.constructor_arguments = arguments
    solver.eval()
    solver.trained_for = entry.get("trained_for", {"objective": "sum-rate"})  # as older files were
    transfer.set_range(solver, entry.get("snr_db"))  # which formats 1 and 2 do not know
    return solver
