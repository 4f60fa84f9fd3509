"""The kernels of R-WMMSE's step, where channels share a precoder or precoders a budget.

The receivers and the ridge are fused apart, so stopping, momentum, the shared budget and utilities
are those of the torch path. The layers of `learn="streams"` are fused whole.
"""

import weakref
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from unfold.downlink import precision
from unfold.downlink.features import Feature
from unfold.downlink.normalised import Problem
from unfold.learning.controller import LOG_BOUND, is_unchanged
from unfold.learning.layers import Layer, LearnedLayers
from unfold.learning.streams import DAMPING, StreamController
from unfold.numerics.linalg import JITTER, negligible
from unfold.solvers.core.alternation import Alternation
from unfold.solvers.core.backend import Backend
from unfold.solvers.core.iteration import Iteration, Outcome, Settings, Stopping
from unfold.solvers.core.subproblem import Receivers, Reception, State, is_tall
from unfold.solvers.fused.switch import or_torch, usable
from unfold.solvers.fused.wmmse import fused_step


class SharedKernels(Backend):
    name = "the kernels of R-WMMSE on bands, draws and other objectives"
    supports = frozenset(
        {Feature.GROUPS, Feature.DRAWS, Feature.POOLED, Feature.UTILITY, Feature.MODEM}
    )

    def knows(self, iteration: Iteration) -> bool:
        return (found := fused_step(iteration)) is not None and found[0] == "ridge"

    def differentiates(self, iteration: Iteration) -> bool:
        return False

    def take_over(self, iteration: Iteration) -> Iteration:
        return SharedAlternation(iteration.solver, iteration.problem)

    @or_torch
    def power_iteration(self, stacked: Tensor, rows: Tensor, rounds: int) -> Tensor | None:
        if not usable(stacked, rows):
            return None
        from unfold.kernels.shared import launch

        found = launch.power_iteration(stacked.flatten(0, 1), rows.flatten(0, 1), rounds)
        return found.view(rows.shape)


class FusedReception(Reception):
    def receive(self, precoder: Tensor, noise: Tensor | None = None) -> Receivers:
        return self._fused(precoder, noise) or super().receive(precoder, noise)

    @or_torch
    def _fused(self, precoder: Tensor, noise: Tensor | None) -> Receivers | None:
        problem = self.problem
        noise = torch.ones_like(problem.weights) if noise is None else noise
        if not usable(problem.channel, precoder, noise):
            return None
        from unfold.kernels.shared import launch

        channel = self.channel.unflatten(1, (-1, problem.channels))
        rows, received = launch.receive(channel, precoder, noise.to(problem.weights.dtype))
        return Receivers(rows.flatten(1, 2).to(self.dtype), received.flatten(1, 2))


class SharedAlternation(Alternation):
    """`Alternation` for `RWMMSE.step`."""

    def __init__(self, solver: Settings, problem: Problem) -> None:
        super().__init__(solver, problem)
        self.kernel, self.reception = FusedStreams(self), FusedReception(problem)

    def advance(self, state: State, layer: Layer) -> State:
        return self._fused(state.precoder, layer) or super().advance(state, layer)

    @cached_property
    def tall(self) -> bool:
        users, antennas = self.problem.weights.shape[1], self.problem.channel.shape[3]
        streams = users * self.problem.layout.width
        return is_tall(self.problem.channels * streams, antennas, streams)

    @cached_property
    def channel(self) -> Tensor:
        """`[B, K, S, N, M]`, in the precision of `Subproblem.ridge`."""
        channel = self.problem.channel.unflatten(2, (self.problem.channels, -1)).contiguous()
        return channel.to(precision.of_sums(channel.dtype, self.tall and self.problem.precise))

    @or_torch
    def _fused(self, old: Tensor, layer: Layer) -> State | None:
        asked = layer.noise, *layer.tuning, *(layer.streams or ())
        controls = [each for each in asked if isinstance(each, Tensor)]
        if not usable(self.problem.channel, old, layer.weights, *controls):
            return None
        from unfold.kernels.shared import launch

        rows, eta, relaxation = self.reception.weighted(self.assumed_receivers(old, layer), layer)
        eta, dtype = eta * layer.tuning[0], self.channel.dtype
        relaxation = eta.new_empty(0, 0, 0, 0) if relaxation is None else relaxation.flatten(2, 3)
        given = rows.flatten(1, 2).to(dtype), eta, relaxation, old.to(dtype)
        new = launch.ridge(self.channel, *given, self.tall)
        return State(self.problem.budget.fill(new.to(old.dtype)))


class FusedStreams:
    """A `Kernel` for learned layers alone."""

    def __init__(self, iteration: SharedAlternation) -> None:
        self.iteration: SharedAlternation = weakref.proxy(iteration)  # a circle would hold memory

    def run(self, state: State, stopping: Stopping) -> Outcome[State] | None:
        return None

    @or_torch
    def run_learned(self, state: State, count: int, last: bool) -> State | None:
        iteration, problem, solver = self.iteration, self.iteration.problem, self.iteration.solver
        net = solver.controller
        if not isinstance(net, StreamController) or not is_unchanged(net, StreamController):
            return None
        shares = () if problem.shares is None else (problem.shares,)
        given = problem.channel, problem.weights, state.precoder, *shares, *net.parameters()
        if iteration.guarded or not usable(*given):
            return None
        from unfold.kernels.network import in_registers
        from unfold.kernels.shared import launch, streams

        channel = iteration.channel
        memory = LearnedLayers(net, solver.tunable, iteration, state).memory
        real, dtype = channel.dtype.to_real(), channel.numpy().dtype

        def plain(tensor: Tensor) -> np.ndarray:
            return np.ascontiguousarray(tensor.to(real).numpy(force=True))

        live = torch.ones_like(memory.hidden[0, ..., 0]) if memory.live is None else memory.live
        precoder = channel.new_empty(state.precoder.shape).copy_(state.precoder)
        batch = streams.Batch(
            channel=channel.numpy(),
            amplitudes=plain(iteration.reception.amplitudes.reshape(channel.shape[:3])),
            hidden=plain(memory.hidden.flatten(1, 2)),
            context=plain(memory.context.flatten(1, 2)),
            live=plain(live.flatten()),
            precoder=precoder.numpy(),
        )
        matrices = {
            name: getattr(net, name).weight.T[None]
            for name in ("encode", "own", "user", "everyone")
        }
        matrices |= {"step_heads": net.step_heads, "move_heads": net.move_heads}
        network = streams.Network(
            **{name: plain(values) for name, values in net.scalars.items()},
            **{name: in_registers(plain(matrix), dtype) for name, matrix in matrices.items()},
            stages=plain(net.stages),
            damping=DAMPING,
            bound=LOG_BOUND,
        )
        lift = 1 + JITTER * torch.finfo(real).eps
        plan = streams.Plan(problem.budget.precoders, iteration.tall, lift, negligible(real))
        launch.learned_layers(batch, network, count, plan)
        return State(precoder.to(state.precoder.dtype))
