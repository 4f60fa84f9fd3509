"""Teaching learned layers which local optimum to head for, which the rate's gradient cannot."""

from collections.abc import Callable
from contextlib import ExitStack
from functools import partial

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from torch import Tensor, nn

from unfold.channels import Batch
from unfold.downlink import Downlink
from unfold.io import models
from unfold.learning.controller import Controller, Controls, Move
from unfold.numerics.linalg import or_one
from unfold.solvers import Solver
from unfold.training.data import as_batch

# The standard deviations of the trials, in the controls' logarithmic units.
_SPREAD = {"noise": 0.9, "weight": 0.35, "focus": 0.35}

_Output = tuple[Controls, Tensor | None]


class Exploration(Callback):
    """Runs each batch twice more, with the first layers' controls moved by `+e` and by `-e`, and
    pulls the controls towards whichever trial raises the rate.

    Near full load the first layers decide which streams are served. The gradient of the rate says
    almost nothing about that choice, except on the few channels at a watershed, where it is huge.
    So each channel's gradient in the controls is also clipped. Rates count relative to their size;
    leave `model.balance` off.

    Args:
        layers: how many of the first layers are moved.
        clip: the largest norm of a channel's gradient in one layer's controls, over its rate.
    """

    def __init__(self, layers: int = 3, clip: float = 0.003) -> None:
        self.layers, self.clip = layers, clip
        self._hooks = ExitStack()

    def on_train_batch_start(
        self, trainer: Trainer, pl_module: LightningModule, batch: Batch | Downlink, batch_idx: int
    ) -> None:
        solver = models.uncompiled(pl_module.get_submodule("solver"))
        if not isinstance(solver, Solver) or solver.controller is None:
            raise ValueError("Exploration needs a solver with learn=scalars or adaptive")
        if getattr(pl_module, "loss", "last") != "last":
            raise ValueError("Exploration judges the last layer alone; set model.loss=last")
        link, estimate, *_ = as_batch(batch, trainer.precision)
        link, controller = link.flatten(), solver.controller
        trials = _draw_trials(link, self.layers, trainer.global_step)
        moved, moved_back = self._rates(solver, controller, link, estimate.flatten(), trials)
        pulls: list[Controls] = [{} for _ in trials]

        def relative(_: nn.Module, __: tuple, precoder: Tensor) -> None:
            rate = or_one(_value(link, precoder.detach().reshape(-1, *precoder.shape[-2:])))
            lead = (moved / rate - 1).relu() - (moved_back / rate - 1).relu()
            lead = lead[:, None] / self.layers**0.5
            for pull, trial in zip(pulls, trials, strict=True):
                pull |= {name: lead * move / _SPREAD[name] ** 2 for name, move in trial.items()}
            scale = (len(link) / rate).reshape(*precoder.shape[:-2], 1, 1)
            precoder.register_hook(lambda gradient: gradient * scale)

        def watch(_: nn.Module, arguments: tuple, output: _Output) -> _Output:
            wanted = pulls[arguments[0]] if arguments[0] < self.layers else {}
            return self._clipped(output[0], link, wanted), output[1]

        def revise(
            own: Callable[..., _Output], layer: int, controls: Controls, move: Move, memory: Tensor
        ) -> _Output:
            revised, kept = own(layer, controls, move, memory)
            return self._clipped(revised, link, {}), kept

        self._hooks.enter_context(solver.register_forward_hook(relative))
        self._hooks.enter_context(controller.register_forward_hook(watch))
        vars(controller)["revise"] = partial(revise, controller.revise)
        self._hooks.callback(vars(controller).pop, "revise")

    def on_before_backward(
        self, trainer: Trainer, pl_module: LightningModule, loss: Tensor
    ) -> None:
        self._hooks.close()

    def on_exception(
        self, trainer: Trainer, pl_module: LightningModule, exception: BaseException
    ) -> None:
        self._hooks.close()

    @torch.no_grad()
    def _rates(
        self,
        solver: Solver,
        controller: Controller,
        link: Downlink,
        estimate: Downlink,
        trials: list[Controls],
    ) -> Tensor:
        """The rates `[2, B]` with `trials` added to the controls, and with them taken off."""

        def move(_: nn.Module, arguments: tuple, output: _Output) -> _Output:
            controls, memory = output
            if arguments[0] >= self.layers:
                return output
            trial = trials[arguments[0]]
            names = trial.keys() & controls.keys()
            both = {k: controls[k] + torch.cat([trial[k], -trial[k]]) for k in names}
            return controls | both, memory

        twice = torch.arange(len(link), device=link.channel.device).repeat(2)
        with controller.register_forward_hook(move):
            return _value(link[twice], solver(estimate[twice])).view(2, -1)

    def _clipped(self, controls: Controls, link: Downlink, pulls: Controls) -> Controls:
        """The same controls, whose gradient is clipped per channel, and then has `pulls` added."""
        parts = [value.expand(len(link), *value.shape[1:] or [1]) for value in controls.values()]
        joined, widths = torch.cat(parts, 1), [part.shape[1] for part in parts]

        def adjust(gradient: Tensor) -> Tensor:
            gradient = gradient * (self.clip / gradient.norm(dim=1, keepdim=True)).clamp(max=1)
            for name, part in zip(controls, gradient.split(widths, 1), strict=True):
                if name in pulls:
                    part -= pulls[name].sum_to_size(part.shape)
            return gradient

        joined.register_hook(adjust)
        return dict(zip(controls, joined.split(widths, 1), strict=True))


def _value(link: Downlink, precoder: Tensor) -> Tensor:
    """The weighted sum of the rates, or with a modem of the throughputs."""
    return link.with_utility(None).objective(precoder)


def _draw_trials(link: Downlink, layers: int, step: int) -> list[Controls]:
    """A move for each channel's `noise`, and for each user's other controls.

    Each layer has its own. With a common one, a control that has no effect would be pulled along
    by the others, without bound.
    """
    generator = torch.Generator().manual_seed(step)

    def draw(name: str) -> Tensor:
        shape = len(link), 1 if name == "noise" else len(link.streams)
        return _SPREAD[name] * torch.randn(shape, generator=generator, device="cpu").to(link.noise)

    return [{name: draw(name) for name in _SPREAD} for _ in range(layers)]
