"""The unsupervised loss on the sum rate, and its optimiser."""

import math
from typing import Any, Literal

import torch
from lightning.pytorch import LightningModule
from torch import Tensor

from unfold.channels import Batch
from unfold.io import models
from unfold.solvers import Solver

_WARM_UP_STEPS = 20
# For `balance`: the accelerated iterations that estimate a gap, and the least gap over the rate.
_GAP_ITERATIONS, _LEAST_GAP = 24, 0.001


class Task(LightningModule):
    """What is trained, and how.

    Args:
        solver: RWMMSE, PAPCWMMSE, DualPAPCWMMSE, or the class path of your own Solver. Set its
            arguments as --model.solver.layers=8 or --model.solver.learn=adaptive.
        init_from: fine-tune this checkpoint, or the shipped rwmmse or papc, instead of `solver`.
        loss: maximise the sum rate of the last layer, or its mean over all layers.
        balance: divide each sample's rate by what the classic iteration has left to gain there,
            so that easy and hard samples of a mixed scenario count alike.
        learning_rate: Adam's peak rate for the per-layer scalars, with cosine decay.
        network_learning_rate: the same for all other parameters.
    """

    def __init__(
        self,
        solver: Solver,
        init_from: str | None = None,
        loss: Literal["last", "all"] = "last",
        balance: bool = False,
        learning_rate: float = 0.05,
        network_learning_rate: float = 0.003,
    ) -> None:
        super().__init__()
        self.solver = solver if init_from is None else models.load(init_from)
        self.loss, self.balance, self.skipped_steps = loss, balance, 0
        self.peak_rates = learning_rate, network_learning_rate
        # In a list, so that it is neither trained nor saved.
        self._classic = [self.solver.untrained()]
        if not self.solver.layers or not any(p.requires_grad for p in self.solver.parameters()):
            raise ValueError(
                "the solver has nothing to learn; give it at least one layer, and "
                "--model.solver.learn=scalars or adaptive"
            )
        if not all(0 <= rate < math.inf for rate in self.peak_rates):
            raise ValueError(f"learning rates must be zero or positive, got {self.peak_rates}")

    def training_step(self, _: int, index: int) -> Tensor:
        parts = self.trainer.accumulate_grad_batches
        step = self.global_step * parts + index % parts
        channels = self.trainer.datamodule  # type: ignore[attr-defined]
        batch = channels.training_batch(step, self.global_rank).to(self.device)
        if self.loss == "all":
            rates = batch.link.sum_rate(self.solver.trajectory(batch.estimate)[1:])
        else:
            rates = batch.link.sum_rate(self.solver(batch.estimate))[None]
        self.log("training_rate", rates[-1].mean(), prog_bar=True)
        loss = -(rates / self._gap(batch, rates[-1]) if self.balance else rates).mean()
        # DDP needs a gradient for every parameter, even one that the last layer leaves unused.
        return loss + 0 * sum(parameter.sum() for parameter in self.parameters())

    @torch.no_grad()
    def _gap(self, batch: Batch, rate: Tensor) -> Tensor:
        classic = self._classic[0].to(self.device)
        curve = classic.rate_curve(batch.link, iterations=_GAP_ITERATIONS, accelerate=True)
        best = curve[-1].maximum(rate)
        # Momentum gains about what twice as many classic iterations do.
        equal_depth = curve[min(self.solver.layers // 2, _GAP_ITERATIONS)]
        return best - equal_depth + _LEAST_GAP * best + 1e-9

    def configure_optimizers(self) -> torch.optim.Optimizer:
        groups: tuple[list, list] = [], []
        for name, parameter in self.named_parameters():
            groups[".scalars." not in name].append(parameter)
        return torch.optim.Adam([{"params": group} for group in groups])

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        step, steps = self.global_step, self.trainer.max_steps
        share = min((step + 1) / _WARM_UP_STEPS, 1) * (1 + math.cos(math.pi * step / steps)) / 2
        for group, peak in zip(optimizer.param_groups, self.peak_rates, strict=True):
            group["lr"] = peak * share
        gradients = [p.grad for p in self.parameters() if p.grad is not None]
        if not torch.nn.utils.get_total_norm(gradients).isfinite():
            self.skipped_steps += 1
            optimizer.zero_grad(set_to_none=True)  # Adam leaves such parameters alone

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[models.KEY] = models.describe(self.solver)
        checkpoint["skipped_steps"] = self.skipped_steps

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.skipped_steps = checkpoint["skipped_steps"]
