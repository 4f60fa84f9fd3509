"""Exact and deep-unfolded WMMSE precoding in PyTorch."""

from unfold.channels import Scenario
from unfold.downlink import Downlink
from unfold.io.channels import read_channels
from unfold.io.models import load, save
from unfold.linear import ezf, mrt, rzf, zf
from unfold.solvers import PAPCWMMSE, RWMMSE, WMMSE, DualPAPCWMMSE, Solution, Solver

__all__ = [
    "PAPCWMMSE",
    "RWMMSE",
    "WMMSE",
    "Downlink",
    "DualPAPCWMMSE",
    "Scenario",
    "Solution",
    "Solver",
    "ezf",
    "load",
    "mrt",
    "read_channels",
    "rzf",
    "save",
    "zf",
]
