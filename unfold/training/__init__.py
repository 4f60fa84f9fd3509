"""Training on Lightning: `python train.py` and `unfold train`."""

from unfold.training.command import main

__all__ = ["main"]
