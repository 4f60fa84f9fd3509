"""Compiles the kernels, caches them on disk, and runs them on tensors across threads."""

import hashlib
import logging
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numba import njit
from torch import Tensor

from unfold.kernels.jacobi import diagonalise
from unfold.kernels.lanes import keep_compact
from unfold.kernels.loop import Batch, run_sample
from unfold.kernels.matrices import OPTIONS, Array
from unfold.kernels.steps import ALGORITHMS, Constants
from unfold.kernels.workspace import Work, allocate
from unfold.linalg import JITTER, negligible
from unfold.solvers.convergence import Stopping
from unfold.solvers.dual import ROUNDS, price_floor
from unfold.solvers.problem import Problem, State

# Multiplications in one task: enough to hide a thread's start, few enough to notice Ctrl-C.
_LEAST_TASK, _MOST_TASK = 2**22, 2**30


def _entry_points(sources: str) -> tuple[Any, Any]:
    # Numba notices changes to this file alone, but keys its cache on the closure too.

    def iterate(
        batch: Batch, first: int, last: int, work: Work, stopping: Stopping, constants: Constants
    ) -> None:
        _ = sources
        keep_compact()
        for sample in range(first, last):
            run_sample(batch, sample, work, stopping, constants)

    def rotate(matrices: Array, vectors: Array, first: int, last: int) -> None:
        _ = sources
        keep_compact()
        for index in range(first, last):
            diagonalise(matrices[index], vectors[index])

    return _compiled(iterate, "solver kernels", "about 15"), _compiled(rotate, "start", "2")


def _compiled(function: Callable[..., None], name: str, seconds: str) -> Any:
    try:
        kernel = njit(cache=True, nogil=True, **OPTIONS)(function)
    except RuntimeError:  # there is no folder to keep a cache in
        kernel = njit(nogil=True, **OPTIONS)(function)
    add_overload = kernel._compiler.compile

    def announce(*signature: Any) -> Any:
        logging.getLogger("unfold").warning(
            f"unfold: compiling the {name} for this CPU and precision, once ({seconds} s)"
        )
        return add_overload(*signature)

    kernel._compiler.compile = announce
    return kernel


_files = [*sorted(Path(__file__).parent.glob("*.py")), Path(__file__).parents[1] / "linalg.py"]
_iterate, _rotate = _entry_points(
    hashlib.sha256(b"".join(map(Path.read_bytes, _files))).hexdigest()
)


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
    stopping = Stopping(1, 0.0, False, False, 1, 0.0, False)
    batch = _batch(problem, state, stopping)._replace(noise=_array(noise), tuning=_array(tuning))
    _run(algorithm, batch, stopping)
    prices = None if state.memory is None else torch.from_numpy(batch.prices)
    return State(torch.from_numpy(batch.precoder), prices)


def observe(problem: Problem, precoder: Tensor) -> Tensor:
    """Each user's rate, price, signal and interference, `[B, 4, K]`."""
    stopping = Stopping(0, 0.0, False, False, 1, 0.0, False)
    reception = np.empty((len(precoder), 4, problem.weights.shape[1]))
    batch = _batch(problem, State(precoder), stopping)._replace(reception=reception)
    _run(ALGORITHMS[0], batch, stopping)
    return torch.from_numpy(reception)


def eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Unsorted eigenpairs of Hermitian complex128 matrices of trace 1."""
    size = matrix.shape[-1]
    matrices = _array(matrix).reshape(-1, size, size).copy()
    vectors = np.broadcast_to(np.eye(size, dtype=matrices.dtype), matrices.shape).copy()
    _share(
        lambda first, last: _rotate(matrices, vectors, first, last), len(matrices), 200 * size**3
    )
    values = torch.from_numpy(matrices).view(matrix.shape).diagonal(0, -2, -1).real
    return values, torch.from_numpy(vectors).view(matrix.shape)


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


def _run(algorithm: str, batch: Batch, stopping: Stopping) -> None:
    size, rows, antennas = batch.channel.shape
    users, sent = batch.weights.shape[1], batch.precoder.shape[2]
    real = torch.float32 if batch.channel.dtype == np.complex64 else torch.float64
    lift = 1 + JITTER * torch.finfo(real).eps
    constants = Constants(
        ALGORITHMS.index(algorithm), lift, negligible(real), price_floor(real), ROUNDS
    )

    def task(first: int, last: int) -> None:
        work = allocate((users, rows // users, antennas), sent // users, batch.channel.dtype)
        # Streams that are being switched off decay into subnormal numbers, which are very slow.
        was_flushing = sys.float_info.min / 2 == 0
        torch.set_flush_denormal(True)
        try:
            _iterate(batch, first, last, work, stopping, constants)
        finally:
            torch.set_flush_denormal(was_flushing)

    _share(task, size, (stopping.max_iter + 1) * (rows * antennas * sent + 2000))


def _share(task: Callable[[int, int], None], size: int, cost: int) -> None:
    """Run `task(first, last)` over `size` samples of `cost` each, on torch's number of threads.

    Plain threads that end with the call are safe under `fork`, which Numba's pools are not.
    """
    threads = max(1, min(torch.get_num_threads(), size, size * cost // _LEAST_TASK))
    length = max(1, min(-(-size // threads), _MOST_TASK // cost))
    spans = [(first, min(first + length, size)) for first in range(0, size, length)]
    if threads == 1:
        for span in spans:
            task(*span)
        return
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(lambda span: task(*span), spans))
