"""A fixed number of layers: exact steps, bent by a controller if there is one."""

import copy
from collections.abc import Callable, Iterator
from itertools import chain

import torch
from torch import Tensor

from unfold.linalg import energy, or_one
from unfold.solvers.controls import Controller, Controls, Move, Observation
from unfold.solvers.convergence import where
from unfold.solvers.problem import State
from unfold.solvers.stepper import Stepper

# A smooth bound on the logarithmic controls, far from useful values, that prevents overflow.
_LOG_BOUND = 25.0


def unroll(
    stepper: Stepper, state: State, layers: int, watch: Callable[[Controls], None] | None = None
) -> Iterator[State]:
    """Yield the feasible state after each layer, and show its controls to `watch`."""
    solver, problem = stepper.solver, stepper.problem
    users = problem.weights.shape[1]
    controller = _beside(solver.controller, problem.weights) if solver.controller else None
    observes = controller is not None and controller.observes
    gain = energy(problem.channel, (2, 3))[..., 0, 0] if observes else None
    point = previous = state.precoder  # where the next step starts, and where the last one did
    heard = stepper.observe(point) if observes or solver.guarded else None
    controls: Controls = {}
    memory = None
    for layer in range(layers):
        if controller:
            seen = _observation(stepper, gain, point, heard)
            controls, memory = controller(layer, seen, memory)
        new = _controlled_step(stepper, state._replace(precoder=point), controls)
        ahead = new.precoder
        if controller:
            step, velocity = ahead - point, point - previous
            if seen:
                pairs = (step, step), (step, point), (velocity, velocity), (step, velocity)
                move = Move(seen.power, *(_inner(*pair, users) for pair in pairs))
                controls, memory = controller.revise(layer, controls, move, memory)
            ahead = _extrapolate(ahead, step, velocity, controls, users)
            # Clipping to per-antenna budgets has a kink just where the exact iterates lie, so
            # there the extrapolation only feeds the next step, which restores feasibility.
            if solver.per_antenna:
                power, wanted = (or_one(energy(each, (1, 2))) for each in (ahead, new.precoder))
                ahead = ahead * (wanted / power).sqrt()
            else:
                ahead = solver.project(ahead)
                new = new._replace(precoder=ahead)
        if watch:
            watch(controls)
        new_heard = None
        if solver.guarded or (observes and layer + 1 < layers):
            new_heard = stepper.observe(ahead)
        if solver.guarded and heard is not None and new_heard is not None:
            kept = _passes_guard(problem.weights, new_heard, heard, controls)
            new = new._replace(precoder=where(kept, new.precoder, state.precoder))
            ahead, new_heard = where(kept, ahead, point), where(kept, new_heard, heard)
        state, point, previous, heard = new, ahead, point, new_heard
        yield state


def _beside(controller: Controller, like: Tensor) -> Controller:
    """The controller in the problem's precision and on its device, still tied to its parameters."""
    moved = {
        id(tensor): (tensor, tensor.to(like if tensor.is_floating_point() else like.device))
        for tensor in chain(controller.parameters(), controller.buffers())
    }
    if all(old is new for old, new in moved.values()):
        return controller
    return copy.deepcopy(controller, {key: new for key, (_, new) in moved.items()})


def _inner(left: Tensor, right: Tensor, users: int) -> Tensor:
    """The real inner product of each user's columns, `[B, K]`."""
    products = torch.view_as_real(left.resolve_conj()) * torch.view_as_real(right.resolve_conj())
    return products.sum(1).view(len(left), users, -1).sum(2)


def _observation(
    stepper: Stepper, gain: Tensor | None, point: Tensor, heard: Tensor | None
) -> Observation | None:
    if gain is None or heard is None:
        return None
    problem = stepper.problem
    power = _inner(point, point, gain.shape[1])
    return Observation(gain, problem.weights, problem.streams, power, *heard.to(gain).unbind(1))


def control_factor(log: Tensor) -> Tensor:
    return (_LOG_BOUND * torch.tanh(log / _LOG_BOUND)).exp()


def _controlled_step(stepper: Stepper, state: State, controls: Controls) -> State:
    weights = stepper.problem.weights
    tuning = tuple(
        control_factor(controls[name].expand_as(weights).mean(1, keepdim=True))
        if name in controls
        else 1.0
        for name in stepper.solver.tunable
    )
    if "weight" in controls:
        weights = weights * control_factor(controls["weight"])
    noise = control_factor(controls["noise"]) if "noise" in controls else None
    return stepper.advance(state, weights, noise, tuning)


def _extrapolate(
    new: Tensor, step: Tensor, velocity: Tensor, controls: Controls, users: int
) -> Tensor:
    """Lengthen the `step` that led to `new`, add momentum, and rescale, user by user."""

    def per_column(values: Tensor) -> Tensor:
        values = values.expand(len(new), users)
        return values.repeat_interleave(new.shape[-1] // users, 1)[:, None].to(new.dtype)

    ahead = new
    if "step" in controls:
        ahead = torch.addcmul(ahead, per_column(control_factor(controls["step"]) - 1), step)
    if "momentum" in controls:
        ahead = torch.addcmul(ahead, per_column(controls["momentum"]), velocity)
    if "amplitude" in controls:
        ahead = ahead * per_column(control_factor(controls["amplitude"]))
    return ahead


def _passes_guard(weights: Tensor, new: Tensor, old: Tensor, controls: Controls) -> Tensor:
    """Whether the rate held. A learned layer may dip on purpose: the more it acts, the further."""
    rate, new_rate = ((weights * heard[:, 0]).sum(1) for heard in (old, new))
    action = sum(values.expand_as(weights).square().mean(1) for values in controls.values())
    return new_rate >= rate * (1 - 100 * action)
