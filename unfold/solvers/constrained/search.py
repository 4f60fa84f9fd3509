"""The multipliers of a `Lagrangian`, by Newton's method on its dual.

Each step maximises the dual's quadratic model above a lower bound, and is shortened until the dual
rises. If the lower bounds of the problem cannot all be met, their multipliers grow past `CAP`. The
dual is then charged `(their sum - CAP)^2 / (2 CAP)`, which lets all of them give way by one share.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from unfold.numerics import tracing
from unfold.numerics.linalg import group_mean
from unfold.numerics.records import select
from unfold.solvers.constrained.lagrangian import Curvature, Lagrangian, Minimum, Sizes, Surrogate
from unfold.solvers.multicell.multipliers import linearised_excess
from unfold.solvers.multicell.search import over_merged_batch

CAP = 1e4  # the share of the objective that a share of a lower bound may cost
MARGIN = 1e-5  # by which a step aims inside each bound, so that what the search leaves stays within
_SETTLED = 2e-6
_ROUNDS, _MOST_ROUNDS = 24, 80  # where progress cannot be seen, as on a GPU; and where it can
_PASSES = 4  # at guessing which multipliers end on their lower bound
_STIFF = 1e8  # the factor on the curvature that holds them there


class _Search(NamedTuple):
    """`[B, n + T]` or `[B, 1]`."""

    multipliers: Tensor
    value: Tensor
    error: Tensor
    move: Tensor
    length: Tensor
    held: Tensor  # whether the move ends on the lower bound


def solve(surrogate: Surrogate, sizes: Sizes, start: Tensor, floor: Tensor) -> tuple[Tensor, ...]:
    """The blocks of P, the multipliers, and whether the search has settled, `[B]`."""
    fixed = Surrogate(*(x.detach() for x in surrogate))
    find = _opaque_search if tracing.symbolic() else _search
    multipliers, error = find(*fixed, start.detach(), floor.detach(), *sizes)
    lagrangian = Lagrangian(surrogate, sizes)
    if tracing.tracked(*surrogate, floor):
        multipliers = _with_derivatives(lagrangian, Lagrangian(fixed, sizes), multipliers, floor)
    return lagrangian.minimum(multipliers)[0].blocks, multipliers, error[:, 0] < _SETTLED


def _search(
    gain: Tensor,
    target: Tensor,
    senders: Tensor,
    linear: Tensor,
    own: Tensor,
    unit: Tensor,
    offset: Tensor,
    soft: Tensor,
    price: Tensor,
    limit: Tensor,
    start: Tensor,
    floor: Tensor,
    user_rows: int,
    users: int,
    probes: int,
    precoders: int,
    pooled: int,
) -> tuple[Tensor, Tensor]:
    """The multipliers, and the largest share `[B, 1]` by which they miss the KKT conditions."""
    surrogate = Surrogate(gain, target, senders, linear, own, unit, offset, soft, price, limit)
    dual = _Dual(Lagrangian(surrogate, Sizes(user_rows, users, probes, precoders, pooled)), floor)
    start, ones, watched = (
        start.maximum(floor),
        torch.ones_like(start[:, :1]),
        tracing.visible(start),
    )
    old = _Search(start, -torch.inf * ones, ones, torch.zeros_like(start), ones, start < 0)
    done = ones[:, 0] < 0
    for _ in range(_MOST_ROUNDS if watched else _ROUNDS):
        trial = (old.multipliers + old.length * old.move).maximum(floor)
        found, curvature = dual.lagrangian.minimum(trial)
        value, slope = dual.charged(found, trial)
        error = dual.error(trial, slope)
        # Near the end, rounding hides a gain that the slope still shows.
        rose = (value > old.value) | (dual.total(slope * old.move) >= 0) | (error < 1e-2 * _SETTLED)
        kept = (rose & value.isfinite())[:, 0] & ~done
        shorter = old._replace(length=old.length * 0.3)
        # A step from a small error leaves about its square.
        close = (error < 1e-9) | ((error < _SETTLED) & (old.error < 1e-4))
        done = done | (kept & close[:, 0]) | (shorter.length[:, 0] < 1e-6)
        new = shorter._replace(multipliers=trial, value=value, error=error, length=ones)
        if watched and done.all():
            old = select(kept, new, old)
            break
        # A multiplier may fall to a tenth; and much further, once that was not enough.
        least = (trial * torch.where(old.held & (old.length == 1), 1e-3, 0.1)).maximum(floor)
        move = dual.newton(trial, found.slope, curvature(), least - trial)
        old = select(kept, new._replace(move=move, held=move <= least - trial), shorter)
    return old.multipliers.contiguous(), old.error.contiguous()


# In a trace or under `torch.func`, this operator runs the search as it would run eagerly.
_opaque_search = torch.library.custom_op("unfold::constraints", _search, mutates_args=())
_opaque_search.register_fake(
    lambda *x: (x[10].new_empty(x[10].shape), x[10].new_empty(x[10].shape[0], 1))
)
_opaque_search.register_vmap(over_merged_batch(_opaque_search))


class _Dual:
    def __init__(self, lagrangian: Lagrangian, floor: Tensor) -> None:
        self.lagrangian, self.floor, s = lagrangian, floor, lagrangian.surrogate
        self.soft = torch.cat([s.soft, torch.zeros_like(s.limit)], 1)
        self.scale = torch.cat([torch.ones_like(s.soft), s.limit], 1)
        self.charge = s.soft[:, None] * s.soft[..., None] / CAP  # its curvature, past the cap

    def total(self, values: Tensor) -> Tensor:
        return group_mean(values.sum(1, keepdim=True), self.lagrangian.sizes.precoders)

    def given_way(self, multipliers: Tensor) -> Tensor:
        """The share `[B, 1]` by which the lower bounds give way, where it is positive."""
        return (self.soft * multipliers).sum(1, keepdim=True) / CAP - 1

    def charged(self, found: Minimum, multipliers: Tensor) -> tuple[Tensor, Tensor]:
        share = self.given_way(multipliers).clamp(min=0)
        return found.value - CAP / 2 * share.square(), found.slope - share * self.soft

    def error(self, multipliers: Tensor, slope: Tensor) -> Tensor:
        """A slack constraint counts until its multiplier, which falls only linearly, is gone."""
        missed = slope / self.scale
        each = missed.maximum((-missed).minimum(-1e3 * slope * (multipliers - self.floor)))
        count = self.lagrangian.sizes.precoders
        return each.amax(1).view(-1, count).amax(1).repeat_interleave(count)[:, None]

    def newton(
        self, multipliers: Tensor, slope: Tensor, curvature: Curvature, least: Tensor
    ) -> Tensor:
        """The move, of at least `least`, that maximises the quadratic model."""
        solve, diagonal, share = (
            curvature.solver(),
            curvature.diagonal(),
            self.given_way(multipliers),
        )
        true = slope - share.clamp(min=0) * self.soft
        over = (slope > 0) & (self.soft == 0)
        slope = linearised_excess(slope.abs() + self.scale, self.scale).where(over, slope)
        damping = 1e-12 * diagonal + 1e-3 * true.abs() / (CAP + multipliers) + 1e-100
        stiffness = _STIFF * (diagonal + true.abs() / (multipliers + 1e-30))
        held, capped = true < diagonal * least, share > 0
        for _ in range(_PASSES):
            right = slope - capped * share * self.soft + held * stiffness * least
            move = solve(right, damping + held * stiffness, self.charge * capped[..., None])
            guess = held, capped
            held, capped = move < least, self.given_way(multipliers + move) > 0
            if tracing.visible(held) and held.equal(guess[0]) and capped.equal(guess[1]):
                break
        move = move.maximum(least)
        plain = (true / (diagonal + damping + self.soft / CAP)).maximum(least)
        return move.where(self.total(true * move) > 0, plain)


def _with_derivatives(
    live: Lagrangian, fixed: Lagrangian, multipliers: Tensor, floor: Tensor
) -> Tensor:
    """`multipliers`, moving so that the constraints that bind go on binding.

    Each step is zero in value, and makes the derivatives exact to one more order.
    """
    dual, (found, curvature_there) = _Dual(fixed, floor), fixed.minimum(multipliers)
    slope, curvature = dual.charged(found, multipliers)[1], curvature_there()
    solve, diagonal = curvature.solver(), curvature.diagonal()
    binds = (slope > -1e-5 * dual.scale) & (multipliers > floor) & (diagonal > 0)
    loading = (1e-12 * diagonal).where(binds, 1e100)
    charge = dual.charge * (dual.given_way(multipliers) > 0)[..., None]
    multipliers = multipliers + (floor - floor.detach()) * (multipliers <= floor)
    for _ in range(2):
        slope = dual.charged(live.minimum(multipliers)[0], multipliers)[1]
        multipliers = multipliers + solve(slope - slope.detach(), loading, charge).nan_to_num(0)
    return multipliers
