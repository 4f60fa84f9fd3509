"""The iterative solvers, and the parts from which to write another."""

from unfold.downlink.normalised import Problem
from unfold.solvers.alternation import Alternation, any_precision
from unfold.solvers.controls import Controller, Move, Observation
from unfold.solvers.dual import DualPAPCWMMSE
from unfold.solvers.iteration import Iteration, Layer, State, Stopping
from unfold.solvers.papc import PAPCWMMSE
from unfold.solvers.receivers import Subproblem
from unfold.solvers.rwmmse import RWMMSE
from unfold.solvers.solver import Solution, Solver
from unfold.solvers.uplink import UplinkAscent
from unfold.solvers.wmmse import WMMSE

__all__ = [
    "PAPCWMMSE",
    "RWMMSE",
    "WMMSE",
    "Alternation",
    "Controller",
    "DualPAPCWMMSE",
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
