"""The calls of every solver: given an `Algorithm`, it unrolls, learns and solves."""

import math
import warnings
from numbers import Real
from typing import Any

import torch
from torch import Tensor
from tqdm import tqdm

from unfold.downlink import Link, checks
from unfold.downlink.checks import ArrayLike
from unfold.downlink.constraints import TOLERANCE
from unfold.learning.controller import Controls
from unfold.solvers.algorithm import Algorithm, Solution
from unfold.solvers.call import (
    Call,
    flatten,
    in_full_precision,
    unflatten,
)
from unfold.solvers.chunks import chunks
from unfold.solvers.multistart import Rule, best_of_starts
from unfold.solvers.plan import Plan

MAX_STARTS, MAX_ITERATIONS = 100_000, 1_000_000_000
MAX_CURVE, MAX_CURVE_ENTRIES = 1_000_000, 2**28


class Solver(Algorithm):
    """An iterative precoding algorithm. A subclass implements `step`, or `make_iteration`.

    Args:
        layers: iterations that a call runs.
        learn: `None` for the exact iteration, `"scalars"`, `"adaptive"`, or the class path of a
            `Controller`. Untrained, all of them give the exact iteration.
    """

    def plan(self, link: Link, init: ArrayLike | None = None, *, solve: bool = False) -> Plan:
        """What a call, or `solve`, would run on this link, and why. Print it.

        Example:
            >>> import unfold
            >>> link = unfold.Downlink(torch.ones(2, 1, 8), noise=1.0)
            >>> print(unfold.WMMSE().plan(link))
            solver     WMMSE(layers=6, learn=None)
            problem    the paper's: one channel, one transmitter and the sum rate
            basis      the 8 antennas
            start      regularised ZF, or the iteration's own
            iteration  Alternation
            backend    the torch path, because no kernel has this step or iteration
            precision  complex64 steps, complex64 receivers
        """
        with in_full_precision(link), torch.set_grad_enabled(torch.is_grad_enabled() and not solve):
            flat, start = flatten(link, init)
            if solve and (separate := flat.separate_problems()) is not None:
                return self.plan(separate, start, solve=True)
            return Call(self, flat, start, precise=solve).plan

    def forward(self, link: Link, init: ArrayLike | None = None) -> Tensor:
        """The precoder `[..., M, D]` after `layers` iterations from `init`."""
        with in_full_precision(link):
            call = Call(self, *flatten(link, init))
            return unflatten(link, call.precoder(call.run(self.layers).state))

    def trajectory(self, link: Link, init: ArrayLike | None = None) -> Tensor:
        """The start and every layer's precoder, `[layers + 1, ..., M, D]`."""
        with in_full_precision(link):
            call = Call(self, *flatten(link, init))
            states = [call.first]
            call.run(self.layers, watch=lambda state, _: states.append(state))
            return torch.stack([unflatten(link, call.precoder(state)) for state in states])

    def outputs(self, link: Link, init: ArrayLike | None = None) -> dict[str, Tensor]:
        """What the iteration gives besides its precoder, after `layers` iterations from `init`."""
        with in_full_precision(link):
            call = Call(self, *flatten(link, init))
            found = call.outputs(call.run(self.layers).state)
            return {name: unflatten(link, value) for name, value in found.items()}

    @torch.no_grad()
    def solve(
        self,
        link: Link,
        init: ArrayLike | None = None,
        tol: float = 1e-5,
        max_iter: int = 2000,
        accelerate: bool = False,
        *,
        progress: bool | None = None,
        starts: int = 1,
        seed: int = 0,
        outputs: dict[str, Tensor] | None = None,
    ) -> Solution:
        """Iterate each sample to convergence: the learned layers, if any, then exact ones.

        A sample that does not meet the link's constraints is not `converged`, and a warning counts
        such samples.

        Args:
            link: the problems. A large batch is solved in chunks.
            init: a precoder to start from, scaled down if it is over a budget. Streams that it
                leaves silent are switched on for a trial, and the better result is kept.
            tol: stop when a step changes the weighted sum rate by less than this many bit/s/Hz
                (this share of it, for a rate below 1). A utility counts as the sum of equal rates
                that are as good. Zero runs `max_iter` iterations.
            max_iter: the most iterations, learned layers included.
            accelerate: add momentum, restarted whenever the rate would fall.
            progress: show a progress bar. Default: for ten chunks or more.
            starts: keep each sample's best result over this many starts: the default one (or
                `init`), `rzf`, `mrt`, and then random ones. With several, the best user alone
                is tried too, wherever it could do better.
            seed: seeds the random starts.
            outputs: a dict, which receives the `outputs` that go with each precoder.
        """
        checks.check_count("max_iter", max_iter, 0, MAX_ITERATIONS)
        checks.check_count("starts", starts, 1, MAX_STARTS)
        checks.check_count("seed", seed, 0, 2**63 - 1)
        if not isinstance(tol, Real) or not 0 <= tol < math.inf:
            raise ValueError(f"tol must be a finite number, zero or more; got {tol!r}")
        context = in_full_precision(link)
        if (separate := link.separate_problems()) is not None:
            options: dict[str, Any] = dict(progress=progress, starts=starts, seed=seed)
            init = None if init is None else link.checked("init", init)
            each = self.solve(separate, init, tol, max_iter, accelerate, **options, outputs=outputs)
            summary = each.rate.mean(-1), each.iterations.amax(-1), each.converged.all(-1)
            return Solution(each.precoder, *summary)
        flat, start = flatten(link, init, always_check=True)
        solution = Solution(
            flat.channel.new_empty(len(flat), *flat.precoder_shape),
            flat.noise.new_empty(len(flat)),
            flat.noise.new_empty(len(flat), dtype=torch.int64),
            flat.noise.new_empty(len(flat), dtype=torch.bool),
        )
        parts = chunks(flat, start, self.sample_footprint(flat))
        shown = len(parts) >= 10 if progress is None else progress
        rule = Rule(max_iter=max_iter, tol=tol, accelerate=accelerate)
        extras: list[dict[str, Tensor]] = []
        with tqdm(total=len(flat), unit="channel", disable=not shown) as bar, context:
            for chunk, part, first in parts:
                best, extra = best_of_starts(self, part, first, starts, int(seed), rule)
                if not link.maximises_sum_rate:
                    best = best._replace(rate=part.sum_rate(best.precoder))
                for whole, result in zip(solution, best, strict=True):
                    whole[chunk] = result
                extras.append(extra)
                bar.update(len(part))
        _warn_if_not_met(self, flat, solution.precoder)
        if outputs is not None and extras:
            outputs |= {k: unflatten(link, torch.cat([x[k] for x in extras])) for k in extras[0]}
        return Solution(*(unflatten(link, field) for field in solution))

    @torch.no_grad()
    def rate_curve(
        self,
        link: Link,
        init: ArrayLike | None = None,
        *,
        iterations: int,
        accelerate: bool = False,
        truth: Link | None = None,
    ) -> Tensor:
        """The weighted sum rates `[iterations + 1, ...]` that `solve` with `tol=0` goes through.

        With `truth`, a link of the same shape, they are that link's `objective` instead.
        """
        checks.check_count("iterations", iterations, 0, MAX_CURVE)
        with in_full_precision(link):
            flat, start = flatten(link, init, always_check=True)
            if len(flat) * (iterations + 1) > MAX_CURVE_ENTRIES:
                raise ValueError(
                    f"{iterations} iterations of {len(flat)} samples are past the limit of "
                    f"{MAX_CURVE_ENTRIES} rates in a curve; use fewer of either"
                )
            if truth is not None and _shape(truth) != _shape(link):
                raise ValueError(f"truth takes precoders {_shape(truth)}, not {_shape(link)}")
            curves = flat.noise.new_empty(len(flat), iterations + 1)
            for chunk, part, first in chunks(flat, start, self.sample_footprint(flat)):
                scored = None if truth is None else truth.flatten()[chunk]
                call = Call(self, part, first, precise=True)
                curves[chunk] = call.curve(iterations, accelerate, scored)
        return unflatten(link, curves).movedim(-1, 0)

    @torch.no_grad()
    def layer_controls(self, link: Link) -> list[Controls]:
        """What the controller sets in each layer, for these problems."""
        found: list[Controls] = []
        with in_full_precision(link):
            call = Call(self, *flatten(link, None))
            call.run(self.layers, watch=lambda _, controls: found.append(controls))
        return found


def _warn_if_not_met(solver: Solver, link: Link, precoder: Tensor) -> None:
    if not link.constraint_tensors():
        return
    violation = link.violation(precoder)
    if count := int((violation > TOLERANCE).sum()):
        warnings.warn(
            f"the constraints are not met in {count} of {len(link)} samples, by up to "
            f"{violation.max():.1%} of a bound. They may be infeasible: {type(solver).__name__} "
            "came as close as it could, and marks them as not converged; see link.violation",
            stacklevel=2,
        )


def _shape(link: Link) -> tuple[int, ...]:
    return *link.batch_shape, *link.precoder_shape
