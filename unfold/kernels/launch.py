"""Runs the kernels on tensors, across threads."""

import numpy as np
import torch
from torch import Tensor

from unfold.kernels import entries
from unfold.kernels.backward import Gradients, backward_workspace
from unfold.kernels.loop import Batch
from unfold.kernels.matrices import Array
from unfold.kernels.steps import Constants
from unfold.kernels.threads import share
from unfold.kernels.workspace import DOUBLE, padded_zeros, workspace
from unfold.linalg import JITTER, negligible
from unfold.solvers.convergence import Stopping
from unfold.solvers.problem import Problem, State


def row_space(rows: Tensor) -> tuple[Tensor, Tensor]:
    """See `unfold.factored.row_space`."""
    source, (batch, size, antennas) = _array(rows), rows.shape
    factor, basis = rows.new_empty(batch, size, size), rows.new_empty(rows.shape)

    def arguments() -> tuple:
        shapes = (size, antennas), (antennas, size), (size, size)
        scratch = tuple(padded_zeros(*shape, DOUBLE) for shape in shapes)
        return source, factor.numpy(), basis.numpy(), scratch

    share(entries.reduce, arguments, batch, 2 * size * size * antennas)
    return factor, basis


def regularised_zf(
    channel: Tensor, streams: tuple[int, ...], user_antennas: tuple[int, ...]
) -> Tensor:
    """The default start `[B, M, K d]`, before its columns are scaled."""
    source, (batch, users, size, antennas) = _array(channel.flatten(1, 2)), channel.shape
    out = channel.new_empty(batch, antennas, users * max(streams))
    counts = np.array([streams, user_antennas, [1] * users], source.real.dtype)

    def arguments() -> tuple:
        work = workspace((users, size, antennas), max(streams), source.dtype)
        modes = tuple(padded_zeros(rows, size, DOUBLE) for rows in (antennas, size, size))
        rest = counts, modes, _constants(False, source)
        return source, out.numpy(), work, rest

    share(entries.start, arguments, batch, users * size * (antennas * out.shape[2] + 500))
    return out


def converge(
    per_antenna: bool, problem: Problem, state: State, stopping: Stopping
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The fields of an `Outcome`."""
    batch = _batch(problem, state, stopping)
    _run(per_antenna, batch, stopping)
    outputs = batch.precoder, batch.iterations, batch.converged, batch.curve
    precoder, iterations, converged, curve = map(torch.from_numpy, outputs)
    return precoder.to(problem.channel.dtype), iterations, converged, curve


def advance(
    per_antenna: bool, problem: Problem, state: State, noise: Tensor, tuning: Tensor
) -> State:
    """One step, with the assumed `noise` `[B, K]` and the factors `tuning` `[B, 2]`."""
    stopping = Stopping(1)
    batch = _batch(problem, state, stopping)
    batch.noise[:], batch.tuning[:] = _array(noise), _array(tuning)
    _run(per_antenna, batch, stopping)
    prices = None if batch.prices is None else torch.from_numpy(batch.prices)
    return State(torch.from_numpy(batch.precoder).to(problem.channel.dtype), prices)


def advance_backward(
    problem: Problem, precoder: Tensor, noise: Tensor, tuning: Tensor, grad: Tensor, channel: bool
) -> tuple[Tensor, ...]:
    """The fields of `Gradients` for R-WMMSE's `advance`; the first is empty unless `channel`."""
    stopping = Stopping(0)
    batch = _batch(problem, State(precoder), stopping)
    batch.noise[:], batch.tuning[:] = _array(noise), _array(tuning)
    out = Gradients(
        np.empty_like(batch.channel if channel else batch.channel[:0]),
        np.zeros_like(batch.weights),
        np.zeros_like(batch.noise),
        np.zeros_like(batch.tuning),
        np.array(grad.numpy(force=True), order="C"),
    )

    def arguments() -> tuple:
        rest = out, backward_workspace(*_sizes(batch)), _constants(False, batch.channel)
        return batch, workspace(*_sizes(batch)), rest

    share(entries.differentiate, arguments, len(precoder), 4 * _step_cost(batch))
    return tuple(map(torch.from_numpy, out))


def observe(problem: Problem, precoder: Tensor) -> Tensor:
    """Each user's rate, price, signal and interference, `[B, 4, K]`."""
    stopping = Stopping(0)
    reception = np.empty((len(precoder), 4, problem.weights.shape[1]))
    batch = _batch(problem, State(precoder), stopping)._replace(reception=reception)
    _run(False, batch, stopping)
    return torch.from_numpy(reception)


def _array(tensor: Tensor) -> Array:
    return np.ascontiguousarray(tensor.numpy(force=True))


def _batch(problem: Problem, state: State, stopping: Stopping) -> Batch:
    # Only the dual update has a memory, and it works in double precision.
    dtype = problem.channel.dtype if state.memory is None else torch.complex128
    weights, size = _array(problem.weights.to(dtype.to_real())), len(problem.weights)
    precoder = state.precoder.to(dtype).numpy(force=True)
    return Batch(
        channel=_array(problem.channel.flatten(1, 2).to(dtype)),
        weights=weights,
        noise=np.ones_like(weights),
        tuning=np.ones((size, 2), weights.dtype),
        weight_unit=_array(problem.weight_unit.to(dtype.to_real())),
        precoder=np.array(precoder, order="C", copy=True if stopping.max_iter else None),
        prices=None if state.memory is None else _array(state.memory).copy(),
        iterations=np.full(size, stopping.max_iter, np.int64),
        converged=np.zeros(size, bool),
        curve=np.empty((size, stopping.max_iter + 1 if stopping.record else 0)),
        reception=np.empty((0, 0, 0)),
    )


def _constants(per_antenna: bool, like: Array) -> Constants:
    real = torch.float32 if like.dtype == np.complex64 else torch.float64
    lift = 1 + JITTER * torch.finfo(real).eps
    return Constants(per_antenna, lift, negligible(real))


def _sizes(batch: Batch) -> tuple[tuple[int, int, int], int, np.dtype]:
    (_, rows, antennas), users = batch.channel.shape, batch.weights.shape[1]
    return (users, rows // users, antennas), batch.precoder.shape[2] // users, batch.channel.dtype


def _step_cost(batch: Batch) -> int:
    return batch.channel.shape[1] * batch.channel.shape[2] * batch.precoder.shape[2] + 2000


def _run(per_antenna: bool, batch: Batch, stopping: Stopping) -> None:
    def arguments() -> tuple:
        return batch, workspace(*_sizes(batch)), stopping, _constants(per_antenna, batch.channel)

    cost = (stopping.max_iter + 1) * _step_cost(batch)
    share(entries.iterate, arguments, len(batch.channel), cost)
