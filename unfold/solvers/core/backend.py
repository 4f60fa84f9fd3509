"""What carries out an iteration. A backend must give the results of the torch path."""

from typing import ClassVar

from torch import Tensor

from unfold.downlink.features import Feature
from unfold.solvers.core.basis import RowSpace
from unfold.solvers.core.iteration import Iteration


class Backend:
    """The torch path itself, and the base class of the others."""

    name = "the torch path"
    supports = frozenset(Feature)
    """It runs only on a problem whose features are all among these."""
    row_space: ClassVar[type[RowSpace]] = RowSpace

    def knows(self, iteration: Iteration) -> bool:
        """Whether it has the equations of this iteration."""
        return True

    def differentiates(self, iteration: Iteration) -> bool:
        return True

    def take_over(self, iteration: Iteration) -> Iteration:
        """The iteration that runs in place of one that it `knows`."""
        return iteration

    def power_iteration(self, stacked: Tensor, rows: Tensor, rounds: int) -> Tensor | None:
        """Its own way to a part of `unfold.solvers.starts.shared`, if it has one."""
        return None


TORCH = Backend()
