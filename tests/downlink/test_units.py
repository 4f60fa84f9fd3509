"""Powers and decibels as people type them."""

import math
import random

import pytest

from unfold.io.units import parse_decibels, parse_power

POWERS = {
    "1e-13": 1e-13,
    "2W": 2,
    "200mW": 0.2,
    "-100dBm": 1e-13,
    "\u2212100\u00a0dBm": 1e-13,
    "44 dbm": 25.118864,
    "30DBM": 1,
    "-10dBW": 0.1,
    "20dB": 100,
    " +.5 w ": 0.5,
    "1_000": 1000,
}


@pytest.mark.parametrize(("text", "expected"), POWERS.items())
def test_powers(text, expected):
    assert parse_power(text) == pytest.approx(expected, rel=1e-6, abs=0)


@pytest.mark.parametrize("text", ["", "dBm", "-100", "nan", "inf", "1MW", "1kW", "9999dB", "-1W"])
def test_what_is_not_a_power(text):
    with pytest.raises(ValueError, match="dBm"):
        parse_power(text)


@pytest.mark.parametrize("text", ["-20", "-20dB", "-20 dB", "\u221220 db", "\u20132e1DB", -20])
def test_decibels(text):
    assert parse_decibels(text) == -20


@pytest.mark.parametrize("text", ["", "dB", "20dBm", "20W", "10:30", "2,5", "nan", "1e999"])
def test_what_is_not_a_ratio(text):
    with pytest.raises(ValueError, match="20dB"):
        parse_decibels(text)


@pytest.mark.parametrize("parse", [parse_power, parse_decibels])
def test_arbitrary_text_gives_a_finite_number_or_a_value_error(parse):
    rng = random.Random(0)
    pieces = [*"0123456789.,+-eE_ \n\0\u2212\u00b2\u0663", "dB", "m", "W", "inf", "nan", "999"]
    values = []
    for _ in range(5000):
        text = "".join(rng.choices(pieces, k=rng.randrange(6)))
        try:
            values.append(parse(text))
        except ValueError as error:
            assert repr(text) in str(error)
    assert len(values) > 100
    assert all(map(math.isfinite, values))
