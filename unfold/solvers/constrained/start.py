"""The basis and the start under constraints."""

import copy
import math

import torch
from torch import Tensor

from unfold.downlink.normalised import Problem
from unfold.numerics.linalg import adjoint, energy, or_one, row_basis, unit_power
from unfold.solvers.constrained.merit import power_of, probe_powers, required, weighted_sum
from unfold.solvers.core.basis import Basis
from unfold.solvers.core.iteration import Iteration

_ROUNDS = 8
_LARGEST_MOVE = 3.0  # of a power's logarithm
_SEED = 0.03


class JointRowSpace(Basis):
    """`P = Q Z`, with `Q` an orthonormal basis of the users' and the probes' rows."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        needs, channel = required(problem), problem.channel.to(torch.complex128)
        rows, self.basis = channel.flatten(1, 2), None
        rows = rows if needs.probes is None else torch.cat([rows, needs.probes.flatten(1, 2)], 1)
        if rows.shape[2] > rows.shape[1] and problem.budget.sum_power and not problem.networked:
            self.basis, layout = row_basis(rows), copy.copy(problem.layout)
            layout.transmitters = None
            probes = None if needs.probes is None else self._seen(needs.probes, self.basis)
            self.problem = problem._replace(
                channel=self._seen(channel, self.basis),
                layout=layout,
                requirements=needs._replace(probes=probes),
            )

    def reduce(self, precoder: Tensor) -> Tensor:
        return (
            precoder if self.basis is None else adjoint(self.basis) @ precoder.to(self.basis.dtype)
        )

    def expand(self, reduced: Tensor) -> Tensor:
        return reduced if self.basis is None else self.basis @ reduced

    @staticmethod
    def _seen(rows: Tensor, basis: Tensor) -> Tensor:
        return (rows.flatten(1, 2) @ basis).unflatten(1, rows.shape[1:3])


def unconstrained(problem: Problem) -> Problem:
    """What a start is made for. Under constraints a user of no weight may need a beam too."""
    if problem.requirements is None:
        return problem
    weights = (
        problem.weights if problem.requirements.min_rate is None else 0.5 + problem.weights / 2
    )
    return problem._replace(requirements=None, weights=weights)


def seeded(problem: Problem, precoder: Tensor) -> Tensor:
    """With a faint beam to each probe that has a lower bound, since no step leaves a zero."""
    needs = required(problem)
    if needs.probes is None or needs.sides is None:
        return precoder
    rows = (unit_power(needs.probes) * (needs.sides < 0)[..., None, None]).flatten(1, 2)
    counts = (
        torch.arange(1, n + 1, device=rows.device) for n in (rows.shape[1], precoder.shape[2])
    )
    phases = torch.outer(*counts).double()
    beams = adjoint(rows) @ torch.complex(phases.cos(), phases.sin())
    in_use = problem.layout.in_use
    beams = beams if in_use is None else beams * in_use.flatten()
    return problem.budget.shrink(precoder + _SEED * unit_power(beams))


def with_powers_set(iteration: Iteration, precoder: Tensor) -> Tensor:
    """The same beams, at about the powers that the bounds and the objective call for.

    A WMMSE step changes a power by only about `1 / SINR`, so it cannot be left to the steps.
    """
    problem, reception = iteration.problem, iteration.reception
    needs, size = required(problem), problem.channel.shape[2] // problem.channels
    for _ in range(_ROUNDS if needs.sees_power or needs.min_rate is not None else 0):
        receivers = reception.receive(precoder)
        rates = receivers.rates()
        moves = torch.full_like(problem.weights, -_LARGEST_MOVE if needs.least_power else 0.0)
        if (
            needs.static is not None
        ):  # the efficiency peaks where `p = (static + p) dlog R / dlog p`
            slope = weighted_sum(problem, energy(receivers.rows[..., :size], (2, 3))[..., 0, 0])
            share = slope / or_one(math.log(2) * weighted_sum(problem, rates))
            wanted = share * (needs.static / or_one(power_of(problem, precoder)) + 1)
            moves = moves + or_one(wanted).log()[:, None]
        if needs.sees_power and needs.sides is not None:
            lacking = -probe_powers(problem, precoder).clamp(min=1e-30).log()
            moves = moves.maximum(lacking.where(needs.sides < 0, -1e3).amax(1, keepdim=True))
        if needs.min_rate is not None:
            have = problem.band_mean(problem.channel_mean(rates))
            old, new = (_log_sinr(x / problem.streams) for x in (have, needs.min_rate))
            moves = moves.maximum(new - old)
        moves = moves - (moves.amax(1, keepdim=True) - _LARGEST_MOVE).clamp(min=0)
        amplitudes = (moves.clamp(min=-_LARGEST_MOVE) / 2).exp()
        precoder = precoder * amplitudes.repeat_interleave(problem.layout.width, 1)[:, None]
        precoder = problem.budget.shrink(precoder)
    return precoder


def _log_sinr(rate: Tensor) -> Tensor:
    return (math.log(2) * rate.clamp(1e-30, 500)).expm1().log()
