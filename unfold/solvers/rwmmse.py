"""R-WMMSE: the paper's Algorithm 2, at unit noise and unit power.

    Hbar = H H^H, once                                    core/basis.py
    repeat
        U_k, W_k    lines 3 and 4                         core/subproblem.py
        X = U (eta W^-1 + U^H Hbar U)^-1    line 5        `step`; core/ridge.py
    P = sqrt(beta) H^H X, at full power                   `Basis.expand`

Here U and W are block diagonal, W includes the weights, and `eta = tr(U W U^H)`. With `W = L L^H`,
`G = L^H U^H H` and `T = L^H`, line 5 reads `H^H X = G^H (G G^H + eta I)^-1 T`. The paper lets the
noise in line 3 grow with the precoder's power; keeping that power at 1 is the same.
"""

from typing import Literal

from unfold.downlink.normalised import Problem
from unfold.solvers.algorithm import fused_as
from unfold.solvers.constrained.algorithm import ConstrainedAlgorithm
from unfold.solvers.core.alternation import any_precision
from unfold.solvers.core.ridge import FORMS
from unfold.solvers.core.subproblem import Minimiser, State, Subproblem
from unfold.solvers.solver import Solver


class RWMMSE(Solver, ConstrainedAlgorithm):
    """Maximises the weighted sum rate under a sum power constraint; no layer's cost grows with M.

    With several transmitters it takes `WMMSE`'s step, within each one's row space.

    Args:
        layers: iterations that a call runs.
        learn: `None` for the paper's iteration, `"scalars"`, `"adaptive"`, or the class path of
            a `Controller`.
        form: the paper's `"d"`-dimensional, `"n"`-dimensional or `"woodbury"` update. All three
            give the same iterates, and the first is the fastest.

    Example:
        >>> import torch
        >>> from unfold.downlink import Downlink
        >>> link = Downlink(torch.eye(2).view(2, 1, 2), noise=0.5)  # two users, out of earshot
        >>> round(link.sum_rate(RWMMSE()(link)).item(), 3)
        2.0
    """

    in_row_space = True

    def __init__(
        self,
        layers: int = 6,
        learn: str | None = None,
        *,
        form: Literal["d", "n", "woodbury"] = "d",
    ) -> None:
        super().__init__(layers, learn)
        if form not in FORMS:
            raise ValueError(f"form must be 'd', 'n' or 'woodbury', got {form!r}")
        self.form = form

    @fused_as("ridge")
    @any_precision
    def step(self, fit: Subproblem, state: State) -> State:
        """`P = G^H (G G^H + eta I)^-1 T`, at full power."""
        return fit.minimiser(fit.tuning[0], state)

    def minimiser_for(self, problem: Problem) -> Minimiser:
        # Only the first form has multipliers for several transmitters, and a learned relaxation.
        relaxed = self.controller is not None and self.controller.by_stream
        return super().minimiser_for(problem) if problem.networked or relaxed else FORMS[self.form]
