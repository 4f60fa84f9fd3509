"""The early steps of `solve` in single precision, since most GPUs are far slower in double."""

import torch

from unfold.downlink.features import Feature
from unfold.downlink.normalised import Problem
from unfold.numerics.records import map_tensors
from unfold.solvers.core import loop
from unfold.solvers.core.backend import Backend
from unfold.solvers.core.iteration import Iteration, Outcome, Stopping
from unfold.solvers.uplink.algorithm import EXACT_ASCENT
from unfold.solvers.uplink.ascent import AscentState
from unfold.solvers.uplink.iteration import UplinkIteration, may_be_slack
from unfold.solvers.uplink.line_search import before_start

_MOST_STEPS = 200
_TOL = 1e-4  # in bit/s/Hz; about the rounding of a large rate


class SinglePrecisionFirst(Backend):
    name = "the torch path, with the early steps of solve in single precision"
    supports = frozenset({Feature.POOLED, Feature.TRANSMITTERS})

    def knows(self, iteration: Iteration) -> bool:
        """An ascent that would step in double, although its SNR allows single precision."""
        problem = iteration.problem
        allowed = problem.channel.dtype == torch.complex64 and not may_be_slack(problem)
        return type(iteration) is UplinkIteration and allowed and problem.precise

    def take_over(self, iteration: Iteration) -> Iteration:
        iteration.kernel = _TwoStages(iteration.problem)
        return iteration


class _TwoStages:
    """A `Kernel`. Each sample steps in single precision while that resolves its
    gains, for at most half of the iterations; only the steps in double say that it converged."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    def run(self, state: AscentState, stopping: Stopping) -> Outcome[AscentState] | None:
        steps = min(stopping.max_iter // 2, _MOST_STEPS)
        if not stopping.tol or steps < _MOST_STEPS // 4:  # a short run needs its whole budget
            return None
        rounding = 4 * torch.finfo(torch.float32).eps
        rule = stopping._replace(max_iter=steps, tol=max(stopping.tol, _TOL), rounding=rounding)
        make, single = EXACT_ASCENT.make_iteration, self.problem._replace(precise=False)
        early = loop.run(make(single), _cast(state, torch.complex64), rule, make)

        state = _cast(early.state, torch.complex128)
        search = before_start(torch.zeros_like(state.search.rate), delay=0)
        state = state._replace(trial=state.filters, search=search, evaluated=False)
        rule = stopping._replace(max_iter=stopping.max_iter - steps)
        late = loop.run(make(self.problem), state, rule, make)
        assert early.iterations is not None
        assert late.iterations is not None and late.converged is not None
        count = (early.iterations + late.iterations).where(late.converged, stopping.max_iter)
        return Outcome(late.state, count, late.converged)

    def run_learned(self, state: AscentState, count: int, last: bool) -> None:
        return None


def _cast(state: AscentState, dtype: torch.dtype) -> AscentState:
    def cast(tensor: torch.Tensor) -> torch.Tensor:
        if tensor.is_complex():
            return tensor.to(dtype)
        return tensor.to(dtype.to_real()) if tensor.is_floating_point() else tensor

    return map_tensors(cast, state)
