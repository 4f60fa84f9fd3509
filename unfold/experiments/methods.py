"""Precoding methods named by text, such as `rzf`, `rwmmse:6` or `papc:accelerated`."""

import copy
import os
import pkgutil
import re
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, ClassVar

import torch
from torch import Tensor, nn
from tqdm import tqdm

from unfold import baselines, linear, solvers
from unfold.channels import Batch
from unfold.channels.batch import changed
from unfold.constraints import TOLERANCE
from unfold.downlink import Link, checks
from unfold.downlink.normalised import Units
from unfold.experiments.bounds import is_constrained
from unfold.experiments.knowledge import exact, given, is_shared
from unfold.io import models
from unfold.solvers import Solution, Solver
from unfold.solvers.uplink.selection import near_full_load

# A line in one of these tables gives a method its name in every command.
OWN_SOLVERS: dict[str, Callable[..., Solver]] = {
    "rwmmse": solvers.RWMMSE,
    "wmmse": solvers.WMMSE,
    "papc": solvers.PAPCWMMSE,
    "dual-papc": solvers.DualPAPCWMMSE,
    "uplink": solvers.UplinkAscent,
    "uplink-papc": partial(solvers.UplinkAscent, per_antenna=True),
}
SOLVERS: dict[str, Callable[..., Solver]] = OWN_SOLVERS | {
    "fastfp": baselines.FastFP,
    "fastfp-papc": partial(baselines.FastFP, per_antenna=True),
    "pgd": baselines.UnfoldedPGD,
    "pgd-papc": partial(baselines.UnfoldedPGD, per_antenna=True),
    "hybrid": baselines.Hybrid,
}
# These are worthless untrained, so as a method each name stands for its shipped model.
NETWORKS: dict[str, Callable[..., nn.Module]] = {
    "graph": baselines.GraphNetwork,
    "graph-papc": partial(baselines.GraphNetwork, per_antenna=True),
}
LINEAR: dict[str, Callable[..., Tensor]] = {
    "mrt": linear.mrt,
    "zf": linear.zf,
    "rzf": linear.rzf,
    "ezf": linear.ezf,
}
_MOST_DEPTH = 10**6
_SIZES = {"rf_chains": ("hybrid",), "inner": ("pgd", "pgd-papc")}  # given as in hybrid:rf_chains=8
_CHUNK_ENTRIES = 2**20  # of the matrices that one call of a model works on


@dataclass(eq=False)
class Method:
    """A function or a module to call, or a solver run for `depth` iterations or to convergence."""

    name: str
    rule: Callable[[Link], Tensor]
    depth: int | None = None
    accelerate: bool = False
    as_trained: bool = False  # call a solver as training did, rather than through `solve`
    least_starts: int = 1
    outputs: dict[str, Tensor] | None = None  # if a dict, `run` adds the solver's further results
    sees: Callable[[Batch], Link] = given  # what it is told of a batch
    note: str = ""  # says so in its label, unless it is told what all are
    title: str | None = None  # what a training report calls it
    role: str = "baseline"  # what it stands for in a line-up
    precodes: ClassVar[bool] = True  # or else it gives only a rate

    @property
    def per_antenna(self) -> bool:
        return is_per_antenna(self.rule)

    @property
    def tests_convergence(self) -> bool:
        return isinstance(self.rule, Solver) and self.depth is None

    def label(self, per_antenna: bool) -> str:
        return "normalised " * (per_antenna and not self.per_antenna) + self.name + self.note

    def labelled_for(self, link: Link) -> "Method":
        """The method; or for a closed form, a copy that says which parts of `link` it ignores."""
        ignored = ["modem"] * (link.modem is not None) + ["constraints"] * is_constrained(link)
        if not ignored or self.name.partition(":")[0] not in LINEAR:
            return self
        return replace(self, note=f"{self.note} (ignores the {' and '.join(ignored)})")

    def serves(self, link: Link) -> bool:
        """Whether it takes the link's constraints and objective, as a line-up's rows must."""
        if link.maximises_sum_rate or type(self) is not Method or not isinstance(self.rule, Solver):
            return True
        return Units(link.flatten()[:1], self.per_antenna).problem.features <= self.rule.supports

    @torch.no_grad()
    def run(
        self, link: Link, per_antenna: bool, stopping: dict, progress: bool = False
    ) -> Solution:
        """Precode, within the antennas' budgets if `per_antenna`; `stopping` goes to `solve`.

        A precoder over the method's own budget is an error, and so is a rate that is not finite.
        """
        if isinstance(self.rule, nn.Module):
            follow_precision(self.rule.to(link.channel.device), link.channel.dtype)
        if isinstance(self.rule, Solver) and not self.as_trained:
            if self.depth is not None:
                stopping = {"tol": 0, "max_iter": self.depth}
            stopping = stopping | {"starts": max(stopping.get("starts", 1), self.least_starts)}
            stopping |= {} if self.outputs is None else {"outputs": self.outputs}
            found = self.rule.solve(link, accelerate=self.accelerate, progress=progress, **stopping)
        else:
            found = self._call(link, progress)
        link.budget(self.per_antenna).check(found.precoder, self.name)
        if per_antenna and not self.per_antenna:
            precoder = _normalise(link, found.precoder)
            found = found._replace(precoder=precoder, rate=link.sum_rate(precoder))
        check_rate(found.rate, self.name)
        return found

    def _call(self, link: Link, progress: bool) -> Solution:
        # A user's module may pool over further axes, such as subcarriers, so it keeps them.
        whole = link.flatten() if is_ours(self.rule) or not link.batch_shape else link
        rows, antennas = link.channel.shape[-3:-1].numel(), link.channel.shape[-1]
        each = whole.batch_shape[1:].numel() * link.channels_per_sample * rows * (rows + antennas)
        size, results = max(_CHUNK_ENTRIES // each, 1), {}
        wanted = self.outputs is not None and isinstance(self.rule, Solver)
        wanted = wanted and bool(self.rule.outputs(whole[:1]))  # type: ignore[attr-defined]
        for first in tqdm(range(0, len(whole), size), disable=not progress or len(whole) <= size):
            part = whole[first : first + size]
            try:
                found = {"precoder": check_shape(self.rule(part), part, self.name)}
            except ValueError as error:
                raise (
                    ValueError(f"counting from sample {first}, {error}") if first else error
                ) from None
            found["precoder"] = found["precoder"].to(link.channel.dtype)
            for name, value in (found | (self.rule.outputs(part) if wanted else {})).items():  # type: ignore[attr-defined]
                if not first:
                    results[name] = value.new_empty(len(whole), *value.shape[1:])
                results[name][first : first + size] = value
        axes = len(whole.batch_shape)
        results = {k: x.reshape((*link.batch_shape, *x.shape[axes:])) for k, x in results.items()}
        precoder = results.pop("precoder")
        if self.outputs is not None:
            self.outputs |= results
        iterations = precoder.new_full(link.batch_shape, self.depth or 0, dtype=torch.long)
        converged = torch.full_like(iterations, self.depth is None, dtype=torch.bool)
        return Solution(precoder, link.sum_rate(precoder), iterations, converged)


@dataclass(eq=False)
class BestKnown(Method):
    """Each sample's better result of the accelerated classic run and of `UplinkAscent` from
    several starts, under whichever budget it is run with."""

    name: str = "best known"
    rule: Callable[[Link], Tensor] = field(default_factory=solvers.UplinkAscent)
    role: str = "best known"

    def label(self, per_antenna: bool) -> str:
        return self.name + self.note

    def run(
        self, link: Link, per_antenna: bool, stopping: dict, progress: bool = False
    ) -> Solution:
        parts = self.parts(link, per_antenna)
        return self.choose(
            link, [part.run(link, per_antenna, stopping, progress) for part in parts]
        )

    @staticmethod
    def parts(link: Link, per_antenna: bool) -> list[Method]:
        """The runs that define the best known rate, for every command and report.

        Where channels share a precoder, the ascent serves only as the classic run's start.
        """
        classic, uplink = strongest_names(per_antenna)
        full = near_full_load(sum(link.streams), link.channel.shape[-1])
        starts = 8 if full and (per_antenna or link.transmitters) else 4
        several = Method(f"{uplink}, several starts", SOLVERS[uplink](), least_starts=starts)
        return [
            parse_method(f"{classic}:accelerated"),
            *[several] * (not is_shared(link) and several.serves(link)),
        ]

    @staticmethod
    def choose(link: Link, found: list[Solution]) -> Solution:
        one, other = found[0], found[-1]
        values = (
            x.rate if link.maximises_sum_rate else link.equivalent_rate(x.precoder)
            for x in (one, other)
        )
        first = torch.ge(*values)
        if is_constrained(link):  # what meets them comes first, and then what is nearest
            missed = [link.violation(x.precoder).clamp(min=TOLERANCE) for x in (one, other)]
            first = first.where(missed[0] == missed[1], missed[0] < missed[1])
        masks = first[(..., *[None] * len(link.precoder_shape))], first, first, first
        return Solution(*map(torch.where, masks, one, other))


@dataclass(eq=False)
class Ceiling(Method):
    """The dirty-paper capacity. It bounds every method's rate, and its precoder is empty."""

    name: str = "capacity"
    rule: Callable[..., Tensor] = baselines.capacity
    sees: Callable[[Batch], Link] = exact
    precodes = False

    def label(self, per_antenna: bool) -> str:
        return "capacity at the same total power" if per_antenna else self.name

    def run(
        self, link: Link, per_antenna: bool, stopping: dict, progress: bool = False
    ) -> Solution:
        if link.utility is not None:
            raise ValueError("capacity bounds the sum rate alone; leave it out, or the utility")
        if link.modem is not None:
            raise ValueError("capacity knows nothing of a modem; leave it out, or the modem")
        if per_antenna and not link.transmitters:
            link = changed(link, power=link.antenna_power.sum(-1))
        check_rate(rate := self.rule(link), self.name)
        empty = link.channel.new_empty(*link.batch_shape, 0, 0)
        return Solution(empty, rate, torch.zeros_like(rate, dtype=torch.long), rate >= 0)


def _normalise(link: Link, precoder: Tensor) -> Tensor:
    """Scale to the antennas' budgets in place, in chunks, since that takes copies in double."""
    flat, rows = link.flatten(), precoder.reshape(-1, *link.precoder_shape)
    size = max(_CHUNK_ENTRIES // rows[0].numel(), 1)
    for first in range(0, len(rows), size):
        chunk = slice(first, first + size)
        rows[chunk] = flat[chunk].scale_to_antenna_power(rows[chunk])
    return rows.reshape(precoder.shape)


def best_known(link: Link, per_antenna: bool = False, **stopping: Any) -> Solution:
    """The reference that gaps are measured against; `stopping` goes to `solve`."""
    return BestKnown().run(link, per_antenna, stopping)


def strongest_names(per_antenna: bool) -> tuple[str, str]:
    """The best classic iteration for a budget, and the uplink ascent for it."""
    return ("dual-papc", "uplink-papc") if per_antenna else ("rwmmse", "uplink")


def remedy(method: Method, per_antenna: bool, link: Link) -> str:
    """What to try when `method` did not converge on `link`."""
    uplink = strongest_names(per_antenna)[1]
    no_ascent = is_shared(link) or not parse_method(uplink).serves(link)
    if isinstance(method.rule, solvers.UplinkAscent) or (no_ascent and method.accelerate):
        return "raise --max-iter"
    if no_ascent:
        return f"use --method {method.name}:accelerated, or raise --max-iter"
    return f"use --method {uplink}, which needs tens of steps at any SNR, or raise --max-iter"


def is_per_antenna(rule: object) -> bool:
    return bool(getattr(rule, "per_antenna", False))


def depth_of(model: object) -> int | None:
    """A model's number of layers, if it tells."""
    built = getattr(model, "constructor_arguments", {}).get("layers")
    return next((n for n in (getattr(model, "layers", None), built) if isinstance(n, int)), None)


def at_depth(solver: Solver, layers: int) -> Solver:
    """The same solver, whose call runs this many layers."""
    other = copy.copy(solver)
    other.layers = layers
    return other


def is_ours(rule: object) -> bool:
    """Whether this is the library's own, which takes any precision and treats samples apart."""
    rule = getattr(rule, "func", rule)
    return getattr(rule, "__module__", "").startswith("unfold.")


def follow_precision(model: nn.Module, dtype: torch.dtype) -> None:
    """Cast a user's module for links of this complex type. Ours take either as they are."""
    if not is_ours(model):
        for tensor in (*model.parameters(), *model.buffers()):
            if tensor.is_complex() or tensor.is_floating_point():
                tensor.data = tensor.data.to(dtype if tensor.is_complex() else dtype.to_real())


def check_shape(precoder: Any, link: Link, name: str) -> Tensor:
    shape = (*link.batch_shape, *link.precoder_shape)
    if not isinstance(precoder, Tensor) or precoder.shape != shape:
        found = tuple(precoder.shape) if isinstance(precoder, Tensor) else type(precoder).__name__
        axes = "G, M, D" if len(link.precoder_shape) > 2 else "M, D"
        raise ValueError(f"{name} must return a precoder [..., {axes}] = {shape}, got {found}")
    return precoder


def check_rate(rate: Tensor, name: str) -> None:
    if not rate.isfinite().all():
        raise ValueError(
            f"the rate of {name} is NaN or infinite on {int((~rate.isfinite()).sum())} samples; "
            "check the units of noise and power, and use double precision for extreme scales"
        )


def solver_name(model: object) -> str | None:
    """The method that `model` unfolds, if its class is exactly one of `SOLVERS`."""
    for name, build in SOLVERS.items():
        same_class = type(model) is getattr(build, "func", build)
        if same_class and is_per_antenna(build()) == is_per_antenna(model):
            sizes = {key: getattr(model, key, None) for key in _SIZES}
            changed = {k: v for k, v in sizes.items() if v != getattr(build(), k, None)}
            return name + "".join(f":{key}={value}" for key, value in changed.items())
    return None


def plain_name(text: str) -> str:
    """A method's name in the tables, from any spelling of it or of its class, as R-WMMSE."""
    letters = re.sub(r"[-_ ]", "", text.lower())
    for name, build in (SOLVERS | NETWORKS | LINEAR).items():
        if letters in (name.replace("-", ""), getattr(build, "__name__", name).lower()):
            return name
    return "best-known" if letters == "bestknown" else text.lower()


def import_object(path: str) -> Any:
    """What a path such as `my_module.Class` names, with the module imported."""
    try:
        return pkgutil.resolve_name(path)
    except (ImportError, AttributeError) as error:
        raise ValueError(
            f"cannot import {path} ({error}); its module must be installed, or in this folder"
        ) from None


def parse_method(text: str) -> Method:
    """SOLVER[:ITERATIONS][:accelerated], LINEAR[:equal-power], or a class or function by path."""
    head, colon, options = text.strip().partition(":")
    own = re.fullmatch(r"\w+(\.\w+)+", head) and not head.endswith((".pt", ".ckpt"))
    head, options = head if own else plain_name(head), colon + options.lower()
    if head == "best-known" and not options:
        return BestKnown()
    if head == "capacity" and not options:
        return Ceiling()
    if head in NETWORKS and not options:
        return load_method(head)
    if head in LINEAR and options in ("", ":equal-power"):
        return Method(head + options, partial(LINEAR[head], equal_power=bool(options)))
    size = re.search(r":(\w+)=(\d+)", options)
    sizes = {size[1]: int(size[2])} if size and head in _SIZES.get(size[1], ()) else {}
    rest = options.replace(size[0], "", 1) if size and sizes else options
    match = re.fullmatch(r"(?::([1-9]\d*))?(:accelerated)?", rest)
    if match and (own or head in SOLVERS):
        depth = int(match[1]) if match[1] else None
        checks.check_count(f"the iterations of {head}", depth or 0, 0, _MOST_DEPTH)
        rule = _build(import_object(head)) if own else SOLVERS[head](**sizes)
        if isinstance(rule, Solver):
            return Method(head + options, rule, depth, accelerate=bool(match[2]))
        if options or not callable(rule):
            raise ValueError(
                f"{text} must be a Solver, or without options a module or function of a link"
            )
        return Method(head, rule, depth_of(rule))
    raise ValueError(
        f"unknown method {text!r}; use {'|'.join(SOLVERS)}[:ITERATIONS][:accelerated], "
        f"{'|'.join(LINEAR)}[:equal-power], {', '.join(NETWORKS)}, best-known, capacity or "
        "my_module.Class; and --model for a trained model"
    )


def parse_any(text: str) -> Method:
    """A method, a model's file or run folder, or a shipped model as `learned:rwmmse`."""
    try:
        return parse_method(text)
    except ValueError:
        named = re.search(r"^learned:|\.(ckpt|pt)(:converged)?$", text)
        if not named and not os.path.exists(text):
            raise
    return load_method(text.removeprefix("learned:"))


def _build(found: Any) -> Any:
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(0)  # an untrained network is the same in every run
        rule = found() if isinstance(found, type) else found
    return rule.eval() if isinstance(rule, nn.Module) else rule


def load_method(text: str) -> Method:
    """A trained model: its layers alone, or with `:converged` exact iterations after them."""
    source = re.sub(r"(?i):converged$", "", text)
    model = models.load(source)
    if source == text:
        return Method(f"learned {text}", model, depth_of(model), as_trained=True)
    if not isinstance(model, Solver):
        raise ValueError(f"{source} holds no Solver, so it cannot iterate; drop :converged")
    return Method(f"learned {text}", model)
