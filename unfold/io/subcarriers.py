"""Which subcarriers of a file are used."""

import re
from collections.abc import Iterable

import numpy as np

Unused = str | int | Iterable[int] | None
_ITEM = re.compile(r"\s*([0-9]{1,9})\s*(?::\s*([0-9]{1,9})\s*)?")


def used_subcarriers(unused: Unused, count: int) -> np.ndarray:
    """The numbers of those of `count` subcarriers that are left, without "0:3,16" or `[0, 16]`."""
    used = np.ones(count, bool)
    for first, last in _ranges(unused):
        if not 0 <= first <= last < count:
            listed = f"{first}" if first == last else f"{first}:{last}"
            raise ValueError(
                f"unused lists {listed}, but the subcarriers are 0 to {count - 1}; count from 0, "
                "and write a range as FIRST:LAST"
            )
        used[first : last + 1] = False
    if not used.any():
        raise ValueError(f"unused lists all {count} subcarriers, so no used subcarrier is left")
    return np.flatnonzero(used)


def _ranges(unused: Unused) -> list[tuple[int, int]]:
    form = f'unused must list subcarriers by number, as "0:3,16" or [0, 1, 16]; got {unused!r}'
    if isinstance(unused, str):
        matches = [_ITEM.fullmatch(item) for item in unused.strip("[]() ").split(",")]
        if not all(matches):
            raise ValueError(form)
        return [(int(match[1]), int(match[2] or match[1])) for match in matches if match]
    entries = [] if unused is None else unused if isinstance(unused, Iterable) else [unused]
    numbers = np.asarray([*entries])
    if numbers.size and (numbers.ndim > 1 or numbers.dtype.kind not in "iu"):  # as a mask is
        raise ValueError(form)
    return [(number, number) for number in numbers.tolist()]
