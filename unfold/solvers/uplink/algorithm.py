"""The ascent as an `Algorithm`: behind `UplinkAscent`, and unlearned in starts and searches."""

from unfold.downlink.features import Feature, listed
from unfold.downlink.normalised import Problem
from unfold.solvers.constrained.algorithm import ConstrainedAlgorithm
from unfold.solvers.constrained.ascent import ConstrainedAscent
from unfold.solvers.constrained.merit import required
from unfold.solvers.core.iteration import Iteration, Stopping
from unfold.solvers.modem.ascent import ModemIteration
from unfold.solvers.uplink.iteration import UplinkIteration
from unfold.solvers.uplink.utility import UtilityIteration


class AscentAlgorithm(ConstrainedAlgorithm):
    # Channels that share a precoder have no dual uplink.
    apart_from_constraints = frozenset(
        {Feature.POOLED, Feature.TRANSMITTERS, Feature.CLUSTERS, Feature.UTILITY, Feature.MODEM}
    )
    supports = apart_from_constraints | {Feature.MIN_RATE, Feature.POWER_OBJECTIVE}
    tunable: tuple[str, ...] = ()

    def make_iteration(self, problem: Problem) -> Iteration:
        return UplinkIteration(self, problem)

    def make_utility_iteration(self, problem: Problem) -> Iteration:
        if type(iteration := self.make_iteration(problem)) is UplinkIteration:
            return UtilityIteration(self, iteration.problem)
        return super().make_utility_iteration(problem)

    def make_modem_iteration(self, problem: Problem) -> Iteration:
        if type(iteration := self.make_iteration(problem)) is UplinkIteration:
            return ModemIteration(self, iteration.problem)
        return super().make_modem_iteration(problem)

    def make_constrained_iteration(self, problem: Problem) -> Iteration:
        self.check_nothing_is_bypassed(problem)
        if self.per_antenna:
            raise ValueError(
                f"{type(self).__name__} does not support {listed(required(problem).features)} "
                "together with per_antenna=True; use DualPAPCWMMSE"
            )
        return ConstrainedAscent(self, problem)

    def stopping_rule(self, rule: Stopping) -> Stopping:
        # Momentum turns, so one small gain may be chance.
        return rule._replace(accelerate=False, patience=3)


EXACT_ASCENT = AscentAlgorithm(layers=0)
