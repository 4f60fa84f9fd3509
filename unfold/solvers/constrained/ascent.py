"""The ascent on the dual uplink, for minimum rates and for the objectives that see the power.

Under one total budget, the uplink and the downlink reach the same rates with the same power. So
the bounds are met in the uplink, where the steps of `powers.py` follow each step on the filters.
"""

import torch
from torch import Tensor

from unfold.downlink.normalised import Problem
from unfold.numerics import tracing
from unfold.numerics.linalg import (
    energy,
    identity,
    or_one,
    safe_sqrt,
    solve_square,
    unit_power,
    where,
)
from unfold.numerics.records import select
from unfold.solvers.constrained.merit import required
from unfold.solvers.constrained.powers import PowerStep, power_step
from unfold.solvers.constrained.start import unconstrained
from unfold.solvers.core.iteration import Settings
from unfold.solvers.uplink import ascent, starts
from unfold.solvers.uplink.ascent import AscentState
from unfold.solvers.uplink.duality import Assumptions, DualUplink, Point
from unfold.solvers.uplink.iteration import UplinkIteration
from unfold.solvers.uplink.line_search import accept, next_trial
from unfold.solvers.uplink.selection import Make, select_streams

_ROUNDS = 2  # of steps on the powers, after each on the filters
_FIRST_ROUNDS = 6  # from a start at full power, if the objective may want far less
_SETTLED = 1e-9  # the size of a step on the powers that is not worth taking


class ConstrainedAscent(UplinkIteration):
    """Its filters keep their power, which may be below the budget. It works in double precision."""

    def __init__(self, solver: Settings, problem: Problem) -> None:
        channel, weights = problem.channel.to(torch.complex128), problem.weights.double()
        super().__init__(solver, problem._replace(channel=channel, weights=weights, precise=True))
        self.needs, self.ones = required(problem), torch.ones_like(weights)
        self._uplink = DualUplink(self.problem, self.dtype, self.observed)
        self._uplink.uses_gram = False

    def start(self, precoder: Tensor | None) -> AscentState:
        problem = unconstrained(self.problem)
        if precoder is None:
            filters = starts.from_modes(problem, self.modes)
        else:
            precoder = precoder.to(self.dtype)
            filters = starts.from_receivers(problem, self.receivers(precoder))
            filters = filters * safe_sqrt(energy(precoder, (1, 2)))
        self.init, self._first = precoder, None
        return ascent.start_at(problem, filters, self.observed)

    def step(
        self, state: AscentState, assumed: Assumptions | None = None, factor: Tensor | float = 1.0
    ) -> AscentState:
        """Keep the trial, once its powers are set, unless it ranks lower; and set the next one."""
        trial, powers = self._with_powers_set(state)
        kept, search = accept(state.search, powers.merit.detach())
        power = or_one(energy(trial, (1, 2)))
        weights, noise = powers.weights, 1 / power[:, 0]
        if assumed is not None:  # a controller's factors turn the direction, and not the bounds
            weights = weights * assumed.weights / or_one(self.problem.weights)
            noise = noise * assumed.noise
        point = self.uplink.receive(trial * power.rsqrt(), None, Assumptions(weights, noise))
        direction, slope, _, levels = self.uplink.ascent(point)
        direction = where(kept, direction * power.sqrt(), state.direction)
        slope = (slope * powers.unit).where(kept, search.slope)
        if levels is not None and state.levels is not None:
            levels = select(kept, levels, state.levels)
        filters = where(kept, trial, state.filters)
        previous = state.filters if state.evaluated else filters
        return AscentState(
            filters=filters,
            trial=next_trial(search, filters, previous, direction),
            direction=direction,
            search=search._replace(slope=slope, predicted_gain=search.length * slope),
            multipliers=None,
            levels=levels,
        )

    def output(self, state: AscentState) -> Tensor:
        """The uplink's receivers as beams, at the powers that give each stream the same SINR."""
        point = self._unweighted(state.filters)
        beams, leakage = self.uplink.precoder(point), (point.mixing * point.mixing.conj()).real
        eye = identity(leakage.shape[1], leakage)
        leakage = leakage * (1 - eye)
        heard = or_one(energy(beams, 1)[:, 0] + leakage.sum(2))
        shares = solve_square(eye - leakage.mT / heard[:, None], energy(state.filters, 1)[:, 0])
        precoder = beams * safe_sqrt(shares.clamp(min=0) / heard)[:, None]
        return self.uplink.strongest_first(self.problem.budget.project(precoder))

    def better_streams(self, precoder: Tensor, make: Make) -> tuple[Tensor, Tensor]:
        """`select_streams` at the weights and the power for which `precoder` is stationary."""
        problem, precoder = self.problem, precoder.to(self.dtype)
        weights = self._power_step(self.start(precoder).filters).weights
        amplitude = safe_sqrt(energy(precoder, (1, 2)))
        channel = problem.channel * amplitude[:, None]
        plain = problem._replace(channel=channel, weights=weights, requirements=None)
        better, found = select_streams(plain, unit_power(precoder), make)
        found = found * amplitude
        if self.needs.min_rate is None:
            return better, found
        # A user who is owed a rate must not be left silent, since no step would revive it.
        silent = self.rates(found) < 0.01 * self.needs.min_rate
        silent = silent.repeat_interleave(problem.layout.width, 1)[:, None]
        return better, precoder.where(silent, found)

    def _with_powers_set(self, state: AscentState) -> tuple[Tensor, PowerStep]:
        needs, first = self.needs, not state.evaluated
        trial = state.trial * energy(state.trial, (1, 2)).clamp(min=1).rsqrt()
        rounds = 0 if needs.min_rate is None else _ROUNDS + (needs.static is not None)
        if needs.static is not None:  # the total power moves first, and the bounds follow
            for _ in range(_FIRST_ROUNDS if first else 1):
                trial = self._moved(trial, self._power_step(trial, state.search.length))
        powers = self._power_step(trial)
        watched = tracing.visible(trial) and not tracing.tracked(trial)
        for _ in range(_FIRST_ROUNDS if first and needs.sees_power else rounds):
            if watched and not (powers.size > _SETTLED).any():
                break
            trial = self._moved(trial, powers)
            powers = self._power_step(trial)
        return trial, powers

    def _unweighted(self, filters: Tensor) -> Point:
        return self.uplink.receive(filters, None, Assumptions(self.ones, self.ones[:, :1]))

    def _power_step(self, filters: Tensor, length: Tensor | None = None) -> PowerStep:
        return power_step(self.uplink, self._unweighted(filters), length)

    def _moved(self, filters: Tensor, powers: PowerStep) -> Tensor:
        amplitudes = (powers.moves / 2).exp().repeat_interleave(self.problem.layout.width, 1)
        filters = filters * amplitudes[:, None]
        return filters * safe_sqrt(powers.power[..., None] / or_one(energy(filters, (1, 2))))
