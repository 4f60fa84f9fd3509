"""The WMMSE family for a modem: `Reweighting`, with a weight for each stream on each channel.

A linear receiver has the same filter `U_k` as the joint one, but only the diagonal of the error
matrix `E_k = W_k^-1` counts. So the MSE weights become `diag(E_k)^-1`, and any step serves.
"""

import torch
from torch import Tensor

from unfold.learning.layers import Layer
from unfold.numerics.linalg import energy, identity, or_one, small_product
from unfold.solvers.core.alternation import Alternation
from unfold.solvers.core.iteration import Iteration
from unfold.solvers.core.subproblem import Receivers, Reception
from unfold.solvers.fairness.powers import Allocation, DownlinkPowers, PowerStep
from unfold.solvers.fairness.reweighting import Reweighting
from unfold.solvers.modem.codewords import Codewords


class LinearReception(Reception):
    """Made from the `joint` receivers. A user's rate is its throughput."""

    def __init__(self, joint: Reception) -> None:
        super().__init__(joint.problem)
        self.joint, self.codewords = joint, Codewords(joint.problem)

    def receive(self, precoder: Tensor, noise: Tensor | None = None) -> Receivers:
        """The rows `diag(E)^-1/2 [U^H, I]`, from the joint `C^-1 [U^H, I]`, where `E = C C^H`."""
        rows, received = self.joint.receive(precoder, noise)
        if (width := rows.shape[2]) == 1:
            return Receivers(rows, received)
        eye = identity(width, rows)
        C = torch.linalg.solve_triangular(rows[..., -width:], eye, upper=False)
        filters = small_product(C, rows[..., :-width])
        rows = torch.cat([filters, eye.expand_as(C)], 3)
        return Receivers(rows * energy(C, 3).rsqrt(), received)

    def rates(self, receivers: Receivers) -> Tensor:
        return self.codewords.throughput(stream_rates(receivers)).to(receivers.rows.real.dtype)


def stream_rates(receivers: Receivers) -> Tensor:
    """`log2(1 + SINR)`, `[B, K S, d]`."""
    return 2 * receivers.rows.diagonal(receivers.received.shape[2], -2, -1).real.log2()


class StreamPowers(DownlinkPowers):
    """It gives the `iteration` linear receivers."""

    def __init__(self, iteration: Iteration) -> None:
        super().__init__(iteration)
        if not isinstance(reception := iteration.reception, LinearReception):
            iteration.reception = reception = LinearReception(reception)
        self.codewords = reception.codewords
        self.weighted = self.codewords.streams

    def measure(
        self, precoder: Tensor, receivers: Receivers, multipliers: Tensor | None
    ) -> tuple[Tensor, PowerStep]:
        filters = receivers.rows[..., : receivers.received.shape[2]]
        filtered = small_product(filters, receivers.received.to(filters.dtype))
        leakage, noise = filtered.real.square() + filtered.imag.square(), energy(filters, 3)[..., 0]
        costs = precoder.real.square() + precoder.imag.square()
        powers = (costs if multipliers is None else costs * multipliers[..., None]).sum(1)
        found = self.codewords.power_step(stream_rates(receivers), leakage, noise, powers)
        return found[0].to(noise.dtype), found[1]


class ModemReweighting(Reweighting):
    goal, without = "modem's throughput", "link.with_modem(None)"

    def can_reweight(self, inner: Iteration) -> bool:
        return isinstance(inner, Alternation) and super().can_reweight(inner)

    def make_powers(self) -> DownlinkPowers:
        return StreamPowers(self.inner)

    def weighted_layer(self, layer: Layer, weights: Tensor, here: Allocation) -> Layer:
        problem, profile = self.problem, here.step.profile
        weights = (
            weights.unflatten(1, (-1, problem.layout.width)) / or_one(problem.weights)[..., None]
        )
        weights = weights.repeat_interleave(problem.channels, 1)
        return layer._replace(
            stream_weights=weights if profile is None else weights * profile.to(weights.dtype)
        )
