"""PAPC-WMMSE: the paper's Algorithm 3, at unit noise and a budget of 1 / M for each antenna.

    repeat
        U_k, W_k                              lines 3 and 4     core/subproblem.py
        C = sum_l p_l h_l^H                   line 5
        for each antenna m
            a_m = h_m^H A h_m                 line 7
            b_m = -B h_m + (C - p_m h_m^H) A h_m                lines 8 and 9
            p_m = -b_m min(1 / a_m, sqrt(P_m) / |b_m|)          line 10
            put the new p_m into C            line 11

The paper's `H^H A H` is `G^H G` and its `B H` is `T^H G`. Where it keeps C, the sweep keeps the
residual `R = T - G P`. With `g_m` a column of G and `p_m` a row of P, `a_m = |g_m|^2` and
`-b_m^H = a_m p_m + g_m^H R`.
"""

import torch
from torch import Tensor

from unfold.downlink import Budget
from unfold.numerics.linalg import energy, negligible
from unfold.numerics.multipliers import ball_multiplier
from unfold.solvers.algorithm import fused_as
from unfold.solvers.core.alternation import any_precision
from unfold.solvers.core.subproblem import State, Subproblem
from unfold.solvers.solver import Solver


class PAPCWMMSE(Solver):
    """Maximises the weighted sum rate under a power limit per antenna, at a cost linear in M.

    Args:
        layers: iterations that a call runs.
        learn: as for `RWMMSE`. The learned regularisation scales `a_m`.

    Example:
        >>> from unfold.downlink import Downlink
        >>> link = Downlink(torch.tensor([[[3.0, 1.0]]]), noise=16 / 3, antenna_power=1.0)
        >>> round(PAPCWMMSE().solve(link).rate.item(), 3)  # both antennas send at full power
        2.0
    """

    per_antenna = True

    @fused_as("sweep")
    @any_precision
    def step(self, fit: Subproblem, state: State) -> State:
        """One sweep: each row of P in turn minimises `|G P - T|^2` within its budget."""
        G, P, served = fit.gain, state.precoder, fit.budget.served
        R = torch.baddbmm(fit.target, G, P, alpha=-1)  # line 5
        a = energy(G, 1)[:, 0] * fit.tuning[0] + negligible(G.dtype) ** 0.75  # line 7
        g, p, a = G.mT.contiguous()[..., None], P[:, :, None], a[..., None, None]
        by_antenna = (x.unbind(1) for x in (g, g.mH.resolve_conj(), p, a, a * p))
        rows: list[Tensor] = []
        for m, (g_m, g_m_H, p_m, a_m, ap_m) in enumerate(zip(*by_antenna, strict=True)):
            b_m = torch.baddbmm(ap_m, g_m_H, R)  # lines 8 and 9, with the sign of p_m
            b_m = b_m if served is None else b_m * served[:, m, None]
            rows.append(b_m / _divisor(a_m, b_m, fit.budget))  # line 10
            R = torch.addcmul(R, g_m, p_m - rows[m])  # line 11
        return State(torch.cat(rows, 1))


def _divisor(a: Tensor, b: Tensor, budget: Budget) -> Tensor:
    """`a + mu`, with the least multiplier `mu >= 0` that keeps the row within `1 / M`."""
    antennas, count = budget.groups, budget.precoders
    if count == 1:
        norm = torch.linalg.vector_norm(torch.view_as_real(b), dim=(2, 3))[..., None]
        return torch.maximum(a, norm * antennas**0.5)
    # The precoders of a band share the antenna's budget, and so its multiplier.
    powers = (energy(b, 2) * (antennas / count)).view(-1, count, 1)
    mu = ball_multiplier(a.reshape(-1, count, 1).double(), powers.double())
    return a + mu.to(a.dtype).repeat_interleave(count, 0)
