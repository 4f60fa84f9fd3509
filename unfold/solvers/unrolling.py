"""A fixed number of layers: exact steps, bent by a controller if there is one."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain
from typing import Any

import torch
from torch import Tensor

from unfold.linalg import energy
from unfold.solvers.controls import Controller, Controls, Observation
from unfold.solvers.convergence import where
from unfold.solvers.problem import State
from unfold.solvers.stepper import Stepper

# A smooth bound on the logarithmic controls, far from useful values, that prevents overflow.
_LOG_BOUND = 25.0


def unroll(stepper: Stepper, state: State, layers: int) -> Iterator[State]:
    """Yield the feasible state after each layer."""
    solver, problem = stepper.solver, stepper.problem
    controller = solver.controller
    control = _beside(controller, problem.weights) if controller else None
    observes = controller is not None and controller.observes
    gain = energy(problem.channel, (2, 3))[..., 0, 0] if observes else None
    point = previous = state.precoder  # where the next step starts, and where the last one did
    heard = stepper.observe(point) if observes or solver.guarded else None
    controls: Controls = {}
    memory = None
    for layer in range(layers):
        if control:
            controls, memory = control(layer, _observation(stepper, gain, point, heard), memory)
        new = _controlled_step(stepper, state._replace(precoder=point), controls)
        ahead = _extrapolate(new.precoder, point, previous, controls, problem.weights.shape[1])
        if controls and not solver.per_antenna:
            # Clipping to per-antenna budgets has a kink just where the exact iterates lie, so
            # there the extrapolation only feeds the next step, which restores feasibility.
            ahead = solver.project(ahead)
            new = new._replace(precoder=ahead)
        new_heard = None
        if solver.guarded or (observes and layer + 1 < layers):
            new_heard = stepper.observe(ahead)
        if solver.guarded and heard is not None and new_heard is not None:
            kept = _passes_guard(problem.weights, new_heard, heard, controls)
            new = new._replace(precoder=where(kept, new.precoder, state.precoder))
            ahead, new_heard = where(kept, ahead, point), where(kept, new_heard, heard)
        state, point, previous, heard = new, ahead, point, new_heard
        yield state


def _beside(controller: Controller, like: Tensor) -> Callable[..., Any]:
    """The controller, with its parameters in the problem's precision and on its device."""
    tensors = dict(chain(controller.named_parameters(), controller.named_buffers()))
    moved = {
        name: tensor.to(like if tensor.is_floating_point() else like.device)
        for name, tensor in tensors.items()
    }
    if all(moved[name] is tensor for name, tensor in tensors.items()):
        return controller
    call = partial(torch.func.functional_call, controller, moved)
    return lambda *arguments: call(arguments)


def _observation(
    stepper: Stepper, gain: Tensor | None, point: Tensor, heard: Tensor | None
) -> Observation | None:
    if gain is None or heard is None:
        return None
    problem = stepper.problem
    power = energy(point, 1)[:, 0].unflatten(1, (gain.shape[1], -1)).sum(2)
    return Observation(gain, problem.weights, problem.streams, power, *heard.to(gain).unbind(1))


def _factor(log: Tensor) -> Tensor:
    return (_LOG_BOUND * torch.tanh(log / _LOG_BOUND)).exp()


def _controlled_step(stepper: Stepper, state: State, controls: Controls) -> State:
    weights = stepper.problem.weights
    tuning = tuple(
        _factor(controls[name].expand_as(weights).mean(1, keepdim=True))
        if name in controls
        else 1.0
        for name in stepper.solver.tunable
    )
    if "weight" in controls:
        weights = weights * _factor(controls["weight"])
    noise = _factor(controls["noise"]) if "noise" in controls else None
    return stepper.advance(state, weights, noise, tuning)


def _extrapolate(
    new: Tensor, point: Tensor, previous: Tensor, controls: Controls, users: int
) -> Tensor:
    """`amplitude (point + step (new - point) + momentum (point - previous))`, user by user."""

    def per_column(values: Tensor) -> Tensor:
        values = values.expand(len(new), users)
        return values.repeat_interleave(new.shape[-1] // users, 1)[:, None].to(new.dtype)

    ahead = new
    if "step" in controls:
        ahead = torch.addcmul(ahead, per_column(_factor(controls["step"]) - 1), new - point)
    if "momentum" in controls:
        ahead = torch.addcmul(ahead, per_column(controls["momentum"]), point - previous)
    if "amplitude" in controls:
        ahead = ahead * per_column(_factor(controls["amplitude"]))
    return ahead


def _passes_guard(weights: Tensor, new: Tensor, old: Tensor, controls: Controls) -> Tensor:
    """Whether the rate held. A learned layer may dip on purpose: the more it acts, the further."""
    rate, new_rate = ((weights * heard[:, 0]).sum(1) for heard in (old, new))
    action = sum(values.expand_as(weights).square().mean(1) for values in controls.values())
    return new_rate >= rate * (1 - 100 * action)
