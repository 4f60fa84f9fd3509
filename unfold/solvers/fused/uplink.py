"""The kernel of the uplink ascent."""

import itertools
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Tensor

from unfold.downlink.features import Feature
from unfold.downlink.normalised import Problem
from unfold.numerics.records import map_tensors
from unfold.solvers.core.backend import Backend
from unfold.solvers.core.iteration import Iteration, Outcome, Settings, Stopping
from unfold.solvers.fused.modes import strongest_modes
from unfold.solvers.fused.switch import or_torch, usable
from unfold.solvers.fused.wmmse import is_unpatched
from unfold.solvers.modem.ascent import ModemIteration
from unfold.solvers.uplink.ascent import AscentState
from unfold.solvers.uplink.controller import Parameters, kernel_parameters
from unfold.solvers.uplink.duality import Assumptions, UserLevels
from unfold.solvers.uplink.iteration import UplinkIteration
from unfold.solvers.uplink.utility import UtilityIteration

if TYPE_CHECKING:
    from unfold.kernels.uplink.controller import Network


class AscentKernels(Backend):
    name = "the kernel of the ascent"
    supports = frozenset({Feature.TRANSMITTERS})  # it takes one precoder at a time

    def knows(self, iteration: Iteration) -> bool:
        # It takes a limit to be its share of the antennas, which unequal arrays' row spaces break.
        budget = iteration.problem.budget
        shares = budget.owner is not None or not isinstance(budget.limit, Tensor)
        ascent = type(iteration) in (UplinkIteration, UtilityIteration, ModemIteration)
        return ascent and shares and is_unpatched(iteration)

    def differentiates(self, iteration: Iteration) -> bool:
        return False

    def take_over(self, iteration: Iteration) -> Iteration:
        return FusedUplinkIteration(iteration.solver, iteration.problem)


class FusedUplinkIteration(UplinkIteration):
    kernel: "FusedAscent"

    def __init__(self, solver: Settings, problem: Problem) -> None:
        super().__init__(solver, problem)
        self.kernel = FusedAscent(solver, self.problem, self.dtype)

    def modes(self, channel: Tensor, count: int) -> Tensor:
        found = strongest_modes(channel, count)
        return super().modes(channel, count) if found is None else found

    def step(
        self, state: AscentState, assumed: Assumptions | None = None, factor: Tensor | float = 1.0
    ) -> AscentState:
        return self.kernel.advance(state, assumed, factor) or super().step(state, assumed, factor)

    def output(self, state: AscentState) -> Tensor:
        found = self.kernel.output(state) if state.output is None else state.output
        return super().output(state) if found is None else found


class FusedAscent:
    """Each call gives None where the torch path must serve."""

    def __init__(self, solver: Settings, problem: Problem, dtype: torch.dtype) -> None:
        self.solver, self.problem, self.dtype = solver, problem, dtype
        self.channel: np.ndarray | None = None
        self.gram: np.ndarray | None = None  # `H H^H`, kept between single steps

    def advance(
        self, state: AscentState, assumed: Assumptions | None, factor: Tensor | float
    ) -> AscentState | None:
        found = self._launch(state, Stopping(1), assumed=assumed, factor=factor, finish=False)
        return found and found.state

    def output(self, state: AscentState) -> Tensor | None:
        steps = int(not state.evaluated and state.multipliers is not None)
        found = self._launch(state, Stopping(steps), assumed=state.assumed)
        return None if found is None else found.state.output

    def run(self, state: AscentState, stopping: Stopping) -> Outcome[AscentState] | None:
        if stopping.record:  # the curve is of downlink rates, which the kernel never forms
            return None
        extra = int(not state.evaluated)
        found = self._launch(state, stopping._replace(max_iter=stopping.max_iter + extra))
        if found is None or not stopping.tol:
            return found and Outcome(found.state)
        stopped = found.stopped_at > 0
        count = (found.stopped_at - extra).where(stopped, stopping.max_iter)
        return Outcome(found.state, count, stopped)

    def run_learned(self, state: AscentState, count: int, last: bool) -> AscentState | None:
        controller = self.solver.controller
        if controller is None or self.solver.guarded or not usable(*controller.parameters()):
            return None
        if (learned := kernel_parameters(controller)) is None:
            return None
        found = self._launch(state, Stopping(count + 1), learned=learned, finish=last)
        return found and found.state

    @or_torch
    def _launch(
        self,
        state: AscentState,
        stopping: Stopping,
        *,
        assumed: Assumptions | None = None,
        factor: Tensor | float = 1.0,
        learned: Parameters | None = None,
        finish: bool = True,
    ) -> "_Result | None":
        """Steps under `assumed`. With `finish` the state has its `output`, and is used up."""
        problem = self.problem
        given = problem.channel, problem.weights, state.trial, *(assumed or ()), factor
        given += state.filters, *(state.assumed or ())
        if not usable(*(part for part in given if isinstance(part, Tensor))):
            return None
        from unfold.kernels.uplink import ascent, launch
        from unfold.kernels.uplink import state as arrays

        if self.channel is None:
            self.channel = _array(problem.channel.to(self.dtype))
        (size, users, rows, antennas), real = self.channel.shape, self.channel.real.dtype
        gram = self.gram
        if gram is None:
            kept = not finish and learned is None and state.multipliers is None
            gram = np.empty((size * kept, users * rows, users * rows), self.channel.dtype)

        def assumptions(given: Assumptions | None) -> arrays.Assumptions:
            weights = problem.weights if given is None else given.weights
            noise = np.ones((size, 1)) if given is None else _array(given.noise)
            return arrays.Assumptions(_array(weights).astype(real), noise.astype(real))

        factors = _array(factor) if isinstance(factor, Tensor) else factor
        output = state.filters.new_empty(size * finish, antennas, state.filters.shape[2])
        batch = ascent.Batch(
            channel=self.channel,
            gram=gram,
            ends=_group_ends(problem),
            old=assumptions(state.assumed),
            new=assumptions(assumed),
            factor=np.full((size, 1), factors, real),
            tol=stopping.tol / _array(problem.weight_unit).astype(np.float64),
            iterations=np.zeros(size, np.int64),
            output=output.numpy(),
        )
        plan = ascent.Plan(
            steps=stopping.max_iter,
            tol=float(stopping.tol),
            rounding=stopping.rounding,
            patience=stopping.patience,
            gram_known=self.gram is not None,
        )
        new = map_tensors(_copy, state._replace(assumed=None))
        levels = {name: np.empty((size, users), real) for name in UserLevels._fields}
        inside = arrays.AscentState(
            filters=new.filters.numpy(),
            trial=new.trial.numpy(),
            direction=new.direction.numpy(),
            search=arrays.LineSearch(**_views(new.search)),
            levels=arrays.UserLevels(**(levels if new.levels is None else _views(new.levels))),
        )
        multipliers = new.multipliers and arrays.Multipliers(**_views(new.multipliers))
        network = None if learned is None else _network(learned, problem, self.channel.dtype)
        launch.run(batch, inside, multipliers, network, plan)

        self.gram = gram if len(gram) else None
        if learned is not None:
            weights, noise = torch.from_numpy(batch.new.weights), torch.from_numpy(batch.new.noise)
            assumed = Assumptions(weights=weights, noise=noise)
        new = new._replace(assumed=assumed, output=output if finish else None, evaluated=True)
        return _Result(state=new, stopped_at=torch.from_numpy(batch.iterations))


class _Result(NamedTuple):
    state: AscentState
    stopped_at: Tensor  # [B]; 0 for a sample that did not stop


def _network(learned: Parameters, problem: Problem, dtype: np.dtype) -> "Network":
    from unfold.kernels.network import in_registers
    from unfold.kernels.uplink.controller import Network

    def plain(tensor: Tensor) -> np.ndarray:
        return _array(tensor).astype(np.finfo(dtype).dtype)

    return Network(
        **{name: plain(values) for name, values in learned.vectors.items()},
        **{name: in_registers(_array(matrix), dtype) for name, matrix in learned.matrices.items()},
        damping=learned.damping,
        bound=learned.bound,
        has_price_step=learned.has_price_step,
        weights=plain(problem.weights),
        streams=plain(problem.streams[:1].flatten()),
    )


def _group_ends(problem: Problem) -> np.ndarray:
    groups, antennas = problem.budget.groups, problem.channel.shape[3]
    if problem.budget.owner is None:
        return np.arange(1, groups + 1) * (antennas // groups)
    return np.array([*itertools.accumulate(problem.layout.transmitters or ())])


def _array(tensor: Tensor) -> np.ndarray:
    return np.ascontiguousarray(tensor.numpy(force=True))


def _copy(tensor: Tensor) -> Tensor:
    return torch.from_numpy(tensor.numpy(force=True).copy())


def _views(record: NamedTuple) -> dict[str, np.ndarray]:
    return {name: tensor.numpy() for name, tensor in record._asdict().items()}
