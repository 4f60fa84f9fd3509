"""Which streams to serve. Near full load, each choice of them has a local optimum of its own.

A local search switches streams off and on. In the dual uplink, give stream s the unit filter `u_s`
and the power `p_s`, and let `g_s = u_s^H H_k`. With `Z = g (Lambda + g^H diag(p) g)^-1 g^H`,

    L = -sum_s a_s ln(1 - p_s Z_ss) - mu sum_s p_s

is the Lagrangian of the rate. Changing one power by `delta` changes Z by a matrix of rank one,

    Z <- Z - delta Z_:j Z_j: / (1 + delta Z_jj),

so L ranks all changes of one or two streams without a step. The best few are then tried.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from unfold.downlink.clusters import Clusters
from unfold.downlink.normalised import Problem
from unfold.numerics.eigenmodes import strongest_modes
from unfold.numerics.linalg import cholesky, energy, or_one, safe_sqrt, unit_power
from unfold.numerics.records import put, take
from unfold.solvers.core import loop
from unfold.solvers.core.iteration import Iteration, Stopping
from unfold.solvers.uplink import starts
from unfold.solvers.uplink.ascent import AscentState, start_at
from unfold.solvers.uplink.duality import as_columns, by_user, has_multipliers

_TRIALS, _STEPS = 3, 8  # in each round, and for each trial
_PAIRED = 8  # the streams that are cheapest to switch off are also paired with a second change
_OFF = 0.02  # a stream is off below this share of the largest `1 - MSE`
_LEAD = 1e-4  # a share of the rate that is worth another round

Make = Callable[[Problem], Iteration[AscentState]]
"""Gives the unlearned ascent on a problem."""


def near_full_load(streams: int, antennas: int) -> bool:
    return streams > 1 and 3 * streams >= 2 * antennas


def select_streams(problem: Problem, precoder: Tensor, make: Make) -> tuple[Tensor, Tensor]:
    """Which samples `[B]` have a better choice of streams, and a precoder that shows it."""
    if problem.precoders > 1:  # each subcarrier chooses for itself, at the power that it has
        amplitude = safe_sqrt(energy(precoder, (1, 2)))
        budget, channel = problem.budget._replace(precoders=1), problem.channel * amplitude[:, None]
        each = problem._replace(channel=channel, budget=budget, precoders=1)
        better, precoder = select_streams(each, unit_power(precoder), make)
        return better, precoder * amplitude
    iteration = make(problem)
    filters = starts.from_receivers(problem, iteration.receivers(precoder))
    state = start_at(problem, filters.to(iteration.dtype))
    if has_multipliers(problem):  # which a precoder does not keep
        state = loop.run(iteration, state, Stopping(_STEPS), make).state
    first = rate = problem.objective(iteration.rates(precoder))
    best = _Best(precoder=precoder, rate=rate)
    samples = torch.arange(len(rate), device=rate.device)
    for _ in range(filters.shape[2]):
        state, found = _best_trial(problem.take(samples), state, make)
        ahead = (found.rate > rate + _LEAD * rate.abs()).nonzero()[:, 0]
        if not len(ahead):
            break
        samples, state, found = samples[ahead], take(state, ahead), take(found, ahead)
        best, rate = put(best, samples, found), found.rate
    return best.rate > first, best.precoder


class _Best(NamedTuple):
    precoder: Tensor
    rate: Tensor


def _best_trial(problem: Problem, state: AscentState, make: Make) -> tuple[AscentState, _Best]:
    """A few steps from each of the most promising changes; gives each sample's best."""
    # Halfway back to 1, since a budget that is slack now need not be so for other streams.
    multipliers = None if state.multipliers is None else (state.multipliers.values + 1) / 2
    filters = _promising_changes(problem, state.filters, multipliers)
    batch, count = filters.shape[:2]
    samples = torch.arange(batch, device=filters.device)
    copies = samples[:, None].expand(-1, count).flatten()
    iteration = make(problem.take(copies))
    trial = start_at(iteration.problem, filters.flatten(0, 1).to(iteration.dtype))
    if trial.multipliers is not None and multipliers is not None:
        trial = trial._replace(multipliers=trial.multipliers._replace(values=multipliers[copies]))
    trial = loop.run(iteration, trial, Stopping(_STEPS), make).state
    precoder = iteration.precoder(trial)
    rate = iteration.problem.objective(iteration.rates(precoder))
    best = samples * count + rate.nan_to_num(-torch.inf).view(batch, count).argmax(1)
    return take(trial, best), take(_Best(precoder=precoder, rate=rate), best)


class _Streams(NamedTuple):
    """The uplink as D single streams, each received by its own of S clusters."""

    coupling: Tensor  # Z at each cluster, [B, S, D, D]
    home: Tensor  # [B, D], each stream's cluster
    weights: Tensor  # [B, D]
    powers: Tensor  # [B, D]; zero for a stream that is off
    mu: Tensor  # [B, 1]

    def after_each(self, change: Tensor) -> Tensor:
        """L `[B, D]`, if only stream j has its power changed, by `change[:, j]`."""
        batch, count = self.powers.shape
        samples = torch.arange(batch, device=change.device)[:, None]
        rows = self.coupling[samples, self.home, torch.arange(count, device=change.device)]
        diagonals = self.coupling.diagonal(0, 2, 3).real[samples, self.home]  # [B, s, j]
        factors = change[:, None] / _positive(1 + change[:, None] * diagonals)
        own = rows.diagonal(0, 1, 2).real[..., None] - factors * (rows * rows.conj()).real
        errors = _positive(1 - (self.powers[..., None] + change.diag_embed()) * own)
        spent = self.powers.sum(1, keepdim=True) + change
        return -(self.weights[..., None] * errors.log()).sum(1) - self.mu * spent

    def without(self, chosen: Tensor) -> "_Streams":
        """With the stream `chosen` `[B]` switched off."""
        samples = torch.arange(len(chosen), device=chosen.device)
        row, power = self.coupling[samples, :, chosen], self.powers[samples, chosen, None]
        factor = power / _positive(1 - power * row[samples, :, chosen].real)
        update = (factor[..., None] * row.conj())[..., None] * row[:, :, None]
        powers = self.powers.scatter(1, chosen[:, None], 0.0)
        return self._replace(coupling=self.coupling + update, powers=powers)


def _promising_changes(problem: Problem, filters: Tensor, multipliers: Tensor | None) -> Tensor:
    """The filters `[B, trials, N, K d]` after each of the changes with the largest L."""
    streams, filters, spare, addable = _as_streams(problem, filters, multipliers)
    on, count = streams.powers > 0, filters.shape[2]
    # A stream comes on at the power that those already on have for their weight.
    level = streams.powers.sum(1, keepdim=True) / or_one((streams.weights * on).sum(1, True))
    change = (level * streams.weights).where(~on, -streams.powers)
    possible, places = on | addable, torch.arange(count, device=on.device)

    values = [streams.after_each(change).where(possible, -torch.inf)]
    paired = _largest(values[0].where(on, -torch.inf), _PAIRED)
    for chosen in paired.unbind(1):
        possible = possible & (places != chosen[:, None])  # and so no pair comes twice
        allowed = possible & on.gather(1, chosen[:, None])
        values.append(streams.without(chosen).after_each(change).where(allowed, -torch.inf))
    best = _largest(torch.cat(values, 1), _TRIALS)
    first = torch.cat([torch.full_like(paired[:, :1], -1), paired], 1).gather(1, best // count)
    changed = (places == first[..., None]) | (places == best[..., None] % count)

    switched = spare * (change.clamp(min=0).sqrt() * addable)[:, None]
    trials = torch.where(changed[:, :, None], switched[:, None], filters[:, None])
    users = problem.weights.shape[1]
    return unit_power(trials.unflatten(3, (users, -1)).flip(-1).flatten(3))


def _as_streams(
    problem: Problem, filters: Tensor, multipliers: Tensor | None
) -> tuple[_Streams, Tensor, Tensor, Tensor]:
    """The streams; their filters, strongest first; the unit filter that each user would add; and
    which streams `[B, D]` may come on, at most one of each user."""
    layout, (batch, users, size, _) = problem.layout, problem.channel.shape
    channel = problem.channel.to(torch.complex128)
    channel = channel if multipliers is None else channel * multipliers.rsqrt()[:, None, None]
    clusters = Clusters(layout, problem.serving, problem.channel)
    home = _home_clusters(clusters)
    samples, everyone = (torch.arange(n, device=home.device) for n in (batch, users))

    # With `I + G^H G = C C^H` at each cluster, a row `g` becomes `g C^-H`.
    H = clusters.antenna_columns(channel.flatten(1, 2)).unflatten(2, (users, size))
    Q = by_user(filters.to(torch.complex128), users)
    G = (Q.mH[:, None] @ H).flatten(2, 3)
    C = cholesky(G.mH @ G, 1.0)
    white = torch.linalg.solve_triangular(C.mH, H.flatten(2, 3), upper=True, left=False)
    white = white.unflatten(2, (users, size))
    own = white[samples[:, None], home[:, :: layout.width], everyone]  # [B, K, N, m]

    # Each user's streams are turned so that their errors are uncorrelated.
    Q = Q @ strongest_modes(Q.mH @ own, layout.width)
    useful = energy(Q.mH @ own, -1)[..., 0]  # 1 - MSE, [B, K, d]
    on = useful > _OFF * useful.amax((1, 2), keepdim=True)
    addable = ((~on).cumsum(2) == 1) & (problem.weights > 0)[..., None]
    addable = addable if layout.in_use is None else addable & layout.in_use
    spare = strongest_modes(own, 1).expand_as(Q)
    g = (unit_power(Q, -2).where(on[:, :, None], spare).mH[:, None] @ white).flatten(2, 3)

    weights = problem.weights.double().repeat_interleave(layout.width, 1)
    powers = (energy(Q, -2)[:, :, 0] * on).flatten(1)
    receivers = energy(torch.linalg.solve_triangular(C, g, upper=False, left=False), -1)[..., 0]
    costs = receivers.gather(1, home[:, None])[:, 0] / _positive(1 - useful.flatten(1))
    mu = (weights * powers * costs).sum(1, keepdim=True)
    streams = _Streams(coupling=g @ g.mH, home=home, weights=weights, powers=powers, mu=mu)
    return streams, as_columns(Q), as_columns(spare), addable.flatten(1)


def _home_clusters(clusters: Clusters) -> Tensor:
    batch, count, _ = clusters.streams.shape
    numbers = torch.arange(count, device=clusters.streams.device)[:, None]
    home = clusters.streams.new_zeros(batch, clusters.shape[1] + 1)
    numbers = numbers.expand_as(clusters.streams).flatten(1)
    return home.scatter(1, clusters.streams.flatten(1), numbers)[:, :-1]


def _largest(values: Tensor, count: int) -> Tensor:
    """Their places in each row; ties fall the same way in any batch."""
    return values.argsort(dim=1, descending=True, stable=True)[:, :count]


def _positive(errors: Tensor) -> Tensor:
    return errors.clamp(min=1e-15)
