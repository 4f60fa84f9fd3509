"""The ascent on a utility of the dual uplink's rates, which are the downlink's at its end.

Wherever the receivers are formed, the users' powers first take Newton steps, which also give the
weights (fairness/powers.py). The line search follows the utility itself.
"""

import torch
from torch import Tensor

from unfold.downlink.normalised import Problem
from unfold.numerics.linalg import energy, or_one, safe_sqrt, where
from unfold.numerics.records import select
from unfold.solvers.core.iteration import Settings
from unfold.solvers.fairness.powers import (
    FIRST_ROUNDS,
    DownlinkPowers,
    PowerStep,
    all_of_band,
    power_step,
    rounds_for,
)
from unfold.solvers.fairness.slopes import as_weights, levelled, slopes_at
from unfold.solvers.uplink import ascent, starts
from unfold.solvers.uplink.ascent import AscentState
from unfold.solvers.uplink.duality import (
    Ascent,
    Assumptions,
    DualUplink,
    Point,
    as_columns,
    at_unit_power,
)
from unfold.solvers.uplink.iteration import UplinkIteration

_LAST_ROUNDS = 2  # of steps on the powers of the downlink


class UtilityUplink(DualUplink):
    """Its own `problem` joins only the precoders that share a budget; `whole` has the utility."""

    def __init__(self, problem: Problem, dtype: torch.dtype, observed: bool) -> None:
        super().__init__(problem._replace(precoders=problem.budget.precoders), dtype, observed)
        self.whole, self.rounds = problem, rounds_for(problem)

    def receive(
        self,
        filters: Tensor,
        multipliers: Tensor | None,
        assumed: Assumptions | None = None,
        direct: bool = False,
        rounds: int | None = None,
    ) -> Point:
        """The best point of `rounds` steps on the powers, weighted by the utility's slopes."""
        ones = torch.ones_like(self.weights)
        unweighted = Assumptions(ones, ones[:, :1] if assumed is None else assumed.noise)
        rounds = self.rounds if rounds is None else rounds
        for turn in range(rounds + 1):
            found = super().receive(filters, multipliers, unweighted, direct)
            found, step = self.measure(found)
            if not turn:
                point, best = found, step
            else:
                better = found.rate > point.rate
                point, best = select(better, found, point), select(better, step, best)
            filters = at_unit_power(self.problem, filters * step.amplitudes.to(filters.dtype))
        factors = None if assumed is None else assumed.weights / or_one(self.weights)
        return self.weighted(point, best, factors)

    def filters_of(self, point: Point, given: Tensor) -> Tensor:
        return as_columns(point.filters)

    def ascent(self, point: Point, precoder: Tensor | None = None) -> Ascent:
        """With the slope and the cost in the objective's units, and equal over a band."""
        found, band_mean = super().ascent(point, precoder), self.whole.band_mean
        unit = point.rate / or_one(band_mean((point.weights * point.rates).sum(1)))
        return found._replace(slope=band_mean(found.slope) * unit, cost=found.cost * unit)

    def measure(self, point: Point) -> tuple[Point, PowerStep]:
        """The unweighted `point` with its objective, and the step on its powers.

        `F^H = blkdiag(C_k^-1) E` holds what leaks from each user to each other.
        """
        blocks = point.mixing.unflatten(2, (self.users, -1)).unflatten(1, (self.users, -1))
        leakage = energy(blocks, (2, 4))[:, :, 0, :, 0]
        noise = (self.width - leakage.sum(2)).clamp(min=0)
        powers = energy(point.filters, (2, 3))[..., 0, 0]
        point = point._replace(rate=self.whole.objective(point.rates).to(self.weights.dtype))
        return point, power_step(self.whole, point.rates, leakage, noise, powers)

    def weighted(self, point: Point, step: PowerStep, factors: Tensor | None) -> Point:
        """With the step's weights, times a controller's `factors`."""
        weights = as_weights(self.whole, step.logs).to(self.weights.dtype)
        weights = weights if factors is None else weights * factors
        return self.scaled(point, safe_sqrt(weights).repeat_interleave(self.width, 1), weights)

    def scaled(self, point: Point, roots: Tensor, weights: Tensor) -> Point:
        """With the columns of the precoder times `roots` `[B, K d]`."""
        spread = point.spread
        if self.clusters:
            spread = spread * self.clusters.stream_columns(roots[:, None])
        return point._replace(
            spread=spread, mixing=point.mixing * roots[..., None], weights=weights
        )


class UtilityIteration(UplinkIteration):
    """The ascent, with `UtilityUplink` in place of the plain dual uplink."""

    uplink_class, powers_class = UtilityUplink, DownlinkPowers

    def __init__(self, solver: Settings, problem: Problem) -> None:
        super().__init__(solver, problem)
        self.balancing = self.uplink_class(self.problem, self.dtype, self.observed)
        self.given: Tensor | None = None  # as `init`, which would be compared by its sum rate

    @property
    def uplink(self) -> DualUplink:
        return self.balancing

    def start(self, precoder: Tensor | None) -> AscentState:
        filters = self.first_filters() if precoder is None else self.filters_for(precoder)
        self.given = precoder
        return ascent.start_at(self.problem, filters, self.observed)

    def first_filters(self, uplink: UtilityUplink | None = None) -> Tensor:
        """The users' strongest modes, after some steps on the powers of `uplink`."""
        problem, uplink = self.problem, uplink or self.balancing
        if problem.utility is not None:
            ones = torch.ones_like(problem.utility_weights)
            slopes = slopes_at(problem, ones, ones)
            logs = levelled(problem, slopes.logs / slopes.steepness.clamp(min=1))
            problem = problem._replace(weights=as_weights(problem, logs))
        filters = at_unit_power(
            uplink.problem, starts.from_modes(problem, self.modes).to(self.dtype)
        )
        noise = None if problem.serving is None else torch.ones_like(uplink.rows[:, 0].real)
        return as_columns(uplink.receive(filters, noise, rounds=FIRST_ROUNDS).filters)

    def filters_for(self, precoder: Tensor) -> Tensor:
        logs = DownlinkPowers(self).at(precoder).step.logs
        weighted = self.problem._replace(weights=as_weights(self.problem, logs))
        filters = starts.from_receivers(weighted, self.receivers(precoder))
        return at_unit_power(self.balancing.problem, filters.to(self.dtype))

    def precoder(self, state: AscentState) -> Tensor:
        if not state.evaluated and self.given is not None:
            return self.given
        # Until the ascent has converged, duality holds for the weighted sum of the rates alone.
        found = self.powers_class(self).improved(super().precoder(state), _LAST_ROUNDS)
        if self.given is None:
            return found.precoder
        first = self.problem.objective(self.rates(self.given))
        return where(found.objective >= first, found.precoder, self.given)

    def converged(
        self, old: AscentState, new: AscentState, stalled: Tensor, threshold: Tensor
    ) -> tuple[Tensor, AscentState]:
        stalled, new = super().converged(old, new, stalled, threshold)
        return all_of_band(self.problem, stalled), new
