"""The three costly steps, each with a backward pass that reuses its forward factorisation.

When a second derivative is being recorded, the first two compute their factors again, so that
these are part of the graph. `row_space` has no second derivative.
"""

from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from unfold import kernels
from unfold.linalg import (
    adjoint,
    cholesky_solve,
    gram_factor,
    identity,
    invert_factor,
    lifted_cholesky,
    small_product,
)


def ridge(gain: Tensor, target: Tensor, eta: Tensor) -> Tensor:
    """`G^H (G G^H + eta I)^-1 T`, which minimises `|G P - T|^2 + eta |P|^2`.

    `eta` is `[..., 1]`, or `[..., D]` for a diagonal.
    """
    return _Ridge.apply(gain, target, eta)


def receiver_rows(heard: Tensor, noise: Tensor | None) -> Tensor:
    """`[L^H U^H, L^H]` in double precision, for the MMSE receivers `U` and weights `W = L L^H`.

    With `J` a user's received covariance and `S` its own columns of `heard` `[B, K, N, K d]`, the
    matrix `[[J, -S], [-S^H, I]]` has the Schur complement `W^-1`. The result is therefore the
    last d rows of the inverse of its Cholesky factor.
    """
    return _ReceiverRows.apply(heard, noise)


def row_space(rows: Tensor) -> tuple[Tensor, Tensor]:
    """A triangular `C` and orthonormal rows `Q`, with `rows = C Q`, for `[B, R, M]` of any rank.

    The gradient holds for what does not depend on the choice of basis, such as `Q^H f(C)`.
    """
    return _RowSpace.apply(rows)


def _ridge_parts(gain: Tensor, target: Tensor, eta: Tensor) -> tuple[Tensor, ...]:
    factor, gain_adjoint = gram_factor(gain, eta), adjoint(gain)
    dual = cholesky_solve(factor, target)
    return factor, gain_adjoint, dual, gain_adjoint @ dual


class _Ridge(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, gain: Tensor, target: Tensor, eta: Tensor) -> Tensor:
        parts = _ridge_parts(gain, target, eta)
        ctx.save_for_backward(gain, target, eta, *parts)
        return parts[-1]

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        gain, target, eta, *parts = ctx.saved_tensors
        if torch.is_grad_enabled():
            parts = list(_ridge_parts(gain, target, eta))
        factor, gain_adjoint, dual, precoder = parts
        target_grad = cholesky_solve(factor, gain @ grad)
        outside = grad - gain_adjoint @ target_grad
        gain_grad = dual @ adjoint(outside) - target_grad @ adjoint(precoder)
        return gain_grad, target_grad, -(target_grad * dual.conj()).sum(-1).real


def _own_columns(heard: Tensor) -> Tensor:
    """A view of each user's own columns, `[B, K, N, d]`."""
    return heard.unflatten(3, (heard.shape[1], -1)).diagonal(0, 1, 3).movedim(3, 1)


def _inverse_joint_factor(heard: Tensor, noise: Tensor | None) -> Tensor:
    wide, size = heard.to(torch.complex128), heard.shape[2]
    total = size + heard.shape[3] // heard.shape[1]
    joint = identity(total, wide).repeat(*heard.shape[:2], 1, 1)
    if noise is not None:
        joint.diagonal(0, 2, 3)[..., :size] = noise[..., None]
    joint[..., :size, :size] += wide @ adjoint(wide)
    joint[..., size:, :size] = -_own_columns(wide).mH
    if joint.requires_grad:  # Cholesky reads one triangle, but its derivative assumes both
        joint[..., :size, size:] = -_own_columns(wide)
    return invert_factor(lifted_cholesky(joint))


class _ReceiverRows(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, heard: Tensor, noise: Tensor | None) -> Tensor:
        inverse = _inverse_joint_factor(heard, noise)
        ctx.save_for_backward(heard, noise, inverse)
        return inverse[:, :, heard.shape[2] :].clone()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, Tensor | None]:
        heard, noise, inverse = ctx.saved_tensors
        if torch.is_grad_enabled():
            inverse = _inverse_joint_factor(heard, noise)
        # d(L^-1) = -lower(L^-1 dA L^-H) L^-1, where lower() also halves the diagonal.
        size, transposed = heard.shape[2], adjoint(inverse)
        ones = grad.real.new_ones(grad.shape[2:])
        lower = (grad @ transposed) * (-0.5 * (ones.tril(size) + ones.tril(size - 1)))
        joint_grad = transposed[..., size:] @ (lower @ inverse)
        mixing = (joint_grad + joint_grad.mH)[:, :, :size].to(heard.dtype)
        heard_grad = small_product(mixing[..., :size], heard)
        _own_columns(heard_grad).sub_(mixing[..., size:])
        if not ctx.needs_input_grad[1]:
            return heard_grad, None
        return heard_grad, joint_grad.diagonal(0, 2, 3)[..., :size].real.sum(2)


def _factor_and_basis(rows: Tensor) -> tuple[Tensor, Tensor]:
    wide = rows.to(torch.complex128)  # the Gram matrix squares the condition number
    zero = ~rows.any(-1)
    factor = gram_factor(wide, zero)  # a zero row gets a unit pivot, and then loses it
    basis = torch.linalg.solve_triangular(factor, wide, upper=False)
    return (factor.to(rows.dtype) * ~zero[..., None]).contiguous(), basis.to(rows.dtype)


class _RowSpace(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, rows: Tensor) -> tuple[Tensor, Tensor]:
        split = kernels.load().row_space if kernels.can_read(rows) else _factor_and_basis
        factor, basis = split(rows)
        ctx.save_for_backward(factor, basis)
        return factor, basis

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, factor_grad: Tensor, basis_grad: Tensor) -> Tensor:
        # Let the basis move only out of its span: dC = dH Q^H and dQ = C^-1 dH (I - Q^H Q).
        factor, basis = ctx.saved_tensors
        factor = factor + torch.diag_embed(factor.diagonal(0, 1, 2) == 0)
        moved = torch.linalg.solve_triangular(factor.mH, basis_grad, upper=True)
        return torch.baddbmm(moved, factor_grad - moved @ adjoint(basis), basis)
