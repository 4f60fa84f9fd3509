"""The one place that decides what runs: the iteration, its basis, its start and its backend."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from torch import Tensor

from unfold.downlink.features import REQUIRED, Feature, listed
from unfold.downlink.normalised import Problem
from unfold.learning.controller import Controls
from unfold.numerics import tracing
from unfold.solvers.algorithm import Algorithm
from unfold.solvers.constrained.start import unconstrained
from unfold.solvers.core import loop
from unfold.solvers.core.alternation import Alternation
from unfold.solvers.core.backend import TORCH, Backend
from unfold.solvers.core.basis import Basis, TransmitterRowSpaces
from unfold.solvers.core.iteration import Iteration, Outcome, Stopping
from unfold.solvers.fused import agreement, switch
from unfold.solvers.fused.shared import SharedKernels
from unfold.solvers.fused.uplink import AscentKernels
from unfold.solvers.fused.wmmse import StepKernels
from unfold.solvers.starts.shared import shared_start
from unfold.solvers.uplink.algorithm import EXACT_ASCENT
from unfold.solvers.uplink.single_precision import SinglePrecisionFirst

KERNELS = StepKernels(), SharedKernels(), AscentKernels()  # the first that fits runs
_SINGLE_FIRST = SinglePrecisionFirst()


@dataclass
class Plan:
    """What one solver runs on one batch. Printing it shows each decision."""

    solver: Algorithm
    problem: Problem  # on the antennas
    init: Tensor | None  # normalised
    basis: Basis
    iteration: Iteration
    backend: Backend
    reason: str  # for the backend

    def start(self) -> tuple:
        """The first state."""
        if self.init is not None:
            return self.iteration.start(self.basis.reduce(self.init))
        if self._shares_start():
            problem = unconstrained(self.basis.problem)
            return self.iteration.start_near(shared_start(problem, self.backend, _ascend))
        return self.iteration.start(None)

    def run(
        self, state: tuple, rule: Stopping, watch: Callable[[tuple, Controls], None] | None = None
    ) -> Outcome:
        remake = partial(_iteration, self.solver, self.backend)
        return loop.run(self.iteration, state, rule, remake, watch)

    def precoder(self, state: tuple) -> Tensor:
        """The normalised precoder, on the antennas."""
        return self.basis.expand(self.iteration.precoder(state))

    def __str__(self) -> str:
        outer, inner = self.iteration, self.iteration.innermost()
        antennas, size = self.problem.channel.shape[3], self.basis.problem.channel.shape[3]
        basis = f"the channel's row space, {size} dimensions in place of {antennas} antennas"
        start = "that of one channel which stands for all that share a precoder"
        start = start if self._shares_start() else "regularised ZF, or the iteration's own"
        types = f"{outer.dtype} steps, {outer.reception.dtype} receivers"
        lines = {
            "solver": f"{type(self.solver).__name__}({self.solver.extra_repr()})",
            "problem": listed(self.problem.features)
            or "the paper's: one channel, one transmitter and the sum rate",
            "basis": f"the {antennas} antennas" if size == antennas else basis,
            "start": start if self.init is None else "init",
            "iteration": " around ".join(dict.fromkeys(type(x).__name__ for x in (outer, inner))),
            "backend": f"{self.backend.name}, because {self.reason}",
            "precision": types.replace("torch.", ""),
        }
        return "\n".join(f"{name:11}{text}" for name, text in lines.items())

    __repr__ = __str__

    def _shares_start(self) -> bool:
        """With a precoder for each subcarrier, only WMMSE needs the start of a band."""
        problem = self.problem
        return problem.channels > 1 or (problem.precoders > 1 and self.iteration.slows_with_snr)


def plan(
    solver: Algorithm, problem: Problem, init: Tensor | None = None, backend: Backend | None = None
) -> Plan:
    """Decide what runs; or refuse the problem, by the name of a feature that the solver lacks."""
    if missing := _lacking(solver, problem.features):
        raise ValueError(_refusal(solver, problem, missing))
    iteration, reason = _iteration(solver, TORCH, problem), "it was asked for"
    inner = iteration.innermost()
    if backend is None:
        backend, reason = _backend(solver, problem, init, inner)
    basis = solver.make_basis(problem) or _basis(solver, problem, iteration, backend)
    if basis.problem is not problem:
        iteration = _iteration(solver, TORCH, basis.problem)
    iteration = iteration if backend is TORCH else iteration.with_innermost(backend.take_over)
    return Plan(solver, problem, init, basis, iteration, backend, reason)


def exact_ascent(problem: Problem) -> Iteration:
    """The unlearned ascent, for the starts and searches that use it."""
    return plan(EXACT_ASCENT, problem).iteration


def _lacking(solver: Algorithm | type[Algorithm], features: frozenset[Feature]) -> str:
    """What the solver does not serve, in words; empty if it serves them all."""
    if missing := features - solver.supports:
        return listed(missing)
    apart, required = features & solver.apart_from_constraints, features & REQUIRED
    return f"{listed(required)} together with {listed(apart)}" if apart and required else ""


def _refusal(solver: Algorithm, problem: Problem, missing: str) -> str:
    family = [kind for base in Algorithm.__subclasses__() for kind in base.__subclasses__()]
    able = {
        kind.__name__
        for kind in family
        if kind.__module__.startswith("unfold.solvers.")
        and hasattr(kind, "solve")
        and not _lacking(kind, problem.features)
        and kind.per_antenna == solver.per_antenna
    }
    remedy = f"use {' or '.join(sorted(able))}" if able else "no built-in solver serves this mix"
    return f"{type(solver).__name__} does not support {missing}; {remedy}"


def _iteration(solver: Algorithm, backend: Backend, problem: Problem) -> Iteration:
    make = solver.make_iteration if problem.utility is None else solver.make_utility_iteration
    make = make if problem.modem is None else solver.make_modem_iteration
    make = make if problem.requirements is None else solver.make_constrained_iteration
    return make(problem) if backend is TORCH else make(problem).with_innermost(backend.take_over)


def _basis(solver: Algorithm, problem: Problem, iteration: Iteration, backend: Backend) -> Basis:
    inner = iteration.innermost()
    # Any other iteration, or one on a changed problem, may need the antennas themselves.
    if not (solver.in_row_space and type(inner) is Alternation and inner.problem is problem):
        return Basis(problem)
    if problem.networked:
        return TransmitterRowSpaces(problem)
    # The exact step stays in the subspace by itself. So where the factorisation would have to be
    # differentiated, it is made only if it removes most of the antennas.
    exact = solver.controller is None and inner.ascends and inner is iteration
    return backend.row_space(problem, 2 if exact and tracing.tracked(problem.channel) else 1)


def _backend(
    solver: Algorithm, problem: Problem, init: Tensor | None, inner: Iteration
) -> tuple[Backend, str]:
    if tracing.symbolic():
        return TORCH, "the call is being traced"
    features = problem.features | inner.problem.features
    if not problem.channel.is_cpu:
        if _SINGLE_FIRST.knows(inner) and features <= _SINGLE_FIRST.supports:
            return _SINGLE_FIRST, "most GPUs are far slower in double precision"
        return TORCH, "the link is not on a CPU"
    fitting = (each for each in KERNELS if features <= each.supports and each.knows(inner))
    if (backend := next(fitting, None)) is None:
        if not (known := [each for each in KERNELS if each.knows(inner)]):
            return TORCH, "no kernel has this step or iteration"
        lacking = min((features - each.supports for each in known), key=len)
        return TORCH, f"no kernel of this solver supports {listed(lacking)}"
    learned = () if solver.controller is None else solver.controller.parameters()
    inputs = problem.channel, problem.weights, *learned, *(() if init is None else (init,))
    tracked = tracing.tracked(*inputs)
    if tracked and not backend.differentiates(inner):
        return TORCH, "gradients are on, and this kernel has none; use torch.no_grad()"
    if not tracing.plain(problem.channel):
        return TORCH, "PyTorch is watching each operator"
    if switch.available():
        traits = agreement.traits_of(solver, inner, problem, init is not None, tracked)
        agreement.check(traits, backend, _trial)
    if hindrance := switch.hindrance():
        return TORCH, hindrance
    return backend, "they support this problem, and agree with the torch path"


def _trial(
    solver: Algorithm, problem: Problem, init: Tensor | None, backend: Backend, rule: Stopping
) -> Tensor:
    chosen = plan(solver, problem, init, backend)
    return chosen.precoder(chosen.run(chosen.start(), solver.stopping_rule(rule)).state)


def _ascend(problem: Problem, steps: int) -> Tensor:
    chosen = plan(EXACT_ASCENT, problem)
    return chosen.precoder(chosen.run(chosen.iteration.start(None), Stopping(steps)).state)
