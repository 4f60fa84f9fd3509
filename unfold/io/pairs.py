"""Names that differ only by a marker of the real and the imaginary part."""

import re
from collections.abc import Iterable

_IMAGINARY_MARKERS = {
    "real": ("imag", "imaginary", "img", "image", "im"),
    "re": ("im", "imag", "img"),
    "r": ("i",),
    "inphase": ("quadrature",),
    "i": ("q",),
}


def find_pairs(names: Iterable[str]) -> dict[str, str]:
    """Map each name of a real part, such as `H_real`, `reH` or `Hr`, to its imaginary part's."""
    names = list(names)
    by_lower = {name.lower(): name for name in names}
    exact = set(names)
    pairs: dict[str, str] = {}
    taken: set[str] = set()
    for marker, counterparts in _IMAGINARY_MARKERS.items():
        for name in names:
            for match in re.finditer(marker, name[:256], re.IGNORECASE):
                for counterpart in counterparts:
                    other = name[: match.start()] + counterpart + name[match.end() :]
                    other = other if other in exact else by_lower.get(other.lower(), name)
                    if other != name and not {name, other} & taken:
                        pairs[name] = other
                        taken |= {name, other}
    return pairs
