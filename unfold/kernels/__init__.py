"""Fused CPU code on plain arrays. Nothing here knows a solver or a link."""
