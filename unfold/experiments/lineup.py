"""The one line-up: the untrained methods that a report, `compare` and `rank` set beside a model."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

from unfold.channels import Batch
from unfold.downlink import Link
from unfold.experiments import knowledge
from unfold.experiments.methods import (
    SOLVERS,
    BestKnown,
    Method,
    depth_of,
    is_per_antenna,
    parse_method,
    solver_name,
    strongest_names,
)
from unfold.solvers import Solver, UplinkAscent

DEFAULT_DEPTH = 6  # of the iterations, beside a module that has no `layers`
_ITERATIONS_ON_DRAWS = 30  # more would mostly fit the draws
_CLASSIC = ("rwmmse", "wmmse", "papc", "dual-papc")


def classic_name(model: object) -> str:
    """The model's algorithm if that is one of our WMMSE iterations, else the paper's."""
    name = solver_name(model)
    return name if name in _CLASSIC else _paper_name(model)


def lineup(
    models: Sequence[object], per_antenna: bool, shared: bool = False, converged: bool = False
) -> list[Method]:
    """The best classic run; each model's algorithms at its depth; RZF, the ascent, the best known.

    With `converged`, those algorithms also run to convergence. The ascent is left out where
    channels have a `shared` precoder.
    """
    best, uplink = strongest_names(per_antenna)
    found, ascents = [_converged(best, SOLVERS[best]())], []
    for model in models or [SOLVERS[best](DEFAULT_DEPTH)]:
        depth = depth_of(model) or DEFAULT_DEPTH
        for key, solver in _algorithms(model, best).items():
            own = "untrained" if type(solver) is type(model) else "baseline"
            role = "classic" if key == classic_name(model) else own
            found.append(plain := _cut(key, solver, depth, role))
            if not isinstance(solver, UplinkAscent):  # which always has momentum
                fast = {"name": f"{plain.name}:accelerated", "title": f"{plain.title} accelerated"}
                kind = "accelerated" if role == "classic" else "baseline"
                found.append(replace(plain, **fast, accelerate=True, role=kind))  # type: ignore[arg-type]
            if converged:
                kind = "converged" if role == "classic" else "baseline"
                found.append(replace(_converged(key, solver), role=kind))
        ascents += [_cut(uplink, SOLVERS[uplink](), depth, "baseline")] * (not shared)
    return distinct([*found, parse_method("rzf"), *ascents, BestKnown()])


def further_rows(batch: Batch, per_antenna: bool) -> list[Method]:
    """What every table has on a band, and where the transmitter knows only an estimate."""
    best, uplink = strongest_names(per_antenna)
    rows = []

    def add(method: Method, sees: Callable[[Batch], Link], note: str) -> None:
        if sees is knowledge.centre and not method.serves(sees(batch)):
            return
        same = sees is knowledge.as_true and sees(batch) is batch.estimate  # then it runs once
        rows.append(
            replace(method, sees=knowledge.given if same else sees, note=note, role="further")
        )

    if band := knowledge.is_band(batch.link):
        closed = parse_method("rzf:equal-power")
        add(closed, knowledge.centre, " on the centre")
        add(closed, knowledge.as_true, " on the strongest directions")
        add(parse_method(uplink), knowledge.centre, " on the centre")
    if batch.estimate is not batch.link:
        classic = _converged(best, SOLVERS[best]())
        drawn = parse_method(f"{best}:{_ITERATIONS_ON_DRAWS}:accelerated")
        source = " (variance from the truth)" * (not knowledge.states_error(batch))
        rows.append(BestKnown(sees=knowledge.exact, note=", exact knowledge"))
        add(classic, knowledge.as_true, ", estimate taken as true")
        add(classic, knowledge.as_noise, f", error as noise{source}")
        add(drawn, knowledge.over_draws, f", mean rate over draws{source}")
        if band:
            add(drawn, knowledge.after_wiener, f", draws after wiener{source}")
        if knowledge.has_prior(batch):
            add(drawn, knowledge.given, ", draws from the prior")
    return rows


def distinct(methods: Iterable[Method]) -> list[Method]:
    """Each label once, at its first place, and with a role if any of its entries has one."""
    found: dict[str, Method] = {}
    for method in methods:
        if found.setdefault(method.label(False), method).role == "baseline" != method.role:
            found[method.label(False)] = method
    return list(found.values())


def _paper_name(model: object) -> str:
    return "papc" if is_per_antenna(model) else "rwmmse"


def _algorithms(model: object, best: str) -> dict[str, Solver]:
    keys = classic_name(model), _paper_name(model), *([] if solver_name(model) else [best])
    found = {key: SOLVERS[key]() for key in keys}
    if isinstance(model, Solver):
        found[solver_name(model) or f"untrained {type(model).__name__}"] = model.untrained()
    return found


def _title(key: str, solver: Solver) -> str:
    return type(solver).__name__ if key in SOLVERS else key


def _cut(key: str, solver: Solver, depth: int, role: str) -> Method:
    return Method(f"{key}:{depth}", solver, depth, title=_title(key, solver), role=role)


def _converged(key: str, solver: Solver) -> Method:
    # At high SNR, only momentum reaches a stationary point within the limit.
    title = f"{_title(key, solver)} converged"
    return Method(f"{key}:accelerated", solver, accelerate=True, title=title)
