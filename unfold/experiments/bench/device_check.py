"""Whether a device gives the CPU's rates and gradients, also from a replayed CUDA graph."""

import copy
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, nullcontext
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor, nn
from tqdm import tqdm

from unfold import linear
from unfold.baselines import FastFP, Hybrid, UnfoldedPGD
from unfold.channels import Scenario
from unfold.downlink import Link, Uncertain, Wideband
from unfold.experiments.measuring import describe_machine, torch_path
from unfold.experiments.output import Row
from unfold.experiments.timing import median_seconds
from unfold.io.models import load
from unfold.numerics.matmul import set_tf32, tf32_allowed
from unfold.solvers import PAPCWMMSE, RWMMSE, WMMSE, DualPAPCWMMSE, Solver, UplinkAscent

Method = Callable[[Link], Tensor]
PASSED = "ok"
# Differences that are more than rounding, as shares of the rate and of the gradient.
_TOLERANCES = {"rate": 1e-3, "gradient": 2e-2, "replay": 1e-3}


class Case(NamedTuple):
    problem: str
    name: str
    method: Method
    link: Link
    tf32: bool = False


class _Solve(nn.Module):
    def __init__(self, solver: Solver, max_iter: int) -> None:
        super().__init__()
        self.solver, self.max_iter = solver, max_iter

    def forward(self, link: Link) -> Tensor:
        return self.solver.solve(link, tol=1e-3, max_iter=self.max_iter, accelerate=True).precoder


def cases(quick: bool) -> Iterator[Case]:
    """Every method at the default size, and those that differ most on each other problem."""
    layers, samples, scale = (1, 2, 4) if quick else (6, 32, 1)
    few: dict[str, Method] = {
        "rwmmse": RWMMSE(layers),
        "dual-papc": DualPAPCWMMSE(layers),
        "uplink": UplinkAscent(layers),
        "rzf": linear.rzf,
    }
    every: dict[str, Method] = {
        **few,
        "wmmse": WMMSE(layers),
        "papc": PAPCWMMSE(layers),
        "uplink-papc": UplinkAscent(layers, per_antenna=True),
        "fastfp": FastFP(layers),
        "pgd": UnfoldedPGD(layers),
        "hybrid": Hybrid(layers),
        "zf": linear.zf,
        "rwmmse solve": _Solve(RWMMSE(), 5 * layers),
        "uplink solve": _Solve(UplinkAscent(), 5 * layers),
    }
    shipped = ["uplink"] if quick else ["rwmmse", "papc", "uplink", "uplink-papc", "graph"]
    every |= {f"shipped {name}": load(name) for name in shipped}
    one = partial(Scenario, antennas=64 // scale, users=12 // scale)
    cells = partial(one, transmitters=4, antennas=16 // scale, users=16 // scale, user_antennas=2)
    sharing = {name: few[name] for name in ("rwmmse", "dual-papc", "rzf")}
    small = one(antennas=32 // scale, users=8 // scale, user_antennas=2, subcarriers=16 // scale)
    band = small.draw(max(samples // 4, 2)).link
    for problem, link, methods in (
        ("one transmitter", one().draw(samples).link, every),
        ("TF32 allowed", one("clustered").draw(samples).link, few),
        ("cells", cells().draw(samples).link, few),
        ("clusters", cells(serving="strongest:2").draw(samples).link, few),
        ("band", Wideband(band, 3), sharing),
        ("belief", Uncertain(band[:, 0], band.noise[:, 0], draws=16 // scale), sharing),
    ):
        for name, method in methods.items():
            yield Case(problem, name, method, link, tf32="TF32" in problem)


def describe(device: torch.device) -> str:
    with torch_path():
        machines = describe_machine(device), describe_machine(torch.device("cpu"))
    return (
        f"{machines[0]}, CUDA {torch.version.cuda}, TF32 {'allowed' if tf32_allowed() else 'off'}\n"
        f"against {machines[1]}\n"
        "Errors are relative. Times are of one call on the whole batch, in complex64."
    )


def why_no_graphs(device: torch.device) -> str | None:
    """What keeps even a negation from being captured, if anything does."""
    if device.type != "cuda":
        return "they need --device cuda"
    try:
        _captured(torch.ones(1, device=device).neg, device)
    except RuntimeError as error:
        return _first_line(error)
    return None


def check(cases: Sequence[Case], device: torch.device, graphs: bool, budget: float) -> list[Row]:
    """The rows of the report. Each time is the median over about `budget` seconds.

    A failed capture may leave CUDA unusable, so the graphs come after all other measurements.
    """
    errors = [f"{name} error" for name in _TOLERANCES]
    blank = dict.fromkeys(["rate", *errors, "CPU ms", "ms", "graph ms"])
    rows: list[Row] = [
        {"problem": case.problem, "method": case.name, **blank, "result": PASSED} for case in cases
    ]
    for row, case in zip(rows, _shown(cases), strict=True):
        _fill(row, case, _calls(case, device, budget))
    obstacle = None
    for row, case in zip(rows, _shown(cases), strict=True):
        waits = isinstance(case.method, WMMSE | _Solve)  # for the device, which no graph can
        if not graphs or waits or row["ms"] is None:
            continue
        if obstacle:
            _fail(row, "no graph: an earlier capture left CUDA unusable")
        elif not _fill(row, case, _replays(case, device, budget)):
            obstacle = why_no_graphs(device)
    for row in rows:
        if wrong := [k for k, most in _TOLERANCES.items() if not (row[f"{k} error"] or 0) <= most]:
            _fail(row, f"wrong {' and '.join(wrong)}")
    return rows


def _shown(cases: Sequence[Case]) -> Iterable[Case]:
    return tqdm(cases, unit="case", leave=False, disable=None)


def _fill(row: Row, case: Case, measurements: Iterator[tuple[str, float]]) -> bool:
    """Whether all could be taken. If not, the other rows are still worth reporting."""
    try:
        with torch_path(), ExitStack() as settings:
            if case.tf32:
                settings.callback(set_tf32(True))
            row.update(measurements)
    except (RuntimeError, ValueError) as error:
        _fail(row, _first_line(error))
        return False
    return True


def _fail(row: Row, cause: str) -> None:
    row["result"] = cause if row["result"] == PASSED else f"{row['result']}; {cause}"


def _calls(case: Case, device: torch.device, budget: float) -> Iterator[tuple[str, float]]:
    moved, link = _moved(case, device)
    rate, gradient = _rate_and_gradient(case.method, case.link)
    yield "rate", _rounded(rate.mean().item(), 5)
    found, slope = _rate_and_gradient(moved, link)
    yield "rate error", _rate_error(found, rate)
    if gradient is not None and slope is not None:
        errors = (slope - gradient).flatten(1).norm(dim=1) / gradient.flatten(1).norm(dim=1)
        yield "gradient error", _rounded(errors.median().item(), 2)  # a line search may tip over
    yield "CPU ms", _milliseconds(lambda: case.method(case.link), case.link.channel.device, budget)
    yield "ms", _milliseconds(lambda: moved(link), device, budget)


def _replays(case: Case, device: torch.device, budget: float) -> Iterator[tuple[str, float]]:
    moved, link = _moved(case, device)
    graph, precoder = _captured(lambda: moved(link), device)
    link.channel.copy_(case.link.channel.conj())  # another problem at the same SNR
    yield "graph ms", _milliseconds(graph.replay, device, budget)
    yield "replay error", _rate_error(link.sum_rate(precoder), link.sum_rate(moved(link)))


def _moved(case: Case, device: torch.device) -> tuple[Method, Link]:
    method = case.method
    moved = copy.deepcopy(method).to(device) if isinstance(method, nn.Module) else method
    return moved, case.link.to(device, copy=True)


@torch.no_grad()
def _milliseconds(work: Callable[[], object], device: torch.device, budget: float) -> float:
    return _rounded(1e3 * median_seconds([work], device, budget)[0], 3)


def _rate_and_gradient(method: Method, link: Link) -> tuple[Tensor, Tensor | None]:
    """On the host. The gradient in the channel is the part that passes through `method`."""
    tracked = link.map(Tensor.detach)
    channel = tracked.channel.requires_grad_()
    rate = link.sum_rate(method(tracked))
    if not rate.requires_grad:
        return rate.cpu(), None
    return rate.detach().cpu(), torch.autograd.grad(rate.sum(), channel)[0].cpu()


def _captured(
    work: Callable[[], Tensor], device: torch.device
) -> tuple[torch.cuda.CUDAGraph, Tensor]:
    with torch.cuda.device(device) if device.index else nullcontext(), torch.no_grad():
        work()  # a link's first call waits for the device
        graph = torch.cuda.CUDAGraph()
        # A failed capture stays on its stream: so it gets a new one, and the old one is put back.
        with (
            torch.cuda.stream(torch.cuda.current_stream()),
            torch.cuda.graph(graph, stream=torch.cuda.Stream()),
        ):
            return graph, work()


def _rate_error(found: Tensor, expected: Tensor) -> float:
    return _rounded(((found - expected).abs().sum() / expected.sum()).item(), 2)


def _rounded(value: float, digits: int) -> float:
    return float(f"{value:.{digits}g}")


def _first_line(error: Exception) -> str:
    return f"{type(error).__name__}: {error}".splitlines()[0][:160]
