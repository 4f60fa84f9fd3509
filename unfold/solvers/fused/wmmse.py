"""The kernels of the WMMSE family's steps, and of R-WMMSE's change of basis."""

from collections.abc import Callable
from itertools import compress
from typing import Any

import torch
from torch import Tensor

from unfold.downlink.features import Feature
from unfold.downlink.normalised import Problem
from unfold.learning.controller import Observation
from unfold.learning.layers import Layer
from unfold.numerics import tracing
from unfold.numerics.linalg import identity
from unfold.solvers.algorithm import Algorithm
from unfold.solvers.core.alternation import Alternation
from unfold.solvers.core.backend import Backend
from unfold.solvers.core.basis import RowSpace
from unfold.solvers.core.iteration import Iteration, Outcome, Stopping, observation
from unfold.solvers.core.subproblem import Levels, State
from unfold.solvers.fused.modes import strongest_modes
from unfold.solvers.fused.switch import available, or_torch, usable
from unfold.solvers.starts.default import separate_duplicate_users

_MANY_SAMPLES = 1024  # from here on, tiny problems repay compiling a kernel of their own

TorchStep = Callable[[Problem, State, Layer], State]


def fused_step(iteration: Iteration) -> tuple[str, type[Algorithm]] | None:
    """`Algorithm.fused_step`, if the iteration is that step and nothing else."""
    solver = iteration.solver
    plain = vars(type(iteration)).get("steps_only", False) and is_unpatched(iteration)
    return solver.fused_step() if plain and isinstance(solver, Algorithm) else None


def is_unpatched(iteration: Iteration) -> bool:
    """Whether no method, and no kernel, has been set on the instance."""
    methods = (getattr(type(iteration), name, None) for name in vars(iteration))
    return iteration.kernel is None and not any(map(callable, methods))


class FusedRowSpace(RowSpace):
    def factorise(self) -> Tensor:
        found = _on_rows("row_factor", self.rows)
        return super().factorise() if found is None else found

    def to_rows(self, factor: Tensor, precoder: Tensor) -> Tensor:
        found = _on_rows("contract", self.rows, factor, precoder)
        return super().to_rows(factor, precoder) if found is None else found

    def to_antennas(self, factor: Tensor, reduced: Tensor) -> Tensor:
        found = _on_rows("expand", self.rows, factor, reduced)
        return super().to_antennas(factor, reduced) if found is None else found


class StepKernels(Backend):
    name = "the kernels of the paper's problem"
    supports = frozenset[Feature]()
    row_space = FusedRowSpace

    def knows(self, iteration: Iteration) -> bool:
        return fused_step(iteration) is not None

    def differentiates(self, iteration: Iteration) -> bool:
        return (found := fused_step(iteration)) is not None and found[0] == "ridge"

    def take_over(self, iteration: Iteration) -> Iteration:
        return FusedAlternation(iteration, per_antenna=not self.differentiates(iteration))


class FusedAlternation(Alternation):
    """The `plain` iteration, with each part on the kernel where that can serve."""

    kernel: "StepKernel"

    def __init__(self, plain: Iteration, per_antenna: bool) -> None:
        super().__init__(plain.solver, plain.problem, StepKernel(plain.problem, per_antenna))
        self.plain = plain

    def start(self, precoder: Tensor | None) -> State:
        if precoder is None and (start := self.kernel.start()) is not None:
            precoder = separate_duplicate_users(self.problem, start, fill=True)
        return super().start(precoder)

    def advance(self, state: State, layer: Layer) -> State:
        return self.kernel.advance(state, layer, self._on_torch) or super().advance(state, layer)

    def observe(self, state: State) -> Observation:
        levels = self.kernel.levels(state.precoder)
        return (
            observation(self.problem, state.precoder, levels) if levels else super().observe(state)
        )

    def converged(
        self, old: State, new: State, stalled: Tensor, threshold: Tensor
    ) -> tuple[Tensor, State]:
        return self.plain.converged(old, new, stalled, threshold)

    def _on_torch(self, problem: Problem, state: State, layer: Layer) -> State:
        return Alternation(self.solver, problem).advance(state, layer)


class StepKernel:
    """The receivers and a step, on one batch. Per antenna, a memory selects the dual step."""

    def __init__(self, problem: Problem, per_antenna: bool) -> None:
        self.problem, self.per_antenna = problem, per_antenna

    @or_torch
    def start(self) -> Tensor | None:
        """Regularised ZF with equal power per stream."""
        channel, layout = self.problem.channel, self.problem.layout
        if not usable(channel):
            return None
        from unfold.kernels.wmmse import launch

        modes = identity(channel.shape[2], channel)[:, : layout.width]
        if layout.streams != layout.user_antennas:
            if (strongest := strongest_modes(channel, layout.width)) is None:
                return None
            full = layout.full_rank
            modes = strongest if full is None else modes.where(full[:, None, None], strongest)
        modes = modes if layout.in_use is None else modes * layout.in_use[:, None]
        modes = modes.expand(*channel.shape[:3], -1)
        return launch.default_start(self.per_antenna, channel, modes, sum(layout.streams))

    @or_torch
    def levels(self, precoder: Tensor) -> Levels | None:
        inputs = self.problem.channel, self.problem.weights, precoder
        if not usable(*inputs):
            return None
        from unfold.kernels.wmmse import launch

        rate, price, signal, interference = launch.reception(*inputs).unbind(1)
        return Levels(rate, price, signal, interference)

    @or_torch
    def run(self, state: State, stopping: Stopping) -> Outcome[State] | None:
        problem = self.problem
        inputs = problem.channel, problem.weights, state.precoder
        if not usable(*inputs):
            return None
        size, users, user_antennas, _ = problem.channel.shape
        fixed = not (self.per_antenna or stopping.tol or stopping.accelerate or stopping.record)
        if fixed and user_antennas == 1 and users <= 8 and size >= _MANY_SAMPLES:
            from unfold.kernels.wmmse import tiny

            return Outcome(State(tiny.iterate(*inputs, stopping.max_iter)))
        from unfold.kernels.wmmse import launch

        resolution = problem.resolution(slows_with_snr=stopping.tol > 0)
        found = launch.converge(self.per_antenna, *inputs, state.memory, resolution, stopping)
        state = State(found.precoder, found.multipliers)
        return Outcome(state, found.iterations, found.converged, found.curve)

    def run_learned(self, state: State, count: int, last: bool) -> None:
        """The controllers run in torch, between fused steps."""

    @or_torch
    def advance(self, state: State, layer: Layer, redo: TorchStep) -> State | None:
        """One step. R-WMMSE's has a fused gradient too; `redo` gives its higher derivatives."""
        problem, weights, precoder = self.problem, layer.weights, state.precoder
        plain = layer.streams is None and tracing.plain(problem.channel, weights, precoder)
        if not plain or not available():
            return None
        factors = weights.new_ones(len(weights), 2)
        for index, factor in enumerate(layer.tuning):
            factors[:, index : index + 1] = factor
        noise = torch.ones_like(weights) if layer.noise is None else layer.noise
        inputs = problem.channel, weights, precoder, noise, factors
        if not tracing.plain(*inputs) or (tracing.tracked(*inputs) and self.per_antenna):
            return None
        from unfold.kernels.wmmse import launch

        with torch.no_grad():
            new = State(*launch.advance(self.per_antenna, *inputs, state.memory))
        if not tracing.tracked(*inputs):
            return new

        def on_torch(
            channel: Tensor, weights: Tensor, old: Tensor, noise: Tensor, tuning: Tensor
        ) -> Tensor:
            controlled = Layer(layer.number, weights, noise, (tuning[:, :1],), {})
            return redo(problem._replace(channel=channel), State(old), controlled).precoder

        return State(_RidgeGradient.apply(new, on_torch, *inputs))


class _RidgeGradient(torch.autograd.Function):
    """Attaches the fused gradient to a step that the kernel has taken."""

    @staticmethod
    def forward(ctx: Any, new: State, on_torch: Callable[..., Tensor], *inputs: Tensor) -> Tensor:
        ctx.on_torch = on_torch
        ctx.save_for_backward(*inputs)
        return new.precoder

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        inputs, wanted = ctx.saved_tensors, ctx.needs_input_grad[2:]
        higher = torch.is_grad_enabled()
        if found := _gradients(inputs, grad, for_channel=wanted[0]):
            return None, None, *found
        with torch.enable_grad():
            inputs = [tensor.view_as(tensor) for tensor in inputs]
            result, leaves = ctx.on_torch(*inputs), [*compress(inputs, wanted)]
        grads = iter(torch.autograd.grad(result, leaves, grad, create_graph=higher))
        return None, None, *(next(grads) if needed else None for needed in wanted)


@or_torch
def _gradients(
    inputs: tuple[Tensor, ...], grad: Tensor, for_channel: bool
) -> tuple[Tensor | None, ...] | None:
    if not usable(grad, *inputs):
        return None
    from unfold.kernels.wmmse import launch

    channel, weights, precoder, noise, tuning = inputs
    return launch.advance_backward(channel, weights, precoder, noise, tuning, grad, for_channel)


def cold() -> bool:
    """Whether the kernels have yet to be compiled on this machine."""
    if not available():
        return False
    from unfold.kernels.wmmse import entries

    return entries.is_cold()


def compile_gradient(channel: Tensor, precoder: Tensor) -> None:
    """Run R-WMMSE's fused gradient once, without the step that would precede it."""
    ones, tuning = channel.real.new_ones(channel.shape[:2]), channel.real.new_ones(len(channel), 2)
    _gradients((channel, ones, precoder, ones, tuning), precoder, for_channel=False)


@or_torch
def _on_rows(name: str, *inputs: Tensor) -> Tensor | None:
    if not usable(*inputs):
        return None
    from unfold.kernels.wmmse import launch

    return getattr(launch, name)(*inputs)
