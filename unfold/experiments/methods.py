"""Precoding methods named by text, such as `rzf`, `rwmmse:6` or `papc:accelerated`."""

import re
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

import unfold
from unfold.downlink import Downlink
from unfold.solvers import Solution, Solver

SOLVERS: dict[str, type[Solver]] = {
    "rwmmse": unfold.RWMMSE,
    "wmmse": unfold.WMMSE,
    "papc": unfold.PAPCWMMSE,
    "dual-papc": unfold.DualPAPCWMMSE,
}
LINEAR: dict[str, Callable[..., Tensor]] = {
    "mrt": unfold.mrt,
    "zf": unfold.zf,
    "rzf": unfold.rzf,
    "ezf": unfold.ezf,
}


@dataclass
class Method:
    """A closed form, or a solver run for `depth` iterations or else to convergence."""

    name: str
    rule: Solver | Callable[..., Tensor]
    depth: int | None = None
    accelerate: bool = False
    equal_power: bool = False

    @property
    def per_antenna(self) -> bool:
        return isinstance(self.rule, Solver) and self.rule.per_antenna

    @property
    def tests_convergence(self) -> bool:
        return isinstance(self.rule, Solver) and self.depth is None

    def label(self, per_antenna: bool) -> str:
        return f"normalised {self.name}" if per_antenna and not self.per_antenna else self.name

    @torch.no_grad()
    def run(
        self, link: Downlink, per_antenna: bool, stopping: dict, progress: bool = False
    ) -> Solution:
        """Precode, within the antennas' budgets if `per_antenna`; `stopping` goes to `solve`."""
        if isinstance(self.rule, Solver):
            if self.depth is not None:
                stopping = {"tol": 0, "max_iter": self.depth}
            solver = self.rule.to(link.channel.device)
            found = solver.solve(link, accelerate=self.accelerate, progress=progress, **stopping)
            precoder, iterations, converged = found.precoder, found.iterations, found.converged
        else:
            precoder = self.rule(link, equal_power=self.equal_power)
            iterations = precoder.new_zeros(link.batch_shape, dtype=torch.long)
            converged = torch.ones_like(iterations, dtype=torch.bool)
        if per_antenna and not self.per_antenna:
            precoder = link.scale_to_antenna_power(precoder)
        return Solution(precoder, link.sum_rate(precoder), iterations, converged)


def parse_method(text: str) -> Method:
    """A classic method: SOLVER[:ITERATIONS][:accelerated] or LINEAR[:equal-power]."""
    name = text.lower()
    if (match := re.fullmatch(r"(\w+)(:equal-power)?", name)) and match[1] in LINEAR:
        return Method(name, LINEAR[match[1]], equal_power=bool(match[2]))
    match = re.fullmatch(r"([\w-]+)(?::([1-9]\d*))?(:accelerated)?", name)
    if match and match[1] in SOLVERS:
        depth = int(match[2]) if match[2] else None
        return Method(name, SOLVERS[match[1]](), depth, accelerate=bool(match[3]))
    raise ValueError(
        f"unknown method {text!r}; use {'|'.join(SOLVERS)}[:ITERATIONS][:accelerated] or "
        f"{'|'.join(LINEAR)}[:equal-power], and --model for a trained model"
    )


def load_method(text: str) -> Method:
    """A trained model: its layers alone, or with `:converged` exact iterations after them."""
    source = text.removesuffix(":converged")
    model = unfold.load(source)
    return Method(f"learned {text}", model, model.layers if source == text else None)
