"""The torch path defines the result, so the kernels are checked against it before their first use.

Whoever edits an equation there would otherwise get the kernel's unedited result in silence. The
check is a whole short run on a small, seeded problem, which takes the same branches as the call.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from unfold.downlink import Downlink, Link, Wideband
from unfold.downlink.features import Feature
from unfold.downlink.normalised import Problem, Units
from unfold.learning.adaptive import AdaptiveController
from unfold.learning.controller import Controller
from unfold.learning.streams import StreamController
from unfold.solvers.algorithm import Algorithm
from unfold.solvers.core.backend import TORCH, Backend
from unfold.solvers.core.iteration import Iteration, Stopping
from unfold.solvers.core.subproblem import is_tall
from unfold.solvers.fused import switch
from unfold.solvers.fused.wmmse import fused_step
from unfold.solvers.uplink.algorithm import AscentAlgorithm
from unfold.solvers.uplink.controller import LightController

Trial = Callable[[Algorithm, Problem, Tensor | None, Backend, Stopping], Tensor]

_LAYERS = 2
_RULE = Stopping(max_iter=7, tol=0.03, accelerate=True)
_TOLERANCE = {torch.complex64: 5e-4, torch.complex128: 1e-7}  # of the result's norm
_CONTROLLERS = Controller, StreamController, LightController  # the kernels have copies of these


class Traits(NamedTuple):
    """What selects a branch in a kernel, or in the torch path that it replaces."""

    kind: type[Algorithm]
    form: str | None
    per_antenna: bool
    tunable: tuple[str, ...]
    controller: type[Controller] | None
    features: frozenset[Feature]
    dtype: torch.dtype
    precise: bool
    user_antennas: int
    streams: int
    wide: bool  # whether there are antennas to spare
    tall: bool
    has_init: bool
    tracked: bool


_checked: set[Traits] = set()


def traits_of(
    solver: Algorithm, iteration: Iteration, problem: Problem, has_init: bool, tracked: bool
) -> Traits:
    layout, antennas, step = problem.layout, problem.channel.shape[3], fused_step(iteration)
    columns, streams = len(layout.streams) * layout.width, min(layout.width, 2)
    controller = None if solver.controller is None else type(solver.controller)
    return Traits(
        kind=AscentAlgorithm if step is None else step[1],
        form=vars(solver).get("form"),
        per_antenna=solver.per_antenna or (step is None and problem.budget.groups == antennas > 1),
        tunable=tuple(solver.tunable),
        controller=controller if controller in (None, *_CONTROLLERS) else AdaptiveController,
        features=problem.features,
        dtype=problem.channel.dtype,
        precise=problem.precise,
        user_antennas=streams + (layout.streams != layout.user_antennas),
        streams=streams,
        wide=antennas >= 2 * columns,
        tall=is_tall(problem.channels * columns, antennas, columns),
        has_init=has_init,
        tracked=tracked,
    )


def check(traits: Traits, backend: Backend, trial: Trial) -> None:
    """Turn all kernels off, with one notice, unless `backend` agrees with the torch path."""
    if traits in _checked:
        return
    with torch.inference_mode(False), torch.set_grad_enabled(traits.tracked), torch.device("cpu"):
        try:
            expected = _result(traits, TORCH, trial)
        except Exception:  # an edit may hold only for the sizes that its author uses
            expected = None
        found = _result(traits, backend, trial)
    if expected is None or not distance(found, expected) <= _TOLERANCE[traits.dtype]:
        switch.give_up(
            "the fused kernels do not give the results of the torch path, which seems to be edited",
            f"set {switch.SWITCH}=0 to silence this",
        )
    _checked.add(traits)


def distance(found: list[Tensor], expected: list[Tensor]) -> float:
    errors = [(a - b).norm() / b.norm() for a, b in zip(found, expected, strict=True)]
    return float(torch.stack(errors).max())


def _result(traits: Traits, backend: Backend, trial: Trial) -> list[Tensor]:
    """The precoder of the small problem; where the call needs one, a gradient too."""
    generator = torch.Generator().manual_seed(0)

    def normal(*shape: int) -> Tensor:
        return torch.randn(shape, dtype=torch.complex128, generator=generator).to(traits.dtype)

    problem = Units(_link(traits, normal), traits.per_antenna).problem
    channel = problem.channel.requires_grad_(traits.tracked)
    direction = normal(len(channel), channel.shape[3], 3 * traits.streams)
    init = problem.budget.fill(direction) if traits.has_init else None
    rule = Stopping(_LAYERS) if traits.tracked else _RULE
    solver = _solver(traits, normal)
    rule = rule._replace(guarded=solver.guarded, patience=3 if solver.guarded else 1)
    precoder = trial(solver, problem._replace(precise=traits.precise), init, backend, rule)
    if not traits.tracked:
        return [precoder]
    return [precoder.detach(), *torch.autograd.grad(precoder, channel, direction)]


def _link(traits: Traits, normal: Callable[..., Tensor]) -> Link:
    """Three users with unequal weights. A utility is left out, since it runs on the torch path."""
    shared = bool(traits.features & {Feature.GROUPS, Feature.DRAWS})
    group, antennas = (8 if traits.tall else 2) if shared else 1, 20 if traits.wide else 4
    sizes = 3, traits.user_antennas, antennas
    channel = normal(2, 1, *sizes) + 0.5 * normal(2, 2 * group, *sizes)
    link = Downlink(
        channel,
        noise=antennas / 40,
        streams=traits.streams,
        weights=[1.0, 0.8, 0.9],
        transmitters=2 if Feature.TRANSMITTERS in traits.features else None,
    )
    on_band = shared or Feature.POOLED in traits.features
    return Wideband(link, group) if on_band else link[:, 0]


def _solver(traits: Traits, normal: Callable[..., Tensor]) -> Algorithm:
    """A new solver, so that no hook of the caller's fires and no random number is used up."""
    solver = traits.kind(_LAYERS)
    if traits.kind is AscentAlgorithm:
        solver.per_antenna, solver.tunable = traits.per_antenna, traits.tunable
    elif "form" in vars(solver):
        vars(solver)["form"] = traits.form
    if traits.controller is not None:
        with torch.device("meta"):
            controller = traits.controller(_LAYERS, traits.tunable)
        solver.controller = controller.to_empty(device="cpu").requires_grad_(False)
        for values in controller.parameters():
            values.copy_(0.1 * normal(*values.shape).real)
    return solver
