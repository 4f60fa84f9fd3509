"""What a solver declares and implements. `plan.py` decides from this what runs."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn

from unfold.downlink import Budget, Link, checks
from unfold.downlink.features import Feature
from unfold.downlink.normalised import Problem
from unfold.learning.controller import controller_class
from unfold.solvers.arguments import RecordsArguments
from unfold.solvers.chunks import footprint
from unfold.solvers.core.alternation import Alternation, Step, pooled_precoders
from unfold.solvers.core.basis import Basis
from unfold.solvers.core.iteration import Iteration, Stopping
from unfold.solvers.core.ridge import d_dimensional
from unfold.solvers.core.subproblem import Minimiser, State, Subproblem
from unfold.solvers.fairness.reweighting import Reweighting
from unfold.solvers.modem.reweighting import ModemReweighting
from unfold.solvers.multicell.step import network_step
from unfold.solvers.starts.default import default_start

MAX_LAYERS = 100_000
ANY_STEP = frozenset(
    {
        Feature.GROUPS,
        Feature.DRAWS,
        Feature.POOLED,
        Feature.TRANSMITTERS,
        Feature.CLUSTERS,
        Feature.UTILITY,
        Feature.MODEM,
    }
)
"""The features that the core folds into `fit`, so that any step serves them unchanged."""
# Besides `step`, a kernel stands in for these members of a solver.
_REPLACED = ("project", "initial_memory", "per_antenna", "tunable", "start_for", "minimiser_for")


class Solution(NamedTuple):
    """The result of `solve`, per sample."""

    precoder: Tensor  # [..., M, D]; for a band, [..., G, M, D]
    rate: Tensor  # [...], the weighted sum rate in bit/s/Hz
    iterations: Tensor  # [...]
    converged: Tensor  # [...]


class Restart(NamedTuple):
    samples: Tensor  # their places in the batch
    start: Tensor | None  # a precoder for each; None for the default start


def fused_as(name: str) -> Callable[[Step], Step]:
    """Mark a `step` whose equations the kernels have under this name."""

    def mark(step: Step) -> Step:
        step.fused_as = name, step  # type: ignore[attr-defined]
        return step

    return mark


class Algorithm(nn.Module, metaclass=RecordsArguments):
    """The half of `Solver` that a subclass overrides."""

    supports = ANY_STEP
    """The features of a problem that it serves. Any other is refused by name."""
    apart_from_constraints: frozenset[Feature] = frozenset()
    """Those of them that it does not serve on a problem with `requirements`."""
    in_row_space = False
    """Whether `step` may be given the channel's row space in place of the antennas."""
    per_antenna = False
    """Whether the constraint is a budget per antenna, rather than the total power."""
    guarded = False
    """Whether a step that lowers the rate is undone; its `memory` is kept all the same."""
    tunable: tuple[str, ...] = ("regularisation",)
    """Names of the learnable factors that `step` finds in `fit.tuning`."""
    tries_one_user = False
    """Whether `solve` compares its result with the best user alone even from one start."""
    trained_on_networks: bool | None = None
    """Whether training saw several transmitters; None where that is not known."""
    constructor_arguments: dict[str, Any]

    def __init__(self, layers: int = 6, learn: str | None = None) -> None:
        super().__init__()
        self.layers, self.learn = checks.check_count("layers", layers, 0, MAX_LAYERS), learn
        self.controller = None if learn is None else controller_class(learn)(layers, self.tunable)

    def step(self, fit: Subproblem, state: State) -> State:
        """A feasible precoder that fits better, at unit power or `1 / M` per antenna."""
        raise NotImplementedError(f"{type(self).__name__} must implement step(fit, state)")

    def initial_memory(self, precoder: Tensor) -> Tensor | None:
        """The first step's `state.memory`."""
        return None

    def project(self, precoder: Tensor) -> Tensor:
        """Make a normalised precoder of one transmitter feasible."""
        groups = precoder.shape[1] if self.per_antenna else 1
        budget = Budget(groups, 1 / groups, precoders=pooled_precoders())
        return budget.project(precoder) if self.per_antenna else budget.fill(precoder)

    @property
    def pooled_precoders(self) -> int:
        """While a step runs on a band: how many precoders in a row share the budget."""
        return pooled_precoders()

    def make_iteration(self, problem: Problem) -> Iteration:
        """The algorithm at work on one batch; by default, the receivers and `step` in turn."""
        return Alternation(self, problem)

    def make_utility_iteration(self, problem: Problem) -> Iteration:
        """The same for a problem with a utility; by default, with new weights at every step."""
        return Reweighting(self.make_iteration, problem)

    def make_modem_iteration(self, problem: Problem) -> Iteration:
        """The same for a problem with a modem, whose streams each have a weight."""
        return ModemReweighting(self.make_iteration, problem)

    def make_constrained_iteration(self, problem: Problem) -> Iteration:
        """The same for a problem with `requirements`. A solver that lists them must keep them."""
        if isinstance(iteration := self.make_iteration(problem), Alternation):
            raise ValueError(
                f"{type(self).__name__} lists constraints in `supports`, but its step is never "
                "shown them; use RWMMSE, or write an Iteration that reads problem.requirements"
            )
        return iteration

    def make_basis(self, problem: Problem) -> Basis | None:
        """The coordinates in which the iteration works; None leaves the choice to the plan."""
        return None

    def start_for(self, problem: Problem) -> Tensor:
        """What `Iteration.start` gives without an `init`."""
        return default_start(problem)

    def minimiser_for(self, problem: Problem) -> Minimiser:
        """What `fit.minimiser` runs."""
        return network_step if problem.networked else d_dimensional

    def fused_step(self) -> tuple[str, type["Algorithm"]] | None:
        """The kernels' name for `step`, and its class, unless something they bypass is replaced."""
        kind = type(self)
        owner = next(parent for parent in kind.__mro__ if "step" in vars(parent))
        name, marked = getattr(vars(owner)["step"], "fused_as", (None, None))
        original = marked is vars(owner)["step"] and marked.__qualname__ == f"{owner.__name__}.step"
        inherited = all(getattr(kind, each) is getattr(owner, each) for each in _REPLACED)
        replaced = any(each in vars(self) for each in ("step", *_REPLACED))
        return (str(name), owner) if original and inherited and not replaced else None

    def untrained(self) -> Self:
        """The same algorithm at the same depth, with nothing learned."""
        with torch.random.fork_rng(devices=[]):
            classic = type(self)(**self.constructor_arguments)
        classic.controller = classic.learn = None
        return classic

    def restart_from(self, link: Link, found: Solution) -> Restart | None:
        """A start that leads to a better local optimum than `found`, for samples that have one."""
        return None

    def stopping_rule(self, rule: Stopping) -> Stopping:
        """The caller's `rule`, with what this algorithm adds to it."""
        return rule

    def sample_footprint(self, link: Link) -> int:
        """About how many matrix entries one sample needs, which sets the size of a chunk."""
        return footprint(link)

    def extra_repr(self) -> str:
        return f"layers={self.layers}, learn={self.learn!r}"
