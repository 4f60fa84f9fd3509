"""Batched linear algebra in torch. Nothing here knows a solver or a link."""
