"""Trains, scores and times the methods of one setting, and keeps each result in its own file."""

import hashlib
import json
import statistics
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import nn
from tqdm import tqdm

from unfold.downlink import Downlink
from unfold.experiments.measuring import describe_machine, seconds, torch_path
from unfold.experiments.methods import BestKnown, Ceiling, Method, depth_of
from unfold.experiments.output import Row, write_text
from unfold.experiments.ranking import field
from unfold.experiments.ranking.field import Learner, Setting
from unfold.experiments.scores import half_width
from unfold.io import models
from unfold.solvers import Solver, fused

FORMAT_VERSION = 1
_TIMED_SECONDS, _MOST_REPEATS = 0.15, 25

Train = Callable[[Learner, Setting, int], tuple[nn.Module, float]]
"""Trains for a number of steps, and gives the model and the seconds that it took."""


class Plan(NamedTuple):
    folder: Path
    device: torch.device
    steps: int
    quick: bool = False
    timed: bool = True  # whether to measure the times that are not stored yet


class _Entry(NamedTuple):
    method: Method
    source: str | None  # what else decides its results; None if they must never be reused
    training_seconds: float | None = None


class Contest:
    """One setting. A stored result is reused only if all that decides it is unchanged."""

    def __init__(self, name: str, plan: Plan, train: Train) -> None:
        self.name, self.plan, self.train = name, plan, train
        self.setting = setting = field.SETTINGS[name]
        self.folder = plan.folder / name
        self.link = setting.scenario.draw(4 if plan.quick else setting.samples).link.to(plan.device)

    def rows(self, own: Sequence[Method]) -> list[Row]:
        """A row for each method, best first. `own` are the user's, which always run anew."""
        best = self._rates(_Entry(BestKnown(), ""))
        rows = []
        for entry in tqdm(self._entries(own), self.name, unit="method", leave=False):
            try:
                rows.append(self._row(entry, best))
            except (ValueError, RuntimeError) as error:
                if entry.source is not None:
                    raise
                cause = str(error).partition("\n")[0]
                warnings.warn(
                    f"{entry.method.name} is left out of {self.name}: {cause}", stacklevel=2
                )
        return sorted(rows, key=lambda row: -row["rate"])

    def _entries(self, own: Sequence[Method]) -> Iterator[_Entry]:
        bounds = [] if self.link.transmitters else [Ceiling()]
        for method in (*bounds, BestKnown(), *field.classics(self.setting)):
            yield _Entry(method, "")
        yield from (_Entry(method, None) for method in own)
        yield from map(self._trained, field.learners(self.setting))
        for name, method in field.shipped(self.setting).items():
            yield _Entry(method, _digest(models.shipped()[name]))

    def _trained(self, learner: Learner) -> _Entry:
        path = self.folder / f"{_slug(learner.name)}.pt"

        def train() -> list[Any]:
            model, spent = self.train(learner, self.setting, self.plan.steps)
            models.save(model, path)
            return [_digest(path), spent]

        start = None if learner.learn else _digest(models.shipped()[learner.solver])
        given = [learner, field.LAYERS, self.setting.batch, self.plan.steps, start]
        found = self._stored(learner.name, "training", given, train)
        if not path.is_file() or _digest(path) != found[0]:
            found = self._stored(learner.name, "training", given, train, anew=True)
        model = models.load(path)
        return _Entry(Method(learner.name, model, depth_of(model), as_trained=True), *found)

    def _rates(self, entry: _Entry) -> torch.Tensor:
        def score() -> list[float]:
            stopping = {"max_iter": 50} if self.plan.quick else {}
            return entry.method.run(self.link, self.setting.per_antenna, stopping).rate.tolist()

        given = [entry.source, len(self.link)]
        found = (
            score()
            if entry.source is None
            else self._stored(entry.method.name, "rates", given, score)
        )
        return torch.tensor(found, dtype=torch.float64)

    def _row(self, entry: _Entry, best: torch.Tensor) -> Row:
        method, reference = entry.method, isinstance(entry.method, BestKnown | Ceiling)
        rates = best if isinstance(method, BestKnown) else self._rates(entry)
        counted = method.rule.parameters() if isinstance(method.rule, nn.Module) else ()
        fastest, plain = (None, None) if reference else self._times(entry)
        return {
            "setting": self.name,
            "method": method.label(self.setting.per_antenna),
            "own": entry.source is None,
            "rate": rates.mean().item(),
            "rate_ci95": half_width(rates),
            "difference": (rates - best).mean().item(),
            "difference_ci95": half_width(rates - best),
            "share": (rates.mean() / best.mean()).item(),
            "parameters": sum(parameter.numel() for parameter in counted),
            "training_seconds": entry.training_seconds,
            "seconds_per_channel": fastest,
            "torch_seconds_per_channel": plain,
            "samples": len(rates),
        }

    def _times(self, entry: _Entry) -> list[float | None]:
        """Seconds per channel as it runs by default, and without the fused kernels."""
        method, link = entry.method, self.link[: len(self.link) // 4]
        work = partial(_precode, method, link, self.setting.per_antenna)
        rival = type(method.rule).__module__.startswith("unfold.baselines")
        has_kernels = fused.available() and isinstance(method.rule, nn.Module) and not rival

        def measure() -> list[float | None]:
            if isinstance(method.rule, nn.Module):
                method.rule.to(self.plan.device)
            times = []
            for path in (nullcontext, torch_path)[: 1 + has_kernels]:
                with path():
                    first = seconds(work, self.plan.device)  # which warms up
                    count = 1 if self.plan.quick else int(_TIMED_SECONDS / first) + 1
                    runs = [
                        seconds(work, self.plan.device) for _ in range(min(count, _MOST_REPEATS))
                    ]
                times.append(statistics.median(runs) / len(link))
            return [times[0], times[-1]]

        wanted = measure if self.plan.timed else None
        if entry.source is None:
            return measure() if wanted else [None, None]
        given = [entry.source, len(link), describe_machine(self.plan.device)]
        return self._stored(method.name, "times", given, wanted) or [None, None]

    def _stored(
        self, name: str, kind: str, given: list, work: Callable[[], Any] | None, anew: bool = False
    ) -> Any:
        """The result of `work`, from its file if that was made from the same `given`."""
        path = self.folder / f"{_slug(name)}.{kind}.json"
        key = {
            "format_version": FORMAT_VERSION,
            "unfold": version("unfold-precoding"),
            "scenario": vars(self.setting.scenario),
            "given": given,
        }
        try:
            content = json.loads(path.read_text("utf-8"))
            if content["key"] == json.loads(json.dumps(key)) and not anew:
                return content["result"]
        except (FileNotFoundError, ValueError, KeyError, TypeError):  # absent or damaged
            pass
        if work is None:
            return None
        write_text(path, json.dumps({"key": key, "result": (result := work())}))
        return result


def forget(folder: Path, setting: str) -> None:
    """Delete a setting's stored results, all at once, so that an interrupted run mixes none in."""
    for kind in ("training", "rates", "times"):
        for path in (folder / setting).glob(f"*.{kind}.json"):
            path.unlink()


@torch.no_grad()
def _precode(method: Method, link: Downlink, per_antenna: bool) -> None:
    """What a transmitter would run: no check of the result, and no rate unless `solve` needs it."""
    if isinstance(method.rule, Solver) and not method.as_trained:
        method.run(link, per_antenna, {})
        return
    precoder = method.rule(link)
    if per_antenna and not method.per_antenna:
        link.scale_to_antenna_power(precoder)


def _digest(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()


def _slug(name: str) -> str:
    return name.replace(", ", "-").replace(":", "-").replace(" ", "-")
