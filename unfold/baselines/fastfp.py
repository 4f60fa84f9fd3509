"""FastFP: the inverse-free quadratic transform of Shen, Zhao, Chen, Zhang and Cheng."""

from unfold.baselines.descent import descend
from unfold.solvers import Solver, State, Subproblem, any_precision


class FastFP(Solver):
    """One safe gradient step per layer: `P <- project(P + (B - A P) / lambda)`.

    The rate never falls. `solve(..., accelerate=True)` is the authors' extrapolated version.

    Args:
        layers: iterations that a call runs.
        learn: as for `RWMMSE`. `1 / lambda` is learned too; "adaptive" sets a step for each user,
            which is the idea of DeepFP.
        per_antenna: keep each antenna's budget, rather than each transmitter's.
    """

    tunable = ("length",)

    def __init__(
        self, layers: int = 6, learn: str | None = None, per_antenna: bool = False
    ) -> None:
        super().__init__(layers, learn)
        self.per_antenna = per_antenna

    @any_precision
    def step(self, fit: Subproblem, state: State) -> State:
        return State(descend(fit, state.precoder, fit.tuning))
