"""The ascent as an `Algorithm`: behind `UplinkAscent`, and unlearned in starts and searches."""

from unfold.downlink.features import Feature
from unfold.downlink.normalised import Problem
from unfold.solvers.algorithm import Algorithm
from unfold.solvers.core.iteration import Iteration, Stopping
from unfold.solvers.modem.ascent import ModemIteration
from unfold.solvers.uplink.iteration import UplinkIteration
from unfold.solvers.uplink.utility import UtilityIteration


class AscentAlgorithm(Algorithm):
    # Channels that share a precoder have no dual uplink.
    supports = frozenset(
        {Feature.POOLED, Feature.TRANSMITTERS, Feature.CLUSTERS, Feature.UTILITY, Feature.MODEM}
    )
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

    def stopping_rule(self, rule: Stopping) -> Stopping:
        # Momentum turns, so one small gain may be chance.
        return rule._replace(accelerate=False, patience=3)


EXACT_ASCENT = AscentAlgorithm(layers=0)
