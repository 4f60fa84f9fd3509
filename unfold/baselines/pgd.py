"""The unfolded WMMSE of Pellaco, Bengtsson and Jaldén, with projected gradient descent inside."""

from unfold.baselines.descent import descend
from unfold.downlink.checks import check_count
from unfold.solvers import Solver, State, Subproblem, any_precision

_MOST_INNER = 1000


class UnfoldedPGD(Solver):
    """`inner` steps `P <- project(P - 2 gamma (A P - B))` per layer, each with its own `gamma`.

    `2 gamma` is a learned factor over a bound on the largest eigenvalue of `A`, so that it carries
    over to other sizes and units. Untrained, the factor is 1, and the rate never falls.

    Args:
        layers: updates of the receivers that a call runs.
        learn: as for `RWMMSE`; "scalars" includes the authors' step sizes.
        inner: gradient steps per layer.
        per_antenna: keep each antenna's budget, rather than each transmitter's.
    """

    def __init__(
        self, layers: int = 6, learn: str | None = None, inner: int = 4, per_antenna: bool = False
    ) -> None:
        self.inner = check_count("inner", inner, 1, _MOST_INNER)
        self.tunable = tuple(f"length_{index + 1}" for index in range(self.inner))
        super().__init__(layers, learn)  # which makes a controller for these names
        self.per_antenna = per_antenna

    @any_precision
    def step(self, fit: Subproblem, state: State) -> State:
        return State(descend(fit, state.precoder, fit.tuning))
