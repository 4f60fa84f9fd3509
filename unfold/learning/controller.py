"""What is learned: a controller turns what it observes into the controls of one layer."""

import importlib
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn

from unfold.downlink.normalised import Problem

# A smooth bound on the logarithmic controls, far from useful values, that prevents overflow.
LOG_BOUND = 25.0

Controls = dict[str, Tensor]
"""Real values that broadcast to `[B, K]`. Zero, or a missing name, leaves the exact iteration.

`momentum` is used as it is. The others are logarithms of factors: `step` on the move, `noise` on
the noise that the receivers assume, `weight` on the priority, `amplitude` on the precoder, and
the solver's own `tunable` names, which are averaged over the users.
"""


class Observation(NamedTuple):
    """What a controller sees of each user, `[B, K]` each, at unit noise and unit power."""

    gain: Tensor  # |H_k|^2
    weight: Tensor  # over the largest weight
    streams: Tensor
    power: Tensor  # |P_k|^2
    rate: Tensor  # in bit/s/Hz
    price: Tensor  # |U_k L_k|^2; times the weight, the user's part of eta
    signal: Tensor  # |H_k P_k|^2
    interference: Tensor  # the sum of |H_k P_j|^2 over the other users


class StreamLevels(NamedTuple):
    """Each stream's receiver over the channels that share its precoder, `[B, K, d]` each."""

    level: Tensor  # the mean of `log L_ii^2`, the stream's rate in nats
    variance: Tensor  # of the same
    price: Tensor  # the mean of `|U l_i|^2`; times the weight, the stream's part of eta


class Move(NamedTuple):
    """Where a layer's exact step would take each user's precoder `P`, `[B, K]` each.

    With `S` that step and `V` the previous layer's whole move, these are real inner products.
    A controller that works `by_stream` is given `[B, K, d]`.
    """

    power: Tensor  # <P, P>
    step: Tensor  # <S, S>
    growth: Tensor  # <S, P>
    velocity: Tensor  # <V, V>
    agreement: Tensor  # <S, V>


def column_products(left: Tensor, right: Tensor, users: int) -> Tensor:
    """The real inner product of each stream's columns, `[B, K, d]`."""
    parts = torch.view_as_real(left.resolve_conj()) * torch.view_as_real(right.resolve_conj())
    return torch.add(*parts.sum(1).unbind(-1)).unflatten(1, (users, left.shape[2] // users))


def control_factor(log: Tensor) -> Tensor:
    return (LOG_BOUND * torch.tanh(log / LOG_BOUND)).exp()


class RealParameters(nn.Module):
    """A network of real numbers, which `.to(torch.complex128)` takes to the matching real type."""

    def _apply(self, fn: Callable[[Tensor], Tensor], *args: Any, **kwargs: Any) -> Self:
        def keeping_real(tensor: Tensor) -> Tensor:
            found = fn(tensor)
            return found.real.clone() if found.is_complex() and not tensor.is_complex() else found

        return super()._apply(keeping_real, *args, **kwargs)


class Controller(RealParameters):
    """Learns nothing but `scalars`: one value per layer and name, shared by all users.

    This is `learn="scalars"`, and the base class of every other controller. A subclass that
    sets `observes = True` is given an `Observation`, and may `revise` its controls.
    """

    observes = False
    by_stream = False
    """Whether it sets each stream's controls from a WMMSE step's receivers, as "streams" does."""

    def __init__(self, layers: int, tunable: tuple[str, ...]) -> None:
        super().__init__()
        names = ("step", "momentum", "noise", *tunable)
        self.scalars = nn.ParameterDict([(name, torch.zeros(layers)) for name in names])

    def first_memory(self, problem: Problem, start: Tensor) -> Any:
        """What the first layer is given as its `memory`."""
        return None

    def forward(self, layer: int, seen: Observation | None, memory: Any) -> tuple[Controls, Any]:
        """The controls of `layer`, and the `memory` to pass to the next one."""
        return {name: values[layer] for name, values in self.scalars.items()}, memory

    def revise(
        self, layer: int, controls: Controls, move: Move, memory: Any
    ) -> tuple[Controls, Any]:
        """A second look at `step`, `momentum` and `amplitude`, once the exact step is known."""
        return controls, memory


def is_unchanged(controller: Controller, *kinds: type) -> bool:
    """Whether it is of one of these `kinds`, with no method replaced and no hook that must fire."""
    if nn.modules.module._global_forward_hooks or nn.modules.module._global_forward_pre_hooks:
        return False
    return all(
        type(part) in (*kinds, nn.Linear, nn.ParameterDict)
        and not (part._forward_hooks or part._forward_pre_hooks)
        and not any(callable(getattr(type(part), name, None)) for name in vars(part))
        for part in controller.modules()
    )


_BUILT_IN = {
    "scalars": "unfold.learning.controller.Controller",
    "adaptive": "unfold.learning.adaptive.AdaptiveController",
    "streams": "unfold.learning.streams.StreamController",
}


def controller_path(learn: str) -> tuple[str, str]:
    """The module and the class name that `learn` stands for."""
    module, _, name = _BUILT_IN.get(str(learn), str(learn)).rpartition(".")
    return module, name


def controller_class(learn: str) -> type[Controller]:
    module, name = controller_path(learn)
    expected = (
        "learn must be None, 'scalars', 'adaptive', 'streams' or the class path of a Controller"
    )
    try:
        found = getattr(importlib.import_module(module), name)
    except (ImportError, AttributeError, ValueError) as error:
        cause = f" ({error})" if module else ""
        raise ValueError(f"{expected}, got {learn!r}{cause}") from None
    if not (isinstance(found, type) and issubclass(found, Controller)):
        raise ValueError(f"{expected}, got {learn!r}")
    return found
