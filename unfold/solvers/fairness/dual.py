"""Max-min's weights under several budgets, by descent on the Lagrange dual.

With one budget, a change of the users' powers makes up for wrong weights at no loss. With several
it cannot, and the iteration would stall. So from its first failed step on,

    log a_k <- log a_k - length (R_k / (level weight_k) - 1),

where `R_k` is the rate after a whole step, and `level` is the one that has the same `sum a_k R_k`.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from unfold.downlink.normalised import Problem
from unfold.numerics.linalg import or_one
from unfold.solvers.fairness.slopes import as_weights

_GROWTH, _LONGEST, _LARGEST_MOVE = 1.3, 1e3, 0.5


class DualDescent(NamedTuple):
    length: Tensor  # [B, 1]; zero until a step has failed
    excess: Tensor  # [B, K], the bracket above

    @staticmethod
    def before_start(logs: Tensor) -> "DualDescent":
        return DualDescent(torch.zeros_like(logs[:, :1]), torch.zeros_like(logs))

    def after(self, problem: Problem, logs: Tensor, rates: Tensor, fell: Tensor) -> "DualDescent":
        """The length grows while the direction holds, and halves when it turns."""
        a, rates, weights = as_weights(problem, logs), problem.band_mean(rates), problem.weights
        level = (a * rates).sum(1, keepdim=True) / or_one((a * weights).sum(1, keepdim=True))
        excess = ((rates / or_one(level * weights) - 1) * (weights > 0)).double()
        steady = (a * excess * self.excess).sum(1, keepdim=True) > 0
        length = (self.length * _GROWTH).where(steady, self.length / 2).clamp(max=_LONGEST)
        return DualDescent(length.where(self.length > 0, fell.double()), excess)

    def moved(self, logs: Tensor) -> Tensor:
        return logs - (self.length * self.excess).clamp(-_LARGEST_MOVE, _LARGEST_MOVE)
