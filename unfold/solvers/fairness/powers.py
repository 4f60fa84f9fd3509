"""Sharing the power among the users for a utility U, in the downlink or in its dual uplink.

Keep the beams, let user l's power grow by the factor `exp x_l`, and scale all back to the budget.
The rates move by `J x`, so the present powers are best for the weights `a` with `J^T a = 0`. At
high SNR those weights grow as the powers do, and Newton's method for `a = U'(R)` takes the step

    (I - (d log U' / dR) J) x = log U' - log a,      a <- a exp x.

These are the slopes of U after the step; those from before it overshoot wherever U is steep. For
max-min the step equalises the rates, and `a` are the users' Lagrange multipliers.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from torch import Tensor

from unfold.downlink.normalised import Problem
from unfold.numerics.linalg import energy, identity, or_one, solve_square
from unfold.numerics.records import select
from unfold.solvers.core.iteration import Iteration
from unfold.solvers.core.subproblem import Receivers
from unfold.solvers.fairness.slopes import Slopes, levelled, slopes_at
from unfold.utilities import LEAST_RATE, MaxMin

FIRST_ROUNDS = 4  # of steps on the powers of a start
_LARGEST_MOVE = 4.0  # of a power's logarithm
_TINY = 1e-40


class PowerStep(NamedTuple):
    amplitudes: Tensor  # [B, 1, K d], the factor on each column
    logs: Tensor  # [B, K], of the weights
    x: Tensor
    slopes: Tensor  # [B, K], `log U'` before the step
    profile: Tensor | None = None  # [B, K S, d]: a modem's factors on each channel's weights


class Allocation(NamedTuple):
    precoder: Tensor
    rates: Tensor
    objective: Tensor
    step: PowerStep  # from here


def power_step(
    problem: Problem,
    rates: Tensor,
    leakage: Tensor,
    noise: Tensor,
    powers: Tensor,
    slopes_for: Callable[[Tensor], Slopes] | None = None,
) -> PowerStep:
    """From each user's `rates` and `powers`, and from the parts of its `tr(W E)`.

    Those are `noise` `[B, K]`, and `leakage` `[B, K, K]` from each other user. `slopes_for` gives
    the objective's slopes from the logarithms of `a`, if they are not those of the utility.
    """
    live, eye = problem.weights > 0, identity(rates.shape[1], rates.double())
    powers = problem.budget.pool(powers.double()) * live
    powers = powers / or_one(powers.sum(1, keepdim=True))
    losses = problem.band_mean(leakage.double() + noise.double()[..., None] * powers[:, None])
    losses = losses * (1 - eye) * (live[:, None] & live[..., None]) / math.log(2)
    gains = losses.sum(2)
    J = gains.diag_embed() - losses

    # The rows of J add up to zero. A constant matrix makes it regular, and keeps its null vector.
    scale = problem.band_mean(rates).double().clamp(min=LEAST_RATE)
    ones = live.double()
    constant = ones[..., None] * ones[:, None] / or_one(ones.sum(1))[:, None, None]
    regular = J / scale[..., None] + constant + (1 - ones).diag_embed()
    a = solve_square(regular.mT, ones).clamp(min=0) / scale
    for _ in range(2):  # which gives the small weights their relative accuracy
        a = ((a[:, None] @ losses)[:, 0] + _TINY) / (gains + _TINY)
    old, shares = levelled(problem, a.log()), problem.band_mean(powers)

    def centred(values: Tensor) -> Tensor:
        return (values - (shares * values).sum(1, keepdim=True)) * live

    slopes = (slopes_for or partial(slopes_at, problem, rates))(old)
    x = centred(solve_square(eye + slopes.curvature @ J, centred(slopes.logs - old)))
    # The sum rate's iterations take no such step, and a utility that is nearly linear needs none.
    move = x.clamp(-_LARGEST_MOVE, _LARGEST_MOVE) * slopes.steepness.clamp(0, 1)
    columns = len(problem.layout.streams) * problem.layout.width
    amplitudes = (move / 2).exp().repeat_interleave(columns // rates.shape[1], 1)[:, None]
    return PowerStep(
        amplitudes=amplitudes,
        logs=levelled(problem, old + x),
        x=x,
        slopes=levelled(problem, slopes.logs),
    )


class DownlinkPowers:
    """The steps on a precoder's columns, through the receivers of an `iteration`."""

    def __init__(self, iteration: Iteration) -> None:
        self.iteration, self.problem = iteration, iteration.problem
        self.weighted = self.problem  # whose `weights` have an entry for each weight of a step
        self._last: Allocation | None = None

    def improved(
        self, precoder: Tensor, rounds: int, multipliers: Tensor | None = None
    ) -> Allocation:
        """The best of `precoder` and so many steps from it.

        Several budgets count as one, in which an antenna's power costs its `multipliers` `[B, M]`.
        """
        best = found = self.at(precoder, multipliers)
        for _ in range(rounds):
            moved = found.precoder * found.step.amplitudes.to(precoder.dtype)
            found = self.at(self.iteration.project(self.problem.budget.fill(moved)), multipliers)
            best = select(found.objective > best.objective, found, best)
        self._last = best
        return best

    def at(self, precoder: Tensor, multipliers: Tensor | None = None) -> Allocation:
        if multipliers is None and self._last is not None and self._last.precoder is precoder:
            return self._last
        rates, step = self.measure(precoder, self.iteration.receivers(precoder), multipliers)
        return Allocation(precoder, rates, self.problem.objective(rates), step)

    def measure(
        self, precoder: Tensor, receivers: Receivers, multipliers: Tensor | None
    ) -> tuple[Tensor, PowerStep]:
        """The users' rates, and the step from here."""
        problem = self.problem
        rates, received = self.iteration.reception.rates(receivers), receivers.received
        users, filters = rates.shape[1], receivers.rows[..., : received.shape[2]]  # L^H U^H
        filtered = (filters @ received.to(filters.dtype)).unflatten(3, (users, -1))
        costs = energy(precoder.unflatten(2, (users, -1)), 3)[..., 0]  # [B, M, K]
        step = power_step(
            problem,
            rates,
            leakage=problem.channel_mean(energy(filtered, (2, 4))[:, :, 0, :, 0]),
            noise=problem.channel_mean(energy(filters, (2, 3))[..., 0, 0]),
            powers=(costs if multipliers is None else costs * multipliers[..., None]).sum(1),
        )
        return rates, step

    def rates(self, precoder: Tensor) -> Tensor:
        known = self._last
        if known is not None and known.precoder is precoder:
            return known.rates
        return self.iteration.rates(precoder)


def rounds_for(problem: Problem) -> int:
    """Of steps on the powers, per step on the beams. Max-min loses all that is left unequal."""
    return 4 if isinstance(problem.utility, MaxMin) else 1


def all_of_band(problem: Problem, stalled: Tensor) -> Tensor:
    """Precoders that share a utility stop together, even if each has its own budget."""
    return problem.band_mean((~stalled).float()) == 0
