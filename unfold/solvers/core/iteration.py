"""What the loop needs of an algorithm: to start, advance, give its objective and its precoder."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, NamedTuple, Protocol, TypeVar, cast

from torch import Tensor

from unfold.downlink.normalised import Problem
from unfold.learning.controller import Controller, Observation
from unfold.learning.layers import Extrapolation, Layer
from unfold.numerics.linalg import energy
from unfold.numerics.records import with_iterate
from unfold.solvers.core.subproblem import (
    Levels,
    Minimiser,
    Receivers,
    Reception,
    State,
    Subproblem,
)

S = TypeVar("S", bound=tuple)


class Stopping(NamedTuple):
    max_iter: int
    tol: float = 0.0  # zero never stops early
    accelerate: bool = False
    guarded: bool = False  # whether even a step without momentum is undone if the rate falls
    patience: int = 1  # steps in a row that must leave the rate unchanged
    rounding: float = 0.0  # a fall of less than this share of the rate is no change
    record: bool = False  # whether to keep the rate of every iteration


@dataclass
class Outcome(Generic[S]):
    state: S
    iterations: Tensor | None = None  # [B]; None if all samples ran to the limit
    converged: Tensor | None = None  # [B]; None if none did
    curve: Tensor | None = None  # [B, max_iter + 1] if recorded, for normalised weights


class Settings(Protocol):
    """What the core reads of a solver; `unfold.solvers.algorithm` explains each."""

    layers: int
    controller: Controller | None
    tunable: tuple[str, ...]
    guarded: bool

    def step(self, fit: Subproblem, state: State) -> State: ...
    def initial_memory(self, precoder: Tensor) -> Tensor | None: ...
    def project(self, precoder: Tensor) -> Tensor: ...
    def start_for(self, problem: Problem) -> Tensor: ...
    def minimiser_for(self, problem: Problem) -> Minimiser: ...


class Kernel(Protocol[S]):
    """What runs many steps in one call. Each call gives None where the torch path must serve."""

    def run(self, state: S, stopping: Stopping) -> Outcome[S] | None:
        """All remaining exact iterations."""

    def run_learned(self, state: S, count: int, last: bool) -> S | None:
        """The first `count` learned layers; `last` if no iteration follows."""


class Iteration(Generic[S]):
    """One algorithm at work on one batch of problems. A subclass implements `advance`.

    Its state is a named tuple of tensors `[B, ...]`. The first is the iterate, `[B, rows, K d]`
    with its columns grouped by user; momentum and learned step lengths act on it.
    """

    ascends = True
    """Whether only rounding or learned layers can end below the start, which `solve` then keeps."""
    unconstrained = True
    """Whether any precoder within the budget is an answer, so that `init` itself may be one."""
    slows_with_snr = False
    """Whether a step gains only `1 / SINR` of what is left, which stopping then allows for."""
    guarded = False
    """Whether a step that lowers the objective is undone; true also if the solver says so."""
    kernel: Kernel[S] | None = None

    def __init__(self, solver: Settings, problem: Problem) -> None:
        self.solver, self.problem = solver, problem
        self.guarded = self.guarded or solver.guarded
        self.dtype = problem.channel.dtype  # in which it advances
        self._reception: Reception | None = None
        self._last: tuple[Tensor, Receivers] | None = None

    # The six hooks of docs/extending.md.

    def start(self, precoder: Tensor | None) -> S:
        """The first state, from the caller's normalised `init` if there is one."""
        precoder = self.solver.start_for(self.problem) if precoder is None else precoder
        return cast(S, State(precoder))

    def advance(self, state: S, layer: Layer) -> S:
        raise NotImplementedError(f"{type(self).__name__} must implement advance(state, layer)")

    def precoder(self, state: S) -> Tensor:
        """The feasible normalised precoder `[B, M, K d]` that `state` stands for."""
        return state[0]

    def project(self, iterate: Tensor) -> Tensor:
        """Make an extrapolated iterate valid again."""
        return self.problem.budget.project(iterate)

    def objective(self, state: S) -> Tensor:
        """What the iteration maximises, `[B]`; stopping and momentum follow it."""
        return self.problem.objective(self.rates(self.precoder(state)))

    def outputs(self, state: S) -> dict[str, Tensor]:
        """Further results `[B, ...]` by name, in the caller's units; see `Solver.outputs`."""
        return {}

    # Internal hooks.

    def start_near(self, precoder: Tensor) -> S:
        """The first state from a default start, which unlike `init` it may change."""
        return self.start(precoder)

    def innermost(self) -> "Iteration":
        """The iteration that takes the steps, where this one only goes around it."""
        return self

    def with_innermost(self, replace: Callable[["Iteration"], "Iteration"]) -> "Iteration":
        """The same, with `innermost` replaced by what a backend makes of it."""
        return replace(self)

    def observe(self, state: S) -> Observation:
        """What a controller sees."""
        precoder = self.precoder(state)
        return observation(self.problem, precoder, self.reception.levels(self.receivers(precoder)))

    def advance_learned(
        self, state: S, layer: Layer, extrapolate: Extrapolation
    ) -> tuple[S, Tensor]:
        """A learned layer's feasible state, and the iterate from which the next layer starts."""
        exact = self.advance(state, layer)
        ahead = self.project(extrapolate(exact[0]))
        return with_iterate(exact, ahead), ahead

    def converged(self, old: S, new: S, stalled: Tensor, threshold: Tensor) -> tuple[Tensor, S]:
        """Which samples may stop, of those whose objective has `stalled`; and the next state."""
        return stalled, new

    # What the hooks are made of.

    @property
    def reception(self) -> Reception:
        if self._reception is None:
            self._reception = Reception(self.problem)
        return self._reception

    @reception.setter
    def reception(self, reception: Reception) -> None:
        self._reception, self._last = reception, None

    def receivers(self, precoder: Tensor) -> Receivers:
        """The MMSE receivers; a state's objective and the advance from it share them."""
        if self._last is None or self._last[0] is not precoder:
            self._last = precoder, self.reception.receive(precoder)
        return self._last[1]

    def rates(self, precoder: Tensor) -> Tensor:
        """Each user's rate, `[B, K]`."""
        return self.reception.rates(self.receivers(precoder))

    def rate(self, state: S) -> Tensor:
        """The weighted sum rate `[B]`, for normalised weights."""
        return self.problem.sum_rate(self.rates(self.precoder(state)))

    def subproblem(self, precoder: Tensor, layer: Layer) -> Subproblem:
        """The least-squares problem that the MMSE receivers of `precoder` leave."""
        method = self.solver.minimiser_for(self.problem)
        return self.reception.subproblem(self.assumed_receivers(precoder, layer), layer, method)

    def assumed_receivers(self, precoder: Tensor, layer: Layer) -> Receivers:
        """The MMSE receivers for the noise that `layer` assumes."""
        if layer.noise is None:
            return self.receivers(precoder)
        return self.reception.receive(precoder, layer.noise)


def observation(problem: Problem, iterate: Tensor, levels: Levels) -> Observation:
    users = problem.weights.shape[1]
    return Observation(
        gain=problem.gains,
        weight=problem.weights,
        streams=problem.streams,
        power=energy(iterate.unflatten(2, (users, -1)), (1, 3))[:, 0, :, 0],
        rate=levels.rate,
        price=levels.price,
        signal=levels.signal,
        interference=levels.interference,
    )
