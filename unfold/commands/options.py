"""Options and value types that the subcommands share."""

import argparse
import math
import re
import tempfile
from pathlib import Path

import torch

_WATTS = {"": 1.0, "W": 1.0, "mW": 1e-3, "dB": 1.0, "dBW": 1.0, "dBm": 1e-3}


def add_device(parser: argparse.ArgumentParser) -> None:
    """Add `--device`, parsed to a `torch.device` that exists on this machine."""
    parser.add_argument(
        "--device", type=_device, default="cpu", help="cpu (default), cuda or cuda:N"
    )


def _device(text: str) -> torch.device:
    if not re.fullmatch(r"cpu|cuda(:(0|[1-9]\d?))?", text):
        raise argparse.ArgumentTypeError(f"expected cpu, cuda or cuda:N, not {text!r}")
    device = torch.device(text)
    if device.type == "cuda" and (device.index or 0) >= torch.cuda.device_count():
        raise argparse.ArgumentTypeError(f"PyTorch finds no {text} here; use --device cpu")
    return device


def check_output(path: Path, overwrite: bool) -> None:
    """Fail before the work, not after it, if the file `path` may not or cannot be written."""
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder; choose another --out")
    if path.exists() and not overwrite:
        raise FileExistsError(f"{path} exists; add --overwrite, or choose another --out")
    try:
        tempfile.TemporaryFile(dir=next(p for p in path.absolute().parents if p.exists())).close()
    except OSError as error:
        raise OSError(f"cannot write {path} ({error.strerror}); choose another --out") from error


def count(text: str) -> int:
    """Parse a whole number of at least 1."""
    if not text.strip().isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"expected a whole number of at least 1, not {text!r}")
    return int(text)


def watts(text: str) -> float:
    """Parse a power: linear, or with a unit. Letter case matters only between mW and MW."""
    number, unit = re.findall(r"(?is)^(.*?)\s*(db[wm]?|m?w|)$", text.strip())[0]
    unit = next(known for known in _WATTS if known.lower() == unit.lower())
    try:
        value = 10 ** (float(number) / 10) if unit.startswith("dB") else float(number)
    except (ValueError, OverflowError):
        value = math.nan
    if not 0 <= value < math.inf or "M" in text.removesuffix("BM"):
        raise argparse.ArgumentTypeError(
            f"{text!r} is not a power; give watts, as 1e-13, or add W, mW, dBW, dBm or dB, "
            "as -100dBm"
        )
    return value * _WATTS[unit]
