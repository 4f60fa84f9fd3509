"""Settings as people type them, turned into the one spelling that the parser of `train` takes."""

import difflib
import inspect
import json
import os
import re
import sys
import warnings
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import yaml
from torch import nn

from unfold.commands import options
from unfold.commands.config_files import load_yaml, read_config
from unfold.experiments.methods import NETWORKS, SOLVERS, import_object, plain_name
from unfold.io.models import class_path, precoder_classes
from unfold.io.units import parse_decibels, parse_power
from unfold.solvers import Solver
from unfold.training import Task

_SECTIONS = ("model", "data", "trainer", "data.scenario", "data.file", "model.solver")
_TEXT: tuple[str, ...] = (
    "name",
    "model.init_from",
    "data.file.path",
    "data.file.axes",
    "data.file.variable",
)
_TEXT += (
    "data.file.estimate",
    "data.file.estimate_variable",
    "data.file.unused",
    "data.utility",
    "data.modem",
    "model.objective",
    "task",
)
RUN_FOLDER, _FOLDER_LOGGERS = "{run}", r"\b(CSV|TensorBoard)Logger$"
_WITHOUT_VALUE = re.compile(r"-h|--help|--print_\w+|.*\.help")
# What other training scripts call these keys.
_MEANT = {
    "lr": "model.learning_rate",
    "epochs": "trainer.max_steps",
    "num_epochs": "trainer.max_steps",
    "n_epochs": "trainer.max_steps",
    "steps": "trainer.max_steps",
    "device": "trainer.accelerator",
    "gpus": "trainer.devices",
    "seed": "seed_everything",
    "layers": "model.solver.layers",
    "learn": "model.solver.learn",
    "snr": "data.scenario.snr_db",
    "out": "trainer.default_root_dir",
}
_LISTS = "--report.methods", "--report.skip"  # whose entries may be separate words
_Pairs = list[tuple[str, Any]]


def channel_setting(name: str, value: Any) -> Any:
    """A setting of a scenario or a file: units, lists with commas, and names in any case."""
    if isinstance(value, list):
        return [channel_setting(name, item) for item in value]
    if not isinstance(value, str):
        return value
    items = options.items(value)
    if name.endswith("_db") and value.count(":") == 1:
        items = items[0].split(":") + items[1:]
    if len(items) > 1:
        return [channel_setting(name, item) for item in items]
    if name.endswith("_db"):
        return parse_decibels(items[0])
    if name in ("noise", "power", "antenna_power"):
        return parse_power(items[0])
    loaded = _loaded(items[0])
    return loaded.lower() if isinstance(loaded, str) else loaded


def normalise(arguments: list[str]) -> tuple[list[str], type[Task]]:
    """The command line with configs inlined and the solver's class named first, and its task."""
    pairs = [
        (flag, _flag_value(flag, text)) for flag, text in map(_lightning_style, _pairs(arguments))
    ]
    leaves = [leaf for flag, value in pairs for leaf in _leaves(_key(flag), value)]
    classes = [value for key, value in leaves if key == "model.solver.class_path"]
    classes = classes or ["unfold.RWMMSE"]
    task = import_object(str(dict(leaves).get("task") or "unfold.training.Task"))
    if not (isinstance(task, type) and issubclass(task, Task)):
        raise ValueError(f"task must be a subclass of unfold.training.Task, got {task!r}")
    # A subclass may build its solver itself.
    takes_solver = any(
        p.name == "solver" or p.kind == p.VAR_KEYWORD
        for p in inspect.signature(task).parameters.values()
    )
    pairs[:0] = [("--model.solver", classes[0])] * takes_solver
    given = {key.rpartition(".")[2] for key, _ in leaves if key.startswith("model.solver.")}
    typed = [flag for flag in arguments if flag.startswith("--model.solver")]
    if typed and dict(leaves).get("model.init_from") not in (None, "null"):
        warnings.warn(f"{typed[0]} is ignored: model.init_from sets the solver", stacklevel=2)
    if takes_solver and "learn" not in given and _needs_a_controller(import_object(classes[-1])):
        pairs.append(("--model.solver.learn", "scalars"))
    flags = [flag for flag, _ in pairs]
    if "--seed_everything" in flags and "--data.training_seed" not in flags:
        pairs.append(("--data.training_seed", None))  # over that of a config
    return [flag if value is ... else f"{flag}={_spelled(value)}" for flag, value in pairs], task


def misspelt(arguments: list[str], keys: list[str]) -> str | None:
    """Name the first unknown key among `normalise`'s arguments, and the one that was meant."""
    given = [
        key
        for flag, _, text in (argument.partition("=") for argument in arguments)
        if flag.startswith("-") and not _WITHOUT_VALUE.fullmatch(flag)
        for key, _ in _leaves(_key(flag), _loaded(text))
    ]
    leaves = [key for key in keys if not any(other.startswith(f"{key}.") for other in keys)]
    for key in given:
        name, plain = key.rpartition(".")[2].replace("-", "_"), key.removesuffix("+")
        if plain in keys or any(plain.startswith(f"{leaf}.") for leaf in leaves):
            continue
        same = [leaf for leaf in leaves if leaf.rpartition(".")[2] == name]
        found = (
            [_MEANT[name]] if name in _MEANT else same or difflib.get_close_matches(key, leaves, 1)
        )
        hint = f"did you mean --{' or --'.join(found)}?" if found else "--help lists the keys"
        return f"unknown key {key}; {hint}"
    return None


def _pairs(arguments: list[str]) -> Iterator[tuple[str, Any]]:
    """Each flag with its text, which may begin with a minus; `...` where there is none."""
    rest = arguments[::-1]
    while rest:
        flag, equals, text = rest.pop().partition("=")
        words = [text] if equals else []
        while rest and not re.match(r"--|-[ch]$", rest[-1]) and not _WITHOUT_VALUE.fullmatch(flag):
            if not flag.startswith("-") or (words and flag not in _LISTS):
                break
            words.append(rest.pop())
        yield flag, ",".join(words) if words else ...


def _lightning_style(pair: tuple[str, Any]) -> tuple[str, Any]:
    """Also take a task as LightningCLI names one: `--model=my.Task --model.init_args.loss=all`."""
    flag, text = pair
    named = re.fullmatch(r"\w+(\.\w+)*\.[A-Z]\w*", str(text)) and flag in (
        "--model",
        "--model.class_path",
    )
    return "--task" if named else flag.replace("--model.init_args.", "--model."), text


def _key(flag: str) -> str:
    return "" if flag in ("--config", "-c") else flag.removeprefix("--")


def _flag_value(flag: str, text: Any) -> Any:
    if text is ... and flag in ("--data.file.conjugate", "--model.balance"):
        return True
    if text is ... or _WITHOUT_VALUE.fullmatch(flag) or not flag.startswith("-"):
        return text
    if not (key := _key(flag)):
        config = read_config(Path(text))
        if isinstance(model := config.get("model"), dict) and "class_path" in model:
            config |= {"task": model["class_path"], "model": model.get("init_args") or {}}
        for name, count in Counter(name for name, _ in _leaves("", config)).items():
            if count > 1:  # once nested, and once with dots
                raise ValueError(f"{name} is given twice in {text}; keep one")
        return _setting("", config)
    if key in ("name", "data.file.path") and sys.getfilesystemencoding() == "ascii":
        return os.fsencode(text).decode(errors="surrogateescape")  # as a config would hold it
    return text if key in _TEXT else _setting(key, _loaded(text))


def _loaded(text: str) -> Any:
    try:
        return load_yaml(text) if text.strip() and " #" not in text else text
    except yaml.YAMLError:
        return text


def _setting(key: str, value: Any) -> Any:
    name = key.rpartition(".")[2]
    if key in _SECTIONS and isinstance(value, str) and value.endswith((".yaml", ".yml", ".json")):
        value = read_config(Path(value))
    if key == "model" and isinstance(value, str):
        raise ValueError(
            f"model cannot be {value}; give model.solver to train that from the start, "
            "model.init_from to fine-tune it, or data.scenario.model for the channels"
        )
    if key == "model.solver" and isinstance(value, str):
        value = {"class_path": value}
    if key == "trainer.logger":
        value = [*map(_logger, value)] if isinstance(value, list) else _logger(value)
    if isinstance(value, dict):
        value = {k: _setting(f"{key}.{k}".lstrip("."), item) for k, item in value.items()}
        return _named_solver(value) if key == "model.solver" else value
    if key in _TEXT:
        return str(value) if isinstance(value, int | float) else value
    if key.startswith(("data.scenario.", "data.file.")):
        try:
            return channel_setting(name, value)
        except ValueError as error:
            raise ValueError(f"{key}: {error}") from None
    if not isinstance(value, str):
        return value
    own_argument = key.startswith("model.solver.") and name != "layers"
    if re.fullmatch(r"[-+]?\d+(:[\d.]+){1,2}", value) and not own_argument:
        # The parser would read it in base 60.
        raise ValueError(f"{key} cannot be {value}; give a number, or a time as DD:HH:MM:SS")
    if key == "report.methods":
        return [item.strip() for item in value.split(",")]
    if key in ("model.loss", "trainer.accelerator") or (
        key.startswith("model.solver.") and name == "learn"
    ):
        return value if "." in value else None if value.lower() == "none" else value.lower()
    return value


def _logger(logger: Any) -> Any:
    """Give Lightning's loggers, which insist on a folder, one that `train` then replaces."""
    named = {"class_path": logger} if isinstance(logger, str) else logger
    if not isinstance(named, dict) or not re.search(_FOLDER_LOGGERS, str(named.get("class_path"))):
        return logger
    return named | {"init_args": {"save_dir": RUN_FOLDER} | (named.get("init_args") or {})}


def _named_solver(solver: dict[str, Any]) -> dict[str, Any]:
    """Resolve a method's name, or a class's short name, to its path and arguments."""
    if not isinstance(path := solver.get("class_path"), str):
        return solver
    known = SOLVERS | NETWORKS
    if build := known.get(plain_name(path)):
        kind: Any = getattr(build, "func", build)
        arguments = getattr(build, "keywords", {}) | (solver.get("init_args") or {})
        return solver | {"class_path": class_path(kind), "init_args": arguments}
    if "." in path:
        return solver
    # A class that has been imported may go by its short name.
    imported = [class_path(kind) for kind in precoder_classes() if kind.__name__ == path]
    if not imported:
        raise ValueError(
            f"unknown solver {path!r}; use {', '.join(known)} or my_module.Class, and give its "
            "arguments as --model.solver.layers=8"
        )
    return solver | {"class_path": imported[-1]}


def _needs_a_controller(kind: Any) -> bool:
    """Whether this is a solver that by default has nothing to learn."""
    if not (isinstance(kind, type) and issubclass(kind, nn.Module)):
        raise ValueError(f"model.solver must be an nn.Module class, got {kind!r}")
    signature = inspect.signature(kind)
    open_ended = any(each.kind == each.VAR_KEYWORD for each in signature.parameters.values())
    if not issubclass(kind, Solver) or not ("learn" in signature.parameters or open_ended):
        return False
    try:
        signature.bind()
    except TypeError:  # it has required arguments
        return getattr(signature.parameters.get("learn"), "default", None) is None
    return not list(kind().parameters())


def _leaves(key: str, value: Any) -> _Pairs:
    if not isinstance(value, dict):
        return [(key, value)]
    return [leaf for k, item in value.items() for leaf in _leaves(f"{key}.{k}".lstrip("."), item)]


def _spelled(value: Any) -> str:
    if isinstance(value, str):
        return value
    # As ASCII for any locale, with YAML's escapes: JSON's would split an emoji in two.
    return json.dumps(value, ensure_ascii=False).encode("ascii", "backslashreplace").decode()
