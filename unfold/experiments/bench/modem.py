"""The time of a step with a modem, beside that of one under proportional fairness."""

from functools import partial

import torch

from unfold.channels import Scenario
from unfold.downlink import Wideband
from unfold.experiments.output import Row
from unfold.experiments.timing import median_seconds
from unfold.modem import Modem
from unfold.solvers import RWMMSE, DualPAPCWMMSE, UplinkAscent
from unfold.utilities import ProportionalFair


@torch.no_grad()
def measure(device: torch.device, quick: bool) -> list[Row]:
    batch, steps = (2, 1) if quick else (64, 8)
    flat = Scenario().draw(batch).link.to(device)
    urban = Scenario("urban", 32, 8, 2, subcarriers=4 if quick else 48, path_loss=False)
    band = Wideband(urban.draw(max(batch // 8, 1)).link.to(device), 4)
    cases = [
        ("uplink", "flat", UplinkAscent, flat),
        ("rwmmse", "flat", RWMMSE, flat),
        ("dual-papc", "flat", DualPAPCWMMSE, flat),
        ("rwmmse", "band", RWMMSE, band),
    ]
    rows: list[Row] = []
    for name, problem, kind, link in cases:
        # The difference between two depths leaves the start out.
        links = link.with_utility(ProportionalFair()), link.with_modem(Modem())
        works = [partial(kind(depth), each) for each in links for depth in (1, 1 + steps)]
        times = median_seconds(works, device, 0 if quick else 3)
        fair, modem = (1e3 * (times[i + 1] - times[i]) / steps for i in (0, 2))
        rows.append(
            {
                "method": name,
                "problem": problem,
                "fair_ms": fair,
                "modem_ms": modem,
                "ratio": modem / fair,
            }
        )
    return rows
