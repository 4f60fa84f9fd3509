"""Solving under constraints, and for the objectives that see the power."""
