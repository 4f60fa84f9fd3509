"""The table's kinds of problem. Each has three samples, in double precision."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import cases
import networks
import torch
from cases import gaussian

from unfold import Downlink, Modem, Uncertain, Wideband
from unfold.constraints import MinRate, ReceivedPower
from unfold.utilities import AlphaFair, EnergyEfficiency, MaxMin, MinPower, ProportionalFair

ERRORS = "variance", "error_rows", "deviations"


@dataclass(frozen=True)
class Problem:
    draw: Callable[[], dict]
    """The arguments of `Downlink`; also `receive`, the users' antennas, and one of the `ERRORS`."""
    features: set[str] = field(default_factory=set)
    """What a method may refuse, and what a property may need to know."""
    band: dict | None = None
    """The arguments of `Wideband`."""
    options: dict = field(default_factory=dict)
    """Further arguments of `Downlink`."""
    objective: Callable | None = None
    """What the `options` ask for, as a plain function of the rates and the weights."""

    def link(self, inputs):
        """Built as a user would, so that it can be differentiated, mapped or traced."""
        given = {name: value for name, value in inputs.items() if name not in ERRORS}
        channel, receive = given.pop("channel"), given.pop("receive")
        if "deviations" in inputs:  # their axis goes before that of the users
            channel = channel.unsqueeze(-4) + inputs["deviations"]
            given = {name: _for_each_draw(x, channel.ndim - 4) for name, x in given.items()}
        if min(receive) < channel.shape[-2]:
            channel = [channel[..., user, :count, :] for user, count in enumerate(receive)]
        if "min_rate" in given:
            given["constraints"] = [MinRate(given.pop("min_rate"))]
        for rows, bound in ("victims", "at_most"), ("beams", "at_least"):
            if rows in given:
                probes = ReceivedPower(given.pop(rows), **{bound: given.pop(bound)})
                given["constraints"].append(probes)
        link = Downlink(channel, **given, **self.options)
        link = link if self.band is None else Wideband(link, **self.band)
        if "variance" in inputs:
            return Uncertain(link, inputs["variance"], draws=3)
        if "error_rows" in inputs:
            rows = inputs["error_rows"]
            return Uncertain(link, covariance=rows.mH @ rows, draws=2)
        return Uncertain.from_draws(link) if "deviations" in inputs else link


def _for_each_draw(value, axis):
    return value.unsqueeze(axis) if torch.is_tensor(value) else value


def _near_one(*shape):
    return 0.5 + torch.rand(3, *shape, dtype=torch.float64)


def drawn(
    antennas=7,
    receive=(2, 2, 2),
    streams=None,
    *,
    noise=0.3,
    band=(),
    serving=None,
    uneven_antennas=False,
    error=None,
):
    """Nothing is equal that may differ. A list of `antennas` gives several transmitters."""

    def draw():
        arrays = antennas if isinstance(antennas, list) else None
        users, size = len(receive), sum(arrays or [antennas])
        shape = users, max(receive), size
        channel = gaussian(3, *[1] * len(band), *shape) + 0.4 * gaussian(3, *band, *shape)
        used = torch.arange(max(receive)) < torch.tensor(receive)[:, None]
        inputs = {
            "channel": channel * used[..., None],
            "receive": receive,
            "streams": streams or tuple(min(count, size) for count in receive),
            "noise": noise * _near_one(*band, users),
            "weights": _near_one(*band, users),
            "transmitters": arrays,
        }
        if uneven_antennas:
            inputs["antenna_power"] = _near_one(*band, size) / size
        else:
            inputs["power"] = _near_one(*band, *[len(arrays)] if arrays else [])
        if serving:
            mask = torch.tensor(serving).bool()
            inputs["serving"] = mask[:, None] if band else mask
        errors = {
            "variance": lambda: 0.05 * _near_one(users),
            "error_rows": lambda: 0.1 * gaussian(3, users, size + 1, size),
            "deviations": lambda: 0.3 * gaussian(3, 3, *shape) * used[..., None],
        }
        return inputs | ({error: errors[error]()} if error else {})

    return draw


def bounded(draw, rate=1.0, probes=False):
    """With minimum rates; and with limits on two victims and a beam, if there are `probes`."""

    def with_bounds():
        inputs = draw()
        *band, users, _, size = inputs["channel"].shape[1:]
        inputs["min_rate"] = rate * _near_one(*band, users)
        if probes:
            inputs["victims"], inputs["beams"] = (
                gaussian(3, *band, 2, 2, size),
                gaussian(3, *band, 1, 1, size),
            )
            inputs["at_most"], inputs["at_least"] = 0.5 * _near_one(*band, 2), _near_one(*band, 1)
        return inputs

    return with_bounds


def _soft_min(rates, _=None):
    return -(-2 * rates).logsumexp(-1) / 2


UNEVEN = {"receive": (3, 1, 2, 3), "streams": (2, 1, 2, 1), "uneven_antennas": True}
USERS = {"receive": (2, 1, 2, 2), "streams": (2, 1, 1, 2)}
SINGLE = {"receive": (1, 1, 1, 1)}
CELLS = [
    [[1, 0, 0], [0, 1, 0], [0, 0, 1], [1, 0, 0]],
    [[0, 0, 1], [0, 0, 1], [0, 1, 0], [1, 0, 0]],
    [[1, 0, 0], [0, 0, 1], [0, 1, 0], [0, 0, 1]],
]
CLUSTERS = [networks.CLUSTERS, networks.CLUSTERS[::-1], networks.CLUSTERS]
# Cells, a full mask, and an idle transmitter beside an unserved user, in one batch.
MIXED = [CELLS[0], [[1, 1, 1]] * 4, [[0, 1, 0], [0, 1, 1], [0, 0, 0], [0, 1, 0]]]
GROUPS, OWN_BUDGETS = {"group": 2}, {"group": 2, "pooled": False}
FAIR = {
    "options": {"utility": ProportionalFair()},
    "objective": lambda rates, weights: (weights * rates.log()).sum(-1),
}
HARMONIC = {
    "options": {"utility": AlphaFair(2)},
    "objective": lambda rates, weights: -(weights / rates).sum(-1),
}
LEAST = {
    "options": {"utility": MaxMin()},
    "objective": lambda rates, weights: (rates / weights).amin(-1),
}
MODEM = {"options": {"modem": Modem()}, "objective": lambda x, weights: (weights * x).sum(-1)}
FAIR_MODEM = FAIR | {"options": FAIR["options"] | MODEM["options"]}
FRUGAL = {"options": {"utility": MinPower()}, "objective": lambda sum_rate, power: -power}
EFFICIENT = {
    "options": {"utility": EnergyEfficiency(0.3, 0.5)},
    "objective": lambda sum_rate, power: sum_rate / (2 * power + 0.3),
}
OWN = {"options": {"utility": _soft_min}, "objective": _soft_min}

# shared: several channels share a precoder.     network: there are several transmitters.
# serving: not all of them send to every user.   overloaded: zero-forcing does not exist.
# sensitive: some methods amplify rounding errors so much that two runs part.
# kink: the objective is not smooth.             rounded: complex64 cannot resolve the channel.
# bounds: it has constraints.                    power: the objective is of the sum rate and power.
# probes: it has a ReceivedPower, as have all with bounds that are not flat.
BOUNDS, PROBES = {"bounds"}, {"bounds", "probes"}
PROBLEMS = {
    "flat": Problem(drawn()),
    "uneven": Problem(drawn(11, **UNEVEN)),
    "fewer streams": Problem(drawn(14, (3, 3), (2, 2))),
    "single antennas": Problem(drawn(4, (1, 1, 1))),
    "full load": Problem(drawn(4, (2, 2))),
    "low SNR": Problem(drawn(7, noise=10, **UNEVEN)),
    "overloaded": Problem(drawn(3), {"overloaded"}),
    "high SNR": Problem(drawn(7, noise=1e-4, **UNEVEN), {"sensitive"}),
    "subcarriers": Problem(drawn(7, band=[3], **USERS), {"band"}, {}),
    "band": Problem(drawn(6, band=[5], **UNEVEN), {"band", "shared"}, GROUPS),
    "wide band": Problem(drawn(16, (2, 1), band=[4]), {"band", "shared"}, GROUPS),
    "band of own budgets": Problem(drawn(6, band=[3], **UNEVEN), {"band", "shared"}, OWN_BUDGETS),
    "belief": Problem(drawn(7, error="variance", **USERS), {"shared"}),
    "belief by covariance": Problem(drawn(6, error="error_rows", **UNEVEN), {"shared"}),
    "belief by draws": Problem(drawn(7, error="deviations", **USERS), {"shared"}),
    "belief on a band": Problem(drawn(band=[3], error="variance"), {"band", "shared"}, GROUPS),
    "cells": Problem(drawn([9, 2, 3], serving=CELLS, **USERS), {"network", "serving"}),
    "clusters": Problem(drawn([9, 2, 3], serving=CLUSTERS, **USERS), {"network", "serving"}),
    "mixed clusters": Problem(
        drawn([9, 4, 5], (2,) * 4, (1,) * 4, serving=MIXED), {"network", "serving"}
    ),
    "cell-free": Problem(drawn([9, 2, 3], **USERS), {"network"}),
    "cells on subcarriers": Problem(
        drawn([4, 2, 3], band=[2], serving=CELLS, **SINGLE), {"band", "network", "serving"}, {}
    ),
    "cell-free subcarriers": Problem(drawn([3, 5], (2, 2), band=[3]), {"band", "network"}, {}),
    "fair": Problem(drawn(7, **USERS), {"utility"}, **FAIR),
    "max-min": Problem(drawn(3, **SINGLE), {"utility", "overloaded", "kink"}, **LEAST),
    "own utility": Problem(drawn(4, (1, 1, 1)), {"utility"}, **OWN),
    "fair cells": Problem(
        drawn([4, 2, 3], serving=CELLS, **SINGLE), {"utility", "network", "serving"}, **HARMONIC
    ),
    "fair band": Problem(
        drawn(4, (1, 1, 1), band=[3]), {"utility", "band", "shared"}, OWN_BUDGETS, **FAIR
    ),
    "modem": Problem(drawn(9, noise=0.01, **UNEVEN), {"modem"}, **MODEM),
    "modem on subcarriers": Problem(
        drawn(7, band=[3], noise=0.03, **USERS), {"modem", "band"}, {}, **MODEM
    ),
    "modem, belief on a band": Problem(
        drawn(band=[3], noise=0.03, error="variance"), {"modem", "band", "shared"}, GROUPS, **MODEM
    ),
    "fair modem in cells": Problem(
        drawn([9, 4, 5], noise=0.03, serving=CELLS, **USERS),
        {"modem", "utility", "network", "serving"},
        **FAIR_MODEM,
    ),
    "minimum rates": Problem(bounded(drawn(7, **USERS), 1.5), BOUNDS),
    "least power": Problem(bounded(drawn(9, **UNEVEN)), BOUNDS | {"power"}, **FRUGAL),
    "efficiency": Problem(bounded(drawn(5, (1, 1, 1)), 0.7), BOUNDS | {"power"}, **EFFICIENT),
    "probes": Problem(bounded(drawn(14, **USERS), 2, probes=True), PROBES),
    "probes in cells": Problem(
        bounded(drawn([9, 4, 5], serving=CELLS, **SINGLE), probes=True),
        PROBES | {"network", "serving"},
    ),
    "least power, belief on a band": Problem(
        bounded(drawn(9, band=[3], error="variance"), probes=True),
        PROBES | {"power", "band", "shared"},
        GROUPS,
        **FRUGAL,
    ),
    "fair belief": Problem(drawn(4, (1, 1, 1), error="variance"), {"utility", "shared"}, **FAIR),
}


def _network_mixes():
    for name, serving in ("cells", CELLS), ("clusters", CLUSTERS), ("cell-free", None):
        draw = partial(drawn, [5, 2, 3], serving=serving, **SINGLE)
        shared = {"shared", "network", "serving"} if serving else {"shared", "network"}
        band = shared | {"band"}
        yield f"band, {name}", Problem(draw(band=[3]), band, GROUPS)
        yield f"band of own budgets, {name}", Problem(draw(band=[3]), band, OWN_BUDGETS)
        yield f"belief, {name}", Problem(draw(error="variance"), shared)
        yield f"belief on a band, {name}", Problem(draw(band=[3], error="variance"), band, GROUPS)


# Every property meets a few of these, and some properties meet them all.
MIXES = dict(_network_mixes()) | {
    "max-min cells": replace(
        PROBLEMS["fair cells"], features={"utility", "network", "serving", "kink"}, **LEAST
    ),
    "max-min band": replace(
        PROBLEMS["fair band"], features={"utility", "band", "shared", "kink"}, **LEAST
    ),
    "fair overloaded": replace(PROBLEMS["max-min"], features={"utility", "overloaded"}, **FAIR),
}
PROBLEMS |= {
    name: MIXES[name]
    for name in (
        "band, cells",
        "band, cell-free",
        "band of own budgets, clusters",
        "belief, cells",
        "belief on a band, clusters",
    )
}
# From 17 matrices of 17 rows on, CUDA inverts with MAGMA, which waits. These have 18.
LARGE = {
    "large": Problem(drawn(20, (2,) * 9, band=[6])),
    "large subcarriers": Problem(drawn(20, (2,) * 9, band=[6]), {"band"}, {}),
}


def _arguments_of(build, *given):
    def draw():
        link = build(*given, torch.complex128)
        names = "channel", "noise", "weights", "power", "antenna_power", "streams", "transmitters"
        inputs = {name: getattr(link, name) for name in names}
        return inputs | {"receive": link.user_antennas, "serving": link.serving}

    return draw


def _silent_band():
    inputs = drawn(5, band=[4])()
    channel = inputs["channel"]
    channel[0], channel[1, :, 0], channel[2, :3] = 0, 0, 0
    return inputs


# Degenerate and extreme problems are ordinary input. Those of networks have two samples.
HARD = {
    name: Problem(
        _arguments_of(build), {"rounded"} if name in cases.PAST_SINGLE_PRECISION else set()
    )
    for name, build in cases.HARD.items()
}
HARD_FAIR = {
    f"{name}, {label}": replace(problem, features=problem.features | {"utility"}, **utility)
    for name, problem in HARD.items()
    for label, utility in (("fair", FAIR), ("max-min", LEAST))
}
HARD_FAIR |= {
    f"{name}, modem": replace(problem, features=problem.features | {"modem"}, **MODEM)
    for name, problem in HARD.items()
}
HARD |= {
    "overloaded at 80 dB": Problem(drawn(4, (1,) * 8, noise=1e-8), {"sensitive"}),
    "120 dB": Problem(drawn(16, (2,) * 4, noise=1e-12)),
    "silence on a band": Problem(_silent_band, {"band", "shared"}, GROUPS),
}
HARD |= {
    f"{kind}, {name}": Problem(
        _arguments_of(networks.hard, kind, name),
        {"network"} | ({"serving"} if kind != "joint" or name.startswith("idle") else set()),
    )
    for kind in networks.SERVING
    for name in networks.HARD
}
