"""Layers that were trained for one transmitter, and are then given a network."""

import warnings
from typing import Any

import torch

from unfold.downlink.normalised import Problem


def warn_if_foreign(solver: Any, problem: Problem) -> None:
    foreign = solver.controller is not None and solver.trained_on_networks is False
    if foreign and problem.networked and not torch.compiler.is_compiling():
        warnings.warn(
            f"this {type(solver).__name__} was trained for one transmitter. Its layers rely on "
            "power that moves freely between users, so on a network they stay feasible but may "
            "fall behind model.untrained(); compare the two, or train on networks, as "
            "configs/cells.yaml does",
            stacklevel=2,
        )
