"""Constraints as the commands and configs state them, and whether a precoder meets them."""

import functools
import os
from collections.abc import Sequence
from dataclasses import dataclass, fields
from pathlib import Path

import torch
from torch import Tensor

from unfold.constraints import TOLERANCE, MinRate, ReceivedPower, steering
from unfold.downlink import Downlink, Link
from unfold.io.channels import read_channels
from unfold.io.formats import open_tree
from unfold.io.units import parse_power
from unfold.io.variables import pick

Values = float | str | Sequence[float | str] | None
_PAIRS = {"victims": "at_most", "targets": "at_least"}


@dataclass(frozen=True)
class Bounds:
    """A bound is one value, or one for each user or probe. Probes are angles, or a file of rows."""

    min_rate: Values = None
    victims: Values = None
    at_most: Values = None
    targets: Values = None
    at_least: Values = None
    conjugate: bool = False  # of a file's rows, as of its channels

    def __post_init__(self) -> None:
        for probes, bound in _PAIRS.items():
            if (getattr(self, probes) is None) != (getattr(self, bound) is None):
                raise ValueError(
                    f"{probes} and {bound} go together: the first names the probes, as angles or "
                    "a file, and the second bounds the power that they receive"
                )

    def __bool__(self) -> bool:
        return bool(str(self))

    def __str__(self) -> str:
        given = ((name, getattr(self, name)) for name in KEYS)
        return ", ".join(f"{name}={value}" for name, value in given if value is not None)

    def __call__(self, link: Downlink) -> Downlink:
        found: list[MinRate | ReceivedPower] = []
        if self.min_rate is not None:
            found.append(MinRate(_numbers("min_rate", self.min_rate)))
        for probes, bound in _PAIRS.items():
            if (given := getattr(self, probes)) is not None:
                powers = [
                    parse_power(x) if isinstance(x, str) else x
                    for x in _items(getattr(self, bound))
                ]
                found.append(ReceivedPower(self._rows(probes, given, link), **{bound: powers}))
        return link.with_constraints(found)

    def _rows(self, name: str, given: Values, link: Downlink) -> Tensor:
        if isinstance(given, str) and os.path.splitext(given)[1][1:2].isalpha():
            return _read(given, os.stat(given).st_mtime_ns, self.conjugate)
        if len(link.transmitters or ()) > 1:
            raise ValueError(f"angles describe one linear array; give {name} as a file of rows")
        angles = _numbers(name, given)
        if not all(abs(angle) <= 90 for angle in angles):
            raise ValueError(f"{name} must be degrees from broadside, within +-90; got {given}")
        return steering(angles, link.channel.shape[-1])


KEYS = tuple(field.name for field in fields(Bounds) if field.name != "conjugate")


def is_constrained(link: Link) -> bool:
    return bool(link.constraint_tensors())


def meets(link: Link, precoder: Tensor) -> Tensor:
    """1 for each sample that meets its constraints, else 0."""
    return (link.violation(precoder) <= TOLERANCE).to(link.noise.dtype)


def _items(given: Values) -> list[float | str]:
    if isinstance(given, str):
        return [*given.split(",")]
    return [*given] if isinstance(given, Sequence) else [given or 0.0]


def _numbers(name: str, given: Values) -> list[float]:
    try:
        return [float(item) for item in _items(given)]
    except ValueError:
        raise ValueError(f"{name} must be numbers with commas between; got {given!r}") from None


@functools.lru_cache(4)
def _read(path: str, stamp: int, conjugate: bool) -> Tensor:
    """`[J, L, M]`. Every training batch asks, so it is kept until the file's `stamp` moves."""
    with open_tree(Path(path)) as root:
        axes = len(pick(root, None, lambda _: "save the rows in a file of their own").example.shape)
    if not 1 <= axes <= 3:
        raise ValueError(
            f"{path} must hold the probes' rows as [J, M] or [J, L, M], not {axes} axes"
        )
    rows = read_channels(path, ("tx", "user,tx", "user,rx,tx")[axes - 1], conjugate=conjugate)
    return torch.as_tensor(rows)
