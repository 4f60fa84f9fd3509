"""Powers as people write them."""

import math
import re

_WATTS = {"": 1.0, "W": 1.0, "mW": 1e-3, "dB": 1.0, "dBW": 1.0, "dBm": 1e-3}


def parse_power(text: str) -> float:
    """A linear power, or one with a unit, in watts. Letter case matters only between mW and MW."""
    number, unit = re.findall(r"(?is)^(.*?)\s*(db[wm]?|m?w|)$", text.strip())[0]
    unit = next(known for known in _WATTS if known.lower() == unit.lower())
    try:
        value = 10 ** (float(number) / 10) if unit.startswith("dB") else float(number)
    except (ValueError, OverflowError):
        value = math.nan
    if not 0 <= value < math.inf or "M" in text.removesuffix("BM"):
        raise ValueError(
            f"{text!r} is not a power; give watts, as 1e-13, or add W, mW, dBW, dBm or dB, "
            "as -100dBm"
        )
    return value * _WATTS[unit]
