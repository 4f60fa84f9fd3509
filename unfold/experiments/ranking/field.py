"""The settings of the ranking, and the methods that take part in each."""

from dataclasses import replace
from typing import Any, NamedTuple

from torch import nn

from unfold import utilities
from unfold.channels import Scenario
from unfold.experiments.knowledge import Posing
from unfold.experiments.lineup import DEFAULT_DEPTH, distinct, lineup
from unfold.experiments.methods import (
    SOLVERS,
    Ceiling,
    Method,
    import_object,
    load_method,
    parse_method,
    solver_name,
)
from unfold.io import models
from unfold.modem import parse as parse_modem
from unfold.solvers import Solver

LAYERS, _SUBCARRIERS = DEFAULT_DEPTH, 16


class Setting(NamedTuple):
    title: str
    scenario: Scenario
    per_antenna: bool = False
    batch: int = 8  # channels per training step
    samples: int = 128  # that score a method; a quarter of them time it
    group: int | None = None
    utility: str | None = None
    modem: str | None = None

    def varied(self, group: int | None, utility: str | None, modem: str | None = None) -> "Setting":
        """The same setting under a utility or a modem; or on a band, with fewer samples."""
        setting = self._replace(utility=None if utility == "sum-rate" else utility, modem=modem)
        if group is None:
            return setting
        band = replace(self.scenario, subcarriers=max(_SUBCARRIERS, group))
        sizes = {"batch": self.batch // 4, "samples": self.samples // 4}
        return setting._replace(scenario=band, group=group, **sizes)  # type: ignore[arg-type]

    @property
    def posing(self) -> Posing:
        utility, modem = (
            utilities.parse(self.utility or "sum-rate"),
            parse_modem(self.modem or "none"),
        )
        return Posing(self.group, utility, modem=modem)

    @property
    def plain(self) -> bool:
        return self.group is None and self.utility is None and self.modem is None


_RAYLEIGH: dict[str, Any] = {"model": "rayleigh", "noise": 1.0}
_MISO: dict[str, Any] = {"antennas": 4, "users": 4, "user_antennas": 1, "streams": 1}
_CELLS: dict[str, Any] = {
    "transmitters": 3,
    "antennas": 12,
    "users_per_cell": 3,
    "user_antennas": 2,
}
SETTINGS = {
    "4x4": Setting("M=K=4, N=1, power 10", Scenario(**_RAYLEIGH, **_MISO), False, 128, 4096),
    "10dB": Setting("Default, 10 dB", Scenario(snr_db=10)),
    "30dB": Setting("Default, 30 dB", Scenario(snr_db=30)),
    "papc-10dB": Setting("Per antenna, 10 dB", Scenario(snr_db=10), per_antenna=True),
    "papc-30dB": Setting("Per antenna, 30 dB", Scenario(snr_db=30), per_antenna=True),
    "clustered": Setting("Clustered, 20 dB", Scenario(model="clustered")),
    "cells": Setting("3 cells", Scenario(**_RAYLEIGH, **_CELLS, layout="equal", power=100.0)),
}


class Learner(NamedTuple):
    """A method that is trained for each setting, with Adam's peak rates as in `Task`."""

    solver: str  # a method's name, or the class path of the user's module
    learn: str | None  # None for a neural network, which starts from its shipped model
    learning_rate: float | None
    network_learning_rate: float | None = None

    @property
    def own(self) -> bool:
        return "." in self.solver

    @property
    def name(self) -> str:
        return f"{self.solver}, {self.learn or ('trained' if self.own else 'fine-tuned')}"

    def build(self) -> nn.Module:
        if not self.own:
            return (
                SOLVERS[self.solver](LAYERS, self.learn) if self.learn else models.load(self.solver)
            )
        kind = import_object(self.solver)
        if not (isinstance(kind, type) and issubclass(kind, nn.Module)):
            raise ValueError(f"{self.solver} cannot be trained: it is no nn.Module class")
        model = kind(learn=self.learn) if self.learn else kind()
        bare = isinstance(model, Solver) and not list(model.parameters())
        return kind(learn="scalars") if bare else model


class Trained(NamedTuple):
    model: nn.Module
    seconds: float
    steps: int
    levelled_off: bool | None  # None for a training of fixed length


def learners(setting: Setting) -> list[Learner]:
    suffix = "-papc" * setting.per_antenna
    paper, classic = ("papc", "dual-papc") if setting.per_antenna else ("rwmmse", "rwmmse")
    return [
        Learner(paper, "scalars", 0.05),
        Learner(classic, "adaptive", 0.02, 0.005),
        Learner(f"pgd{suffix}", "scalars", 0.05),
        Learner(f"pgd{suffix}", "adaptive", 0.05, 0.005),
        Learner(f"fastfp{suffix}", "adaptive", 0.05, 0.005),
        *[Learner("hybrid", "scalars", 0.05)] * setting.per_antenna,
        Learner(f"graph{suffix}", None, 0.002),
        Learner(f"uplink{suffix}", "adaptive", 0.02, 0.005),
    ]


def classics(setting: Setting) -> list[Method]:
    """The usual line-up, the rival iterations at the learners' depth, and longer runs."""
    suffix = "-papc" * setting.per_antenna
    best, other = ("dual-papc", "hybrid:30") if setting.per_antenna else ("rwmmse", "wmmse:6")
    longer = (f"{name}:100:accelerated" for name in (best, f"fastfp{suffix}"))
    more = "ezf", other, f"pgd{suffix}:{LAYERS}", f"uplink{suffix}:30", *longer
    bounds = [Ceiling()] * (setting.scenario.transmitters == 1 and setting.plain)
    return distinct(
        [*bounds, *lineup([], setting.per_antenna, setting.posing.shared), *map(parse_method, more)]
    )


def shipped(setting: Setting) -> dict[str, Method]:
    """The shipped models for the setting's kind of problem, by their names in `unfold.load`."""
    found = {}
    for name in models.shipped():
        method = load_method(name)
        algorithm = solver_name(method.rule) if name in SOLVERS else name  # "papc" is dual-papc
        method = replace(method, name=f"{algorithm}, shipped")
        networked = getattr(method.rule, "trained_on_networks", False)
        fits = networked or setting.scenario.transmitters == 1
        fits = fits and (name != "wideband" or bool(setting.group))
        if fits and method.per_antenna == setting.per_antenna:
            found[name] = method
    return found
