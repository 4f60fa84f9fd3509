"""The exact WMMSE step for several transmitters:

    minimise  |G P - T|^2   subject to  |P_t|^2 <= limit_t,  and P = 0 where t does not serve.

Each transmitter has a Lagrange multiplier `mu_t`, which is zero where it stays under its limit.
Precoders that share the budgets share the multipliers.
"""

import torch
from torch import Tensor

from unfold.downlink.clusters import Clusters
from unfold.numerics import tracing
from unfold.numerics.linalg import energy, inner, or_one, safe_sqrt, where
from unfold.numerics.records import select
from unfold.solvers.core.subproblem import State, Subproblem
from unfold.solvers.multicell import search

_ROUNDING = 2e-15  # of `|G_t|^2`: the least multiplier that keeps `G_t^H G_t` definite
# A Newton step that changes no load by more than this share leaves an error of about its square.
_TOLERANCE_DOUBLE, _TOLERANCE_SINGLE = 1e-6, 1e-3


def network_step(fit: Subproblem, factor: Tensor | float, state: State) -> State:
    """`Subproblem.minimiser`. The memory is `mu / eta`, from which the next search starts."""
    if fit.noise is not None and isinstance(factor, Tensor):
        # Multipliers follow an assumed noise by themselves, which `eta` does not. Without that
        # part, a learned factor means the same as for one transmitter.
        factor = factor / fit.noise.mean(1, keepdim=True)
    clusters = fit.clusters
    assert clusters is not None
    new, cells = _step(fit, factor, state, clusters), clusters.cells()
    if cells is None:
        return new
    # Cells resolve smaller multipliers, so a sample must get their fit whatever its batch.
    return select(
        clusters.cellular_samples(fit.budget.precoders), _step(fit, factor, state, cells), new
    )


def _step(fit: Subproblem, factor: Tensor | float, state: State, clusters: Clusters) -> State:
    budget, eta, dtype = fit.budget, fit.eta.double(), fit.gain.dtype
    G = clusters.antenna_columns(fit.gain).to(torch.complex128)
    T = clusters.stream_columns(fit.target).to(torch.complex128)
    solver = search.make_fit(G, T, clusters.senders, budget.precoders)
    strength = or_one(budget.pool(budget.total(energy(fit.gain, 1)[:, 0])).double())
    zero = least_multiplier(eta, strength, solver.resolution, budget.precoders)
    floor, eta = zero.detach(), eta.detach()
    limit, mu, rounds = torch.zeros_like(floor) + budget.limit, eta, search.ROUNDS
    if state.memory is not None and state.memory.shape == floor.shape:  # a subclass has its own
        mu, rounds = eta * state.memory.detach().abs(), solver.warm_rounds
    tolerance = _TOLERANCE_DOUBLE if dtype == torch.complex128 else _TOLERANCE_SINGLE
    start = mu.maximum(floor), limit, floor
    if tracked := tracing.tracked(G, T):
        find = search.opaque_search if _transformed() else search.search_anew
        fixed = G.detach(), T.detach(), clusters.senders
        mu, change = find(*fixed, *start, budget.precoders, tolerance, rounds)
    else:
        mu, change = search.search(solver, *start, tolerance, rounds)
    memory, slack = mu / eta, mu <= floor * (1 + 1e-6)
    if tracked:
        mu = search.with_derivatives(solver, zero.where(slack, mu), limit, slack)
    P = clusters.join(solver.blocks(mu, limit, slack)).to(dtype)
    if not tracing.visible(change) or (change > _TOLERANCE_SINGLE).any():
        P = where(
            change > _TOLERANCE_SINGLE, _line_search(fit, clusters, G, T, state.precoder, P), P
        )
    if isinstance(factor, Tensor) or factor != 1:
        # A learned regularisation turns each transmitter's beams, and leaves its load.
        turned = clusters.join(solver.blocks(mu.where(slack, mu * factor), limit, slack))
        turned = turned.to(dtype)
        scale = safe_sqrt(budget.load(P)) * or_one(budget.load(turned)).rsqrt()
        P = turned * budget.spread(scale, turned.shape[1])[..., None]
    return State(P, memory)


def _transformed() -> bool:
    return torch.compiler.is_compiling() or torch._C._are_functorch_transforms_active()


def least_multiplier(eta: Tensor, strength: Tensor, resolution: float, precoders: int) -> Tensor:
    """The `mu` that stands for 0, where `strength` is `|G_t|^2`."""
    return (1e-6 * eta).minimum(resolution * strength).maximum(_ROUNDING * precoders * strength)


def _line_search(
    fit: Subproblem, clusters: Clusters, G: Tensor, T: Tensor, old: Tensor, new: Tensor
) -> Tensor:
    """For multipliers that have not converged: the best point from `old` to the projected `new`."""
    move, G = fit.budget.project(new) - old, G.detach()
    received, before = (G @ clusters.split(x.detach()).to(G.dtype) for x in (move, old))
    slope, curvature = (
        inner(received, T.detach() - before, (1, 2, 3)),
        inner(received, received, (1, 2, 3)),
    )
    length = fit.budget.pool(slope[:, None]) / or_one(fit.budget.pool(curvature[:, None]))
    return old + length.clamp(0, 1)[..., None].to(move.real.dtype) * move
