"""Reading configs however they were saved, and turning --resume into the run's own config."""

import codecs
import json
import re
from pathlib import Path
from typing import Any

import yaml

from unfold.io.models import read_checkpoint
from unfold.training.run import CONFIG, LAST

RESUME_FLAGS = ("--resume", "--ckpt_path")
_CONFIG_FLAGS = ("--config", "-c")
_SCIENTIFIC = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)[eE][-+]?\d+")
_MOST_BYTES = 2**20


def expand(arguments: list[str]) -> tuple[list[str], Path | None]:
    """The arguments with each config inlined as JSON, and the checkpoint to resume from."""
    expanded: list[str] = []
    checkpoint, remaining = None, iter(arguments)
    for argument in remaining:
        flag, equals, value = argument.partition("=")
        if flag not in (*_CONFIG_FLAGS, *RESUME_FLAGS):
            expanded.append(argument)
            continue
        path = Path(value if equals else next(remaining, ""))
        if flag in _CONFIG_FLAGS:
            expanded.append(f"--config={json.dumps(read_config(path))}")
            continue
        checkpoint = path / LAST if path.is_dir() else path
        if "optimizer_states" not in read_checkpoint(checkpoint):
            raise ValueError(f"{checkpoint} holds a model but no run; use --model.init_from")
        expanded.insert(0, f"--config={json.dumps(read_config(checkpoint.parent / CONFIG))}")
    return expanded, checkpoint


def read_config(path: Path) -> dict[str, Any]:
    if not path.is_file() or path.stat().st_size > _MOST_BYTES:
        raise ValueError(f"there is no config file at {path}; pass a YAML file, as in configs/")
    try:
        config = _clean(yaml.safe_load(_decode(path.read_bytes())))
    except (yaml.YAMLError, ValueError) as error:
        raise ValueError(f"{path} is not a valid config: {' '.join(str(error).split())}") from None
    if not isinstance(config, dict):
        raise ValueError(f"{path} must hold `key: value` lines, as the files in configs/ do")
    return config


def _decode(raw: bytes) -> str:
    # JSON's detection covers UTF-8, UTF-16 and UTF-32, with or without a byte-order mark.
    text = codecs.decode(raw, json.detect_encoding(raw), errors="replace")
    text = text.replace("\N{NO-BREAK SPACE}", " ").rstrip("\x1a")
    return re.sub(r"(?<=\S)[ \t]*\t", " ", text)  # a tab that indents stays an error


def _clean(value: Any) -> Any:
    if isinstance(value, dict):
        return {str(key): _clean(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_clean(item) for item in value]
    if isinstance(value, str) and "\N{REPLACEMENT CHARACTER}" in value:
        raise ValueError(f"cannot read the letters of {value!r}; save it as UTF-8")
    if isinstance(value, str) and _SCIENTIFIC.fullmatch(value):  # which YAML 1.1 leaves as text
        return int(float(value)) if float(value).is_integer() else float(value)
    return value if isinstance(value, str | int | float | None) else str(value)
