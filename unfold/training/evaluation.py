"""A learned solver beside its classic iteration: same channels, start and precision."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from unfold.channels import Batch, error_as_noise
from unfold.solvers import Solver

MOST_ITERATIONS = 1000
START, LEARNED, CONVERGED = "start", "learned", "classic converged"
REMEDY = "classic converged, error as noise"

Curve = dict[int, float]


class Evaluation(NamedTuple):
    rates: dict[str, Tensor]  # per method, the true sum rate of every sample
    unconverged: int  # samples of CONVERGED that hit the iteration limit
    curves: dict[str, Curve]  # "learned", "classic" and "accelerated", by iteration

    def iterations_to_match(self, name: str) -> int | None:
        """The fewest iterations whose mean rate reaches the learned one, if any does."""
        target = max(self.curves[LEARNED].items())[1] * (1 - 1e-7)
        return next((count for count, rate in self.curves[name].items() if rate >= target), None)


def equal_depth_name(kind: str, solver: Solver) -> str:
    return f"{kind}, {solver.layers} iterations"


@torch.no_grad()
def true_rates(precode: Callable[[Batch], Tensor], batches: Sequence[Batch]) -> Tensor:
    return torch.cat([batch.link.sum_rate(precode(batch)) for batch in batches], -1).double()


def learned_rates(solver: Solver, batches: Sequence[Batch]) -> Tensor:
    return true_rates(lambda batch: solver(batch.estimate), batches)


def baselines(solver: Solver, batches: Sequence[Batch]) -> tuple[dict[str, Tensor], int]:
    """The classic methods' rates, and on how many samples the converged one did not converge."""
    classic = solver.untrained().to(batches[0].link.channel.device)
    unconverged = 0

    def converged(batch: Batch) -> Tensor:
        # At high SNR, only momentum reaches a stationary point within the limit.
        nonlocal unconverged
        solution = classic.solve(batch.estimate, max_iter=MOST_ITERATIONS, accelerate=True)
        unconverged += int((~solution.converged).sum())
        return solution.precoder

    rates = {
        equal_depth_name(kind, solver): _after(classic, solver.layers, kind != "classic", batches)
        for kind in ("classic", "accelerated")
    }
    rates[CONVERGED] = true_rates(converged, batches)
    count = unconverged
    if batches[0].error_power is not None:
        informed = [batch._replace(estimate=error_as_noise(batch)) for batch in batches]
        rates[REMEDY] = true_rates(converged, informed)
    return rates, count


def evaluate(solver: Solver, batches: Sequence[Batch]) -> Evaluation:
    layers = true_rates(lambda batch: solver.trajectory(batch.estimate), batches)
    rates, unconverged = baselines(solver, batches)
    classic = solver.untrained().to(layers.device)
    curves = {LEARNED: dict(enumerate(layers.mean(1).tolist()))}
    for name in ("classic", "accelerated"):
        for length in (max(64, solver.layers), 256, MOST_ITERATIONS):
            curves[name] = _curve(classic, length, name != "classic", batches)
            if max(curves[name].values()) > layers[-1].mean() or REMEDY in rates:
                break
    return Evaluation({START: layers[0], **rates, LEARNED: layers[-1]}, unconverged, curves)


def _after(classic: Solver, count: int, accelerate: bool, batches: Sequence[Batch]) -> Tensor:
    return true_rates(
        lambda batch: classic.solve(batch.estimate, None, 0, count, accelerate).precoder, batches
    )


def _curve(classic: Solver, length: int, accelerate: bool, batches: Sequence[Batch]) -> Curve:
    if batches[0].error_power is not None:  # the solver's own rates are those of the estimate
        counts = [*range(8), *(2**power for power in range(3, length.bit_length()))]
        return {n: _after(classic, n, accelerate, batches).mean().item() for n in counts}
    rates = [classic.rate_curve(b.link, iterations=length, accelerate=accelerate) for b in batches]
    return dict(enumerate(torch.cat(rates, 1).double().mean(1).tolist()))
