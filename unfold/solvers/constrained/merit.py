"""How precoders rank under constraints: first by their violation, and then by the objective."""

import torch
from torch import Tensor

from unfold.downlink import Link
from unfold.downlink.constraints import TOLERANCE, received_power, shortfall
from unfold.downlink.normalised import Problem
from unfold.downlink.requirements import Requirements
from unfold.numerics.linalg import energy

ROUNDING = 1e-8  # of a violation
_LIMITS_FIRST = 1e3  # an upper limit can always be met, so it is never traded for a lower bound


def required(problem: Problem) -> Requirements:
    assert problem.requirements is not None
    return problem.requirements


def standing(link: Link, precoder: Tensor) -> Tensor:
    """The equivalent rate `[...]` where the constraints are met, and else minus the violation."""
    value = link.equivalent_rate(precoder)
    if not link.constraint_tensors():
        return value
    violation = link.violation(precoder)
    return value.where(violation <= TOLERANCE, -violation)


def power_of(problem: Problem, precoder: Tensor) -> Tensor:
    """The transmit power `[B]`, as a share of the total budget."""
    return problem.band_mean((required(problem).cost * energy(precoder, 2)[..., 0]).sum(1))


def weighted_sum(problem: Problem, values: Tensor) -> Tensor:
    """Of each channel's rate `[B, K S]`, or the like, `[B]`."""
    weighted = values * required(problem).priorities.flatten(1)
    return problem.band_mean(problem.channel_mean(weighted).sum(1))


def probe_powers(problem: Problem, precoder: Tensor) -> Tensor:
    """Each probe's received power over its bound, `[B, J]`."""
    probes = required(problem).probes
    assert probes is not None
    return problem.band_mean(received_power(probes, precoder))


def violation_of(problem: Problem, rates: Tensor, precoder: Tensor) -> Tensor:
    """`[B]`, from each channel's `rates` `[B, K S]`. It leaves out what no precoder can reach."""
    needs, missed = required(problem), [torch.zeros_like(rates[:, :1])]
    if needs.min_rate is not None:
        missed.append(shortfall(problem.band_mean(problem.channel_mean(rates)), needs.min_rate))
    if needs.sides is not None:
        excess = needs.sides * (probe_powers(problem, precoder) - 1)
        missed.append(excess.where(needs.sides < 0, _LIMITS_FIRST * (excess - ROUNDING)))
    return torch.cat(missed, 1).amax(1)


def merit(problem: Problem, sum_rate: Tensor, power: Tensor, violation: Tensor) -> Tensor:
    """What an iteration raises, `[B]`, in units in which the tolerances of a rate carry over."""
    needs, value, unit = required(problem), sum_rate, 1 / problem.weight_unit
    if needs.static is not None:
        value = sum_rate * (needs.static + 1) / (needs.static + power)
    elif needs.least_power:
        value = unit * (2 - power.clamp(min=1e-30).log())
    # In the logarithm, so that a sample which is nearly there is the last to give up.
    missed = 1 + (violation.clamp(min=0) / TOLERANCE).log1p()
    return value.where(violation <= ROUNDING, -unit * missed)
