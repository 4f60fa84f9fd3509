"""The two halves of a step on one precoder; see `unfold.solvers.core.subproblem`.

They are apart because `eta`, and a utility's weights, need the receivers of the whole band.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from unfold.kernels.simd.matrices import (
    ADD,
    ADJOINT,
    SET,
    TILE,
    Array,
    back_substitute,
    cholesky,
    clear,
    copy,
    copy_adjoint,
    forward_substitute,
    inner_product,
    merged_routine,
    multiply,
    multiply_row,
    row_dot,
    span,
    square,
    times,
    unsigned,
)
from unfold.kernels.simd.workspace import Work, padded_zeros, reused
from unfold.kernels.wmmse.receivers import place, receive

_BLOCK = 64  # terms that enter the Gram matrix at a time, to stay in the cache


@merged_routine
def receive_on(work: Work, channel: Array, index: int, noise: Array) -> None:
    """`receive`, on one of the channels `[K, S, N, M]`."""
    users, _, size, antennas = channel.shape
    for user in range(users):
        work.reach[user] = antennas
        copy(work.channel[user * size : (user + 1) * size], channel[user, index])
    receive(work, noise)


@merged_routine
def receive_all(
    work: Work, channel: Array, precoder: Array, noise: Array, rows: Array, received: Array
) -> None:
    """Fill `rows` `[K, S, d, N + d]` and `received` `[K, S, N, D]`, from `[K, S, N, M]`."""
    users, count, size, _ = channel.shape
    copy(work.precoder, precoder)
    for index in range(count):
        receive_on(work, channel, index, noise)
        for user in span(0, users):
            copy(received[user, index], work.heard[user * unsigned(size) :])
            out = rows[user, index]
            for stream in span(0, len(out)):
                for column in span(0, out.shape[1]):
                    out[stream, column] = work.inverse[place(work, stream, column), user]


class Ridge(NamedTuple):
    """Room to minimise `|G P - T|^2 + eta |P|^2` through a Gram matrix of size R: S D, or M."""

    tall: bool  # whether that is `G^H G`
    channel: Array  # one of them, [N, M]
    filters: Array  # its L^H U^H, [d, N]
    gain: Array  # G, [S D, M]
    target: Array  # each row's own d columns of T, [S D, d]
    adjoint: Array  # G^H, unless it is tall
    gram: Array  # [R, R]
    right: Array  # T or G^H T, and what is solved from it, [R, D]
    precoder: Array  # [M, D]; if G is tall, `right` itself
    beams: Array  # the adjoint of something like a precoder, [D, M]


@reused
def ridge_workspace(shape: tuple[int, ...], streams: int, tall: bool, dtype: np.dtype) -> Ridge:
    """For channels `[K, S, N, M]` with `streams` per user."""
    (users, count, size, antennas), matrix = shape, partial(padded_zeros, dtype=dtype)
    sent, stacked = users * streams, count * users * streams
    side = antennas if tall else stacked
    right = matrix(side, sent)
    return Ridge(
        tall,
        channel=matrix(size, antennas),
        filters=matrix(streams, size),
        gain=matrix(stacked, antennas),
        target=np.zeros((stacked, streams), dtype),
        adjoint=right if tall else matrix(antennas, stacked),
        gram=matrix(side, side),
        right=right,
        precoder=right if tall else matrix(antennas, sent),
        beams=matrix(sent, antennas),
    )


@merged_routine
def factor(work: Ridge, channel: Array, rows: Array, eta: float, lift: float) -> None:
    """Fill `gain`, `target` and the factored `gram`, from the weighted `rows` `[S D, N + d]`."""
    (_, count, size, antennas), streams = channel.shape, len(work.filters)
    gain, gram, side = work.gain, work.gram, len(work.gram)
    for index in range(len(gain) // streams):
        copy(work.channel, channel[index // count, index % count])
        given, own = rows[index * streams :], gain[index * streams :]
        for stream in span(0, streams):
            for antenna in span(0, size):
                work.filters[stream, antenna] = given[stream, antenna]
        for stream in range(streams):
            multiply_row(own, work.filters, work.channel, stream, (0, size), (0, antennas), SET)
    for row in span(0, len(gain)):
        for stream in span(0, streams):
            work.target[row, stream] = rows[row, unsigned(size) + stream]
    if not work.tall:
        copy_adjoint(work.adjoint, gain)
    other, length, mode = (gain, len(gain), ADJOINT) if work.tall else (work.adjoint, antennas, SET)
    for first in range(0, length, _BLOCK):
        for top in range(0, side, TILE):
            tile, inner = (top, min(top + TILE, side)), (first, min(first + _BLOCK, length))
            multiply(gram, gain, other, tile, inner, (top, side), mode + (ADD if first else SET))
    for row in range(side):
        gram[row, row] = gram[row, row].real * lift + eta
    cholesky(gram)


@merged_routine
def solve(work: Ridge, antennas: int) -> None:
    """Fill `precoder` for the present `target`."""
    sent, streams, right = len(work.beams), len(work.filters), work.right
    each, every = len(work.gain) * streams // sent, (0, antennas)  # a user has S d rows
    if not work.tall:
        clear(right)
    for user in range(sent // streams):
        own = user * each, (user + 1) * each
        if work.tall:
            beams = work.beams[user * streams :]
            multiply(beams, work.target, work.gain, (0, streams), own, every, ADJOINT)
        else:
            for row in span(own[0], own[1]):
                for stream in span(0, streams):
                    right[row, unsigned(user * streams) + stream] = work.target[row, stream]
    if work.tall:
        copy_adjoint(right, work.beams)
    forward_substitute(work.gram, right, False)
    back_substitute(work.gram, right)
    if not work.tall:
        multiply(work.precoder, work.adjoint, right, every, (0, len(right)), (0, sent), SET)


@merged_routine
def relax(work: Ridge, rows: Array, factors: Array, old: Array, least: float) -> None:
    """Shift `target`, by `factors` `[S D, d]`; see `unfold.solvers.core.ridge`."""
    antennas, sent, streams, size = len(old), len(work.beams), len(work.filters), len(work.channel)
    each, power = len(work.gain) * streams // sent, 0.0
    for antenna in span(0, antennas):
        for stream in span(0, sent):
            power += square(old[antenna, stream])
    ratio = math.sqrt(inner_product(work.precoder, work.precoder) / (power if power > least else 1))
    for antenna in span(0, antennas):
        for stream in span(0, sent):
            move = work.precoder[antenna, stream] - times(old[antenna, stream], ratio)
            work.beams[stream, antenna] = move.conjugate()
    for user in range(sent // streams):
        for row in range(user * each, (user + 1) * each):
            for stream in range(streams):
                moved = row_dot(work.gain, row, work.beams, user * streams + stream)
                shift = times(moved, factors[row, stream])
                work.target[row, stream] = rows[row, size + stream] + shift
