"""The ascent as the shared loop sees it."""

from torch import Tensor

from unfold.downlink import precision
from unfold.downlink.normalised import Problem
from unfold.learning.controller import Observation
from unfold.learning.layers import Extrapolation, Layer
from unfold.numerics.eigenmodes import strongest_modes
from unfold.numerics.linalg import real_dtype, where
from unfold.solvers.core.iteration import Iteration, Settings, observation
from unfold.solvers.core.subproblem import Levels
from unfold.solvers.uplink import ascent, learned, starts
from unfold.solvers.uplink.ascent import AscentState
from unfold.solvers.uplink.duality import Assumptions, DualUplink, has_multipliers


class UplinkIteration(Iteration[AscentState]):
    """The start is evaluated only on demand, so that one kernel call can do a whole run."""

    def __init__(self, solver: Settings, problem: Problem) -> None:
        super().__init__(solver, one_channel_each(problem))
        self.dtype = precision.of_multipliers(self.dtype, problem.precise, may_be_slack(problem))
        controller = solver.controller
        self.observed = controller is not None and (controller.observes or solver.guarded)
        self.init: Tensor | None = None
        self._first: AscentState | None = None
        self._uplink: DualUplink | None = None

    def start(self, precoder: Tensor | None) -> AscentState:
        if precoder is None:
            filters = starts.from_modes(self.problem, self.modes)
        else:
            filters = starts.from_receivers(self.problem, self.receivers(precoder))
        self.init, self._first = precoder, None
        return ascent.start_at(self.problem, filters.to(self.dtype), self.observed)

    def advance(self, state: AscentState, layer: Layer) -> AscentState:
        return self.step(self._evaluated(state))

    def advance_learned(
        self, state: AscentState, layer: Layer, extrapolate: Extrapolation
    ) -> tuple[AscentState, Tensor]:
        problem, state = self.problem, self._evaluated(state)
        new = self.step(
            learned.apply_controls(problem, state, extrapolate(state.trial), layer.controls),
            learned.assumptions(problem, layer, real_dtype(self.dtype)),
            learned.multiplier_step(problem, layer),
        )
        return new, new.filters

    def objective(self, state: AscentState) -> Tensor:
        return self._evaluated(state).search.rate

    def converged(
        self, old: AscentState, new: AscentState, stalled: Tensor, threshold: Tensor
    ) -> tuple[Tensor, AscentState]:
        return stalled & (new.search.predicted_gain <= threshold), new

    def observe(self, state: AscentState) -> Observation:
        state = self._evaluated(state)
        assert state.levels is not None
        levels = Levels(
            rate=state.levels.rate,
            price=state.levels.share.clamp(min=0) / self.problem.weights.clamp(min=1e-12),
            signal=state.levels.signal,
            interference=state.levels.interference,
        )
        return observation(self.problem, state.filters, levels)

    def precoder(self, state: AscentState) -> Tensor:
        if not state.evaluated and self.init is not None:
            return self.init
        precoder = self.output(state).to(self.problem.channel.dtype)
        if self.init is None or state.multipliers is None:
            return precoder
        # Duality keeps the rate above that of `init`, but clipping may take more than the lead.
        lead = self.reception.receive(precoder).rates() - self.receivers(self.init).rates()
        return where(self.problem.sum_rate(lead) >= 0, precoder, self.init)

    @property
    def uplink(self) -> DualUplink:
        if self._uplink is None:
            self._uplink = DualUplink(self.problem, self.dtype, self.observed)
        return self._uplink

    def _evaluated(self, state: AscentState) -> AscentState:
        if state.evaluated:
            return state
        if self._first is None:
            self._first = self.step(state)
        return self._first

    # The three parts that the kernel has too.

    def modes(self, channel: Tensor, count: int) -> Tensor:
        return strongest_modes(channel, count)

    def step(
        self, state: AscentState, assumed: Assumptions | None = None, factor: Tensor | float = 1.0
    ) -> AscentState:
        return ascent.step(self.uplink, state, assumed, factor)

    def output(self, state: AscentState) -> Tensor:
        state = state if state.multipliers is None else self._evaluated(state)
        return ascent.output(self.uplink, state)


def may_be_slack(problem: Problem) -> bool:
    """Whether there are so few antennas to spare that some budgets may not bind."""
    users, _, antennas = problem.channel.shape[1:]
    crowded = problem.serving is not None or antennas < 2 * users * problem.layout.width
    return has_multipliers(problem) and crowded


def one_channel_each(problem: Problem) -> Problem:
    """`problem`, with a subcarrier's own weights in place of its shares."""
    if problem.shares is None:
        return problem
    return problem._replace(weights=problem.weights * problem.shares[..., 0], shares=None)
