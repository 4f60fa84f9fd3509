"""A Newton step on the users' powers in the dual uplink, towards their minimum rates.

With J the rates' Jacobian by the logarithms of the powers q, one more nat for user k costs the
power `nu = J^-T q`. As in water-filling, that grows by `exp(delta / kappa)` over `delta` nats,
where `kappa` counts the user's active streams. At the optimum,

    nu_k = max(level a_k, the cost at the minimum rate),

which are also the users' weights: their priorities `a` plus their multipliers.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from unfold.downlink.constraints import shortfall
from unfold.numerics import tracing
from unfold.numerics.linalg import energy, identity, or_one, solve_square
from unfold.solvers.constrained.merit import merit, required
from unfold.solvers.uplink.duality import DualUplink, Point

_MARGIN = 2e-5  # by which a step aims above each minimum rate
_LARGEST_MOVE = 3.0  # of a power's logarithm
_SILENT = 1e-10  # in nats; a user below this is not turned down further
_LN2 = math.log(2)


class PowerStep(NamedTuple):
    moves: Tensor  # [B, K], of the powers' logarithms
    power: Tensor  # [B, 1], their sum after that
    size: Tensor  # [B], the largest change of any of these logarithms
    weights: Tensor  # [B, K], at most 1
    merit: Tensor  # [B], of the point before the step
    unit: Tensor  # [B], the merit's change per weighted bit/s/Hz


class _Costs(NamedTuple):
    """`[B, K]` each, but for the Jacobian."""

    jacobian: Tensor  # [B, K, K], each row over its diagonal
    own: Tensor  # that diagonal
    live: Tensor  # whether the user is heard at all
    nu: Tensor
    kappa: Tensor
    growth: Tensor  # about `dlog nu / dlog power`, if all powers grow alike


def power_step(uplink: DualUplink, point: Point, length: Tensor | None = None) -> PowerStep:
    """From an unweighted `point`. Only with a `length` `[B]` does it seek a better efficiency."""
    problem, needs = uplink.problem, required(uplink.problem)
    rates, q = point.rates * _LN2, energy(point.filters, (2, 3))[..., 0, 0]
    J, own, live, nu, kappa, growth = _costs(uplink, point, q)
    asked = torch.zeros_like(q) if needs.min_rate is None else needs.min_rate * _LN2
    a, bounds = problem.weights * live * (not needs.least_power), (1 + _MARGIN) * asked * live
    power, total = or_one(_sum(q)), _sum(a * rates)
    spare = _sum(kappa * nu) - power  # the model's power is `sum kappa nu` less this
    least, floor, fits = _least_changes(rates, bounds, nu, kappa, spare + 1)

    wanted = torch.full_like(power, -_LARGEST_MOVE if needs.least_power else 0.0)
    if needs.static is not None and length is not None:
        level = (needs.static[:, None] + power) / or_one(total)  # from Dinkelbach's price
        present = or_one(_water_level(a, kappa, floor, spare + power))
        slope = (_sum(q * growth) / power).clamp(min=0.05)
        wanted = (level / present).log() / slope * length.clamp(max=1)[:, None]
    wanted = wanted.maximum(_sum(nu * least) / power).where(fits, _LARGEST_MOVE)
    target = (power * wanted.clamp(-_LARGEST_MOVE, _LARGEST_MOVE).exp()).clamp(1e-30, 1)
    target = target if needs.sees_power else torch.ones_like(power)

    level = _water_level(a, kappa, floor, spare + target) * fits
    bound = (floor >= level * a) & ((bounds > 0) | (a == 0))
    # The others only take up what is left: the step on the filters shares it among them.
    left, spent = (or_one(_sum(kappa * x * ~bound)) for x in (floor.maximum(level * a), nu))
    changes = least.where(bound, least.maximum(kappa * (left / spent).log()))
    moving = live & ((rates > _SILENT) | (changes > 0))
    moves = solve_square(J, (changes / own).where(moving, 0))
    moves = moves - _sum(q * moves) / power

    # What the bounds still lack of their margin is charged, so that no lucky point wins.
    weights = (floor * (bounds > 0)).maximum(level * a)
    owed = _sum((weights - level * a) * (bounds - rates).clamp(min=0))
    sum_rate = (total - owed / or_one(level) * (level > 0)).clamp(min=0) / _LN2
    missed, most = shortfall(rates, asked).amax(1), or_one(weights.amax(1, keepdim=True))
    value = merit(problem, sum_rate[:, 0], (power + owed * needs.least_power)[:, 0], missed)
    unit = (value[:, None] / or_one(level * total)).where(level > 0, 1 / power)
    unit = unit.where(missed[:, None] <= 0, 1 / or_one(_sum(weights * bounds)))
    return PowerStep(
        moves=moves.clamp(-_LARGEST_MOVE, _LARGEST_MOVE),
        power=target,
        size=torch.cat([moves, (target / power).log()], 1).abs().amax(1),
        weights=weights / most,
        merit=value,
        unit=(_LN2 * unit * most)[:, 0],
    )


def _costs(uplink: DualUplink, point: Point, q: Tensor) -> _Costs:
    users, eye = q.shape[1], identity(q.shape[1], q)
    blocks = point.mixing.unflatten(2, (users, -1)).unflatten(1, (users, -1))
    leakage = energy(blocks, (2, 4))[:, :, 0, :, 0] * (1 - eye)
    noise = energy(uplink.precoder(point), 1)[:, 0].unflatten(1, (users, -1)).sum(2)
    own = noise + leakage.sum(2)
    live = own > 1e-14
    own = own.where(live, 1)
    J = eye - leakage * live[..., None] / own[..., None]
    nu = (solve_square(J.mT, q) / own).clamp(min=1e-100) * live
    gains = identity(uplink.width, point.root) - point.root @ point.root.mH  # 1 - MSE
    kappa = (own.square() / or_one(energy(gains, (2, 3))[..., 0, 0])).clamp(1, uplink.width)
    return _Costs(J, own, live, nu, kappa, (own / kappa + 2 * (1 - noise / own)) * live)


def _least_changes(
    rates: Tensor, bounds: Tensor, nu: Tensor, kappa: Tensor, room: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Of the rates; `nu` after them; and whether they fit, or all bounds gave way by one share."""
    share = torch.zeros_like(room)
    for _ in range(5):
        least = ((1 - share) * bounds - rates).maximum(-0.98 * rates)
        floor, fits = nu * (least / kappa).clamp(max=200).exp(), share <= 0
        needed = or_one(_sum(kappa * floor))
        excess = (needed / room.clamp(min=1e-100)).log()
        if tracing.visible(excess) and (fits & (excess <= 0)).all():
            break
        share = (share + excess * needed / or_one(_sum(floor * bounds))).clamp(0, 1)
    return least, floor, fits


def _water_level(a: Tensor, kappa: Tensor, floor: Tensor, room: Tensor) -> Tensor:
    """The level `[B, 1]` at which `sum kappa max(level a, floor) = room`, or the lowest floor.

    That sum is the largest of K straight lines, so its root is the least of theirs.
    """
    room = room.maximum(_sum(kappa * floor))
    wet = (floor[:, None] * a[..., None] <= floor[..., None] * a[:, None]) & (a[:, None] > 0)
    slopes = (wet * (kappa * a)[:, None]).sum(2)
    roots = (room - (~wet * (kappa * floor)[:, None]).sum(2)) / or_one(slopes)
    level = roots.where(slopes > 0, 1e100).amin(1, keepdim=True).clamp(min=0)
    return level * (a > 0).any(1, keepdim=True)


def _sum(values: Tensor) -> Tensor:
    return values.sum(1, keepdim=True)
