"""The exact iteration run to convergence, with stopping and restarts per sample."""

from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from unfold.solvers.problem import Problem, State
from unfold.solvers.receivers import Receivers, receive, subproblem

if TYPE_CHECKING:
    from unfold.solvers.solver import Solver

Record = TypeVar("Record", bound=tuple[Any, ...])


class Stopping(NamedTuple):
    max_iter: int
    tol: float = 0.0  # zero never stops early
    accelerate: bool = False
    guarded: bool = False  # whether even a step without momentum is undone if the rate falls
    patience: int = 1  # steps in a row that must leave the rate unchanged
    rounding: float = 0.0  # a fall of less than this share of the rate is no change
    record: bool = False  # whether to keep the rate of every iteration


class Outcome(NamedTuple):
    precoder: Tensor  # [B, M, K d]
    iterations: Tensor  # [B]
    converged: Tensor  # [B]
    curve: Tensor  # [B, max_iter + 1] if recorded, for normalised weights; else [B, 0]


def stopping_rule(
    solver: "Solver", dtype: torch.dtype, max_iter: int, tol: float, accelerate: bool, record: bool
) -> Stopping:
    # A guarded step's gain changes sign, so one small gain may be chance.
    patience = 3 if solver.guarded else 1
    rounding = 4 * torch.finfo(dtype).eps
    return Stopping(
        int(max_iter), float(tol), bool(accelerate), solver.guarded, patience, rounding, record
    )


class _Run(NamedTuple):
    """The unfinished samples."""

    samples: Tensor  # their places in the batch
    previous: Tensor  # the precoder before the last step
    rate: Tensor
    streak: Tensor  # steps since the momentum restarted
    calm: Tensor  # steps in a row without momentum and without a change of rate


def converge(solver: "Solver", problem: Problem, state: State, stopping: Stopping) -> Outcome:
    receivers = receive(problem, state.precoder)
    rate = _sum_rate(problem, receivers)
    index = torch.arange(len(rate), device=rate.device)
    run = _Run(index, state.precoder, rate, torch.zeros_like(index), torch.zeros_like(index))
    outcome = Outcome(
        torch.empty_like(state.precoder),
        torch.full_like(index, stopping.max_iter),
        torch.zeros_like(index, dtype=torch.bool),
        rate[:, None].repeat(1, stopping.max_iter + 1 if stopping.record else 0),
    )
    for iteration in range(1, stopping.max_iter + 1):
        state, receivers, run = _iterate(solver, problem, state, receivers, run, stopping)
        if stopping.record:
            outcome.curve[run.samples, iteration] = run.rate
        if stopping.tol > 0 and (done := run.calm >= stopping.patience).any():
            finished = run.samples[done]
            outcome.precoder[finished] = state.precoder[done]
            outcome.iterations[finished], outcome.converged[finished] = iteration, True
            rest = (~done).nonzero()[:, 0]
            problem, state = _take(problem, rest), _take(state, rest)
            receivers, run = _take(receivers, rest), _take(run, rest)
            if not len(rest):
                break
    outcome.precoder[run.samples] = state.precoder
    return outcome


def _iterate(
    solver: "Solver",
    problem: Problem,
    state: State,
    receivers: Receivers,
    run: _Run,
    stopping: Stopping,
) -> tuple[State, Receivers, _Run]:
    origin = state
    if stopping.accelerate:
        momentum = (run.streak / (run.streak + 3.0).to(problem.weights.dtype))[:, None, None]
        ahead = solver.project(state.precoder + momentum * (state.precoder - run.previous))
        origin = state._replace(precoder=ahead)
        receivers = receive(problem, ahead)
    new = solver.step(subproblem(problem, receivers, (1.0,) * len(solver.tunable)), origin)
    new_receivers = receive(problem, new.precoder)
    rate = _sum_rate(problem, new_receivers)
    gain = rate - run.rate
    if stopping.accelerate or stopping.guarded:
        kept = gain >= 0
        new = new._replace(precoder=where(kept, new.precoder, state.precoder))
        rate = where(kept, rate, run.rate)
        if not stopping.accelerate:
            pairs = zip(new_receivers, receivers, strict=True)
            new_receivers = Receivers(*(where(kept, *pair) for pair in pairs))
    # The tolerance is in the caller's bit/s/Hz, and relative for rates below 1.
    threshold = stopping.tol * run.rate.abs().minimum(1 / problem.weight_unit)
    unchanged = (gain <= threshold) & (-gain <= threshold.maximum(stopping.rounding * run.rate))
    calm = (run.calm + 1) * (unchanged & (run.streak == 0))
    streak = (run.streak + 1) * (gain > threshold) if stopping.accelerate else run.streak
    return new, new_receivers, _Run(run.samples, state.precoder, rate, streak, calm)


def where(chosen: Tensor, new: Tensor, old: Tensor) -> Tensor:
    """`new` for the `chosen` samples `[B]`, and `old` for the others."""
    return torch.where(chosen.view(-1, *[1] * (new.ndim - 1)), new, old)


def _sum_rate(problem: Problem, receivers: Receivers) -> Tensor:
    return (problem.weights * receivers.rates()).sum(-1)


def _take(record: Record, index: Tensor) -> Record:
    rebuild: Any = type(record)
    return rebuild(*(None if field is None else field[index] for field in record))
