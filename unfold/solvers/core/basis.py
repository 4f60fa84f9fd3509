"""The coordinates in which an iteration works. In R-WMMSE's, none touches the M antennas."""

import copy

import torch
from torch import Tensor

from unfold.downlink.normalised import Problem
from unfold.numerics.linalg import adjoint, invertible, row_basis, row_factor


class Basis:
    """The antennas themselves. `problem` is what the iteration is given."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    def reduce(self, precoder: Tensor) -> Tensor:
        return precoder

    def expand(self, reduced: Tensor) -> Tensor:
        return reduced


class RowSpace(Basis):
    """The paper's subspace `P = H^H X`, in orthonormal coordinates and at full power.

    With `H H^H = C C^H` and `Z = C^H X`, the pair `(C, Z)` has the same received signals and the
    same power as `(H, P)`, but only K N antennas. Iterating on `Z` rather than on `X` avoids
    squaring the channel's condition number, and lets `H` have any rank.

    The antennas are kept unless they are more than `least_ratio` times K N.
    """

    def __init__(self, problem: Problem, least_ratio: int) -> None:
        super().__init__(problem)
        self.rows = problem.channel.flatten(1, 2)
        self.factor: Tensor | None = None  # C
        if self.rows.shape[2] > least_ratio * self.rows.shape[1]:
            self.factor = self.factorise()
            channel = self.factor.contiguous().unflatten(1, problem.channel.shape[1:3])
            self.problem = problem._replace(channel=channel)

    def reduce(self, precoder: Tensor) -> Tensor:
        precoder = self.problem.budget.fill(precoder)
        return precoder if self.factor is None else self.to_rows(self.factor, precoder)

    def expand(self, reduced: Tensor) -> Tensor:
        return reduced if self.factor is None else self.to_antennas(self.factor, reduced)

    def factorise(self) -> Tensor:
        return row_factor(self.rows)

    def to_rows(self, factor: Tensor, precoder: Tensor) -> Tensor:
        """`Z = C^-1 H P`."""
        return torch.linalg.solve_triangular(invertible(factor), self.rows @ precoder, upper=False)

    def to_antennas(self, factor: Tensor, reduced: Tensor) -> Tensor:
        """`P = H^H C^-H Z`."""
        lower = invertible(factor)
        mixing = torch.linalg.solve_triangular(lower, reduced.mH, upper=False, left=False)
        return self.problem.budget.fill(adjoint(self.rows) @ mixing.mH)


class TransmitterRowSpaces(Basis):
    """`P_t = Q_t Z_t` for each transmitter, with `Q_t` an orthonormal basis of `H_t`'s rows.

    The channels `H_t Q_t` give the same signals and loads, with only K N antennas each.
    """

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        rows, self.budget = problem.channel.flatten(1, 2), problem.budget
        self.sizes, size = list(problem.layout.transmitters or ()), rows.shape[1]
        self.bases: list[Tensor] = []
        if max(self.sizes) <= size:
            return
        parts = rows.split(self.sizes, 2)
        self.bases = [_orthonormal_basis(part) for part in parts]
        channel = torch.cat([h @ q for h, q in zip(parts, self.bases, strict=True)], 2)
        layout, served = copy.copy(problem.layout), problem.serving
        layout.transmitters, layout.owner = (size,) * len(parts), None
        if served is not None:
            served = served.mT.repeat_interleave(size, 1).repeat_interleave(layout.width, 2)
        self.problem = problem._replace(
            channel=channel.unflatten(1, problem.channel.shape[1:3]),
            budget=self.budget._replace(owner=None, served=served),
            layout=layout,
        )

    def reduce(self, precoder: Tensor) -> Tensor:
        if not self.bases:
            return precoder
        pairs = zip(self.bases, precoder.split(self.sizes, 1), strict=True)
        return torch.cat([adjoint(basis) @ part for basis, part in pairs], 1)

    def expand(self, reduced: Tensor) -> Tensor:
        if not self.bases:
            return reduced
        pairs = zip(self.bases, reduced.chunk(len(self.bases), 1), strict=True)
        return self.budget.project(torch.cat([basis @ part for basis, part in pairs], 1))


def _orthonormal_basis(rows: Tensor) -> Tensor:
    """`[B, M_t, K N]`; a transmitter with fewer antennas than that keeps its own."""
    size, antennas = rows.shape[1:]
    if antennas <= size:
        return torch.eye(antennas, size, dtype=rows.dtype, device=rows.device)
    return row_basis(rows.to(torch.complex128)).to(rows.dtype)
