"""`Subproblem.minimiser` for one transmitter, in the paper's three forms of the same update."""

import torch
from torch import Tensor

from unfold.numerics.linalg import (
    block_diagonal,
    cholesky_solve,
    energy,
    gram_factor,
    identity,
    or_one,
    safe_sqrt,
    solve_definite,
)
from unfold.solvers.core.subproblem import State, Subproblem


def d_dimensional(fit: Subproblem, factor: Tensor | float, state: State) -> State:
    """`P = G^H (G G^H + eta I)^-1 T`."""
    eta = fit.eta * factor if isinstance(factor, Tensor) or factor != 1 else fit.eta
    P = fit.ridge(fit.gain, eta) if fit.relaxation is None else _relaxed(fit, eta, state.precoder)
    return State(fit.budget.fill(P))


# The other two forms add up strong and weak users, which single precision cannot hold.


def n_dimensional(fit: Subproblem, factor: Tensor | float, state: State) -> State:
    """`P = (G^H G + eta I)^-1 G^H T`."""
    G, T = fit.gain.to(torch.complex128), fit.target.to(torch.complex128)
    P = cholesky_solve(gram_factor(G.mH, fit.eta * factor), G.mH @ T)
    return State(fit.budget.fill(P).to(fit.gain.dtype))


def woodbury(fit: Subproblem, factor: Tensor | float, state: State) -> State:
    """`P = A G^H T`, with `A <- A - A G_k^H (I + G_k A G_k^H)^-1 G_k A` from `A = I / eta`."""
    G, T = fit.gain.to(torch.complex128), fit.target.to(torch.complex128)
    A = identity(G.shape[-1], G) / (fit.eta * factor).double()[..., None]
    for G_k in G.chunk(fit.users, 1):
        GA = G_k @ A
        A = A - GA.mH @ solve_definite(identity(G_k.shape[1], G) + GA @ G_k.mH, GA)
    return State(fit.budget.fill(A @ G.mH @ T).to(fit.gain.dtype))


FORMS = {"d": d_dimensional, "n": n_dimensional, "woodbury": woodbury}


def _relaxed(fit: Subproblem, eta: Tensor, old: Tensor) -> Tensor:
    """The ridge of `learn="streams"`, solved again so that each user's own signals move further.

    The MSE overstates the rate's curvature by a factor of about the SINR, which is why WMMSE is
    slow. So each round adds `relaxation * G (P - old)` to the user's own block of T.
    """
    assert fit.relaxation is not None
    solve, power = fit.ridge_of(fit.gain, eta), or_one(energy(old, (1, 2)))
    new = solve(fit.target)
    for factors in fit.relaxation:
        move = new - old * safe_sqrt(energy(new, (1, 2)) / power)
        new = solve(fit.target.addcmul(block_diagonal(factors.to(new.dtype)), fit.gain @ move))
    return new
