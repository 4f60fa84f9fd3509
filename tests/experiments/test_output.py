"""Numbers as tables print them."""

import math

import pytest

from unfold.experiments.output import format_latex, number, with_interval


@pytest.mark.parametrize("value", [-7.3e-5, 1.234e-12, 0.00999, 0.0123, 126.6])
@pytest.mark.parametrize("form", [".3f", "+.4f"])
def test_a_number_keeps_three_digits(value, form):
    assert float(number(value, form)) == pytest.approx(value, rel=5e-3)


def test_differences_and_intervals_are_written_like_their_mean():
    assert with_interval(126.6, 1e-6, ".3f") == "126.600 +- 0.000"
    assert with_interval(1e-7, 1e-8, "+.3f", like=126.6) == "+0.000 +- 0.000"
    assert with_interval(0.0, math.nan, ".3f") == "0.000"
    tiny = with_interval(-7.3e-5, 2e-6, ".4f")
    assert tiny == "-7.300e-05 +- 2.000e-06"
    assert r"$-$7.300e-05 $\pm$ 2.000e-06" in format_latex([{"objective": tiny}])
