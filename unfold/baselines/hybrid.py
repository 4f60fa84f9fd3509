"""Hybrid beamforming: a few RF chains behind a network of phase shifters."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from unfold.downlink import MAX_ANTENNAS, Downlink
from unfold.downlink.checks import ArrayLike, check_count
from unfold.numerics.linalg import (
    cholesky_solve,
    eigenvalue_bound,
    energy,
    gram_factor,
    or_one,
    safe_sqrt,
    where,
)
from unfold.solvers import (
    Alternation,
    DualPAPCWMMSE,
    Iteration,
    Layer,
    Problem,
    State,
    Stopping,
    Subproblem,
)

_ROUNDS, _PATIENCE = 3, 10
_PRICE_STEP, _PHASE_STEP, _MOMENTUM = 0.5, 2.0, 0.6
_PRICE_FLOOR = 1e-2
_FASTER, _SLOWER = 1.3, 0.7
_LOADING = 1e-4  # on V, so that nearly equal chains cannot cancel each other at a huge gain


class Hybrid(DualPAPCWMMSE):
    """`P = F V` under per-antenna limits, with `F` `[M, R]` of modulus 1 and `V` `[R, D]`.

    It is our reconstruction of the paper's HBF baseline. With a price on each antenna, a layer
    alternates the best `V` for `F` with a gradient step on the phases of `F`. The best pair so far
    is the result, so the rate never falls. With `R >= 2 D` or `R >= M` every precoder factors
    exactly, and the layers are those of `DualPAPCWMMSE`.

    Args:
        layers: iterations that a call runs.
        learn: as for `DualPAPCWMMSE`. The step on the phases is learned too.
        rf_chains: R. Default: one per stream.
    """

    tunable = ("regularisation", "price_step", "phase_step")

    def __init__(
        self, layers: int = 6, learn: str | None = None, rf_chains: int | None = None
    ) -> None:
        super().__init__(layers, learn)
        if rf_chains is not None:
            rf_chains = check_count("rf_chains", rf_chains, 1, MAX_ANTENNAS)
        self.rf_chains = rf_chains

    def factors(
        self, link: Downlink, init: ArrayLike | None = None, **options: Any
    ) -> tuple[Tensor, Tensor]:
        """`F` `[..., M, R]` and `V` `[..., R, D]` of a call; with `options`, those of `solve`.

        An antenna whose budget is zero is switched off, so its row of `F` is zero.
        """
        found = {} if options else self.outputs(link, init)
        if options:
            self.solve(link, init, **options, outputs=found)
        return found["analogue"], found["digital"]

    def make_iteration(self, problem: Problem) -> Iteration:
        if problem.networked:
            raise ValueError(
                "Hybrid models the phase shifters of one transmitter that serves everyone; for "
                "several transmitters use DualPAPCWMMSE or UplinkAscent"
            )
        exact = min(2 * sum(problem.layout.streams), problem.channel.shape[3])
        return (_Exact if _chains(self, problem) >= exact else _Alternating)(self, problem)

    def stopping_rule(self, rule: Stopping) -> Stopping:
        # The prices may need several layers before they better the best pair.
        return rule._replace(guarded=True, patience=_PATIENCE)


class _State(NamedTuple):
    point: Tensor  # the precoder whose receivers the next layer uses
    phases: Tensor  # F as it moves, [B, M, R]
    velocity: Tensor
    prices: Tensor  # [B, M, 1], of mean 1
    pace: Tensor  # [B, 1, 1]; it shortens all steps after a fall
    last: Tensor  # [B], the rate of the last pair
    analogue: Tensor  # the best pair so far, and its rate
    digital: Tensor
    rate: Tensor


class _Alternating(Iteration):
    unconstrained = False

    def __init__(self, solver: Hybrid, problem: Problem) -> None:
        if problem.precise:
            problem = problem._replace(channel=problem.channel.to(torch.complex128))
        super().__init__(solver, problem)
        # F has modulus 1 in the caller's units, so a normalised precoder is `scale * F V`.
        self.unit = or_one(problem.amplitude.mean(1, keepdim=True))
        self.amplitude = problem.amplitude / self.unit
        self.scale = self.amplitude / or_one(self.amplitude.square())

    def start(self, precoder: Tensor | None) -> _State:
        problem = self.problem
        precoder = super().start(precoder).precoder.to(self.dtype)
        columns = problem.layout.unpad(precoder) * self.amplitude
        phases = _first_phases(columns, _chains(self.solver, problem))
        prices = torch.ones_like(precoder[..., :1].real)
        fit = self.subproblem(precoder, Layer(0, problem.weights, None, (1.0, 1.0, 1.0), {}))
        point, digital, rate = self._feasible(phases, self._best_digital(fit, phases, prices)[0])
        velocity, pace = torch.zeros_like(phases), prices[:, :1]
        return _State(point, phases, velocity, prices, pace, rate, phases, digital, rate)

    def advance(self, state: _State, layer: Layer) -> _State:
        fit = self.subproblem(state.point, layer)
        phases, velocity, prices, pace = state[1:5]
        price_step, phase_step = ((pace[:, 0] * factor)[..., None] for factor in layer.tuning[1:])
        for _ in range(_ROUNDS):
            digital, wanted = self._best_digital(fit, phases, prices)
            sent = self.scale * (phases @ digital)
            slope = self.amplitude * (wanted - sent) @ digital.mH
            length = _PHASE_STEP * phase_step / or_one(eigenvalue_bound(digital))[:, None, None]
            moved = _phase(phases + _MOMENTUM * pace * velocity + length * slope)
            phases, velocity = moved, moved - phases
            load = energy(sent, 2)
            excess = (load / or_one(load.mean(1, keepdim=True)) + 1e-3).log()
            prices = (prices.log() + _PRICE_STEP * price_step * excess).softmax(1)
            prices = (prices * prices.shape[1]).clamp(min=_PRICE_FLOOR)
        point, digital, rate = self._feasible(phases, self._best_digital(fit, phases, prices)[0])
        pace = where(rate >= state.last, pace * _FASTER, pace * _SLOWER).clamp(max=1)
        pairs = zip((phases, digital, rate), state[-3:], strict=True)
        best = (where(rate >= state.rate, new, old) for new, old in pairs)
        return _State(point, phases, velocity, prices, pace, rate, *best)

    def precoder(self, state: _State) -> Tensor:
        return self.scale * (state.analogue @ state.digital)

    def objective(self, state: _State) -> Tensor:
        return state.rate

    def project(self, iterate: Tensor) -> Tensor:
        return iterate  # it is never sent

    def outputs(self, state: _State) -> dict[str, Tensor]:
        digital = self.problem.layout.unpad(state.digital) * self.unit
        return _named(self.problem, state.analogue, digital)

    def _best_digital(self, fit: Subproblem, phases: Tensor, prices: Tensor) -> tuple[Tensor, ...]:
        """The `V` that minimises `|G P - T|^2 + eta sum_m price_m |p_m|^2`, and the `P` it lacks.

        That `P` is where the same residual would put a fully digital precoder.
        """
        analogue = self.scale * phases
        factor = gram_factor((analogue * prices.sqrt()).mH, _LOADING * phases.shape[1]).mH
        gain = torch.linalg.solve_triangular(factor, fit.gain @ analogue, upper=True, left=False)
        dual = cholesky_solve(gram_factor(gain, fit.eta * fit.tuning[0]), fit.target)
        digital = torch.linalg.solve_triangular(factor, gain.mH @ dual, upper=True)
        return digital, fit.gain.mH @ dual / prices

    def _feasible(self, phases: Tensor, digital: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """`P`, `V` and their rate, with the most loaded antenna at its limit."""
        sent = self.scale * (phases @ digital)
        factor = or_one(energy(sent, 2).amax(1, keepdim=True) * sent.shape[1]).rsqrt()
        sent = sent * factor
        return sent, digital * factor, (self.problem.weights * self.receivers(sent).rates()).sum(1)


class _Exact(Alternation):
    def outputs(self, state: State) -> dict[str, Tensor]:
        problem = self.problem
        precoder = problem.layout.unpad(state.precoder) * problem.amplitude
        chains, (antennas, streams) = _chains(self.solver, problem), precoder.shape[1:]
        if chains >= antennas:
            analogue = _fourier(antennas, antennas, precoder).expand(len(precoder), -1, -1)
            digital = analogue.mH @ precoder / antennas
        else:  # any number within a circle of radius 2 is the sum of two on the unit circle
            size = safe_sqrt((precoder * precoder.conj()).real)
            peak = size.amax(1, keepdim=True)
            turn, phase = (1j * (size / or_one(2 * peak)).acos()).exp(), _phase(precoder)
            analogue = torch.cat([phase * turn, phase * turn.conj()], 2)
            digital = torch.diag_embed(peak[:, 0].to(precoder.dtype)).repeat(1, 2, 1)
        spare = chains - digital.shape[1]
        analogue = torch.cat([analogue, analogue.new_ones(len(precoder), antennas, spare)], 2)
        digital = torch.cat([digital, digital.new_zeros(len(precoder), spare, streams)], 1)
        return _named(problem, analogue, digital)


def _chains(solver: Hybrid, problem: Problem) -> int:
    return solver.rf_chains or sum(problem.layout.streams)


def _named(problem: Problem, analogue: Tensor, digital: Tensor) -> dict[str, Tensor]:
    analogue = analogue * (problem.amplitude > 0)
    return {"analogue": analogue.to(problem.dtype), "digital": digital.to(problem.dtype)}


def _first_phases(precoder: Tensor, chains: int) -> Tensor:
    """The phases of the precoder's columns, and for spare chains those of what they miss."""
    antennas, streams = precoder.shape[1:]
    precoder = precoder * or_one(energy(precoder, 1) / antennas).rsqrt()
    if chains < streams:  # from each user in turn, where they have equally many
        precoder = precoder[..., [index * streams // chains for index in range(chains)]]
    phases = _phase(precoder)
    missed = precoder - phases * (phases.conj() * precoder).real.mean(1, keepdim=True)
    # Zero or equal columns must not become equal chains.
    return _phase(
        torch.cat([precoder, missed], 2)[..., :chains] + 1e-3 * _fourier(antennas, chains, phases)
    )


def _phase(values: Tensor) -> Tensor:
    power = (values * values.conj()).real
    safe = or_one(power)
    return torch.where(safe == power, values * safe.rsqrt(), 1)


def _fourier(rows: int, columns: int, like: Tensor) -> Tensor:
    row, column = (torch.arange(size, device=like.device) for size in (rows, columns))
    return (2j * torch.pi / rows * (row[:, None] * column % rows).double()).exp().to(like.dtype)
