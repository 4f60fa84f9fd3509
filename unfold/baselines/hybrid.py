"""Hybrid beamforming, `P = F V`: a few RF chains behind phase shifters.

With a Lagrange multiplier `lambda_m` on each antenna, a layer updates the receivers and repeats

    V = argmin |G F V - T|^2 + eta sum_m lambda_m |(F V)_m|^2
    F <- phase(F + step (Q - F V) V^H),   Q = diag(1 / lambda) G^H (T - G F V) / eta
    lambda_m <- lambda_m load_m^step,   scaled to a mean of 1

`Q` is where the same residual would put a fully digital precoder.
"""

from typing import NamedTuple, TypedDict, Unpack

import torch
from torch import Tensor

from unfold.downlink import MAX_ANTENNAS, Link
from unfold.downlink.checks import ArrayLike, check_count
from unfold.numerics.linalg import (
    cholesky_solve,
    eigenvalue_bound,
    energy,
    gram_factor,
    inner,
    or_one,
    safe_sqrt,
    where,
)
from unfold.numerics.records import select
from unfold.solvers import (
    Alternation,
    DualPAPCWMMSE,
    Feature,
    Iteration,
    Layer,
    Problem,
    State,
    Stopping,
    Subproblem,
)
from unfold.solvers.starts.default import default_start

_ROUNDS, _PATIENCE = 3, 10
_MULTIPLIER_STEP, _PHASE_STEP, _MOMENTUM = 0.5, 2.0, 0.6
_LEAST_MULTIPLIER = 1e-2
_FASTER, _SLOWER = 1.3, 0.7
_LOADING = 1e-4  # on V, so that nearly equal chains cannot cancel each other at a huge gain


class _SolveOptions(TypedDict, total=False):
    tol: float
    max_iter: int
    accelerate: bool
    progress: bool | None
    starts: int
    seed: int


class Hybrid(DualPAPCWMMSE):
    """`P = F V` under per-antenna limits, with `F` `[M, R]` of modulus 1 and `V` `[R, D]`.

    It is our reconstruction of the paper's HBF baseline. The best pair so far is the result,
    so the rate never falls. With `R >= 2 D` or `R >= M` every precoder factors exactly, and the
    layers are those of `DualPAPCWMMSE`. Every chain reaches every antenna, so several transmitters
    count as one array, and `serving` is refused.

    Args:
        layers: iterations that a call runs.
        learn: as for `DualPAPCWMMSE`. The step on the phases is learned too.
        rf_chains: R. Default: one per stream.
    """

    tunable: tuple[str, ...] = ("regularisation", "price_step", "phase_step")
    supports = frozenset({Feature.DRAWS, Feature.UTILITY})  # a band has one set of phase shifters

    def __init__(
        self, layers: int = 6, learn: str | None = None, rf_chains: int | None = None
    ) -> None:
        super().__init__(layers, learn)
        if rf_chains is not None:
            rf_chains = check_count("rf_chains", rf_chains, 1, MAX_ANTENNAS)
        self.rf_chains = rf_chains

    def factors(
        self, link: Link, init: ArrayLike | None = None, **options: Unpack[_SolveOptions]
    ) -> tuple[Tensor, Tensor]:
        """`F` `[..., M, R]` and `V` `[..., R, D]` of a call; with `options`, those of `solve`.

        An antenna whose budget is zero is switched off, so its row of `F` is zero.
        """
        found = {} if options else self.outputs(link, init)
        if options:
            self.solve(link, init, **options, outputs=found)
        return found["analogue"], found["digital"]

    def make_iteration(self, problem: Problem) -> Iteration:
        exact = min(2 * sum(problem.layout.streams), problem.channel.shape[3])
        chains = self.rf_chains or sum(problem.layout.streams)
        return (_Exact if chains >= exact else _Alternating)(self, problem, chains)

    def stopping_rule(self, rule: Stopping) -> Stopping:
        # The multipliers may need several layers before they better the best pair.
        return rule._replace(guarded=True, patience=_PATIENCE)


class _Pair(NamedTuple):
    analogue: Tensor  # F, [B, M, R]
    digital: Tensor  # V, [B, R, K d]
    objective: Tensor  # [B]


class _State(NamedTuple):
    point: Tensor  # the precoder whose receivers the next layer uses
    last: _Pair
    velocity: Tensor  # of F
    multipliers: Tensor  # [B, M, 1], of mean 1
    damping: Tensor  # [B, 1, 1]; it shortens all steps after a fall
    best: _Pair


class _Alternating(Iteration[_State]):
    unconstrained = False

    def __init__(self, solver: Hybrid, problem: Problem, chains: int) -> None:
        if problem.precise:
            problem = problem._replace(channel=problem.channel.to(torch.complex128))
        super().__init__(solver, problem)
        # F has modulus 1 in the caller's units, so a normalised precoder is `scale * F V`.
        self.chains, self.unit = chains, or_one(problem.amplitude.mean(1, keepdim=True))
        self.amplitude = problem.amplitude / self.unit
        self.scale = self.amplitude / or_one(self.amplitude.square())

    def start(self, precoder: Tensor | None) -> _State:
        problem = self.problem
        P = (default_start(problem) if precoder is None else precoder).to(self.dtype)
        F = _first_phases(problem.layout.unpad(P) * self.amplitude, self.chains)
        lam = torch.ones_like(P[..., :1].real)
        fit = self.subproblem(P, Layer(0, problem.weights, None, (1.0, 1.0, 1.0), {}))
        point, pair = self._feasible(F, self._best_digital(fit, F, lam)[0])
        return _State(point, pair, torch.zeros_like(F), lam, lam[:, :1], pair)

    def advance(self, state: _State, layer: Layer) -> _State:
        fit, damping = self.subproblem(state.point, layer), state.damping
        F, velocity, lam = state.last.analogue, state.velocity, state.multipliers
        lam_step, phase_step = ((damping[:, 0] * factor)[..., None] for factor in layer.tuning[1:])
        for _ in range(_ROUNDS):
            V, Q = self._best_digital(fit, F, lam)
            P = self.scale * (F @ V)
            slope = self.amplitude * (Q - P) @ V.mH
            length = _PHASE_STEP * phase_step / or_one(eigenvalue_bound(V))[:, None, None]
            moved = _phase(F + _MOMENTUM * damping * velocity + length * slope)
            F, velocity, load = moved, moved - F, energy(P, 2)
            excess = (load / or_one(load.mean(1, keepdim=True)) + 1e-3).log()
            lam = (lam.log() + _MULTIPLIER_STEP * lam_step * excess).softmax(1)
            lam = (lam * lam.shape[1]).clamp(min=_LEAST_MULTIPLIER)
        point, pair = self._feasible(F, self._best_digital(fit, F, lam)[0])
        rose = pair.objective >= state.last.objective
        damping = where(rose, damping * _FASTER, damping * _SLOWER).clamp(max=1)
        best = select(pair.objective >= state.best.objective, pair, state.best)
        return _State(point, pair, velocity, lam, damping, best)

    def precoder(self, state: _State) -> Tensor:
        return self.scale * (state.best.analogue @ state.best.digital)

    def objective(self, state: _State) -> Tensor:
        return state.best.objective

    def project(self, iterate: Tensor) -> Tensor:
        return iterate  # it is never sent

    def outputs(self, state: _State) -> dict[str, Tensor]:
        digital = self.problem.layout.unpad(state.best.digital) * self.unit
        return _named(self.problem, state.best.analogue, digital)

    def _best_digital(self, fit: Subproblem, F: Tensor, lam: Tensor) -> tuple[Tensor, Tensor]:
        """`V` and `Q`. With `F^H diag(lambda) F = C^H C`, `C V` is a ridge regression."""
        F, eta = self.scale * F, fit.eta * fit.tuning[0]
        C = gram_factor((F * lam.sqrt()).mH, _LOADING * F.shape[1]).mH
        G = torch.linalg.solve_triangular(C, fit.gain @ F, upper=True, left=False)
        if self.problem.channels == 1:
            residual = cholesky_solve(gram_factor(G, eta), fit.target)  # over eta
            V = torch.linalg.solve_triangular(C, G.mH @ residual, upper=True)
            return V, fit.gain.mH @ residual / lam
        # The draws make G tall, and their spread adds curvature in every direction.
        V = torch.linalg.solve_triangular(C, fit.ridge(G, eta), upper=True)
        P, draws = F @ V, fit.gain.unflatten(1, (fit.users, self.problem.channels, -1))
        spread = energy(draws - draws.mean(2, keepdim=True), (1, 2, 3, 4))[..., 0, 0] / F.shape[1]
        slope = fit.gain.mH @ (fit.target - fit.gain @ P)
        return V, (slope + spread * P) / (eta[..., None] * lam + spread)

    def _feasible(self, F: Tensor, V: Tensor) -> tuple[Tensor, _Pair]:
        """`P` and its factors, with the most loaded antenna at its limit."""
        P = self.scale * (F @ V)
        factor = or_one(energy(P, 2).amax(1, keepdim=True) * P.shape[1]).rsqrt()
        P = P * factor
        return P, _Pair(F, V * factor, self.problem.objective(self.rates(P)))


class _Exact(Alternation):
    def __init__(self, solver: Hybrid, problem: Problem, chains: int) -> None:
        super().__init__(solver, problem)
        self.chains = chains

    def outputs(self, state: State) -> dict[str, Tensor]:
        problem = self.problem
        precoder = problem.layout.unpad(state.precoder) * problem.amplitude
        chains, (antennas, streams) = self.chains, precoder.shape[1:]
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


def _named(problem: Problem, analogue: Tensor, digital: Tensor) -> dict[str, Tensor]:
    analogue = analogue * (problem.amplitude > 0)
    return {"analogue": analogue.to(problem.dtype), "digital": digital.to(problem.dtype)}


def _first_phases(precoder: Tensor, chains: int) -> Tensor:
    """The phases of the precoder's columns, and for spare chains those of what they miss."""
    antennas, streams = precoder.shape[1:]
    precoder = precoder * or_one(energy(precoder, 1) / antennas).rsqrt()
    if chains < streams:  # from each user in turn, where they have equally many
        precoder = precoder[..., torch.arange(chains, device=precoder.device) * streams // chains]
    phases = _phase(precoder)
    missed = precoder - phases * inner(phases, precoder, 1)[:, None] / antennas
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
