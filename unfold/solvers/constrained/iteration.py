"""WMMSE under constraints: the receivers, and then the exact step of `lagrangian.py`.

For any receivers, `R_k >= log det W_k + d - tr(W_k E_k)`, and a received power lies above its
tangent. So a precoder that meets the step's constraints meets the true ones, whatever point the
receivers were made for. That is why momentum and learned controls act only before a step.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from unfold.downlink.clusters import Clusters
from unfold.downlink.normalised import Problem
from unfold.learning.controller import Observation
from unfold.learning.layers import Extrapolation, Layer
from unfold.numerics.linalg import energy, or_one, where
from unfold.solvers.constrained import search, start
from unfold.solvers.constrained.lagrangian import Lagrangian, Sizes, Surrogate
from unfold.solvers.constrained.merit import (
    ROUNDING,
    merit,
    power_of,
    probe_powers,
    required,
    violation_of,
    weighted_sum,
)
from unfold.solvers.core.iteration import Iteration, Settings
from unfold.solvers.core.subproblem import Receivers
from unfold.solvers.multicell.multipliers import JointFit
from unfold.solvers.multicell.step import least_multiplier


class ConstrainedState(NamedTuple):
    precoder: Tensor
    last: Tensor  # the last step's result, where `precoder` has been extrapolated from it
    multipliers: Tensor  # [B, n + T]; all zero before the first step
    weights: Tensor  # [B, K], each user's priority and multiplier together
    settled: Tensor  # [B], whether the last search did


class ConstrainedAlternation(Iteration[ConstrainedState]):
    """It works in double precision. No step is kept that ranks below its origin."""

    ascends = False  # the start may be over an upper limit, and so is no answer
    slows_with_snr = True

    def __init__(self, solver: Settings, problem: Problem) -> None:
        channel, weights = problem.channel.to(torch.complex128), problem.weights.double()
        super().__init__(solver, problem._replace(channel=channel, weights=weights, precise=True))
        self.guarded, self.needs = False, required(problem)
        self.clusters = Clusters(problem.layout, problem.serving, channel)
        groups, users = problem.budget.groups, weights.shape[1]
        self.senders = (
            self.clusters.antennas if groups == channel.shape[3] else self.clusters.senders
        )
        probes = 0 if self.needs.probes is None else self.needs.probes.shape[1]
        self.sizes = Sizes(
            user_rows=users * problem.channels * problem.layout.width,
            users=users if self.needs.min_rate is not None or not probes else 0,
            probes=probes,
            precoders=problem.precoders,
            pooled=problem.budget.precoders,
        )
        self._ranked: tuple[Tensor, Tensor] | None = None

    def start(self, precoder: Tensor | None) -> ConstrainedState:
        problem = self.problem
        if precoder is None:
            return self.start_near(self.solver.start_for(start.unconstrained(problem)))
        precoder = precoder.to(torch.complex128)
        count = self.sizes.users + self.sizes.probes + problem.budget.groups
        zeros = problem.weights.new_zeros(precoder.shape[0], count)
        return ConstrainedState(precoder, precoder, zeros, problem.weights, zeros[:, 0] > 0)

    def start_near(self, precoder: Tensor) -> ConstrainedState:
        precoder = start.seeded(self.problem, precoder.to(torch.complex128))
        return self.start(start.with_powers_set(self, precoder))

    def advance(self, state: ConstrainedState, layer: Layer) -> ConstrainedState:
        before, new = self.objective(state), self._step(state, layer)
        after = self.objective(new)
        precoder = where(after >= before, new.precoder, state.precoder)
        self._ranked = precoder, after.where(after >= before, before)
        return new._replace(precoder=precoder, last=precoder)

    def advance_learned(
        self, state: ConstrainedState, layer: Layer, extrapolate: Extrapolation
    ) -> tuple[ConstrainedState, Tensor]:
        """A layer may lower the objective on purpose, but it may not raise the violation."""
        new = self._step(state, layer)
        before, after = (self._merit(x.detach()) for x in (state.last, new.precoder))
        precoder = where(after >= before.clamp(max=0), new.precoder, state.last)
        return new._replace(precoder=precoder, last=precoder), extrapolate(precoder)

    def objective(self, state: ConstrainedState) -> Tensor:
        if self._ranked is None or self._ranked[0] is not state.precoder:
            self._ranked = state.precoder, self._merit(state.precoder).detach()
        return self._ranked[1]

    def observe(self, state: ConstrainedState) -> Observation:
        return super().observe(state)._replace(weight=state.weights)

    def converged(
        self, old: ConstrainedState, new: ConstrainedState, stalled: Tensor, threshold: Tensor
    ) -> tuple[Tensor, ConstrainedState]:
        return stalled & (new.settled | ~(self.objective(new) >= 0)), new

    def _merit(self, precoder: Tensor) -> Tensor:
        problem, rates = self.problem, self.receivers(precoder).rates()
        missed = violation_of(problem, rates, precoder)
        return merit(problem, weighted_sum(problem, rates), power_of(problem, precoder), missed)

    def _step(self, state: ConstrainedState, layer: Layer) -> ConstrainedState:
        problem, sizes = self.problem, self.sizes
        receivers = self.assumed_receivers(state.precoder, layer)
        surrogate, noise = self._surrogate(state.precoder, receivers, layer)
        lagrangian = Lagrangian(surrogate, sizes)
        first, floor = self._first_multipliers(state, lagrangian, noise)
        blocks, multipliers, settled = search.solve(surrogate, sizes, first, floor)
        precoder = problem.budget.project(self.clusters.join(blocks))
        if self.needs.sides is not None:  # in case the search has not settled
            most = (probe_powers(problem, precoder) * (self.needs.sides > 0)).amax(1)
            precoder = precoder * torch.threshold(most, 1 + ROUNDING, 1.0).rsqrt()[:, None, None]
        weights = lagrangian.row_weights(multipliers)[:, : sizes.user_rows]
        weights = weights.unflatten(1, (problem.weights.shape[1], -1)).mean(2)
        weights = weights / or_one(weights.amax(1, keepdim=True))
        return ConstrainedState(precoder, precoder, multipliers.nan_to_num(0), weights, settled)

    def _surrogate(self, P: Tensor, receivers: Receivers, layer: Layer) -> tuple[Surrogate, Tensor]:
        """With the noise's part in each of the users' rows. The objective is scaled to about 1."""
        problem, needs, clusters, budget = (
            self.problem,
            self.needs,
            self.clusters,
            self.problem.budget,
        )
        users, size = problem.weights.shape[1], problem.channel.shape[2] // problem.channels
        ones, width = torch.ones_like(problem.weights), problem.layout.width
        plain = layer._replace(weights=ones)
        fit = self.reception.subproblem(receivers, plain, self.solver.minimiser_for(problem))
        noise = energy(self.reception.weighted(receivers, plain).rows[..., :size], 3).flatten(1)
        nats = receivers.rates() * math.log(2)
        priorities = needs.priorities * (layer.weights / or_one(problem.weights))[..., None]
        own = priorities.flatten(1).repeat_interleave(width, 1)
        own = own / or_one(weighted_sum(problem, nats))[:, None] * (not needs.least_power)

        # A stream that no transmitter sends is in no cluster, and all of its target is error.
        unsent = (
            clusters.streams.flatten(1)[..., None] != torch.arange(P.shape[2], device=P.device)
        ).all(1)
        fixed = (
            (noise + energy(fit.target * unsent[:, None], 2)[..., 0])
            .unflatten(1, (users, -1))
            .sum(2)
        )
        bound = problem.band_mean(problem.channel_mean(nats + width) - fixed)
        rate = torch.zeros_like(ones) if needs.min_rate is None else needs.min_rate * math.log(2)
        unit = (rate > 0) / rate.where(rate > 0, 1)
        offset = (1 + search.MARGIN - unit * bound).where(rate > 0, -1)
        unit, offset, soft = (x[:, : self.sizes.users] for x in (unit, offset, (rate > 0).double()))
        gain, target, linear = fit.gain, fit.target, torch.zeros_like(own)
        if needs.probes is not None and needs.sides is not None:
            rows, lower = needs.probes.flatten(1, 2), (needs.sides < 0).double()
            tangent = lower.repeat_interleave(needs.probes.shape[2], 1)
            gain = torch.cat([gain, rows], 1)
            target = torch.cat([target, rows @ P * tangent[..., None]], 1)
            linear, own = torch.cat([linear, tangent], 1), torch.cat([own, 0 * tangent], 1)
            unit, soft = torch.cat([unit, needs.sides.abs()], 1), torch.cat([soft, lower], 1)
            offset = torch.cat([offset, search.MARGIN + 2 * lower - 1], 1)

        # The slope of the objective's logarithm by the power; a learned factor acts on it.
        static = 0.0 if needs.static is None else needs.static
        price = needs.sees_power / (static + power_of(problem, P)).clamp(min=1e-30)
        costs = needs.cost.expand(-1, P.shape[1])
        price = (
            math.prod(layer.tuning)
            * price[:, None]
            * budget.total(costs)
            / budget.total(torch.ones_like(costs))
        )
        return Surrogate(
            gain=clusters.antenna_columns(gain),
            target=clusters.stream_columns(target),
            senders=self.senders,
            linear=linear,
            own=own,
            unit=unit,
            offset=offset,
            soft=soft,
            price=budget.pool(price),
            limit=torch.zeros_like(price) + budget.limit,
        ), noise

    def _first_multipliers(
        self, state: ConstrainedState, lagrangian: Lagrangian, noise: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Where the search starts, and the multipliers that stand for zero."""
        problem, s, sizes = self.problem, lagrangian.surrogate, self.sizes
        budget, users, count = problem.budget, problem.weights.shape[1], lagrangian.count
        guess = torch.zeros_like(s.unit)
        if self.needs.least_power:  # each lower bound pays for its share of the power
            powers = energy(state.precoder.unflatten(2, (users, -1)), (1, 3))[:, 0, :, 0]
            shares = problem.band_mean(powers) / or_one(
                problem.band_mean(powers.sum(1, keepdim=True))
            )
            costs = problem.band_mean(noise.unflatten(1, (users, -1)).sum(2))
            each = (shares / or_one(costs))[:, : sizes.users] / or_one(s.unit[:, : sizes.users])
            guess = s.soft * torch.cat([each, guess[:, sizes.users :] + 0.5 / count], 1).clamp(
                max=search.CAP
            )
        warm = problem.band_mean(state.multipliers.amax(1, keepdim=True)) > 0
        guess = state.multipliers[:, :count].where(warm, guess)
        weights = lagrangian.row_weights(guess)
        eta = or_one(budget.pool((weights[:, : sizes.user_rows] * noise).sum(1, keepdim=True)))
        strength = (energy(s.gain, 3)[..., 0] * (weights * (1 - s.linear))[:, None]).sum(2)
        strength = or_one(budget.pool(strength.amax(1, keepdim=True)))
        floor = least_multiplier(eta, strength, JointFit.resolution, sizes.pooled).expand_as(
            s.price
        )
        floor = (floor - s.price).clamp(min=0)
        mu = state.multipliers[:, count:].where(warm, (eta - s.price) * (not self.needs.sees_power))
        return torch.cat([guess, mu], 1), torch.cat([torch.zeros_like(guess), floor], 1)
