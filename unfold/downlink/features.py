"""What a problem may have beyond the paper's: one channel, one transmitter, and the sum rate.

Solvers and kernels list the features that they support, so none can ignore a new one in silence.
"""

from collections.abc import Collection
from enum import Enum


class Feature(Enum):
    GROUPS = "subcarriers that share a precoder (a Wideband with group > 1)"
    DRAWS = "draws that share a precoder (an Uncertain)"
    POOLED = "a band whose precoders share a budget or an objective"
    TRANSMITTERS = "joint transmitters with a budget each"
    CLUSTERS = "transmitters that serve only some users (serving)"
    UTILITY = "a utility"
    MODEM = "a modem"
    MIN_RATE = "minimum rates (MinRate)"
    RECEIVED_POWER = "bounds on a received power (ReceivedPower)"
    POWER_OBJECTIVE = "an objective that sees the power (MinPower or EnergyEfficiency)"


REQUIRED = frozenset({Feature.MIN_RATE, Feature.RECEIVED_POWER, Feature.POWER_OBJECTIVE})
"""The features that `Problem.requirements` holds."""


def listed(features: Collection[Feature]) -> str:
    """Their descriptions, always in the same order."""
    return " and ".join(feature.value for feature in Feature if feature in features)
