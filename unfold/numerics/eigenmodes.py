"""Each user's strongest eigenmodes, with a fixed phase and finite derivatives."""

import cmath

import torch
from torch import Tensor

from unfold.numerics import tracing
from unfold.numerics.linalg import adjoint, eigh, energy, identity, or_one

# Eigenvalues, and gaps between them, below this share of the trace are rounding error.
RESOLUTION = 1e-13
# A mode's largest entry is made real. The tilt breaks ties, which a line of sight produces.
TILT = 31 / 32


def strongest_modes(channel: Tensor, count: int) -> Tensor:
    """The `count` leading left singular vectors `[..., N, count]` of `channel` `[..., N, M]`.

    A mode that the channel does not have is zero. Within a repeated eigenvalue the choice of
    vectors is arbitrary, and is held fixed for the derivatives.
    """
    wide = channel.to(torch.complex128)
    gram = wide @ adjoint(wide)
    gram = gram / or_one(gram.detach().diagonal(0, -2, -1).real.sum(-1))[..., None, None]
    if gram.is_cpu:
        values, vectors = (part.flip(-1) for part in eigh(gram.detach()))
    else:
        values, vectors = eigh_by_squaring(gram.detach())
    if tracing.tracked(gram):
        vectors = vectors @ _perturbation(values, vectors.mH @ (gram - gram.detach()) @ vectors)
    modes = vectors[..., :count]
    size = modes.shape[-2]
    tilt = torch.logspace(0, size - 1, size, TILT, device=modes.device)[:, None]
    anchor = modes.gather(-2, (modes.detach().abs() * tilt).argmax(-2, keepdim=True))
    phase = anchor.sgn().conj() * (values[..., None, :count] > RESOLUTION)
    return (modes * phase).to(channel.dtype)


def eigh_by_squaring(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Eigenpairs, strongest first, for a trace of at most 1, without `eigh`'s wait for the GPU.

    The columns of the Cholesky factor `T` of a high power of the matrix span its eigenvectors in
    order, and `T chol(T^H T)` is the factor of the square. Seventeen squarings, whatever the size,
    separate eigenvalues that differ by 0.02%. The columns' scales are kept apart, as logarithms.
    """
    size = matrix.shape[-1]
    # Seen from a generic basis, no eigenvector is orthogonal to the leading coordinates.
    # A single reflection is not generic enough: it gives NaN for diagonal matrices.
    turns = torch.arange(size * size, dtype=torch.float64, device=matrix.device).view(size, size)
    basis, eye = _orthonormal(cmath.exp(1j) ** turns**2.5), identity(size, matrix)
    rotated = basis.mH @ matrix @ basis
    factor = _cholesky(torch.add(rotated, eye, alpha=RESOLUTION / 10))
    for _ in range(5):
        factor = factor @ _cholesky(factor.mH @ factor)
    doubling = torch.logspace(1, 4, 4, 2, dtype=torch.float64, device=matrix.device)[:, None, None]
    scales = None
    for _ in range(3):
        pivots = factor.diagonal(0, -2, -1).real[..., None, :]
        factor, logs = factor / pivots, pivots.log()
        scales = logs if scales is None else torch.add(logs, scales, alpha=16)
        for ratios in ((scales.mT - scales).tril()[..., None, :, :] * doubling).exp().unbind(-3):
            factor = factor @ (_cholesky(factor.mH @ factor) * ratios)
    vectors = basis @ _orthonormal(factor)
    return (vectors.mH @ matrix @ vectors).diagonal(0, -2, -1).real, vectors


def _cholesky(matrix: Tensor) -> Tensor:
    return torch.linalg.cholesky_ex(matrix).L


def _orthonormal(columns: Tensor) -> Tensor:
    for _ in range(2):  # the second pass removes the rounding of the first
        factor = _cholesky(columns.mH @ columns)
        columns = torch.linalg.solve_triangular(factor.mH, columns, upper=True, left=False)
    return columns


def _perturbation(values: Tensor, change: Tensor) -> Tensor:
    """The eigenvectors of `diag(values) + change` at zero change: the identity, with derivatives.

    Each Newton step doubles the order to which they are exact. `eigh` would give NaN at ties.
    """
    vectors = eye = identity(change.shape[-1], change)
    matrix = change + torch.diag_embed(values)
    apart = (values[..., None, :] - values[..., None]).abs() > RESOLUTION
    for _ in range(3):
        excess, seen = vectors.mH @ vectors - eye, vectors.mH @ matrix @ vectors
        levels = seen.diagonal(0, -2, -1).real[..., None, :] / energy(vectors, -2)
        gaps = torch.where(apart, levels - levels.mT, 1.0)
        turn = torch.where(apart, (seen - levels * excess) / gaps, -0.5 * excess)
        vectors = vectors + vectors @ turn
    return vectors
