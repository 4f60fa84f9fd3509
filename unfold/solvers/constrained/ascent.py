"""The ascent on the dual uplink, for minimum rates and for the objectives that see the power.

Under one total budget, the uplink and the downlink reach the same rates with the same power. So
the bounds are met in the uplink, where Newton steps on the users' powers follow each step on the
filters. Those also give the weights of the next step, which are priorities plus multipliers.

With J the rates' Jacobian by the logarithms of the powers q, one more nat for user k costs the
power `nu = J^-T q`. As in water-filling, that grows by `exp(delta / kappa)` over `delta` nats,
where `kappa` counts the user's active streams. At the optimum,

    nu_k = max(level a_k, the cost at the minimum rate).
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from unfold.downlink.constraints import shortfall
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
from unfold.solvers.constrained.merit import merit, required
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
_MARGIN = 2e-5  # by which they aim above each minimum rate
_LARGEST_MOVE = 3.0  # of a power's logarithm
_SETTLED = 1e-9  # of the same
_SILENT = 1e-10  # in nats; a user below this is not turned down further
_LN2 = math.log(2)


class _Powers(NamedTuple):
    """What a point of the uplink says about its powers."""

    moves: Tensor  # [B, K], of their logarithms
    power: Tensor  # [B, 1], their sum after that
    size: Tensor  # [B], the largest change of any of these logarithms
    weights: Tensor  # [B, K], at most 1
    merit: Tensor  # [B], of the point itself
    unit: Tensor  # [B], the merit's change per weighted bit/s/Hz


class ConstrainedAscent(UplinkIteration):
    """Its filters keep their power, which may be below the budget. It works in double precision."""

    def __init__(self, solver: Settings, problem: Problem) -> None:
        channel, weights = problem.channel.to(torch.complex128), problem.weights.double()
        super().__init__(solver, problem._replace(channel=channel, weights=weights, precise=True))
        self.needs, self.ones = required(problem), torch.ones_like(weights)
        rate = 0 * self.ones if self.needs.min_rate is None else self.needs.min_rate
        self.bounds = rate * _LN2
        self.priorities = weights * (not self.needs.least_power)
        self.rounds = (self.needs.min_rate is not None) * (
            _ROUNDS + (self.needs.static is not None)
        )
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
        trial = state.trial * energy(state.trial, (1, 2)).clamp(min=1).rsqrt()
        if self.needs.static is not None:  # the total power moves first, and the bounds follow
            for _ in range(1 if state.evaluated else _FIRST_ROUNDS):
                trial = self._moved(
                    trial, self._powers(self._unweighted(trial), state.search.length)
                )
        powers, watched = self._powers(self._unweighted(trial)), tracing.visible(trial)
        for _ in range(
            _FIRST_ROUNDS if self.needs.sees_power and not state.evaluated else self.rounds
        ):
            if watched and not tracing.tracked(trial) and not (powers.size > _SETTLED).any():
                break
            trial = self._moved(trial, powers)
            powers = self._powers(self._unweighted(trial))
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
        filters = where(kept, trial, state.filters)
        return AscentState(
            filters=filters,
            trial=next_trial(
                search, filters, state.filters if state.evaluated else filters, direction
            ),
            direction=direction,
            search=search._replace(slope=slope, predicted_gain=search.length * slope),
            multipliers=None,
            levels=None
            if levels is None or state.levels is None
            else select(kept, levels, state.levels),
        )

    def output(self, state: AscentState) -> Tensor:
        """The uplink's receivers as beams, at the powers that give each stream the same SINR."""
        point = self._unweighted(state.filters)
        beams, leakage = self.uplink.precoder(point), _squares(point.mixing)
        leakage = leakage * (1 - identity(leakage.shape[1], leakage))
        heard = or_one(energy(beams, 1)[:, 0] + leakage.sum(2))
        shares = solve_square(
            identity(heard.shape[1], heard) - leakage.mT / heard[:, None],
            energy(state.filters, 1)[:, 0],
        )
        precoder = beams * safe_sqrt(shares.clamp(min=0) / heard)[:, None]
        return self.uplink.strongest_first(self.problem.budget.project(precoder))

    def better_streams(self, precoder: Tensor, make: Make) -> tuple[Tensor, Tensor]:
        """`select_streams` at the weights and the power for which `precoder` is stationary."""
        problem, precoder = self.problem, precoder.to(self.dtype)
        weights = self._powers(self._unweighted(self.start(precoder).filters)).weights
        amplitude = safe_sqrt(energy(precoder, (1, 2)))
        channel = problem.channel * amplitude[:, None]
        plain = problem._replace(channel=channel, weights=weights, requirements=None)
        better, found = select_streams(plain, unit_power(precoder), make)
        # A user who is owed a rate must not be left silent, since no step would revive it.
        silent = (self.bounds > 0) & (self.rates(found * amplitude) * _LN2 < 0.01 * self.bounds)
        silent = silent.repeat_interleave(problem.layout.width, 1)[:, None]
        return better, precoder.where(silent, found * amplitude)

    def _unweighted(self, filters: Tensor) -> Point:
        return self.uplink.receive(filters, None, Assumptions(self.ones, self.ones[:, :1]))

    def _moved(self, filters: Tensor, powers: _Powers) -> Tensor:
        amplitudes = (powers.moves / 2).exp().repeat_interleave(self.problem.layout.width, 1)
        filters = filters * amplitudes[:, None]
        return filters * safe_sqrt(powers.power[..., None] / or_one(energy(filters, (1, 2))))

    def _powers(self, point: Point, length: Tensor | None = None) -> _Powers:
        """With a `length`, the total power takes that share of its step towards efficiency."""
        needs, a, users = self.needs, self.priorities, self.ones.shape[1]
        rates, q = point.rates * _LN2, energy(point.filters, (2, 3))[..., 0, 0]
        power = or_one(q.sum(1, keepdim=True))
        leakage = energy(point.mixing.unflatten(2, (users, -1)).unflatten(1, (users, -1)), (2, 4))
        leakage = leakage[:, :, 0, :, 0] * (1 - identity(users, q))
        noise = energy(self.uplink.precoder(point), 1)[:, 0].unflatten(1, (users, -1)).sum(2)
        own = noise + leakage.sum(2)
        live = own > 1e-14
        own = own.where(live, 1)
        J = identity(users, q) - leakage * live[..., None] / own[..., None]  # each row over `own`
        nu = (solve_square(J.mT, q) / own).clamp(min=1e-100) * live
        firm = identity(point.root.shape[2], point.root) - point.root @ point.root.mH
        kappa = (own.square() / or_one(energy(firm, (2, 3))[..., 0, 0])).clamp(1, firm.shape[2])

        # The least changes of the rates, and the share by which the bounds must give way for them.
        bounds = (1 + _MARGIN) * self.bounds * live
        spare, give = (kappa * nu).sum(1, keepdim=True) - power, torch.zeros_like(power)
        for _ in range(1 + 4 * (needs.min_rate is not None)):
            least = ((1 - give) * bounds - rates).maximum(-0.98 * rates)
            floor = nu * (least / kappa).clamp(max=200).exp()
            needed, given_way = or_one((kappa * floor).sum(1, keepdim=True)), give
            excess = (needed / (spare + 1).clamp(min=1e-100)).log()
            if tracing.visible(excess) and not ((excess > 0) | (give > 0)).any():
                break
            give = (give + excess * needed / or_one((floor * bounds).sum(1, keepdim=True))).clamp(
                0, 1
            )

        a, total = a * live, (a * rates).sum(1, keepdim=True)
        wanted = torch.zeros_like(power) + (-_LARGEST_MOVE if needs.least_power else 0)
        if (
            needs.static is not None and length is not None
        ):  # Dinkelbach's price, against the water level at this power
            level = (needs.static[:, None] + power) / or_one(total)
            present = or_one(_water_level(a, kappa, floor, spare + power))
            growth = (q * (own / kappa + 2 * (1 - noise / own)) * live).sum(1, keepdim=True) / power
            wanted = (level / present).log() / growth.clamp(min=0.05) * length.clamp(max=1)[:, None]
        wanted = wanted.maximum((nu * least).sum(1, keepdim=True) / power)
        wanted = wanted.where(given_way <= 0, _LARGEST_MOVE).clamp(-_LARGEST_MOVE, _LARGEST_MOVE)
        target = (power * wanted.exp()).clamp(1e-30, 1)
        if not needs.sees_power:
            target = torch.ones_like(power)
        level = _water_level(a, kappa, floor, spare + target) * (given_way <= 0)
        bound = (floor >= level * a) & ((bounds > 0) | (a == 0))
        # The others only take up what is left: the step on the filters shares it among them.
        left, spent = (
            (kappa * x * ~bound).sum(1, keepdim=True) for x in (floor.maximum(level * a), nu)
        )
        changes = least.where(bound, least.maximum(kappa * (or_one(left) / or_one(spent)).log()))
        moves = solve_square(
            J, (changes / own).where(live & ((rates > _SILENT) | (changes > 0)), 0)
        )
        moves = moves - (q * moves).sum(1, keepdim=True) / power

        weights = (floor * (bounds > 0)).maximum(level * a)
        most = or_one(weights.amax(1, keepdim=True))
        # What the bounds still lack of their margin is charged, so that no lucky point wins.
        owed = ((weights - level * a) * (bounds - rates).clamp(min=0)).sum(1, keepdim=True)
        missed = shortfall(rates, self.bounds).amax(1)
        charged = (power + owed) if needs.least_power else power
        sum_rate = (total - owed / or_one(level) * (level > 0)).clamp(min=0) / _LN2
        value = merit(self.problem, sum_rate[:, 0], charged[:, 0], missed)
        unit = _LN2 / power if needs.least_power else value[:, None] * _LN2 / or_one(level * total)
        unit = unit.where(level > 0, _LN2 / power).where(
            missed[:, None] <= 0, _LN2 / or_one((weights * bounds).sum(1, keepdim=True))
        )
        return _Powers(
            moves=moves.clamp(-_LARGEST_MOVE, _LARGEST_MOVE),
            power=target,
            size=torch.cat([moves, (target / power).log()], 1).abs().amax(1),
            weights=weights / most,
            merit=value,
            unit=(unit * most)[:, 0],
        )


def _water_level(a: Tensor, kappa: Tensor, floor: Tensor, room: Tensor) -> Tensor:
    """The level `[B, 1]` at which `sum kappa max(level a, floor) = room`, or the lowest floor.

    That sum is the largest of K straight lines, so its root is the least of theirs.
    """
    room = room.maximum((kappa * floor).sum(1, keepdim=True))
    wet = (floor[:, None] * a[..., None] <= floor[..., None] * a[:, None]) & (a[:, None] > 0)
    slopes = (wet * (kappa * a)[:, None]).sum(2)
    roots = (room - (~wet * (kappa * floor)[:, None]).sum(2)) / or_one(slopes)
    level = roots.where(slopes > 0, 1e100).amin(1, keepdim=True).clamp(min=0)
    return level * (a > 0).any(1, keepdim=True)


def _squares(values: Tensor) -> Tensor:
    return (values * values.conj()).real
