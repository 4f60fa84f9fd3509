"""PAPC-WMMSE: the paper's Algorithm 3."""

import torch

from unfold.linalg import energy, negligible
from unfold.solvers.problem import State
from unfold.solvers.receivers import Subproblem
from unfold.solvers.solver import Solver


class PAPCWMMSE(Solver):
    """Maximises the weighted sum rate under a power limit per antenna, at a cost linear in M.

    Each layer sweeps over the antennas in turn. With the residual `R = T - G P`, row m becomes
    the projection of `p_m + g_m^H R / |g_m|^2` onto its budget.

    Args:
        layers: iterations that a call runs.
        learn: as for `RWMMSE`. The learned regularisation scales `|g_m|^2`.
    """

    per_antenna = True
    _fused = True

    def step(self, fit: Subproblem, state: State) -> State:
        limit = state.precoder.shape[1] ** -0.5
        residual = torch.baddbmm(fit.target, fit.gain, state.precoder, alpha=-1)
        curvature = energy(fit.gain, 1)[:, 0] * fit.tuning[0] + negligible(fit.gain.dtype) ** 0.75
        curvature = curvature[..., None, None]  # [B, M, 1, 1]
        columns, old_rows = fit.gain.mT.contiguous()[..., None], state.precoder[:, :, None]
        per_antenna = columns, columns.mH.resolve_conj(), old_rows, curvature * old_rows, curvature
        rows = []
        for column, adjoint, old, pull, least in zip(
            *(tensor.unbind(1) for tensor in per_antenna), strict=True
        ):
            row = torch.baddbmm(pull, adjoint, residual)
            norm = torch.linalg.vector_norm(torch.view_as_real(row), dim=(2, 3))[..., None]
            rows.append(row / torch.maximum(least, norm / limit))
            residual = torch.addcmul(residual, column, old - rows[-1])
        return State(torch.cat(rows, 1))
