"""Runs the kernels on tensors, across threads."""

import sys
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import numpy as np
import torch
from torch import Tensor

from unfold.kernels import entries
from unfold.kernels.backward import Gradients, allocate_backward
from unfold.kernels.loop import Batch
from unfold.kernels.matrices import Array
from unfold.kernels.steps import ALGORITHMS, Constants
from unfold.kernels.workspace import DOUBLE, Work, allocate, padded_zeros
from unfold.linalg import JITTER, negligible
from unfold.solvers.convergence import Stopping
from unfold.solvers.dual import ROUNDS, price_floor
from unfold.solvers.problem import Problem, State

# In multiplications: the least work that pays for a thread, and the most between Ctrl-C checks.
_THREAD_COST, _TASK_COST = 2**21, 2**28


def row_space(rows: Tensor) -> tuple[Tensor, Tensor]:
    """See `unfold.factored.row_space`."""
    source, (batch, size, antennas) = _array(rows), rows.shape
    factor, basis = rows.new_empty(batch, size, size), rows.new_empty(rows.shape)

    def arguments() -> tuple:
        shapes = (size, antennas), (antennas, size), (size, size)
        scratch = tuple(padded_zeros(*shape, DOUBLE) for shape in shapes)
        return source, factor.numpy(), basis.numpy(), scratch

    _share(entries.reduce, arguments, batch, 2 * size * size * antennas)
    return factor, basis


def regularised_zf(
    channel: Tensor, streams: tuple[int, ...], user_antennas: tuple[int, ...]
) -> Tensor:
    """The default start `[B, M, K d]`, before its columns are scaled."""
    source, (batch, users, size, antennas) = _array(channel.flatten(1, 2)), channel.shape
    out = channel.new_empty(batch, antennas, users * max(streams))
    counts = np.array([streams, user_antennas, [1] * users], source.real.dtype)

    def arguments() -> tuple:
        work = allocate((users, size, antennas), max(streams), source.dtype)
        rest = counts, padded_zeros(size, size, DOUBLE), _constants("rwmmse", source)
        return source, out.numpy(), work, rest

    _share(entries.start, arguments, batch, users * size * (antennas * out.shape[2] + 500))
    return out


def converge(
    algorithm: str, problem: Problem, state: State, stopping: Stopping
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The fields of an `Outcome`."""
    batch = _batch(problem, state, stopping)
    _run(algorithm, batch, stopping)
    outputs = batch.precoder, batch.iterations, batch.converged, batch.curve
    precoder, iterations, converged, curve = map(torch.from_numpy, outputs)
    return precoder, iterations, converged, curve


def advance(algorithm: str, problem: Problem, state: State, noise: Tensor, tuning: Tensor) -> State:
    """One step, with the assumed `noise` `[B, K]` and the factors `tuning` `[B, 2]`."""
    stopping = Stopping(1)
    batch = _batch(problem, state, stopping)._replace(noise=_array(noise), tuning=_array(tuning))
    _run(algorithm, batch, stopping)
    prices = None if state.memory is None else torch.from_numpy(batch.prices)
    return State(torch.from_numpy(batch.precoder), prices)


def advance_backward(
    problem: Problem, precoder: Tensor, noise: Tensor, tuning: Tensor, grad: Tensor, channel: bool
) -> tuple[Tensor, ...]:
    """The fields of `Gradients` for R-WMMSE's `advance`; the first is empty unless `channel`."""
    stopping = Stopping(0)
    batch = _batch(problem, State(precoder), stopping)
    batch = batch._replace(noise=_array(noise), tuning=_array(tuning))
    out = Gradients(
        np.empty_like(batch.channel if channel else batch.channel[:0]),
        *map(np.zeros_like, (batch.weights, batch.noise, batch.tuning)),
        np.array(grad.numpy(force=True), order="C"),
    )

    def arguments() -> tuple:
        work = _workspace(batch)
        return batch, work, (out, allocate_backward(work), _constants("rwmmse", batch.channel))

    _share(entries.differentiate, arguments, len(precoder), 4 * _step_cost(batch))
    return tuple(map(torch.from_numpy, out))


def observe(problem: Problem, precoder: Tensor) -> Tensor:
    """Each user's rate, price, signal and interference, `[B, 4, K]`."""
    stopping = Stopping(0)
    reception = np.empty((len(precoder), 4, problem.weights.shape[1]))
    batch = _batch(problem, State(precoder), stopping)._replace(reception=reception)
    _run("rwmmse", batch, stopping)
    return torch.from_numpy(reception)


def _array(tensor: Tensor) -> Array:
    return np.ascontiguousarray(tensor.numpy(force=True))


def _batch(problem: Problem, state: State, stopping: Stopping) -> Batch:
    weights, size = _array(problem.weights), len(problem.weights)
    precoder = state.precoder.numpy(force=True)
    return Batch(
        channel=_array(problem.channel.flatten(1, 2)),
        weights=weights,
        noise=np.ones_like(weights),
        tuning=np.ones((size, 2), weights.dtype),
        weight_unit=_array(problem.weight_unit),
        precoder=np.array(precoder, order="C", copy=True if stopping.max_iter else None),
        prices=weights[:, :0].copy() if state.memory is None else _array(state.memory).copy(),
        iterations=np.full(size, stopping.max_iter, np.int64),
        converged=np.zeros(size, bool),
        curve=np.empty((size, stopping.max_iter + 1 if stopping.record else 0)),
        reception=np.empty((0, 0, 0)),
    )


def _constants(algorithm: str, like: Array) -> Constants:
    real = torch.float32 if like.dtype == np.complex64 else torch.float64
    lift = 1 + JITTER * torch.finfo(real).eps
    return Constants(ALGORITHMS.index(algorithm), lift, negligible(real), price_floor(real), ROUNDS)


def _workspace(batch: Batch) -> Work:
    (_, rows, antennas), users = batch.channel.shape, batch.weights.shape[1]
    streams = batch.precoder.shape[2] // users
    return allocate((users, rows // users, antennas), streams, batch.channel.dtype)


def _step_cost(batch: Batch) -> int:
    return batch.channel.shape[1] * batch.channel.shape[2] * batch.precoder.shape[2] + 2000


def _run(algorithm: str, batch: Batch, stopping: Stopping) -> None:
    def arguments() -> tuple:
        return batch, _workspace(batch), stopping, _constants(algorithm, batch.channel)

    cost = (stopping.max_iter + 1) * _step_cost(batch)
    _share(entries.iterate, arguments, len(batch.channel), cost)


def _share(
    kernel: Callable[..., None], arguments: Callable[[], tuple], size: int, cost: int
) -> None:
    """Run `kernel` over `size` samples of `cost` each, on torch's number of threads.

    Each thread calls `arguments` for its own workspace. Plain threads that end with the call are
    safe under `fork`, which Numba's pools are not.
    """
    threads = max(1, min(torch.get_num_threads(), size, size * cost // _THREAD_COST))
    length = max(1, min(size // (8 * threads) if threads > 1 else size, _TASK_COST // cost))
    tasks = deque((first, min(first + length, size)) for first in range(0, size, length))

    def drain() -> None:
        own = arguments()
        # Streams that are being switched off decay into subnormal numbers, which are very slow.
        was_flushing = sys.float_info.min / 2 == 0
        torch.set_flush_denormal(True)
        try:
            with suppress(IndexError):
                while True:
                    kernel(*tasks.popleft(), *own)
        finally:
            tasks.clear()  # after Ctrl-C, the other threads stop too
            torch.set_flush_denormal(was_flushing)

    if threads == 1:
        return drain()
    with ThreadPoolExecutor(threads - 1) as pool:
        others = [pool.submit(drain) for _ in range(threads - 1)]
        drain()
        for other in others:
            other.result()
