"""The table's methods: whatever maps a link to a precoder."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache, partial

import torch
from cases import ROOT, perturbed

import unfold
from unfold import PAPCWMMSE, RWMMSE, WMMSE, DualPAPCWMMSE, UplinkAscent
from unfold.baselines import FastFP, GraphNetwork, Hybrid, UnfoldedPGD


@dataclass(frozen=True)
class Method:
    build: Callable
    """Takes the number of layers, which a shipped model or a closed form ignores."""
    traits: set[str] = field(default_factory=set)
    """
    solver: it has `solve` and the other calls of a `Solver`.
    learned: it has parameters, which the table moves at random, unless it is `shipped`.
    monotone: no iteration lowers the objective.
    converges: `solve` reaches a stationary point within the table's patience.
    fused: a kernel takes over its iterations.
    bounded: it serves constraints.
    waits: it may wait for a GPU.
    nulls: it is zero-forcing, which raises an error where it does not exist.
    plain: it is a module that the library does not shield from autocast.
    """
    refuses: dict[str, str] = field(default_factory=dict)
    """For each feature that it does not serve, what the error must say."""
    ignores: set[str] = field(default_factory=set)
    """Features that an example of the manual is not written for."""

    def make(self, layers=2, spread=0.05):
        method = self.build(layers)
        if not isinstance(method, torch.nn.Module):
            return method
        return (method if "shipped" in self.traits else perturbed(method, spread)).double()


@cache
def documented(name):
    """A class of docs/extending.md, which a class path finds in this module."""
    page = (ROOT / "docs/extending.md").read_text("utf-8")
    (code,) = [x for x in re.findall(r"```python\n(.*?)```", page, re.S) if f"class {name}(" in x]
    namespace = {"__name__": __name__}
    exec(code, namespace)
    globals()[name] = namespace[name]
    return namespace[name]


def solver(kind, traits="", refuses=None, **options):
    refuses = (refuses or {}) | ({} if "bounded" in traits else BOUNDS)
    return Method(partial(kind, **options), {"solver", *traits.split()}, refuses)


def learned(name, learn):
    exact = METHODS[name]
    traits = exact.traits - {"monotone", "converges"} | {"learned"}
    refuses = exact.refuses | (BOUNDS if learn == "streams" else {})
    return replace(exact, build=partial(exact.build, learn=learn), traits=traits, refuses=refuses)


def shipped(model, like):
    traits = METHODS[like].traits - {"monotone", "converges"} | {"learned", "shipped"}
    return replace(METHODS[like], build=lambda _: unfold.load(model), traits=traits)


def closed_form(function, traits="", **options):
    return Method(lambda _: partial(function, **options), set(traits.split()))


BOUNDS = {"bounds": "MinRate|ReceivedPower"}
ASCENT = {"shared": "share a precoder", "probes": "ReceivedPower"}
HYBRID = {"band": "band|subcarriers", "serving": "serving", "utility": "utility", "modem": "modem"}
METHODS = {
    "rwmmse": solver(RWMMSE, "monotone converges fused bounded"),
    "rwmmse-n": solver(RWMMSE, "monotone bounded", form="n"),
    "rwmmse-woodbury": solver(RWMMSE, "monotone bounded", form="woodbury"),
    "wmmse": solver(WMMSE, "monotone converges waits bounded"),
    "papc": solver(PAPCWMMSE, "monotone converges fused"),
    "dual-papc": solver(DualPAPCWMMSE, "monotone converges fused bounded"),
    "uplink": solver(UplinkAscent, "converges fused bounded", ASCENT),
    "uplink-papc": solver(UplinkAscent, "converges fused", ASCENT, per_antenna=True),
    "fastfp": solver(FastFP, "monotone converges"),
    "fastfp-papc": solver(FastFP, "monotone", per_antenna=True),
    "pgd": solver(UnfoldedPGD, "monotone", inner=2),
    "pgd-papc": solver(UnfoldedPGD, "monotone", inner=2, per_antenna=True),
    "hybrid": solver(Hybrid, "monotone", HYBRID),
    "hybrid-2": solver(Hybrid, "monotone", HYBRID, rf_chains=2),
    "graph": Method(partial(GraphNetwork, width=8), {"learned"}),
    "graph-papc": Method(partial(GraphNetwork, width=8, per_antenna=True), {"learned"}),
    "mrt": closed_form(unfold.mrt),
    "rzf": closed_form(unfold.rzf),
    "rzf-equal-power": closed_form(unfold.rzf, equal_power=True),
    "zf": closed_form(unfold.zf, "waits nulls"),
    "ezf": closed_form(unfold.ezf, "waits nulls"),
    "own step": solver(documented("ProjectedGradient"), "learned"),
    "own iteration": solver(documented("HeavyBall"), refuses={"modem": "modem"}),
    "own module": Method(
        lambda _: documented("PowerShares")(), {"learned", "plain"}, ignores={"band", "network"}
    ),
}
METHODS |= {
    f"{name} {learn}": learned(name, learn)
    for learn, names in {
        "scalars": "rwmmse rwmmse-n rwmmse-woodbury wmmse papc dual-papc uplink uplink-papc "
        "fastfp-papc pgd pgd-papc hybrid",
        "adaptive": "rwmmse wmmse papc dual-papc uplink uplink-papc fastfp pgd hybrid hybrid-2",
        "streams": "rwmmse",
    }.items()
    for name in names.split()
}
METHODS |= {
    "own iteration adaptive": learned("own iteration", "adaptive"),
    "own controller": learned("rwmmse", f"{__name__}.{documented('RateAware').__name__}"),
    "shipped rwmmse": shipped("rwmmse", "rwmmse"),
    "shipped papc": shipped("papc", "dual-papc"),
    "shipped uplink": shipped("uplink", "uplink"),
    "shipped uplink-papc": shipped("uplink-papc", "uplink-papc"),
    "shipped wideband": shipped("wideband", "rwmmse streams"),
    "shipped graph": shipped("graph", "graph"),
    "shipped graph-papc": shipped("graph-papc", "graph-papc"),
}
