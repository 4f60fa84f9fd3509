"""Options and value types that the subcommands share."""

import argparse
import re
import tempfile
from decimal import Decimal
from pathlib import Path

import torch

from unfold.io.units import parse_decibels, parse_power, plain_minus


def add_device(parser: argparse.ArgumentParser) -> None:
    """Add `--device`, parsed to a `torch.device` that exists on this machine."""
    parser.add_argument(
        "--device", type=_device, default="cpu", help="cpu (default), cuda or cuda:N"
    )


def add_experiment_options(parser: argparse.ArgumentParser, folder: str) -> None:
    add_device(parser)
    parser.add_argument("--quick", action="store_true", help="a few small cases, as a trial")
    parser.add_argument(
        "--out", default=folder, help="folder for the output (default: %(default)s)"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace existing output")


def _device(text: str) -> torch.device:
    text = text.strip().lower()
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
    if not re.fullmatch(r"0*[1-9]\d{0,17}([eE]\+?\d\d?)?", text.strip()):
        raise argparse.ArgumentTypeError(f"expected a whole number of at least 1, not {text!r}")
    return int(Decimal(text))


def items(text: str) -> list[str]:
    """The entries of a list with commas, which may be in brackets."""
    return plain_minus(text).strip("[]() ").split(",")


def decibels(text: str) -> float:
    try:
        value = parse_decibels(text)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None
    if abs(value) > 150:
        raise argparse.ArgumentTypeError(f"expected a value within +-150 dB, not {text!r}")
    return value


def watts(text: str) -> float:
    try:
        return parse_power(text)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None
