"""Learned layers: exact steps, with a controller's controls applied before and after."""

import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from itertools import chain
from typing import Generic, NamedTuple, Protocol, TypeVar

import torch
from torch import Tensor
from torch.nn.utils.stateless import _reparametrize_module  # functional_call only runs forward

from unfold.downlink.normalised import Problem
from unfold.learning.controller import (
    Controller,
    Controls,
    Move,
    Observation,
    StreamLevels,
    column_products,
    control_factor,
)
from unfold.numerics.linalg import real_dtype, where
from unfold.numerics.records import map_tensors, select, with_iterate

S = TypeVar("S", bound=tuple)
R = TypeVar("R", Observation, Move)
Tuning = tuple[Tensor | float, ...]
Extrapolation = Callable[[Tensor], Tensor]
"""From the iterate that the exact step gives, to the one that the controls make of it."""

NO_RECEIVERS = "{} takes no WMMSE step, whose receivers learn='streams' reads; use learn='adaptive'"
_LARGEST_OBSERVED = 1e15  # so that products of two observations fit in single precision
_SWAPPING = threading.RLock()  # held while cast tensors stand in for a controller's own


class StreamPlan(NamedTuple):
    """What a layer asks of each stream; see `unfold.learning.streams`."""

    weights: Tensor  # [B, K, d], further factors on the priorities
    relaxation: Tensor  # [B, K, d, rounds]; see `unfold.solvers.core.ridge`
    report: Callable[[StreamLevels], None]  # is told of the step's own receivers


class Layer(NamedTuple):
    """What one advance is asked to do. With nothing learned, it is the exact iteration."""

    number: int  # from 0; iterations past the last layer keep its number
    weights: Tensor  # [B, K], the priorities to pursue
    noise: Tensor | None  # [B, K], the noise powers to assume; None for 1
    tuning: Tuning  # a factor `[B, 1]` or 1 per name in `Solver.tunable`
    controls: Controls  # all that the controller set, as it set them
    streams: StreamPlan | None = None
    stream_weights: Tensor | None = None  # [B, K S, d], further factors that a modem asks for


class Unfoldable(Protocol[S]):
    problem: Problem
    guarded: bool

    def observe(self, state: S) -> Observation: ...

    def advance_learned(
        self, state: S, layer: Layer, extrapolate: Extrapolation
    ) -> tuple[S, Tensor]: ...


class LearnedLayers(Generic[S]):
    """Runs one layer after another. With `X` the iterate and `X+` the exact step from it:

    X <- amplitude (X + step (X+ - X) + momentum (X - X_previous)),   user by user.
    """

    def __init__(
        self, controller: Controller, tunable: tuple[str, ...], iteration: Unfoldable[S], state: S
    ) -> None:
        self.controller, self.tunable, self.iteration = controller, tunable, iteration
        self.problem = iteration.problem
        self.real = real_dtype(self.problem.dtype)
        with _lock():
            self.cast = _cast_tensors(controller, self.real, self.problem.weights.device)
        self.point = self.previous = state[0]  # where the next step starts, and the last one did
        self.watches = controller.observes or iteration.guarded
        self.seen = iteration.observe(state) if self.watches else None
        with self._in_link_precision():
            self.memory = controller.first_memory(self.problem, state[0])
        self._controls: Controls = {}

    @property
    def controls(self) -> Controls:
        """Those of the last layer, with a user's mean in place of its streams' own."""
        return {name: x.mean(2) if x.ndim == 3 else x for name, x in self._controls.items()}

    def advance(self, state: S, number: int, last: bool) -> S:
        """The feasible state after layer `number`."""
        iteration, point, old = self.iteration, self.point, self.seen
        origin = state if point is state[0] else with_iterate(state, point)
        new, ahead = iteration.advance_learned(origin, *self._controlled(number))
        self.seen = None
        if iteration.guarded or (self.watches and not last):
            self.seen = iteration.observe(new if ahead is new[0] else with_iterate(new, ahead))
        if iteration.guarded and self.seen is not None and old is not None:
            kept = self._rate_held(self.seen, old)
            new, ahead = with_iterate(new, where(kept, new[0], state[0])), where(kept, ahead, point)
            self.seen = select(kept, self.seen, old)
        self.point, self.previous = ahead, point
        return new

    def _controlled(self, number: int) -> tuple[Layer, Extrapolation]:
        """What the controller asks of the exact step, and what it then makes of it."""
        old, weights = self.seen, self.problem.weights
        seen = self._shown(old) if old is not None and self.controller.observes else None
        with self._in_link_precision():
            self._controls, self.memory = self.controller(number, seen, self.memory)
        controls, streams = self._controls, None
        reports: list[StreamLevels] = []
        tuning = tuple(
            control_factor(controls[name].expand_as(weights).mean(1, keepdim=True))
            if name in controls
            else 1.0
            for name in self.tunable
        )
        noise = (
            control_factor(controls["noise"]).expand_as(weights) if "noise" in controls else None
        )
        if self.controller.by_stream:
            relaxation = controls["relaxation"][..., None]
            streams = StreamPlan(control_factor(controls["weight"]), relaxation, reports.append)
        elif "weight" in controls:
            weights = weights * control_factor(controls["weight"])
        layer = Layer(number, weights, noise, tuning, controls, streams)
        return layer, lambda exact: self._extrapolate(exact, layer, seen, reports)

    def _extrapolate(
        self, exact: Tensor, layer: Layer, seen: Observation | None, reports: list[StreamLevels]
    ) -> Tensor:
        point, users = self.point, self.problem.weights.shape[1]
        step, velocity = exact - point, point - self.previous
        if self.controller.by_stream or seen is not None:
            pairs = (step, step), (step, point), (velocity, velocity), (step, velocity)
            products = [column_products(left, right, users) for left, right in pairs]
            if seen is None:
                move = Move(column_products(point, point, users), *products)
                self.memory = self.memory._replace(levels=_reported(reports, layer))
            else:
                move = self._shown(Move(seen.power, *(each.sum(2) for each in products)))
            with self._in_link_precision():
                self._controls, self.memory = self.controller.revise(
                    layer.number, self._controls, move, self.memory
                )

        def per_column(values: Tensor) -> Tensor:
            values = values if values.ndim == 3 else values[..., None]
            values = values.expand(exact.shape[0], users, exact.shape[-1] // users)
            return values.flatten(1)[:, None].to(exact.dtype)

        ahead, controls = exact, self._controls
        if "step" in controls:
            ahead = torch.addcmul(ahead, per_column(control_factor(controls["step"]) - 1), step)
        if "momentum" in controls:
            ahead = torch.addcmul(ahead, per_column(controls["momentum"]), velocity)
        if "amplitude" in controls:
            ahead = ahead * per_column(control_factor(controls["amplitude"]))
        return ahead

    def _rate_held(self, new: Observation, old: Observation) -> Tensor:
        """A learned layer may dip on purpose: the more it acts, the further."""
        problem = self.problem
        before, after = problem.objective(old.rate), problem.objective(new.rate)
        squares = (x.expand_as(problem.weights).square().mean(1) for x in self.controls.values())
        action = problem.band_mean(sum(squares, torch.zeros_like(before)))
        return after >= before - 100 * action * before.abs()

    def _shown(self, record: R) -> R:
        """`record` in the link's own precision, which is the controller's."""
        if record[-1].dtype != self.real or record[0].dtype != self.real:
            record = map_tensors(lambda part: part.clamp(max=_LARGEST_OBSERVED), record)
        return map_tensors(lambda part: part.to(self.real), record)

    @contextmanager
    def _in_link_precision(self) -> Iterator[None]:
        """Within this context, the cast tensors stand in for the controller's own."""
        swap: AbstractContextManager = nullcontext()
        if self.cast:
            swap = _reparametrize_module(self.controller, self.cast, tie_weights=True)
        with _lock(), swap:
            yield


def _lock() -> AbstractContextManager:
    return nullcontext() if torch.compiler.is_compiling() else _SWAPPING


def _reported(reports: list[StreamLevels], layer: Layer) -> StreamLevels:
    """What the step's receivers reported, with prices for the true noise."""
    if not reports:
        raise ValueError(NO_RECEIVERS.format("this solver's iteration"))
    assumed = 1.0 if layer.noise is None else layer.noise[..., None]
    return reports[-1]._replace(price=reports[-1].price * assumed)


def _cast_tensors(
    controller: Controller, real: torch.dtype, device: torch.device
) -> dict[str, Tensor]:
    """Those of the controller's tensors that differ from the link, cast to it."""
    cast = {}
    for name, tensor in chain(controller.named_parameters(), controller.named_buffers()):
        dtype = real if tensor.is_floating_point() else tensor.dtype
        if tensor.dtype != dtype or tensor.device != device:
            cast[name] = tensor.to(device, dtype)
    return cast
