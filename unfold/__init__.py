"""Exact and deep-unfolded WMMSE precoding in PyTorch."""

from importlib.metadata import PackageNotFoundError, version

from unfold import constraints, priors, utilities
from unfold.channels import Scenario
from unfold.downlink import Downlink, Uncertain, Wideband
from unfold.io.channels import read_channels
from unfold.io.models import load, save
from unfold.linear import ezf, mrt, rzf, zf
from unfold.modem import Modem
from unfold.solvers import PAPCWMMSE, RWMMSE, WMMSE, DualPAPCWMMSE, Solution, Solver, UplinkAscent

try:
    __version__ = version("unfold-precoding")
except PackageNotFoundError:  # a checkout that was not installed
    __version__ = "0+unknown"

__all__ = [
    "PAPCWMMSE",
    "RWMMSE",
    "WMMSE",
    "Downlink",
    "DualPAPCWMMSE",
    "Modem",
    "Scenario",
    "Solution",
    "Solver",
    "Uncertain",
    "UplinkAscent",
    "Wideband",
    "constraints",
    "ezf",
    "load",
    "mrt",
    "priors",
    "read_channels",
    "rzf",
    "save",
    "utilities",
    "zf",
]
