"""Starting from a model that was trained for another problem."""

from typing import Any

from lightning.pytorch import Callback, Trainer

from unfold.io import models


class StartFrom(Callback):
    """Gives the solver the parameters of a trained model, where `init_from` would replace it.

    The solver may differ in its budget, and have further parameters, which keep their values.

    Args:
        model: a checkpoint, or a shipped model such as uplink.
    """

    def __init__(self, model: str) -> None:
        self.model = model

    def setup(self, trainer: Trainer, pl_module: Any, stage: str) -> None:
        if stage != "fit":  # and a resumed run restores its own parameters after this
            return
        solver = models.uncompiled(pl_module.solver)
        own, given = solver.state_dict(), models.load(self.model).state_dict()
        for name, value in given.items():
            if name not in own or own[name].shape != value.shape:
                raise ValueError(
                    f"the solver has no {name} of shape {tuple(value.shape)}, as {self.model} has; "
                    "give it the same class, layers and learn"
                )
        solver.load_state_dict(own | given)
