"""Rates stay right where nobody can look whether rounding has spoiled a factor."""

import pytest
import standin
import torch
from torch.testing import assert_close

import unfold


@pytest.mark.parametrize("amplitude", [30, 1000])
def test_strong_interference_from_one_direction(amplitude):
    scenario = unfold.Scenario(
        "clustered", 16, 4, clusters=1, angle_spread_deg=0.0, snr_db=15, path_loss=False
    )
    link = scenario.draw(4).link
    precoder = amplitude * unfold.mrt(link)
    want = link.to(torch.complex128).sum_rate(precoder.to(torch.complex128)).float()
    with standin.device() as outcome:
        there, moved = link.to("cuda"), precoder.to("cuda")
        there.sum_rate(moved)
        outcome.syncs.clear()
        found = there.sum_rate(moved)
        assert not outcome.syncs and not outcome.problems
        assert_close(found.cpu(), want, rtol=1e-3, atol=0)
    assert_close(torch.func.vmap(link.sum_rate)(precoder[None])[0], want, rtol=1e-3, atol=0)
