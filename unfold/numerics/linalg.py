"""Batched linear algebra that never waits for the host, and has finite gradients at zero.

Every order of derivative is right. `torch.func` and the compiler see only ordinary operators, none
in place, because the compiler mistranslates writes to views of complex tensors.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from unfold.numerics import tracing

# A Gram matrix's diagonal is raised by this many roundings, so that Cholesky cannot break down.
JITTER = 8
_MANY_ENTRIES, _LARGE_ENTRIES = 2**12, 2**16
_MOST_EIGH = 2**14  # CUDA's batched `eigh` is reported to fail above about 32,000 matrices


def negligible(dtype: torch.dtype) -> float:
    """A power that counts as none: below it, the gradient of `rsqrt` would overflow."""
    return torch.finfo(dtype).tiny ** 0.6


def real_dtype(dtype: torch.dtype) -> torch.dtype:
    """`dtype.to_real()`, which the compiler cannot trace."""
    return torch.float64 if dtype in (torch.float64, torch.complex128) else torch.float32


def identity(size: int, like: Tensor) -> Tensor:
    return torch.eye(size, dtype=like.dtype, device=like.device)


def adjoint(matrix: Tensor) -> Tensor:
    """`matrix^H` as a product reads it fastest: on a CPU, conjugated in memory."""
    return matrix.conj().resolve_conj().mT if matrix.is_cpu else matrix.mH


def energy(matrix: Tensor, dim: int | tuple[int, ...]) -> Tensor:
    """The sum of squared magnitudes over `dim`, which is kept."""
    parts = torch.view_as_real(matrix.resolve_conj())
    axes = [axis % matrix.ndim for axis in ((dim,) if isinstance(dim, int) else dim)]
    if matrix.ndim - 1 in axes:
        large = matrix.is_cpu and not tracing.tracked(matrix) and matrix.numel() >= _LARGE_ENTRIES
        # A large temporary costs more than the sum, but a norm of very many terms is inexact.
        if large and math.prod(matrix.shape[axis] for axis in axes) <= _MANY_ENTRIES:
            return torch.linalg.vector_norm(parts, dim=(*axes, -1), keepdim=True)[..., 0].square()
        return (parts * parts).sum((*axes, -1), keepdim=True).squeeze(-1)
    return torch.add(*(parts * parts).sum(axes, keepdim=True).unbind(-1))


def or_one(power: Tensor) -> Tensor:
    """`power` made safe to divide by, for quotients whose numerator vanishes with it."""
    return torch.threshold(power, negligible(power.dtype), 1.0)


def safe_sqrt(power: Tensor) -> Tensor:
    return power * or_one(power).rsqrt()


def unit_power(matrix: Tensor, dim: int | tuple[int, ...] = (-2, -1)) -> Tensor:
    """Scale to unit energy over `dim`; zero stays zero."""
    return matrix * or_one(energy(matrix, dim)).rsqrt()


def where(chosen: Tensor, new: Tensor, old: Tensor) -> Tensor:
    """`new` for the `chosen` samples `[B]`, and `old` for the others."""
    return torch.where(chosen[(..., *[None] * (new.ndim - 1))], new, old)


def small_product(left: Tensor, right: Tensor) -> Tensor:
    """`left @ right` for many small blocks."""
    if left.shape[-1] == 1:
        return left * right
    # A CPU multiplies many such blocks in a slow loop, but a GPU would mind the operators.
    if left.shape[-1] == 2 and tracing.plain(left, right) and right.numel() >= _MANY_ENTRIES:
        return (left[..., :1] * right[..., :1, :]).addcmul_(left[..., 1:], right[..., 1:, :])
    return left @ right


def inner(left: Tensor, right: Tensor, dim: int | tuple[int, ...]) -> Tensor:
    """The real inner product `Re <left, right>`, summed over `dim`."""
    return (left.conj() * right).real.sum(dim)


def own_columns(blocks: Tensor) -> Tensor:
    """Each user's own d columns of `[..., K, rows, K d]`, as a view `[..., K, rows, d]`."""
    return blocks.unflatten(-1, (blocks.shape[-3], -1)).diagonal(0, -4, -2).movedim(-1, -3)


def block_diagonal(blocks: Tensor) -> Tensor:
    """From `[B, K, rows, d]` to `[B, K rows, K d]`."""
    return torch.diag_embed(blocks.permute(0, 2, 3, 1), dim1=1, dim2=3).flatten(3).flatten(1, 2)


def group_mean(values: Tensor, size: int, dim: int = 0) -> Tensor:
    """Each entry replaced by the mean of its group of `size` consecutive ones along `dim`."""
    if size == 1:
        return values
    dim %= values.ndim
    groups = values.unflatten(dim, (values.shape[dim] // size, size))
    return groups.mean(dim + 1, keepdim=True).expand_as(groups).flatten(dim, dim + 1)


def lifted(gram: Tensor, loading: Tensor | float) -> Tensor:
    """`gram + diag(loading)`, which rounding cannot make indefinite."""
    lift = JITTER * torch.finfo(gram.dtype).eps
    diagonal = gram.diagonal(0, -2, -1)
    if gram.is_cpu:
        return gram + torch.diag_embed(torch.add(loading, diagonal, alpha=lift))
    # A GPU minds operators more than copies.
    return gram.diagonal_scatter(torch.add(loading, diagonal, alpha=1 + lift), 0, -2, -1)


def cholesky(gram: Tensor, loading: Tensor | float = 0.0) -> Tensor:
    """The lower Cholesky factor of `gram + diag(loading)`, for a semidefinite `gram`."""
    return torch.linalg.cholesky_ex(lifted(gram, loading)).L


def gram_factor(rows: Tensor, loading: Tensor | float) -> Tensor:
    """The Cholesky factor of `rows rows^H + diag(loading)`."""
    return cholesky(rows @ adjoint(rows), loading)


def cholesky_solve(factor: Tensor, right: Tensor) -> Tensor:
    """`(factor factor^H)^-1 right`, solved as its adjoint, which LAPACK does twice as fast."""
    half = torch.linalg.solve_triangular(factor.mH, right.mH, upper=True, left=False)
    return torch.linalg.solve_triangular(factor, half, upper=False, left=False).mH


def solver_of(matrix: Tensor) -> Callable[[Tensor], Tensor]:
    """`right -> matrix^-1 right`, for a positive definite matrix."""
    factor, failed = torch.linalg.cholesky_ex(matrix)
    small = matrix.shape[-1] <= 40 and matrix.dtype == torch.complex64
    # There a CPU is faster with the inverse itself, for which a GPU would wait.
    if small and matrix.is_cpu and not tracing.tracked(matrix) and not failed.any():
        return torch.cholesky_inverse(factor).matmul
    return lambda right: cholesky_solve(factor, right)


def solve_definite(matrix: Tensor, right: Tensor) -> Tensor:
    return solver_of(matrix)(right)


def solve_square(matrix: Tensor, right: Tensor) -> Tensor:
    """`matrix^-1 right` `[B, K]`, through Cholesky, since a GPU would wait for LU."""
    scale = or_one(matrix.square().sum(2, keepdim=True)).rsqrt()
    matrix, right = matrix * scale, right[..., None] * scale
    return (matrix.mT @ cholesky_solve(gram_factor(matrix, 1e-14), right))[..., 0]


def ridge(gain: Tensor, target: Tensor, eta: Tensor | float) -> Tensor:
    """`G^H (G G^H + eta I)^-1 T`, which minimises `|G P - T|^2 + eta |P|^2`.

    `eta` is a number, `[..., 1]`, or `[..., D]` for a diagonal.
    """
    if tracing.tracked(gain) and tracing.plain(gain, target):
        return _Ridge.apply(gain, target, eta)
    columns = adjoint(gain)
    return columns @ solve_definite(lifted(gain @ columns, eta), target)


class _Ridge(torch.autograd.Function):
    """`ridge`, with a gradient that reuses the factorisation.

    With `A = G G^H + eta I`, `X = A^-1 T` and `Z = A^-1 G dP`:
    `dG = X dP^H - (Z X^H + X Z^H) G`, `dT = Z` and `d eta = -Re diag(Z X^H)`.
    """

    @staticmethod
    def forward(ctx: Any, gain: Tensor, target: Tensor, eta: Tensor | float) -> Tensor:
        ctx.number = None if isinstance(eta, Tensor) else eta
        columns = adjoint(gain)
        ctx.solve = solver_of(lifted(gain @ columns, eta))
        X = ctx.solve(target)
        ctx.save_for_backward(gain, target, eta if ctx.number is None else None, columns, X)
        return columns @ X

    @staticmethod
    def backward(ctx: Any, dP: Tensor) -> tuple[Tensor | None, ...]:
        (G, T, eta, columns, X), solve = ctx.saved_tensors, ctx.solve
        if torch.is_grad_enabled():  # a higher derivative needs these as functions of the inputs
            columns = adjoint(G)
            solve = solver_of(lifted(G @ columns, ctx.number if eta is None else eta))
            X = solve(T)
        Z = solve(G @ dP)
        mixed = Z @ adjoint(X)
        dG = X @ adjoint(dP) - (mixed + mixed.mH) @ G
        return dG, Z, None if eta is None else -mixed.diagonal(0, -2, -1).real


def ridge_of(gain: Tensor, eta: Tensor, tall: bool) -> Callable[[Tensor], Tensor]:
    """`T -> ridge(G, T, eta)` from one factorisation; if `tall`, as `(G^H G + eta I)^-1 G^H T`."""
    columns = adjoint(gain)
    matrix = lifted(columns @ gain if tall else gain @ columns, eta)
    if tracing.tracked(matrix) and tracing.plain(matrix):
        # An inverse's derivative is two products; a factor's, four solves for each use.
        solve: Callable[[Tensor], Tensor] = torch.linalg.inv_ex(matrix.mT).inverse.mT.matmul
    else:
        solve = solver_of(matrix)
    return lambda target: solve(columns @ target) if tall else columns @ solve(target)


def row_lift(size: int, dtype: torch.dtype) -> float:
    """The relative lift that lets `size` dependent rows be factored with no other loading."""
    return (4 + 4 * size**0.5) * torch.finfo(dtype).eps


def row_factor(rows: Tensor) -> Tensor:
    """A lower triangular `C` with `C C^H = rows rows^H`, for rows of any rank."""
    gram = rows @ adjoint(rows)
    power = gram.diagonal(0, -2, -1).real
    live = power > negligible(power.dtype)  # a zero row gets a unit pivot, and then loses it
    loading = torch.where(live, row_lift(rows.shape[-2], power.dtype) * power, 1.0)
    loaded = torch.addcmul(gram, identity(gram.shape[-1], gram), loading[..., None])
    return torch.linalg.cholesky_ex(loaded).L * live[..., None]


def invertible(factor: Tensor) -> Tensor:
    """A `row_factor` with unit pivots for its zero rows."""
    dead = (factor.diagonal(0, -2, -1) == 0)[..., None].to(factor.dtype)
    return torch.addcmul(factor, identity(factor.shape[-1], factor), dead)


def eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """`torch.linalg.eigh`, for a batch of any size. Unlike the rest, it waits for a GPU."""
    if matrix.is_cpu or math.prod(matrix.shape[:-2]) <= _MOST_EIGH:
        return torch.linalg.eigh(matrix)
    parts = [torch.linalg.eigh(part) for part in matrix.flatten(0, -3).split(_MOST_EIGH)]
    values, vectors = (torch.cat(each) for each in zip(*parts, strict=True))
    return values.reshape(matrix.shape[:-1]), vectors.reshape(matrix.shape)


def row_basis(rows: Tensor) -> Tensor:
    """Orthonormal columns that span those of `rows^H`; the ones beyond its rank vanish."""
    return adjoint(torch.linalg.solve_triangular(invertible(row_factor(rows)), rows, upper=False))


def eigenvalue_bound(rows: Tensor) -> Tensor:
    """At least the largest eigenvalue `[...]` of `rows rows^H`, and at most `rank^(1/16)` times it.

    This is the 16-norm of the eigenvalues, from three squarings; unlike `eigh`, it is smooth.
    """
    power = energy(rows, (-2, -1))
    rows = rows * or_one(power).rsqrt()
    gram = rows @ adjoint(rows) if rows.shape[-2] <= rows.shape[-1] else adjoint(rows) @ rows
    for root in (2, 4, 8):
        size = or_one(energy(gram, (-2, -1)))
        gram, power = gram @ gram / size, power * size ** (1 / root)
    return (power * or_one(energy(gram, (-2, -1))) ** (1 / 16))[..., 0, 0]
