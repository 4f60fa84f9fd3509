"""Each user's strongest eigenmodes, with a fixed phase and finite gradients."""

import torch
from torch import Tensor

from unfold.linalg import adjoint, energy, identity, or_one

# Eigenvalues, and gaps between them, below this share of the trace are rounding error.
RESOLUTION = 1e-13
# A mode's largest entry is made real. The tilt breaks ties, which a line of sight produces.
TILT = 31 / 32


def strongest_modes(channel: Tensor, count: int) -> Tensor:
    """The `count` leading left singular vectors `[..., N, count]` of `channel` `[..., N, M]`.

    A mode that the channel does not have is zero. Within a repeated eigenvalue the choice of
    vectors is arbitrary, and is held fixed for the gradient.
    """
    wide = channel.to(torch.complex128)
    gram = wide @ adjoint(wide)
    gram = gram / or_one(gram.detach().diagonal(0, -2, -1).real.sum(-1))[..., None, None]
    values, vectors = (torch.linalg.eigh if gram.is_cpu else jacobi_eigh)(gram.detach())
    values, order = values.sort(descending=True, stable=True)
    vectors = vectors.take_along_dim(order[..., None, :], -1)
    modes = vectors[..., :count]
    if gram.requires_grad:
        # First-order perturbation theory: zero in value, and the exact derivative.
        gaps = values[..., None, :count] - values[..., None]
        gaps = gaps.masked_fill(gaps.abs() < RESOLUTION, torch.inf)
        modes = modes + vectors @ (vectors.mH @ (gram - gram.detach()) @ modes / gaps)
    tilt = TILT ** torch.arange(modes.shape[-2], device=modes.device)[:, None]
    anchor = modes.take_along_dim((modes.detach().abs() * tilt).argmax(-2, keepdim=True), -2)
    phase = anchor.conj() * energy(anchor, -2).rsqrt()
    return (modes * (phase * (values[..., None, :count] > RESOLUTION))).to(channel.dtype)


def jacobi_eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Unsorted eigenpairs by parallel Jacobi rotations; unlike `eigh`, it never waits on a GPU."""
    size = matrix.shape[-1]
    eye = identity(size, matrix)
    vectors, index, rounds = eye, torch.arange(size, device=matrix.device), size | 1
    # In round r, indices that add up to r are paired; one index per round may sit out.
    partners = (torch.arange(rounds, device=matrix.device)[:, None] - index) % rounds
    partners = torch.where(partners < size, partners, index)
    pairings = [(partner, eye[partner], (partner - index).sign()) for partner in partners]
    for _ in range(size.bit_length() + 3):
        for partner, swap, side in pairings:
            diagonal = matrix.diagonal(0, -2, -1).real
            coupling = matrix[..., index, partner]
            coupling = (coupling + coupling[..., partner].conj()) * side.abs()
            gap = diagonal[..., partner] - diagonal
            spread = torch.hypot(gap, coupling.abs()) + gap.abs()
            tangent = coupling / or_one(spread) * torch.where(gap == 0, side, gap.sign())
            rotation = (eye + swap * tangent[..., None]) * (
                1 + energy(tangent[..., None], -1)
            ) ** -0.5
            matrix, vectors = rotation.mH @ matrix @ rotation, vectors @ rotation
    return matrix.diagonal(0, -2, -1).real, vectors
