"""Eigenpairs of a small Hermitian matrix, where LAPACK's call would cost more than its work."""

import math

from unfold.kernels.matrices import Array, small_routine, span, square

_MOST_SWEEPS = 30


@small_routine
def diagonalise(matrix: Array, vectors: Array) -> None:
    """Rotate `matrix`, of trace 1, to diagonal form, and apply the rotations to `vectors`."""
    for _ in range(_MOST_SWEEPS):
        settled = True
        for q in span(1, len(matrix)):
            for p in span(0, q):
                if square(matrix[p, q]) > 1e-34:
                    _rotate(matrix, vectors, p, q)
                    settled = False
        if settled:
            return


@small_routine
def _rotate(matrix: Array, vectors: Array, p: int, q: int) -> None:
    coupling, low, high = matrix[p, q], matrix[p, p].real, matrix[q, q].real
    gap = high - low
    ratio = math.copysign(2, gap) / (abs(gap) + math.sqrt(gap * gap + 4 * square(coupling)))
    cosine = 1 / math.sqrt(1 + square(coupling) * ratio * ratio)
    sine = coupling * (ratio * cosine)
    for target in (vectors, matrix):
        for row in span(0, len(matrix)):
            left, right = target[row, p], target[row, q]
            target[row, p] = cosine * left - sine.conjugate() * right
            target[row, q] = sine * left + cosine * right
    for row in span(0, len(matrix)):
        matrix[p, row], matrix[q, row] = matrix[row, p].conjugate(), matrix[row, q].conjugate()
    shift = ratio * square(coupling)
    matrix[p, p], matrix[q, q], matrix[p, q], matrix[q, p] = low - shift, high + shift, 0, 0
