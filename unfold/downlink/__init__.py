"""The problem: its checks, budgets, normalised units and rates."""

from unfold.downlink import batching
from unfold.downlink.budget import Budget
from unfold.downlink.checks import MAX_ANTENNAS, MAX_USER_ANTENNAS
from unfold.downlink.link import Downlink

__all__ = ["MAX_ANTENNAS", "MAX_USER_ANTENNAS", "Budget", "Downlink"]

batching.register()
