"""The base class of all solvers: given one step, it unrolls, learns and solves."""

import inspect
import math
from collections import deque
from numbers import Real
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn
from tqdm import tqdm

from unfold import checks, kernels
from unfold.checks import ArrayLike
from unfold.downlink import Downlink
from unfold.linalg import energy, unit_power
from unfold.solvers.controls import controller_class
from unfold.solvers.convergence import Outcome, stopping_rule
from unfold.solvers.problem import Frame, State
from unfold.solvers.receivers import Subproblem
from unfold.solvers.stepper import Stepper, fastest_stepper
from unfold.solvers.unrolling import unroll

# Matrix entries that one chunk of `solve` may hold: small for CPU caches, large to fill a GPU.
_CPU_CHUNK, _GPU_CHUNK = 2**22, 2**26
_FUSED_MEMBERS = {"step", "project", "initial_memory", "per_antenna", "tunable"}


class Solution(NamedTuple):
    """The result of `solve`, per sample."""

    precoder: Tensor  # [..., M, D]
    rate: Tensor  # [...], the weighted sum rate in bit/s/Hz
    iterations: Tensor  # [...]
    converged: Tensor  # [...]


class Solver(nn.Module):
    """An iterative precoding algorithm. A subclass implements `step`.

    Args:
        layers: iterations that a call runs.
        learn: `None` for the exact iteration, `"scalars"`, `"adaptive"`, or the class path of a
            `Controller`. Untrained, all of them give the exact iteration.
    """

    per_antenna = False
    """Whether the constraint is a budget per antenna, rather than the total power."""
    guarded = False
    """Whether a step that lowers the rate is undone; its `memory` is kept all the same."""
    tunable: tuple[str, ...] = ("regularisation",)
    """Names of the learnable factors that `step` finds in `fit.tuning`."""
    _fused = False  # whether the kernels implement `step`
    _full_power = False  # whether a start below the budget is scaled up to it
    _settings: dict[str, Any]

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        # A model file stores these arguments, so that no subclass has to describe itself.
        solver = super().__new__(cls)
        names = list(inspect.signature(cls.__init__).parameters)[1:]
        solver.__dict__["_settings"] = dict(zip(names, args, strict=False)) | kwargs
        return solver

    def __init_subclass__(cls) -> None:
        if "_fused" not in vars(cls) and _FUSED_MEMBERS & set(vars(cls)):
            cls._fused = False  # the parent's fused kernel would bypass the new code

    def __init__(self, layers: int = 6, learn: str | None = None) -> None:
        super().__init__()
        self.layers, self.learn = checks.check_count("layers", layers, 0), learn
        self.controller = None if learn is None else controller_class(learn)(layers, self.tunable)

    def step(self, fit: Subproblem, state: State) -> State:
        """A feasible precoder that fits better, at unit power or `1 / M` per antenna."""
        raise NotImplementedError(f"{type(self).__name__} must implement step(fit, state)")

    def initial_memory(self, precoder: Tensor) -> Tensor | None:
        """The first step's `state.memory`."""
        return None

    def project(self, precoder: Tensor) -> Tensor:
        """Make a normalised precoder feasible."""
        if self.per_antenna:
            return precoder * (energy(precoder, -1) * precoder.shape[1]).clamp(min=1).rsqrt()
        return unit_power(precoder)

    def forward(self, link: Downlink, init: ArrayLike | None = None) -> Tensor:
        """The precoder `[..., M, D]` after `layers` iterations from `init`."""
        frame, stepper, state, start = self._begin(*_flatten(link, init))
        if self.layers == 0 and start is not None:
            return _unflatten(link, frame.denormalise(start))
        if self.controller is None and stepper.in_kernels:
            stopping = stopping_rule(self, link.channel.dtype, self.layers, 0, False, False)
            iterate = stepper.converge(state, stopping).precoder
        else:
            iterate = _last(state, stepper, self.layers).precoder
        return _unflatten(link, frame.decode(iterate))

    def trajectory(self, link: Downlink, init: ArrayLike | None = None) -> Tensor:
        """The start and every layer's precoder, `[layers + 1, ..., M, D]`."""
        frame, stepper, state, start = self._begin(*_flatten(link, init))
        first = frame.decode(state.precoder) if start is None else frame.denormalise(start)
        rest = [frame.decode(new.precoder) for new in unroll(stepper, state, self.layers)]
        return torch.stack([_unflatten(link, precoder) for precoder in (first, *rest)])

    @torch.no_grad()
    def solve(
        self,
        link: Downlink,
        init: ArrayLike | None = None,
        tol: float = 1e-5,
        max_iter: int = 2000,
        accelerate: bool = False,
        *,
        progress: bool | None = None,
    ) -> Solution:
        """Iterate each sample to convergence: the learned layers, if any, then exact ones.

        Args:
            link: the problems. A large batch is solved in chunks.
            init: a precoder to start from, scaled down if it is over a budget.
            tol: stop when a step changes the weighted sum rate by less than this many bit/s/Hz
                (this share of it, for a rate below 1). Zero runs `max_iter` iterations.
            max_iter: the most iterations, learned layers included.
            accelerate: add momentum, restarted whenever the rate would fall.
            progress: show a progress bar. Default: for ten chunks or more.
        """
        checks.check_count("max_iter", max_iter, 0)
        if not isinstance(tol, Real) or not 0 <= tol < math.inf:
            raise ValueError(f"tol must be a finite number, zero or more; got {tol!r}")
        flat, start = _flatten(link, init, always_check=True)
        solution = Solution(
            flat.channel.new_empty(len(flat), flat.channel.shape[-1], sum(flat.streams)),
            flat.noise.new_empty(len(flat)),
            flat.noise.new_empty(len(flat), dtype=torch.int64),
            flat.noise.new_empty(len(flat), dtype=torch.bool),
        )
        chunks = self._chunks(flat)
        shown = len(chunks) >= 10 if progress is None else progress
        with tqdm(total=len(flat), unit="channel", disable=not shown) as bar:
            for chunk in chunks:
                part, part_start = flat[chunk], None if start is None else start[chunk]
                outcome = self._run(part, part_start, max_iter, tol, accelerate, record=False)
                rate = part.sum_rate(outcome.precoder)
                results = outcome.precoder, rate, outcome.iterations, outcome.converged
                for whole, result in zip(solution, results, strict=True):
                    whole[chunk] = result
                bar.update(len(part))
        return Solution(*(_unflatten(link, field) for field in solution))

    @torch.no_grad()
    def rate_curve(
        self,
        link: Downlink,
        init: ArrayLike | None = None,
        *,
        iterations: int,
        accelerate: bool = False,
    ) -> Tensor:
        """The weighted sum rates `[iterations + 1, ...]` that `solve` with `tol=0` goes through."""
        checks.check_count("iterations", iterations, 0)
        flat, start = _flatten(link, init, always_check=True)
        curves = flat.noise.new_empty(len(flat), iterations + 1)
        for chunk in self._chunks(flat):
            part_start = None if start is None else start[chunk]
            outcome = self._run(flat[chunk], part_start, iterations, 0, accelerate, record=True)
            curves[chunk] = outcome.curve
        return _unflatten(link, curves).movedim(-1, 0)

    def _classic(self) -> Self:
        """The same algorithm at the same depth, with nothing learned."""
        with torch.random.fork_rng(devices=[]):
            classic = type(self)(**self._settings)
        classic.controller = classic.learn = None
        return classic

    def extra_repr(self) -> str:
        return f"layers={self.layers}, learn={self.learn!r}"

    def _frame(self, link: Downlink) -> Frame:
        return Frame(link, self.per_antenna)

    def _footprint(self, link: Downlink) -> int:
        rows = link.channel.shape[-3] * link.channel.shape[-2]
        return rows * (rows + link.channel.shape[-1])

    def _chunks(self, link: Downlink) -> list[slice]:
        entries = _CPU_CHUNK if link.channel.is_cpu else _GPU_CHUNK
        size = max(entries // self._footprint(link), torch.get_num_threads())
        return [slice(first, first + size) for first in range(0, len(link), size)]

    def _begin(
        self, link: Downlink, init: Tensor | None
    ) -> tuple[Frame, Stepper, State, Tensor | None]:
        """The frame, the fastest path that applies, the first state, and `init` normalised."""
        frame = self._frame(link)
        start = None if init is None else frame.normalise(init)
        inputs = [*frame.problem, *self.parameters(), *([] if start is None else [start])]
        stepper = fastest_stepper(self, frame.problem, inputs)
        if start is None:
            fused = self._fused and kernels.can_serve(frame.problem.channel)
            iterate = frame.default_start(fused)
        else:
            iterate = frame.encode(unit_power(start) if self._full_power else start)
        return frame, stepper, State(iterate, self.initial_memory(iterate)), start

    def _run(
        self,
        link: Downlink,
        init: Tensor | None,
        max_iter: int,
        tol: float,
        accelerate: bool,
        record: bool,
    ) -> Outcome:
        """One chunk of `solve`, with the outcome in the caller's units."""
        frame, stepper, state, start = self._begin(link, init)
        learned = min(self.layers, max_iter) if self.controller else 0
        early = []
        for new in unroll(stepper, state, learned) if learned else ():
            if record:
                early.append((stepper.observe(state.precoder)[:, 0] * link.weights).sum(1, True))
            state = new
        rule = stopping_rule(self, link.channel.dtype, max_iter - learned, tol, accelerate, record)
        outcome = stepper.converge(state, rule)
        precoder = frame.decode(outcome.precoder)
        if max_iter == 0 and start is not None:
            precoder = frame.denormalise(start)
        return outcome._replace(
            precoder=precoder,
            iterations=outcome.iterations + learned,
            curve=torch.cat([*early, outcome.curve * frame.problem.weight_unit[:, None]], 1),
        )


def _last(state: State, stepper: Stepper, layers: int) -> State:
    return (deque(unroll(stepper, state, layers), maxlen=1) or [state])[-1]


def _flatten(
    link: Downlink, init: ArrayLike | None, always_check: bool = False
) -> tuple[Downlink, Tensor | None]:
    """The link and the checked start, along one batch axis."""
    if not isinstance(link, Downlink):
        raise TypeError(
            f"link must be a Downlink, got {type(link).__name__}; "
            "wrap the channel as unfold.Downlink(channel, noise, power)"
        )
    flat = link._flatten()
    if init is None:
        return flat, None
    start = link._check_precoder("init", init).to(link.channel.dtype)
    shape = (*link.batch_shape, *start.shape[-2:])
    if torch.broadcast_shapes(start.shape, shape) != shape:
        raise ValueError(f"init must have shape [..., M, D] = {shape}, got {tuple(start.shape)}")
    # Looking at values would make a layer wait for its GPU.
    if start.is_cpu or (always_check and not start.is_meta):
        checks.check_finite("init", start)
        if not start.any() and link.channel.any() and link.power.any() and link.weights.any():
            raise ValueError("init is all zero, which no iteration leaves; pass None or rzf(link)")
    return flat, start.expand(shape).reshape(len(flat), *shape[-2:])


def _unflatten(link: Downlink, tensor: Tensor) -> Tensor:
    return tensor.reshape((*link.batch_shape, *tensor.shape[1:])).resolve_conj()
