"""A start in which silent streams are faintly on, since no iteration leaves an exact zero.

A stream grows from there if serving it raises the objective, and dies out again if not.
"""

import torch
from torch import Tensor

from unfold.downlink import Link
from unfold.numerics.linalg import energy, identity, or_one, solve_definite
from unfold.solvers.starts.closed_form import rzf

_SILENT = 1e-3  # of the power that regularised ZF gives the user's streams
_AMPLITUDE = 0.1


def revived(link: Link, init: Tensor, found: Tensor) -> tuple[Tensor, Tensor]:
    """The samples `[B]` with a stream that is silent in `init` and in `found`, and their start."""
    layout, users = link.layout, len(link.streams)

    def by_user(precoder: Tensor) -> Tensor:
        """`[B, ..., K, M, d]`."""
        return (
            layout.pad(precoder).unflatten(-1, (users, -1)).transpose(-3, -2).to(torch.complex128)
        )

    wanted, bounds = link.weights > 0, link.constraint_tensors().get("min_rate")
    wanted = wanted if bounds is None else wanted | (link.band_mean(bounds) > 0)
    wanted = wanted.view(len(link), *[1] * (found.ndim - 3), users, 1, 1)
    beams = by_user(rzf(link.without_requirements(), equal_power=True)) * wanted
    level = or_one(energy(beams, (-2, -1)))

    def missing(precoder: Tensor) -> Tensor:
        """The part of the `beams` for the streams that are off.

        A user's columns may be mixed, so a silent stream is a small eigenvalue of `P_k^H P_k`.
        `(I + P_k^H P_k / threshold)^-1` is nearly the projection on those.
        """
        eye, own = identity(layout.width, beams), by_user(precoder)
        return beams @ solve_definite(eye + own.mH @ own / (_SILENT * level), eye)

    before, after = missing(init), missing(found)
    silent = energy(before, (-2, -1)).minimum(energy(after, (-2, -1))) > level / (4 * layout.width)
    seeds = layout.unpad(after.transpose(-3, -2).flatten(-2)).to(found.dtype)
    return silent.flatten(1).any(1), found + _AMPLITUDE * seeds
