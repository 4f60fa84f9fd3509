"""What a paper compares with. Each is also an example of one way to extend the library."""

from unfold.baselines.dirty_paper import capacity
from unfold.baselines.fastfp import FastFP
from unfold.baselines.graph import GraphNetwork
from unfold.baselines.hybrid import Hybrid
from unfold.baselines.pgd import UnfoldedPGD

__all__ = ["FastFP", "GraphNetwork", "Hybrid", "UnfoldedPGD", "capacity"]
