"""The uplink ascent for a modem. Duality holds stream by stream, so only `diag(E_kk)` counts."""

import torch
from torch import Tensor

from unfold.downlink.normalised import Problem
from unfold.numerics.linalg import adjoint, energy, identity, safe_sqrt
from unfold.solvers.fairness.powers import PowerStep
from unfold.solvers.fairness.slopes import as_weights
from unfold.solvers.modem.codewords import Codewords
from unfold.solvers.modem.reweighting import StreamPowers
from unfold.solvers.uplink.duality import Point, as_columns, at_unit_power
from unfold.solvers.uplink.utility import UtilityIteration, UtilityUplink


class ModemUplink(UtilityUplink):
    """A point's `rates` are the throughputs."""

    def __init__(self, problem: Problem, dtype: torch.dtype, observed: bool) -> None:
        super().__init__(problem, dtype, observed)
        self.codewords = Codewords(problem, weakest_first=True)

    def error_root(self, errors: Tensor) -> Tensor:
        return errors.diagonal(0, -2, -1).real.sqrt().diag_embed().to(errors.dtype)

    def metric(self, point: Point, own: Tensor, B: Tensor, mu: Tensor) -> Tensor:
        """A user's other streams count as interference."""
        loading = energy(point.whitening, -1)[..., None] * mu[:, :, None]
        return (own @ adjoint(own) + B)[:, :, None] + loading * identity(own.shape[2], own)

    def measure(self, point: Point) -> tuple[Point, PowerStep]:
        rates = -2 * point.root.diagonal(0, -2, -1).real.log2()
        leakage = (point.mixing.real.square() + point.mixing.imag.square()).unflatten(
            1, rates.shape[1:]
        )
        noise, powers = (1 - leakage.sum(3)).clamp(min=0), energy(point.filters, 2).flatten(1)
        throughput, step, slopes = self.codewords.power_step(rates, leakage, noise, powers)
        objective = self.whole.objective(throughput).to(rates.dtype)
        # `weighted` finds the slopes here, and replaces them by the users' weights.
        return point._replace(
            rates=throughput.to(rates.dtype), rate=objective, weights=slopes
        ), step

    def weighted(self, point: Point, step: PowerStep, factors: Tensor | None) -> Point:
        weights = as_weights(self.codewords.streams, step.logs).unflatten(1, (self.users, -1))
        weights = (weights if factors is None else weights * factors[..., None]).to(
            point.rate.dtype
        )
        # What a unit of each user's throughput is worth, in the scale of the streams' weights.
        worth = weights.sum(2) * (-point.weights).clamp(max=30).exp().to(weights.dtype)
        weights = weights if step.profile is None else weights * step.profile
        return self.scaled(point, safe_sqrt(weights).flatten(1), worth)


class ModemIteration(UtilityIteration):
    uplink_class, powers_class = ModemUplink, StreamPowers

    def first_filters(self, uplink: UtilityUplink | None = None) -> Tensor:
        """The powers are first shared as if every stream were sent, so that none is lost early."""
        assert self.problem.modem is not None
        additive = self.problem._replace(modem=self.problem.modem.additive())
        return super().first_filters(ModemUplink(additive, self.dtype, False))

    def filters_for(self, precoder: Tensor) -> Tensor:
        """`Q = U diag(a / MSE)^1/2`, with the streams in the uplink's order."""
        powers = StreamPowers(self)
        step = powers.at(precoder).step
        weights = as_weights(powers.weighted, step.logs).unflatten(
            1, (-1, self.problem.layout.width)
        )
        weights = weights if step.profile is None else weights * step.profile
        filters = self.receivers(precoder).rows[..., : self.problem.channel.shape[2]].mH
        filters = as_columns((filters * safe_sqrt(weights)[:, :, None]).flip(-1))
        return at_unit_power(self.balancing.problem, filters.to(self.dtype))
