"""The ascent off the CPU: few waits, and the early steps in single precision."""

import pytest
import standin
from torch.testing import assert_close

from unfold import Scenario, UplinkAscent
from unfold.experiments.measuring import double_share

pytestmark = pytest.mark.parametrize("per_antenna", [False, True], ids=["total", "per-antenna"])


@pytest.mark.slow
def test_solve_rarely_waits_and_steps_mostly_in_single_precision(per_antenna):
    link, solver = Scenario(antennas=24, users=4).draw(3).link, UplinkAscent(6, None, per_antenna)
    want, found = solver.solve(link), []
    with standin.device() as outcome:
        there = link.to("cuda")
        share = double_share(lambda: found.append(solver.solve(there)))
        waits = outcome.syncs.total()
        rate, iterations, converged = (part.cpu() for part in found[0][1:])
        if not per_antenna:
            assert_close(solver.solve(there[2:3]).rate.cpu(), rate[2:3])
    assert not outcome.problems and converged.all()
    assert share < 0.5 and waits <= 6 + iterations.max() / 4
    assert_close(rate, want.rate, rtol=2e-5, atol=0)


@pytest.mark.slow
def test_a_high_snr_stays_in_double_precision(per_antenna):
    link = Scenario(antennas=8, users=2, snr_db=60).draw(2).link
    solver = UplinkAscent(per_antenna=per_antenna)
    with standin.device():
        assert double_share(lambda: solver.solve(link.to("cuda"), tol=1e-2)) > 0.95
