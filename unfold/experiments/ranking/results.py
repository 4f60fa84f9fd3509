"""Trains, scores and times the methods of one setting, and keeps each result in its own file."""

import hashlib
import json
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext, suppress
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import nn
from tqdm import tqdm

from unfold.channels import Scenario
from unfold.downlink import Link
from unfold.experiments.lineup import further_rows
from unfold.experiments.measuring import describe_machine, torch_path
from unfold.experiments.methods import BestKnown, Ceiling, Method, at_depth, depth_of
from unfold.experiments.output import Row, write_text
from unfold.experiments.ranking import field
from unfold.experiments.ranking.field import Learner, Setting, Trained
from unfold.experiments.scoring import Score, Scorer
from unfold.experiments.timing import median_seconds
from unfold.io import models
from unfold.solvers import Solver, fused

FORMAT_VERSION = 3
_TRAINING = ("training_seconds", "training_steps", "levelled_off")

Train = Callable[[Learner, Setting, int | None], Trained]


class Plan(NamedTuple):
    folder: Path
    device: torch.device
    steps: int | None  # of each training; None to train until it levels off
    quick: bool = False
    timed: bool = True  # whether to measure the times that are not stored yet


class _Entry(NamedTuple):
    method: Method
    source: str | None  # what else decides its results; None if they must never be reused
    training: Sequence[Any] = (None, None, None)


class Ranking:
    """One setting. A stored result is reused only if all that decides it is unchanged."""

    def __init__(self, name: str, setting: Setting, plan: Plan, train: Train) -> None:
        self.name, self.setting, self.plan, self.train = name, setting, plan, train
        self.folder = setting_folder(plan.folder, name, setting)
        drawn = setting.scenario.draw(4 if plan.quick else setting.samples)
        self.batch = setting.posing(drawn.to(plan.device))
        stopping = {"max_iter": 50} if plan.quick else {}
        self.scorer = Scorer([self.batch], setting.per_antenna, stopping)

    def rows(self, own: Sequence[Method | Learner]) -> list[Row]:
        """A row for each method, best first. `own` are the user's, which always run anew."""
        self._score(_Entry(BestKnown(), ""))
        entrants = [
            *(
                _Entry(x.labelled_for(self.batch.link), None) if isinstance(x, Method) else x
                for x in own
            ),
            *self._field(),
        ]
        rows = []
        for entrant in tqdm(entrants, self.name, unit="method", leave=False):
            try:
                rows.append(
                    self._row(self._trained(entrant) if isinstance(entrant, Learner) else entrant)
                )
            except (ValueError, RuntimeError) as error:
                learns = isinstance(entrant, Learner)
                # Not every rival serves a band, a utility or a modem.
                refusal = isinstance(error, ValueError) and not self.setting.plain
                if not refusal and entrant not in entrants[: len(own)]:
                    raise
                name = entrant.name if learns else entrant.method.name  # type: ignore[union-attr]
                cause = str(error).partition("\n")[0]
                warnings.warn(f"{name} is left out of {self.name}: {cause}", stacklevel=2)
        return sorted(rows, key=lambda row: -row["difference"])

    def _field(self) -> Iterator[_Entry | Learner]:
        further = further_rows(self.batch, self.setting.per_antenna)
        yield from (
            _Entry(method.labelled_for(self.batch.link), "")
            for method in (*field.classics(self.setting), *further)
        )
        yield from field.learners(self.setting)
        for name, method in field.shipped(self.setting).items():
            yield _Entry(method, _digest(models.shipped()[name]))

    def _trained(self, learner: Learner) -> _Entry:
        path = self.folder / f"{_slug(learner.name)}.pt"

        def train() -> list[Any]:
            model, *effort = self.train(learner, self.setting, self.plan.steps)
            models.save(model, path)
            return [_digest(path), effort]

        if learner.own:
            model, *effort = self.train(learner, self.setting, self.plan.steps)
            with suppress(TypeError):  # training has warned that its arguments are unknown
                models.save(model, path)
            method = Method(learner.name, model.eval(), depth_of(model), as_trained=True)
            return _Entry(method, None, effort)
        start = None if learner.learn else _digest(models.shipped()[learner.solver])
        given = [learner, field.LAYERS, self.setting.batch, self.plan.steps, start]
        found = self._stored(learner.name, "training", given, train)
        if not path.is_file() or _digest(path) != found[0]:
            found = self._stored(learner.name, "training", given, train, anew=True)
        model = models.load(path)
        return _Entry(Method(learner.name, model, depth_of(model), as_trained=True), *found)

    def _score(self, entry: _Entry) -> None:
        if entry.source is not None:
            found = self._stored(
                entry.method.label(False),
                "rates",
                [entry.source, len(self.scorer.draws)],
                lambda: [part.tolist() for part in self.scorer.of(entry.method)],
            )
            parts = (torch.from_numpy(np.array(part)) for part in found)
            self.scorer.add(entry.method, Score(*parts))

    def _row(self, entry: _Entry) -> Row:
        self._score(entry)
        method, best = entry.method, BestKnown()
        fastest, plain = (
            (None, None) if isinstance(method, BestKnown | Ceiling) else self._times(entry)
        )
        return (
            {"setting": self.name, "method": None, "own": entry.source is None}
            | self.scorer.row(method, best)
            | {"share": self.scorer.share(method, best)}
            | {key: value for key in ("group", "utility") if (value := getattr(self.setting, key))}
            | dict(zip(_TRAINING, entry.training, strict=True))
            | {"seconds_per_channel": fastest, "torch_seconds_per_channel": plain}
        )

    def _times(self, entry: _Entry) -> list[float | None]:
        """Seconds per channel as it runs by default, and without the fused kernels."""
        method, device = entry.method, self.plan.device
        part = self.batch.map(lambda whole: whole[: len(whole) // 4])
        work = partial(_precode, method, method.sees(part), self.setting.per_antenna)
        rival = type(method.rule).__module__.startswith("unfold.baselines")
        has_kernels = fused.available() and isinstance(method.rule, nn.Module) and not rival

        def measure() -> list[float | None]:
            if isinstance(method.rule, nn.Module):
                method.rule.to(device)
            times = []
            for path in (nullcontext, torch_path)[: 1 + has_kernels]:
                with path():
                    times += median_seconds([work], device, 0 if self.plan.quick else 0.15)
            return [times[0] / len(part.link), times[-1] / len(part.link)]

        wanted = measure if self.plan.timed else None
        if entry.source is None:
            return measure() if wanted else [None, None]
        given = [entry.source, len(part.link), describe_machine(device)]
        return self._stored(method.label(False), "times", given, wanted) or [None, None]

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
            content = _upgraded(json.loads(path.read_text("utf-8")), kind)
            if kind == "training":  # a trained model outlives a release, unlike its scores
                content["key"]["unfold"] = key["unfold"]
            if content["key"] == json.loads(json.dumps(key)) and not anew:
                return content["result"]
        except (FileNotFoundError, ValueError, KeyError, TypeError):  # absent or damaged
            pass
        if work is None:
            return None
        write_text(path, json.dumps({"key": key, "result": (result := work())}))
        return result


def _upgraded(content: dict[str, Any], kind: str) -> dict[str, Any]:
    """A training of an earlier format still holds. Its rates and times are measured anew.

    A scenario's later keys had their defaults before they could be set.
    """
    scenario = json.loads(json.dumps(vars(Scenario()))) | content["key"]["scenario"]
    key = content["key"] | {"scenario": scenario}
    if key["format_version"] == 2 and kind == "training":
        key |= {"format_version": FORMAT_VERSION}
    if key["format_version"] != 1 or kind != "training":
        return content | {"key": key}
    (digest, seconds), steps = content["result"], key["given"][3]
    key |= {"format_version": FORMAT_VERSION}
    return {"key": key, "result": [digest, [seconds, steps, None]]}


def setting_folder(root: Path, name: str, setting: Setting) -> Path:
    parts = name, setting.group and f"group{setting.group}", setting.utility, setting.modem
    return root / _slug("-".join(part for part in parts if part))


def forget(folder: Path) -> None:
    """Delete a setting's stored results, all at once, so that an interrupted run mixes none in."""
    for kind in ("training", "rates", "times"):
        for path in folder.glob(f"*.{kind}.json"):
            path.unlink()


@torch.no_grad()
def _precode(method: Method, link: Link, per_antenna: bool) -> None:
    """What a transmitter would run: no check of the result, and no rate unless `solve` needs it."""
    rule = method.rule
    if isinstance(rule, Solver) and not method.as_trained:
        if method.accelerate or method.depth is None:
            method.run(link, per_antenna, {})
            return
        rule = at_depth(rule, method.depth)  # called as the learners are
    precoder = rule(link)
    if per_antenna and not method.per_antenna:
        link.scale_to_antenna_power(precoder)


def _digest(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()


def _slug(name: str) -> str:
    return name.replace(", ", "-").replace(":", "-").replace(" ", "-")
