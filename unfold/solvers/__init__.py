"""The iterative solvers, and the parts from which to write another."""

from unfold.downlink.features import Feature
from unfold.downlink.normalised import Problem
from unfold.learning.controller import Controller, Move, Observation
from unfold.learning.layers import Layer
from unfold.solvers.algorithm import Solution
from unfold.solvers.core.alternation import Alternation, any_precision
from unfold.solvers.core.iteration import Iteration, Stopping
from unfold.solvers.core.subproblem import State, Subproblem
from unfold.solvers.dual_papc import DualPAPCWMMSE
from unfold.solvers.papc import PAPCWMMSE
from unfold.solvers.rwmmse import RWMMSE
from unfold.solvers.solver import Solver
from unfold.solvers.uplink.solver import UplinkAscent
from unfold.solvers.wmmse import WMMSE

__all__ = [
    "PAPCWMMSE",
    "RWMMSE",
    "WMMSE",
    "Alternation",
    "Controller",
    "DualPAPCWMMSE",
    "Feature",
    "Iteration",
    "Layer",
    "Move",
    "Observation",
    "Problem",
    "Solution",
    "Solver",
    "State",
    "Stopping",
    "Subproblem",
    "UplinkAscent",
    "any_precision",
]
