"""Reading YAML however it was saved, without the traps of YAML 1.1."""

import codecs
import json
import re
from pathlib import Path
from typing import Any

import yaml

# Later formats only add keys; but before format 3, `seed_everything` left the batches alone.
FORMAT_VERSION, HEADER = 4, "# unfold config, format "
MOST_BYTES, MOST_VALUES, MOST_NESTING = 2**20, 100_000, 32
_SCIENTIFIC = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)[eE][-+]?\d+")
_PACKAGE = Path(__file__).parents[1]


def shipped_configs() -> dict[str, Path]:
    """A wheel has them inside the package, and a clone beside it."""
    files = [*_PACKAGE.glob("configs/*.yaml")] or _PACKAGE.parent.glob("configs/*.yaml")
    return {file.stem: file for file in sorted(files)}


def read_config(path: Path) -> dict[str, Any]:
    """The config in this file, or else the shipped one of this name."""
    if not path.is_file():
        shipped, name = shipped_configs(), path.name.lower().removesuffix(".yaml")
        if name not in shipped or str(path.parent) not in (".", "configs"):
            raise FileNotFoundError(
                f"no config file at {path}; pass a YAML file, or one of {', '.join(shipped)}"
            )
        path = shipped[name]
    with path.open("rb") as file:
        raw = file.read(MOST_BYTES + 1)
    try:
        if len(raw) > MOST_BYTES:
            raise ValueError(f"it is past the limit of {MOST_BYTES} bytes")
        stated = re.match(HEADER + r"(\d+)", text := _decode(raw))
        if stated and int(stated[1]) > FORMAT_VERSION:
            raise ValueError(f"it has the later format {stated[1]}; upgrade unfold-precoding")
        config = load_yaml(text)
    except (yaml.YAMLError, ValueError) as error:
        raise ValueError(f"{path} is not a valid config: {' '.join(str(error).split())}") from None
    if not isinstance(config, dict):
        raise ValueError(f"{path} must hold `key: value` lines, as the files in configs/ do")
    if stated and int(stated[1]) < 3 and config.get("seed_everything"):
        config["data"] = {"training_seed": 0} | (config.get("data") or {})
    return config


def load_yaml(text: str) -> Any:
    """Plain data, in which 10:30 is text, 010 is ten, and 1e3 is a number."""
    loader = _Loader(text)
    try:
        node = loader.get_single_node()
        _check(node)
        return _clean(node and loader.construct_document(node))
    except (LookupError, AttributeError, TypeError):
        raise ValueError("a value does not fit its !!tag; leave the tag out") from None
    except RecursionError:
        raise ValueError(f"it is nested past the limit of {MOST_NESTING} levels") from None


class _Loader(yaml.SafeLoader):
    def number(self, node: Any) -> Any:
        if ":" in node.value:  # which YAML 1.1 reads in base 60
            return node.value
        if node.tag.endswith("float"):
            return self.construct_yaml_float(node)
        return (
            int(node.value)
            if node.value.lstrip("+-").isdecimal()
            else self.construct_yaml_int(node)
        )


_Loader.add_constructor("tag:yaml.org,2002:int", _Loader.number)
_Loader.add_constructor("tag:yaml.org,2002:float", _Loader.number)


def _check(root: yaml.Node | None) -> None:
    """Refuse repeated keys, and aliases that would expand without bounds."""
    pending, seen = [(root, 0)], 0
    while pending:
        node, depth = pending.pop()
        if (seen := seen + 1) > MOST_VALUES or depth > MOST_NESTING:
            raise ValueError(
                f"it is past the limit of {MOST_VALUES} values in {MOST_NESTING} levels"
            )
        if isinstance(node, yaml.SequenceNode):
            pending += [(item, depth + 1) for item in node.value]
        elif isinstance(node, yaml.MappingNode):
            lines: dict[str, int] = {}
            for key, value in node.value:
                if not isinstance(key, yaml.ScalarNode):
                    raise ValueError(f"the key in line {key.start_mark.line + 1} is not a name")
                if key.value in lines:
                    raise ValueError(
                        f"the key {key.value!r} is repeated, in lines {lines[key.value]} and "
                        f"{key.start_mark.line + 1}; merge the two"
                    )
                lines[key.value] = key.start_mark.line + 1
                pending.append((value, depth + 1))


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
