"""What the solvers that serve constraints share."""

from unfold.downlink import Link
from unfold.downlink.features import REQUIRED, Feature, listed
from unfold.downlink.normalised import Problem
from unfold.solvers.algorithm import ANY_STEP, Algorithm
from unfold.solvers.constrained.iteration import ConstrainedAlternation
from unfold.solvers.constrained.merit import required
from unfold.solvers.constrained.start import JointRowSpace
from unfold.solvers.core.basis import Basis
from unfold.solvers.core.iteration import Iteration

# The iterations under constraints run none of these.
_BYPASSED = "step", "project", "initial_memory", "minimiser_for", "make_iteration"


class ConstrainedAlgorithm(Algorithm):
    """Under constraints it takes the exact step of `lagrangian.py` in place of its own."""

    supports = ANY_STEP | REQUIRED
    apart_from_constraints = frozenset({Feature.UTILITY, Feature.MODEM})

    def make_constrained_iteration(self, problem: Problem) -> Iteration:
        self.check_nothing_is_bypassed(problem)
        return ConstrainedAlternation(self, problem)

    def check_nothing_is_bypassed(self, problem: Problem) -> None:
        own = [f"own {name}" for name in _BYPASSED if not self._is_built_in(name)]
        if self.controller is not None and self.controller.by_stream:
            own.append("learn='streams'")
        if own:
            raise ValueError(
                f"{type(self).__name__} does not support {listed(required(problem).features)}, "
                f"since the step that keeps them would bypass its {own[0]}; use RWMMSE or "
                "DualPAPCWMMSE as they are, with learn=None, 'scalars' or 'adaptive'"
            )

    def make_basis(self, problem: Problem) -> Basis | None:
        return None if problem.requirements is None else JointRowSpace(problem)

    def sample_footprint(self, link: Link) -> int:
        """Each constraint has a gradient of the precoder's size, and each antenna may have one."""
        entries, fields = super().sample_footprint(link), link.constraint_tensors()
        probes = [x.shape[-3:-1] for name, x in fields.items() if name.endswith("rows")]
        if not fields:
            return entries
        users, size, antennas = link.channel.shape[-3:]
        rows = link.channels_per_sample * (users * size + sum(x.numel() for x in probes))
        count = users + sum(x[0] for x in probes)
        gradients = count * (link.precoder_shape[0] if len(link.precoder_shape) > 2 else 1)
        gradients += rows if self.per_antenna else 0
        return entries + antennas * (rows + gradients * sum(link.streams)) // 4 + count**2

    def _is_built_in(self, name: str) -> bool:
        method = getattr(type(self), name)
        ours = method.__module__.startswith("unfold.solvers.")
        return ours and name not in vars(self) and not hasattr(method, "__wrapped__")
