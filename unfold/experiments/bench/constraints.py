"""Solving under constraints: beside CVXPY where it is installed, and as the sizes grow."""

import time
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec

import numpy as np
import torch

from unfold.constraints import TOLERANCE, MinRate, ReceivedPower
from unfold.downlink import Downlink
from unfold.experiments.measuring import peak_megabytes
from unfold.experiments.methods import SOLVERS
from unfold.experiments.output import Row
from unfold.experiments.timing import median_seconds
from unfold.utilities import MinPower

_NOISE, _RIVAL_SAMPLES = 0.01, 8
Rival = Callable[[Downlink], tuple[np.ndarray, float]]
"""From one sample to its precoder, and the seconds spent within the convex solver."""


@torch.no_grad()
def measure(device: torch.device, quick: bool) -> list[Row]:
    """`objective` is the mean over the samples that CVXPY is given too."""
    batch, draw = 2 if quick else 64, partial(_gaussian, torch.Generator().manual_seed(0), device)
    frugal = Downlink(draw(batch, *((2, 1, 4) if quick else (12, 1, 64))), _NOISE)
    rated = Downlink(draw(batch, *((2, 1, 2) if quick else (8, 1, 8))), _NOISE)
    rows = _beside(
        "min-power",
        frugal.with_constraints(MinRate(4)).with_utility(MinPower()),
        cone_program,
        quick,
    )
    rows += _beside("min-rate", rated.with_constraints(MinRate(2)), successive_approximation, quick)
    for antennas, probes in [(8, 1)] if quick else [(64, 4), (640, 4), (64, 40), (640, 40)]:
        limits = ReceivedPower(draw(min(batch, 8), probes, 1, antennas), at_most=10 * _NOISE)
        link = Downlink(
            draw(min(batch, 8), 4, 1, antennas), _NOISE, constraints=[MinRate(2), limits]
        )
        for name in "rwmmse", "dual-papc":
            rows.append(_timed("six layers", name, link, partial(SOLVERS[name](), link), quick))
    return rows


def _beside(problem: str, link: Downlink, rival: Rival, quick: bool) -> list[Row]:
    def solved(name: str) -> torch.Tensor:
        return SOLVERS[name]().solve(link, accelerate=True, progress=False).precoder

    rows = [
        _timed(problem, name, link, partial(solved, name), quick) for name in ("uplink", "rwmmse")
    ]
    if quick or not find_spec("cvxpy"):
        return rows
    part = link[:_RIVAL_SAMPLES].to("cpu", torch.complex128)
    rival(part[0])  # warms up
    began = time.perf_counter()
    precoders, inside = zip(*(rival(part[i]) for i in range(len(part))), strict=True)
    taken = time.perf_counter() - began
    for name, seconds in ("cvxpy", taken), ("cvxpy, Clarabel's part", sum(inside)):
        rows.append(_row(problem, name, part, torch.tensor(np.stack(precoders)), seconds, None))
    return rows


def _timed(
    problem: str, name: str, link: Downlink, work: Callable[[], torch.Tensor], quick: bool
) -> Row:
    device = link.channel.device
    (seconds,) = median_seconds([work], device, 0 if quick else 1)
    return _row(problem, name, link, work(), seconds, peak_megabytes(work, device))


def _row(
    problem: str,
    name: str,
    link: Downlink,
    precoder: torch.Tensor,
    seconds: float,
    peak: float | None,
) -> Row:
    return {
        "problem": problem,
        "method": name,
        "antennas": link.channel.shape[-1],
        "probes": 0 if link.at_most is None else link.at_most.shape[-1],
        "batch": len(link),
        "objective": link.objective(precoder)[:_RIVAL_SAMPLES].mean().item(),
        "met": (link.violation(precoder) <= TOLERANCE).float().mean().item(),
        "ms_per_channel": 1e3 * seconds / len(link),
        "peak_mb": peak,
    }


def cone_program(link: Downlink) -> tuple[np.ndarray, float]:
    """The least power for single-antenna users, as a second-order cone program."""
    import cvxpy as cp

    H, sinr = _plain(link)
    P = cp.Variable(H.T.shape, complex=True)
    heard = H @ P
    rest = cp.hstack([cp.multiply(1 - np.eye(len(H)), heard), np.ones((len(H), 1))])
    rule = cp.real(cp.diag(heard)) >= cp.multiply(sinr**0.5, cp.norm(rest, axis=1))
    problem = cp.Problem(cp.Minimize(cp.norm(cp.vec(P, "F"))), [rule])
    problem.solve(cp.CLARABEL)
    return np.asarray(P.value), problem.solver_stats.solve_time or 0.0


def successive_approximation(link: Downlink) -> tuple[np.ndarray, float]:
    """The sum rate under minimum rates, at unit power. Each round bounds the SINRs by tangents.

    It starts from the cone program's precoder at full power, and compiles its problem once.
    """
    import cvxpy as cp

    (H, least), (start, inside) = _plain(link), cone_program(link)
    users, point, rate = len(H), start / np.linalg.norm(start), -np.inf
    P, sinr, rest = cp.Variable(H.T.shape, complex=True), cp.Variable(users), cp.Variable(users)
    slope, square, heard = cp.Parameter(users), cp.Parameter(users), H @ P
    leaked = cp.multiply(1 - np.eye(users), heard)
    rules = [
        cp.norm(cp.vec(P, "F")) <= 1,
        rest >= 1 + cp.square(cp.norm(leaked, axis=1)),
        sinr <= 2 * cp.multiply(slope, cp.real(cp.diag(heard))) - cp.multiply(square, rest),
        sinr >= least,
    ]
    problem = cp.Problem(cp.Maximize(cp.sum(cp.log1p(sinr))), rules)
    for _ in range(200):
        powers = np.abs(H @ point) ** 2
        slope.value = powers.diagonal() ** 0.5 / (1 + powers.sum(1) - powers.diagonal())
        square.value = slope.value**2
        before, rate = rate, problem.solve(cp.CLARABEL) / np.log(2)
        point, inside = np.asarray(P.value), inside + (problem.solver_stats.solve_time or 0.0)
        if rate - before < 1e-4:
            break
    return point, inside


def _plain(link: Downlink) -> tuple[np.ndarray, np.ndarray]:
    """The channel at unit noise, and each user's least SINR."""
    assert link.min_rate is not None
    return (link.channel[:, 0] / link.noise[:, None].sqrt()).numpy(), 2 ** link.min_rate.numpy() - 1


def _gaussian(generator: torch.Generator, device: torch.device, *shape: int) -> torch.Tensor:
    return torch.randn(shape, dtype=torch.complex64, generator=generator, device="cpu").to(device)
