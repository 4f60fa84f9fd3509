"""What surrounds the iterations on one sample: the row space, and the default start."""

import math

from unfold.kernels.lanes import keep_compact
from unfold.kernels.matrices import (
    ADJOINT,
    SET,
    TILE,
    Array,
    back_substitute,
    cholesky,
    clear,
    copy,
    copy_adjoint,
    merged_routine,
    multiply,
    routine,
    scale_row,
    small_routine,
    span,
    square,
)
from unfold.kernels.receivers import place, subproblem
from unfold.kernels.steps import Constants, ridge
from unfold.kernels.workspace import Work
from unfold.numerics.eigenmodes import RESOLUTION, TILT

_MOST_SWEEPS = 30

Scratch = tuple[Array, Array, Array, Array]  # [R, M], [M, R], [R, R] and [R, D], with D <= R
Modes = tuple[Array, Array, Array]  # H_k^H [M, N], its Gram matrix and eigenvectors, all double


@merged_routine
def row_factor(rows: Array, factor: Array, scratch: Scratch, lift: float, least: float) -> None:
    """See `unfold.numerics.linalg.row_factor`."""
    (size, antennas), (padded, adjoint, gram, _) = rows.shape, scratch
    copy(padded, rows)
    copy_adjoint(adjoint, padded)
    for top in range(0, size, TILE):
        multiply(
            gram, padded, adjoint, (top, min(top + TILE, size)), (0, antennas), (top, size), SET
        )
    for row in range(size):
        power = gram[row, row].real
        gram[row, row], factor[row, row] = power * lift + (power <= least), power > least
    cholesky(gram)
    for row in span(0, size):
        live = factor[row, row].real
        for column in span(0, row):
            factor[row, column] = gram[column, row].conjugate() if live else 0j
            factor[column, row] = 0
        factor[row, row] = live / gram[row, row].real


@merged_routine
def expand(rows: Array, factor: Array, reduced: Array, out: Array, scratch: Scratch) -> None:
    """`out = rows^H factor^-H reduced`."""
    (size, antennas), (_, result, upper, weights) = rows.shape, scratch
    for row in span(0, size):
        for column in span(0, row):
            upper[column, row] = factor[row, column].conjugate()
        upper[row, row] = 1 / factor[row, row].real if factor[row, row].real else 1.0
    copy(weights, reduced)
    back_substitute(upper, weights)
    multiply(result, rows, weights, (0, antennas), (0, size), (0, reduced.shape[1]), ADJOINT)
    copy(out, result)


@merged_routine
def regularised_zf(work: Work, counts: Array, modes: Modes, constants: Constants) -> None:
    """Fill `precoder`, unscaled. `counts` is `[3, K]`: streams, antennas, and ones as weights."""
    clear(work.inverse)
    total = 0.0
    for user in range(work.users):
        streams = int(counts[0, user])
        total += streams
        for stream in range(streams):
            work.inverse[place(work, stream, stream), user] = 1
            work.inverse[place(work, stream, work.user_antennas + stream), user] = 1
        if streams < counts[1, user]:
            _eigenpairs(work, user, modes)
            for stream in range(streams):
                _take_strongest(work, user, stream, modes)
    subproblem(work, counts[2])
    ridge(work, total, constants)


@routine
def _eigenpairs(work: Work, user: int, modes: Modes) -> None:
    """Diagonalise `H_k H_k^H`, scaled to trace 1."""
    keep_compact()
    size, reach, (columns, gram, vectors) = work.user_antennas, work.reach[user], modes
    for row in range(size):
        for antenna in span(0, reach):
            columns[antenna, row] = work.channel[user * size + row, antenna].conjugate()
    multiply(gram, columns, columns, (0, size), (0, reach), (0, size), ADJOINT)
    trace = 1e-300
    clear(vectors)
    for row in range(size):
        trace += gram[row, row].real
        vectors[row, row] = 1
    for row in range(size):
        scale_row(gram, gram, row, 1 / trace)
    _diagonalise(gram, vectors, size)


@small_routine
def _take_strongest(work: Work, user: int, stream: int, modes: Modes) -> None:
    """Move the strongest remaining mode into `inverse`; see `strongest_modes`."""
    size, (_, values, vectors), mode = work.user_antennas, modes, 0
    for other in range(size):
        if values[other, other].real > values[mode, mode].real:
            mode = other
    phase, largest, tilt = 0j, 0.0, 1.0
    for antenna in range(size):
        magnitude = math.sqrt(square(vectors[antenna, mode]))
        if magnitude * tilt > largest and values[mode, mode].real > RESOLUTION:
            phase, largest = vectors[antenna, mode] * (1 / magnitude), magnitude * tilt
        tilt *= TILT
    for antenna in range(size):
        work.inverse[place(work, stream, antenna), user] = (
            vectors[antenna, mode].conjugate() * phase
        )
    values[mode, mode] = -1


@small_routine
def _diagonalise(matrix: Array, vectors: Array, size: int) -> None:
    """Rotate `matrix`, of trace 1, to diagonal form, and apply the rotations to `vectors`."""
    for _ in range(_MOST_SWEEPS):
        settled = True
        for q in span(1, size):
            for p in span(0, q):
                if square(matrix[p, q]) > 1e-32:
                    _rotate(matrix, vectors, size, p, q)
                    settled = False
        if settled:
            return


@small_routine
def _rotate(matrix: Array, vectors: Array, size: int, p: int, q: int) -> None:
    coupling, low, high = matrix[p, q], matrix[p, p].real, matrix[q, q].real
    gap = high - low
    ratio = math.copysign(2, gap) / (abs(gap) + math.sqrt(gap * gap + 4 * square(coupling)))
    cosine = 1 / math.sqrt(1 + square(coupling) * ratio * ratio)
    sine = coupling * (ratio * cosine)
    for target in (vectors, matrix):
        for row in span(0, size):
            left, right = target[row, p], target[row, q]
            target[row, p] = cosine * left - sine.conjugate() * right
            target[row, q] = sine * left + cosine * right
    for row in span(0, size):
        matrix[p, row], matrix[q, row] = matrix[row, p].conjugate(), matrix[row, q].conjugate()
    shift = ratio * square(coupling)
    matrix[p, p], matrix[q, q], matrix[p, q], matrix[q, p] = low - shift, high + shift, 0, 0
