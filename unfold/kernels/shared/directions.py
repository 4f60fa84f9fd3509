"""One user's strongest directions over a group; see `unfold.solvers.starts.shared`."""

import math

import numpy as np

from unfold.kernels.simd.matrices import (
    SET,
    Array,
    copy,
    merged_routine,
    multiply,
    row_dot,
    row_energy,
    scale_row,
    span,
    square,
)
from unfold.kernels.simd.workspace import padded_zeros, reused


@reused
def directions_workspace(shape: tuple[int, ...], dtype: np.dtype) -> tuple[Array, ...]:
    """The stacked channels, the rows and the basis, for channels `[S N, N, M]`."""
    stacked, size, antennas = shape
    shapes = (stacked, antennas), (size, antennas), (size, stacked)
    return tuple(padded_zeros(*each, dtype) for each in shapes)


@merged_routine
def power_iteration(
    work: tuple[Array, ...], channels: Array, out: Array, rounds: int, lift: float, least: float
) -> None:
    """Turn the rows `out` `[N, M]` to the strongest directions of `channels` `[S N, M]`."""
    stacked, rows, basis = work
    size, count = len(rows), len(stacked)
    copy(stacked, channels)
    copy(rows, out)
    for _ in range(rounds):
        for row in range(size):
            power = row_energy(rows, row)
            scale_row(rows, rows, row, 1 / math.sqrt(power) if power > least else 1.0)
            for other in range(count):
                basis[row, other] = row_dot(rows, row, stacked, other)
            power = row_energy(basis, row)
            pivot = power * lift
            for earlier in range(row):  # Gram-Schmidt, with the lifted pivots of `row_factor`
                shared = row_dot(basis, row, basis, earlier)
                pivot -= square(shared)
                for other in span(0, count):
                    basis[row, other] -= shared * basis[earlier, other]
            scale_row(basis, basis, row, 1 / math.sqrt(pivot) if power > least else 0.0)
        multiply(rows, basis, stacked, (0, size), (0, count), (0, out.shape[1]), SET)
    copy(out, rows)
