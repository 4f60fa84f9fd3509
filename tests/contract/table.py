"""Which cells of the table a property checks, and in which run."""

from collections import Counter
from functools import cached_property
from hashlib import md5
from itertools import product

import pytest
import torch

from .faults import known_fault
from .methods import METHODS
from .problems import PROBLEMS
from .truth import Truth

CLASSIC = "rwmmse", "wmmse", "papc", "dual-papc"
EXACT = *CLASSIC, "uplink", "uplink-papc"
LEARNED = *(f"{name} scalars" for name in CLASSIC), "uplink adaptive", "uplink-papc adaptive"
SHAPES = "uneven", "fewer streams", "single antennas", "overloaded"
NETWORKS = "cells", "clusters", "cell-free"


class Cell:
    """One method on one problem."""

    def __init__(self, method, problem):
        self.name, self.row, self.problem = method, METHODS[method], problem
        self.traits, self.features = self.row.traits, self.problem.features
        self.inputs = self.problem.draw()

    @cached_property
    def method(self):
        return self.row.make()

    @cached_property
    def link(self):
        return self.problem.link(self.inputs)

    @cached_property
    def truth(self):
        return Truth(self.problem, self.inputs)

    @property
    def per_antenna(self):
        return getattr(self.method, "per_antenna", False)

    @property
    def parameters(self):
        module = isinstance(self.method, torch.nn.Module)
        return dict(self.method.named_parameters()) if module else {}

    @property
    def tensors(self):
        """The inputs that have a derivative."""
        given = self.inputs.items()
        return {name: x for name, x in given if torch.is_tensor(x) and x.dtype != torch.bool}

    def in_single_precision(self):
        for name, value in self.tensors.items():
            self.inputs[name] = value.to(torch.complex64 if value.is_complex() else torch.float32)
        if self.parameters:
            self.method.float()
        return self

    def assert_feasible(self, precoder):
        self.truth.assert_feasible(precoder, self.per_antenna)


def refusals(method, problem):
    return [message for feature, message in method.refuses.items() if feature in problem.features]


def spread(count):
    """Each method on `count` problems, and each problem under as many methods."""
    return lambda pairs: _firsts(pairs, 1, count, _firsts(pairs, 0, count))


def each_method(pairs):
    return _firsts(pairs, 0, 1)


def _firsts(pairs, axis, count, chosen=()):
    chosen, seen = dict.fromkeys(chosen), Counter(pair[axis] for pair in chosen)
    for pair in pairs:
        if seen[pair[axis]] < count and pair not in chosen:
            seen[pair[axis]] += 1
            chosen[pair] = None
    return [*chosen]


def block(methods=None, problems=None):
    """These methods on these problems; None stands for all."""
    assert set(methods or ()) <= METHODS.keys()
    return lambda pairs: [
        (m, p) for m, p in pairs if m in (methods or [m]) and p in (problems or [p])
    ]


def cells(*, fast, slow, needs="", without="", on=PROBLEMS, refused=False):
    """Gives a test each `cell` whose method has all that it `needs`, and serves the problem.

    Methods and problems with a trait or feature of `without` are left out. `fast` lists what picks
    the cells of the default run, and `slow` those of `-m slow`. `--every-case` adds the rest.
    """

    def applies(method, problem):
        labels = method.traits | problem.features
        return (
            set(needs.split()) <= method.traits
            and not set(without.split()) & labels
            and not method.ignores & problem.features
            and not {"nulls", "overloaded"} <= labels
            and bool(refusals(method, problem)) == refused
        )

    pairs = [(m, p) for m, p in product(METHODS, on) if applies(METHODS[m], on[p])]
    return pytest.mark.cells(pairs=pairs, problems=on, picks=(fast, slow))


def parametrize(metafunc, pairs, problems, picks):
    test, chosen = metafunc.function.__name__, []
    # This order differs from test to test, and a new row leaves that of the others as it is.
    shuffled = sorted(pairs, key=lambda pair: md5(repr((test, pair)).encode()).digest())
    fast, slow = ({pair for pick in each for pair in pick(shuffled)} for each in picks)
    for pair in pairs:
        if pair in fast or pair in slow or metafunc.config.getoption("--every-case"):
            marks = [pytest.mark.slow] * (pair not in fast) + known_fault(test, *pair)
            name = "-on-".join(pair).replace(" ", "_")
            chosen.append(pytest.param((pair[0], problems[pair[1]]), id=name, marks=marks))
    metafunc.parametrize("cell", chosen, indirect=True)
