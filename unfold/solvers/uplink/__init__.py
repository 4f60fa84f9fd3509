"""`UplinkAscent`: ascent on the rate of the dual uplink; docs/uplink.md derives it."""

from unfold.solvers.uplink.solver import UplinkAscent

__all__ = ["UplinkAscent"]
