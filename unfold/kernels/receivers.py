"""The receiver update and the subproblem on one sample; see `unfold.solvers.receivers`."""

import math

import numpy as np

from unfold.kernels.lanes import keep_compact
from unfold.kernels.matrices import (
    ADJOINT,
    SET,
    TILE,
    Array,
    clear,
    multiply,
    routine,
    small_routine,
    span,
    square,
)
from unfold.kernels.workspace import Work
from unfold.linalg import JITTER

DOUBLE_LIFT = 1 + JITTER * float(np.finfo(np.float64).eps)


@routine
def receive(work: Work, noise: Array) -> None:
    """Fill `heard` and `rows` from `precoder`."""
    keep_compact()
    size, sent = len(work.heard), len(work.gain)
    for top in range(0, size, TILE):
        rows = top, min(top + TILE, size)
        reach = work.reach[(rows[1] - 1) // work.user_antennas]
        multiply(work.heard, work.channel, work.precoder, rows, (0, reach), (0, sent), SET)
    for user in range(work.users):
        if work.user_antennas == 1:
            _scalar_rows(work, user, noise[user])
        else:
            factor_joint_covariance(work, user, noise[user])
            for stream in range(work.streams):
                row = user * work.streams + stream
                inverse_row(work.rows, row, work.joint, work.user_antennas + stream)


@small_routine
def _scalar_rows(work: Work, user: int, noise: float) -> None:
    rest = np.float64(noise)
    for other in span(0, work.users):
        if other != user:
            rest += square(np.complex128(work.heard[user, other]))
    signal = np.complex128(work.heard[user, user])
    total = rest + square(signal)
    scale = 1 / math.sqrt(total * rest)
    work.rows[user, 0], work.rows[user, 1] = signal.conjugate() * scale, total * scale


@routine
def factor_joint_covariance(work: Work, user: int, noise: float) -> None:
    """Fill `joint` with the Cholesky factor of `[[J, -S], [-S^H, I]]`, its diagonal inverted."""
    keep_compact()
    antennas, sent, columns, joint = work.user_antennas, len(work.gain), work.columns, work.joint
    for antenna in span(0, antennas):
        row = np.uintp(user * antennas) + antenna
        for stream in span(0, sent):
            columns[stream, antenna] = work.heard[row, stream].conjugate()
    multiply(joint, columns, columns, (0, antennas), (0, sent), (0, antennas), ADJOINT)
    for antenna in span(0, antennas):
        joint[antenna, antenna] = joint[antenna, antenna].real * DOUBLE_LIFT + noise
    for stream in range(work.streams):
        for antenna in range(antennas):
            joint[antennas + stream, antenna] = -columns[user * work.streams + stream, antenna]
        for other in range(stream + 1):
            joint[antennas + stream, antennas + other] = DOUBLE_LIFT * (other == stream)
    _factor(joint)


@small_routine
def _factor(matrix: Array) -> None:
    for column in span(0, len(matrix)):
        inverse = 1.0
        for row in span(column, len(matrix)):
            entry = matrix[row, column]
            for k in span(0, column):
                entry -= matrix[row, k] * matrix[column, k].conjugate()
            if row == column:
                matrix[row, column] = inverse = 1 / math.sqrt(entry.real)
            else:
                matrix[row, column] = complex(entry.real * inverse, entry.imag * inverse)


@small_routine
def inverse_row(out: Array, row: int, factor: Array, last: int) -> None:
    """Write row `last` of the inverse of `factor`, up to its diagonal, to `out[row]`."""
    out[row, last] = factor[last, last]
    for done in range(last, 0, -1):
        column, entry = np.uintp(done - 1), 0j
        for k in span(done, last + 1):
            entry -= out[np.uintp(row), k] * factor[k, column]
        inverse = factor[column, column].real
        out[np.uintp(row), column] = complex(entry.real * inverse, entry.imag * inverse)


@small_routine
def user_rate(work: Work, user: int) -> float:
    rate, root = 0.0, 1.0
    for stream in range(work.streams):
        root *= work.rows[user * work.streams + stream, work.user_antennas + stream].real
        if root > 1e100:
            rate, root = rate + math.log2(root), 1.0
    return 2 * (rate + math.log2(root))


@routine
def sum_rate(work: Work, weights: Array) -> float:
    keep_compact()
    total = 0.0
    for user in range(work.users):
        total += weights[user] * user_rate(work, user)
    return total


@routine
def report(work: Work, out: Array) -> None:
    """Each user's rate, price, signal and interference, `[4, K]`."""
    keep_compact()
    antennas, streams, sent = work.user_antennas, work.streams, len(work.gain)
    for user in range(work.users):
        price = signal = interference = 0.0
        for antenna in range(antennas):
            for stream in span(user * streams, (user + 1) * streams):
                price += square(work.rows[stream, antenna])
            for stream in range(sent):
                power = square(work.heard[user * antennas + antenna, stream])
                if user * streams <= stream < (user + 1) * streams:
                    signal += power
                else:
                    interference += power
        out[0, user], out[1, user] = user_rate(work, user), price
        out[2, user], out[3, user] = signal, interference


@routine
def subproblem(work: Work, weights: Array) -> float:
    """Fill `gain`, `adjoint` and `target` from `rows`, and return eta."""
    keep_compact()
    antennas, streams, eta = work.user_antennas, work.streams, 0.0
    clear(work.target)
    for user in range(work.users):
        first, root, reach = user * streams, math.sqrt(weights[user]), work.reach[user]
        for stream in range(streams):
            for antenna in range(antennas):
                entry = work.rows[first + stream, antenna] * root
                work.filters[stream, antenna] = entry
                eta += square(entry)
            for other in range(stream + 1):
                entry = work.rows[first + stream, antennas + other] * root
                work.target[first + stream, first + other] = entry
        gain, channel = work.gain[first:], work.channel[user * antennas :]
        multiply(gain, work.filters, channel, (0, streams), (0, antennas), (0, reach), SET)
        for row in span(first, first + streams):
            for antenna in span(0, reach):
                work.adjoint[antenna, row] = work.gain[row, antenna].conjugate()
    return eta
