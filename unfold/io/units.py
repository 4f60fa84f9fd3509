"""Numbers, powers and decibels as people write them."""

import math
import string

_WATTS = {"": 1.0, "w": 1.0, "mw": 1e-3, "db": 1.0, "dbw": 1.0, "dbm": 1e-3}
# What word processors and PDFs put in place of a minus sign.
_MINUS = str.maketrans(dict.fromkeys("\u2010\u2011\u2012\u2013\u2212\ufe63\uff0d", "-"))


def plain_minus(text: str) -> str:
    """`text` with typographic minus signs replaced by the one that `float` reads."""
    return text.translate(_MINUS)


def parse_power(text: str) -> float:
    """A linear power, or one with a unit, in watts. Letter case matters only between mW and MW."""
    number, unit = _split(text)
    try:
        value = 10 ** (number / 10) if unit.lower().startswith("db") else number
    except OverflowError:
        value = math.nan
    if unit.lower() not in _WATTS or unit.startswith("M") or not 0 <= value < math.inf:
        raise ValueError(
            f"{text!r} is not a power; give watts, as 1e-13, or add W, mW, dBW, dBm or dB, "
            "as -100dBm"
        )
    return value * _WATTS[unit.lower()]


def parse_decibels(text: str) -> float:
    """A ratio in decibels, with or without the unit."""
    number, unit = _split(text)
    if unit.lower() not in ("", "db") or math.isnan(number):
        raise ValueError(f"{text!r} is not a ratio in decibels; write it as 20, 20dB or -7.5dB")
    return number


def _split(text: str) -> tuple[float, str]:
    """The number, which is NaN unless there is a finite one, and the unit after it."""
    text = plain_minus(str(text)).strip()
    digits = text.rstrip(string.ascii_letters)
    try:
        number = float(digits)
    except ValueError:
        number = math.nan
    return number if math.isfinite(number) else math.nan, text[len(digits) :]
