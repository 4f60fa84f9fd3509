"""Batched linear algebra that never waits for the host, and has finite gradients at zero."""

import torch
from torch import Tensor

# A Gram matrix's diagonal is raised by this many roundings, so that Cholesky cannot break down.
JITTER = 8


def negligible(dtype: torch.dtype) -> float:
    """A power that counts as none: below it, the gradient of `rsqrt` would overflow."""
    return torch.finfo(dtype).tiny ** 0.6


def identity(size: int, like: Tensor) -> Tensor:
    return torch.eye(size, dtype=like.dtype, device=like.device)


def adjoint(matrix: Tensor) -> Tensor:
    """`matrix^H` as a product reads it fastest: conjugated in memory, transposed in strides."""
    return matrix.conj_physical().mT


def energy(matrix: Tensor, dim: int | tuple[int, ...]) -> Tensor:
    """The sum of squared magnitudes over `dim`, which is kept."""
    parts = torch.view_as_real(matrix.resolve_conj())
    axes = [axis % matrix.ndim for axis in ((dim,) if isinstance(dim, int) else dim)]
    if matrix.ndim - 1 in axes:
        return parts.square().sum((*axes, -1), keepdim=True).squeeze(-1)
    return torch.add(*parts.square().sum(axes, keepdim=True).unbind(-1))


def or_one(power: Tensor) -> Tensor:
    """`power` made safe to divide by, for quotients whose numerator vanishes with it."""
    return power.masked_fill(power <= negligible(power.dtype), 1)


def safe_sqrt(power: Tensor) -> Tensor:
    return power * or_one(power).rsqrt()


def unit_power(matrix: Tensor, dim: int | tuple[int, ...] = (-2, -1)) -> Tensor:
    """Scale to unit energy over `dim`; zero stays zero."""
    return matrix * or_one(energy(matrix, dim)).rsqrt()


def small_product(left: Tensor, right: Tensor) -> Tensor:
    """`left @ right` for many small blocks."""
    rows, inner = left.shape[-2:]
    if inner == 1:
        return left * right
    # Below 400 multiplications a block, torch's CPU product leaves BLAS for a loop so slow that
    # doing twice the work is faster.
    if left.is_cpu and 200 <= rows * inner * right.shape[-1] < 400:
        return (torch.cat([left, left], -2) @ right)[..., :rows, :]
    return left @ right


def lifted_cholesky(matrix: Tensor, loading: Tensor | float = 0.0) -> Tensor:
    """The factor of `matrix + diag(loading)`, which rounding cannot break; uses up `matrix`."""
    matrix.diagonal(0, -2, -1).mul_(1 + JITTER * torch.finfo(matrix.dtype).eps).add_(loading)
    return torch.linalg.cholesky_ex(matrix).L


def gram_factor(rows: Tensor, loading: Tensor | float) -> Tensor:
    """The Cholesky factor of `rows rows^H + diag(loading)`."""
    return lifted_cholesky(rows @ adjoint(rows), loading)


def invert_factor(factor: Tensor) -> Tensor:
    eye = identity(factor.shape[-1], factor)
    return torch.linalg.solve_triangular(factor, eye, upper=False, left=False)


def cholesky_solve(factor: Tensor, right: Tensor) -> Tensor:
    """`(factor factor^H)^-1 right`, solved as its adjoint, which LAPACK does twice as fast."""
    half = torch.linalg.solve_triangular(factor.mH, adjoint(right), upper=True, left=False)
    return adjoint(torch.linalg.solve_triangular(factor, half, upper=False, left=False))
