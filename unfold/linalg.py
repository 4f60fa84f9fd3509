"""Batched linear algebra that never waits for the host, and has finite gradients at zero."""

from typing import Any

import torch
from torch import Tensor

# A Gram matrix's diagonal is raised by this many roundings, so that Cholesky cannot break down.
JITTER = 8


def negligible(dtype: torch.dtype) -> float:
    """A power that counts as none: below it, the gradient of `rsqrt` would overflow."""
    return torch.finfo(dtype).tiny ** 0.6


def identity(size: int, like: Tensor) -> Tensor:
    return torch.eye(size, dtype=like.dtype, device=like.device)


def energy(matrix: Tensor, dim: int | tuple[int, ...]) -> Tensor:
    """The sum of squared magnitudes over `dim`, which is kept."""
    return (matrix * matrix.conj()).sum(dim, keepdim=True).real


def or_one(power: Tensor) -> Tensor:
    """`power` made safe to divide by, for quotients whose numerator vanishes with it."""
    return power.masked_fill(power <= negligible(power.dtype), 1)


def safe_sqrt(power: Tensor) -> Tensor:
    return power * or_one(power).rsqrt()


def unit_power(matrix: Tensor, dim: int | tuple[int, ...] = (-2, -1)) -> Tensor:
    """Scale to unit energy over `dim`; zero stays zero."""
    return matrix * or_one(energy(matrix, dim)).rsqrt()


def loaded_gram(rows: Tensor, loading: Tensor | float) -> Tensor:
    """`rows rows^H + diag(loading)`, positive definite in spite of rounding."""
    return _LoadedGram.apply(rows, loading)


def cholesky(matrix: Tensor) -> Tensor:
    return torch.linalg.cholesky_ex(matrix).L


def inverse_cholesky(matrix: Tensor) -> Tensor:
    """`L^-1`, where `matrix = L L^H`."""
    return _InverseCholesky.apply(matrix)


def hermitian_solve(matrix: Tensor, right: Tensor) -> Tensor:
    """`matrix^-1 right`, for a positive definite matrix."""
    return _HermitianSolve.apply(matrix, right, cholesky(matrix.detach()))


def ridge(gain: Tensor, target: Tensor, eta: Tensor | float) -> Tensor:
    """The minimiser `G^H (G G^H + eta I)^-1 T` of `|G P - T|^2 + eta |P|^2`; `eta` is `[..., 1]`."""
    return gain.mH @ hermitian_solve(loaded_gram(gain, eta), target)


# Each backward pass below reuses its forward result, and so needs about half of autograd's calls.


class _LoadedGram(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, rows: Tensor, loading: Tensor | float) -> Tensor:
        ctx.save_for_backward(rows)
        gram = rows @ rows.mH
        gram.diagonal(0, -2, -1).mul_(1 + JITTER * torch.finfo(rows.dtype).eps).add_(loading)
        return gram

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, Tensor | None]:
        (rows,) = ctx.saved_tensors
        loading_grad = grad.diagonal(0, -2, -1).real if ctx.needs_input_grad[1] else None
        return (grad + grad.mH) @ rows, loading_grad


class _InverseCholesky(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, matrix: Tensor) -> Tensor:
        eye = identity(matrix.shape[-1], matrix)
        inverse = torch.linalg.solve_triangular(cholesky(matrix), eye, upper=False)
        ctx.save_for_backward(inverse)
        return inverse

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Tensor:
        # d(L^-1) = -lower(L^-1 dA L^-H) L^-1, where lower() also halves the diagonal.
        (inverse,) = ctx.saved_tensors
        adjoint = inverse.mH.resolve_conj()
        lower = (grad @ adjoint).tril().neg()
        lower.diagonal(0, -2, -1).mul_(0.5)
        return adjoint @ lower @ inverse


class _HermitianSolve(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, matrix: Tensor, right: Tensor, factor: Tensor) -> Tensor:
        half = torch.linalg.solve_triangular(factor, right, upper=False)
        solution = torch.linalg.solve_triangular(factor.mH, half, upper=True)
        ctx.save_for_backward(matrix, factor, solution)
        return solution

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, Tensor, None]:
        matrix, factor, solution = ctx.saved_tensors
        right_grad = _HermitianSolve.apply(matrix, grad, factor)
        return -right_grad @ solution.mH, right_grad, None
