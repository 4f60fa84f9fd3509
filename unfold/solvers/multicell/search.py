"""The search for the multipliers at which no transmitter is over its budget."""

from collections.abc import Callable
from typing import Protocol

import torch
from torch import Tensor

from unfold.numerics import tracing
from unfold.solvers.multicell.multipliers import CellFit, JointFit

Fit = CellFit | JointFit

# Full Newton steps, which are all that a GPU takes; and the most on a CPU.
ROUNDS, _MOST_ROUNDS = 16, 64


def make_fit(G: Tensor, T: Tensor, senders: Tensor, precoders: int) -> Fit:
    return CellFit(G, T, precoders) if senders.shape[2] == 1 else JointFit(G, T, senders, precoders)


def search(
    fit: Fit, mu: Tensor, limit: Tensor, floor: Tensor, tolerance: float, rounds: int
) -> tuple[Tensor, Tensor]:
    """The multipliers `[B, T]` from `mu`, and the largest change of a load `[B]` in the last step.

    Each sample stops once that is within `tolerance`. Where that cannot be seen, the work goes on
    for so many `rounds`.
    """
    watched, change = tracing.visible(mu), torch.full_like(mu[:, :1], torch.inf)
    for turn in range(_MOST_ROUNDS if watched else rounds):
        new, changes = fit.newton(mu, limit, floor)
        new = new if turn < ROUNDS else mu * (new / mu) ** 0.4  # short steps leave a rare cycle
        moving = change > tolerance
        mu, change = new.where(moving, mu), changes.amax(1, keepdim=True).where(moving, change)
        if watched and not (change > tolerance).any():
            break
    return mu, change[:, 0]


def with_derivatives(fit: Fit, mu: Tensor, limit: Tensor, slack: Tensor) -> Tensor:
    """`mu`, moving so that the budgets that bind go on binding.

    Each Newton step is zero in value, and doubles the order to which the derivatives are exact.
    """
    for _ in range(2):
        load, slope = fit.load_and_slope(mu)
        active = ~slack & (load > (1 - 1e-4) * limit)
        mu = mu + fit.response(slope, load - load.detach(), active)
    return mu


def search_anew(
    G: Tensor,
    T: Tensor,
    senders: Tensor,
    mu: Tensor,
    limit: Tensor,
    floor: Tensor,
    precoders: int,
    tolerance: float,
    rounds: int,
) -> tuple[Tensor, Tensor]:
    mu, change = search(make_fit(G, T, senders, precoders), mu, limit, floor, tolerance, rounds)
    return mu.contiguous(), change.contiguous()


# Under a compiler or `torch.func`, this operator runs the search as it would run eagerly.
opaque_search = torch.library.custom_op("unfold::multipliers", search_anew, mutates_args=())
opaque_search.register_fake(lambda *x: (x[3].new_empty(x[3].shape), x[3].new_empty(x[3].shape[0])))


class _Mapping(Protocol):
    batch_size: int


def over_merged_batch(operator: Callable[..., tuple[Tensor, Tensor]]) -> Callable[..., tuple]:
    """The rule for `vmap` of a search: the mapped axis joins the batch."""

    def mapped(info: _Mapping, dims: tuple[int | None, ...], *arguments: Tensor | float) -> tuple:
        def merged(x: Tensor | float, dim: int | None) -> Tensor | float:
            if not isinstance(x, Tensor):
                return x
            x = x.expand(info.batch_size, *x.shape) if dim is None else x.movedim(dim, 0)
            return x.flatten(0, 1)

        found = operator(*map(merged, arguments, dims))
        return tuple(x.unflatten(0, (info.batch_size, -1)) for x in found), (0, 0)

    return mapped


opaque_search.register_vmap(over_merged_batch(opaque_search))
