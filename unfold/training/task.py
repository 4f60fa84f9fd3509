"""The unsupervised loss, and its optimiser."""

import math
import warnings
from collections.abc import Callable
from typing import Any, Literal, Self

import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.callbacks import StochasticWeightAveraging
from lightning.pytorch.plugins import MixedPrecision
from torch import Tensor, nn

from unfold import modem
from unfold.channels import Batch
from unfold.constraints import TOLERANCE
from unfold.downlink import Link, Uncertain
from unfold.experiments.bounds import is_constrained, meets
from unfold.experiments.lineup import classic_name
from unfold.experiments.methods import (
    SOLVERS,
    check_rate,
    check_shape,
    depth_of,
    follow_precision,
    import_object,
    is_per_antenna,
)
from unfold.experiments.scoring import Objective, evaluate
from unfold.io import models
from unfold.learning import transfer
from unfold.solvers import Solver, UplinkAscent
from unfold.training.data import Channels, as_batch
from unfold.utilities import Utility, describe

_WARM_UP_STEPS = 20
_SCALARS_RATE, _NETWORK_RATE = 0.05, 0.003
# For `balance`: the accelerated iterations that estimate a gap, and the least gap over the rate.
_GAP_ITERATIONS, _LEAST_GAP = 24, 0.001
_EVERY_LAYER = 0.2  # the share of the loss "rising" that is the mean over the layers
_PENALTY = 10.0  # a violation of 1% costs a sample 10% of its objective
UNPENALISED = "validation_objective_without_penalty"


class Task(LightningModule):
    """What is trained, and how. It maximises `objective`, on the true channel.

    It logs `validation_objective`, which picks the best checkpoint, and the sum rate as
    `training_rate`, `validation_rate` and `test_rate`. A sample that misses the link's constraints
    is penalised, in the loss and in `validation_objective`; `validation_met` is the others' share.

    Args:
        solver: any module from link to precoder. On the command line: rwmmse, papc or another
            method's name, or the class path of your own; set its arguments as
            --model.solver.layers=8 or --model.solver.learn=adaptive.
        init_from: fine-tune this run or checkpoint, or a shipped model such as rwmmse, instead.
        loss: maximise the objective of the last layer; its mean over all layers; or, for a rising
            curve, mostly the last layer's, less every fall from one layer to the next. The command
            line takes "rising" if you give neither a config nor a solver.
        balance: divide each sample's rate by what the classic iteration has left to gain there,
            so that easy and hard samples of a mixed scenario count alike.
        learning_rate: Adam's peak rate, with cosine decay, for the per-layer scalars (0.05), or
            for the whole of a module that has none (0.003).
        network_learning_rate: the same for all parameters but those scalars (0.003).
        objective: a differentiable function of the link and the precoder, with a value for each
            sample; on the command line, its path. Default: the link's `objective`.
    """

    log = torch.compiler.disable(LightningModule.log)  # which `torch.compile(task)` fails to trace

    def __init__(
        self,
        solver: nn.Module,
        init_from: str | None = None,
        loss: Literal["last", "all", "rising"] = "last",
        balance: bool = False,
        learning_rate: float | None = None,
        network_learning_rate: float | None = None,
        objective: str | Callable[..., Tensor] | None = None,
    ) -> None:
        super().__init__()
        self.solver: Any = solver if init_from is None else models.load(init_from)
        if not isinstance(self.solver, nn.Module):
            raise TypeError(f"solver must be an nn.Module, as unfold.RWMMSE(); got {solver!r}")
        if not self.solver.training:  # as after `load`; Lightning would leave it so
            self.solver.train()
        if loss != "last" and (
            loss not in ("all", "rising") or not hasattr(self.solver, "trajectory")
        ):
            raise ValueError(
                f'loss is "last", or "all" or "rising" for a solver with a trajectory; got {loss!r}'
            )
        if learning_rate is None:
            learning_rate = _SCALARS_RATE if self._groups()[0] else _NETWORK_RATE
        rates = {"learning_rate": learning_rate, "network_learning_rate": network_learning_rate}
        if not all(0 <= (rate or 0) < math.inf for rate in rates.values()):
            raise ValueError(f"learning rates must be zero or positive, got {rates}")
        self.loss, self.balance, self._objective = loss, balance, _function(objective)
        if balance and self.own_objective:
            raise ValueError("balance needs the gap of a solver, which has no such objective")
        self._trained_for = getattr(self.solver, "trained_for", None)
        self.learning_rate, self.network_learning_rate = learning_rate, network_learning_rate
        self.save_hyperparameters({"loss": loss, "balance": balance, **rates}, logger=False)
        self.skipped_steps, self._mixed_precision = torch.zeros((), dtype=torch.long), False
        self._snr_db = torch.tensor(transfer.trained_range(self.solver) or (math.inf, -math.inf))
        try:  # now, before a call can change the module's attributes
            self.solver_settings: str | None = models.settings(self.solver)
        except TypeError as error:
            self.solver_settings = None
            warnings.warn(f"unfold.load will not open the checkpoints: {error}", stacklevel=2)

    @classmethod
    def load_from_checkpoint(cls, checkpoint_path: Any, *args: Any, **options: Any) -> Self:
        """As in Lightning; the solver is rebuilt from the file, unless you pass `solver=`."""
        if "solver" not in options:
            options["solver"] = models.load(checkpoint_path)
        options.setdefault("weights_only", True)
        return super().load_from_checkpoint(checkpoint_path, *args, **options)

    def objective(self, link: Link, precoder: Tensor) -> Tensor:
        """What training maximises, for each sample. A subclass may override it."""
        return evaluate(self._objective, link, precoder)

    @property
    def own_objective(self) -> Objective | None:
        """The objective, unless it is the link's."""
        return self._objective if type(self).objective is Task.objective else self.objective

    def forward(self, link: Link) -> Tensor:
        return check_shape(self.solver(link), link, self._name).to(link.channel.dtype)

    def setup(self, stage: str) -> None:
        if self.trainer.strategy.root_device.type == "mps":
            raise ValueError(
                "Apple's MPS is not supported: the solvers need complex factorisations and double "
                'precision; use Trainer(accelerator="cpu"), or --trainer.accelerator=cpu'
            )
        callbacks = self.trainer.callbacks  # type: ignore[attr-defined]
        if stage == "fit" and any(isinstance(x, StochasticWeightAveraging) for x in callbacks):
            warnings.warn(
                "StochasticWeightAveraging sets its average only after the last validation, so "
                "the best checkpoint and its report do not hold it; use WeightAveraging",
                stacklevel=2,
            )
        self._mixed_precision = isinstance(self.trainer.precision_plugin, MixedPrecision)
        # Lightning leaves complex parameters as they are, and never casts down.
        dtype = torch.complex128 if self.trainer.precision == "64-true" else torch.complex64
        if dtype == torch.complex128 or isinstance(self.trainer.datamodule, Channels):  # type: ignore[attr-defined]
            follow_precision(models.uncompiled(self.solver), dtype)

    def training_step(self, batch: Batch | Link, batch_idx: int) -> Tensor:
        link, estimate, *_ = as_batch(batch, self.trainer.precision)
        if isinstance(model := models.uncompiled(self.solver), Solver):
            model.trained_on_networks = (
                model.trained_on_networks or len(link.transmitters or ()) > 1
            )
        self._snr_db = transfer.widened(self._snr_db, estimate)
        self._note(link, estimate)
        if self.loss == "last":
            layers = self(estimate)[None]
        else:  # the first layer may fall below the start
            layers = self.solver.trajectory(estimate)[0 if self.loss == "rising" else 1 :]
        if self.own_objective is None:
            values = link.objective(layers)
        else:
            values = torch.stack([evaluate(self.objective, link, each) for each in layers])
        rate, count = values[-1], values[-1].numel()
        if self.own_objective is not None or not link.maximises_sum_rate:
            self.log("training_objective", rate.mean(), batch_size=count)
            rate = link.sum_rate(layers[-1].detach())
        # Not for the progress bar, which would fetch it from the device at every step.
        self.log("training_rate", rate.mean(), batch_size=count)
        values = _penalised(link, layers, values)
        gains = _rising(values) if self.loss == "rising" else values
        loss = -(gains / self._gap(link, values[-1]) if self.balance else gains).mean()
        if any(type(each).__name__ == "_LRCallback" for each in self.trainer.callbacks):  # type: ignore[attr-defined]
            # `lr_find` takes a negative loss for divergence. This has the same gradient and order.
            loss = loss - loss.detach() + loss.detach().double().asinh().exp().to(loss.dtype)
        # DDP needs a gradient for every parameter, even one that the last layer leaves unused.
        return loss + 0 * sum(parameter.sum().real for parameter in self.parameters())

    def validation_step(self, batch: Batch | Link, *_: int, dataloader_idx: int = 0) -> None:
        self._score("validation", batch)

    def test_step(self, batch: Batch | Link, *_: int, dataloader_idx: int = 0) -> None:
        self._score("test", batch)

    def predict_step(self, batch: Batch | Link, *_: int, dataloader_idx: int = 0) -> Tensor:
        return self(as_batch(batch, self.trainer.precision).estimate)

    def _score(self, stage: str, batch: Batch | Link) -> None:
        link, estimate, *_ = as_batch(batch, self.trainer.precision)
        if self.trainer.sanity_checking:  # the untrained model may stay the best
            self._note(link, estimate)
        rate = value = judged = met = link.noise.new_zeros(1)
        plain = self.own_objective is None and link.maximises_sum_rate
        if count := link.batch_shape.numel():  # a process's share of a small batch may be empty
            precoder = self(estimate)
            link.budget(is_per_antenna(self.solver)).check(precoder, self._name)
            check_rate(rate := link.sum_rate(precoder), self._name)
            value = rate if plain else evaluate(self.objective, link, precoder)
            judged = _penalised(link, precoder, value)
            met = meets(link, precoder) if is_constrained(link) else met
        # Lightning averages the sizes over processes, and would round whole numbers.
        options: dict[str, Any] = {"batch_size": float(count), "sync_dist": True}
        self.log(f"{stage}_rate", rate.double().mean(), prog_bar=plain, **options)
        if stage == "validation" or not plain:
            self.log(f"{stage}_objective", judged.double().mean(), prog_bar=not plain, **options)
        if is_constrained(link):
            self.log(f"{stage}_met", met.double().mean(), prog_bar=True, **options)
            self.log(UNPENALISED.replace("validation", stage), value.double().mean(), **options)

    def _note(self, link: Link, estimate: Link) -> None:
        """What the checkpoints say of the problems."""
        self._trained_for = {
            "objective": describe(self.own_objective or link.utility),  # type: ignore[arg-type]
            "draws": estimate.draws if isinstance(estimate, Uncertain) else None,
            "modem": link.modem and modem.describe(link.modem),
        }

    @torch.no_grad()
    def _gap(self, link: Link, rate: Tensor) -> Tensor:
        model = models.uncompiled(self.solver)
        # Momentum gains about what twice as many classic iterations do.
        counts = min((depth_of(model) or 0) // 2, _GAP_ITERATIONS), _GAP_ITERATIONS
        if isinstance(model, UplinkAscent):  # which the paper's iterations are far behind
            plain = (UplinkAscent(count, per_antenna=model.per_antenna) for count in counts)
            equal_depth, long_run = (link.objective(ascent(link)) for ascent in plain)
        else:
            classic = SOLVERS[classic_name(model)]()
            truth = None if link.maximises_sum_rate else link
            curve = classic.rate_curve(
                link, iterations=_GAP_ITERATIONS, accelerate=True, truth=truth
            )
            equal_depth, long_run = (curve[count] for count in counts)
        best = long_run.maximum(rate)
        return (best - equal_depth).clamp(min=0) + _LEAST_GAP * best.abs() + 1e-9

    def check_trainable(self) -> None:
        if depth_of(self.solver) == 0 or not any(p.requires_grad for p in self.parameters()):
            raise ValueError(
                "the solver has nothing to learn; give it at least one layer, and "
                "learn=scalars or adaptive"
            )

    def configure_optimizers(self) -> Any:
        scalars, others = self._groups()
        self.check_trainable()
        rate = self.network_learning_rate
        if rate is None:
            rate = _NETWORK_RATE if scalars else self.learning_rate
        groups = [{"params": scalars, "lr": self.learning_rate}, {"params": others, "lr": rate}]
        optimizer = torch.optim.Adam(groups, fused=self._fusable)
        schedule = WarmCosine(optimizer, lambda: self.trainer.estimated_stepping_batches)
        return [optimizer], [{"scheduler": schedule, "interval": "step"}]

    def on_fit_start(self) -> None:
        transfer.set_range(models.uncompiled(self.solver), None)  # it is about to change
        models.uncompiled(self.solver).trained_for = None  # type: ignore[assignment]

    def on_fit_end(self) -> None:
        transfer.set_range(models.uncompiled(self.solver), self._snr_db.tolist())
        models.uncompiled(self.solver).trained_for = self._trained_for  # type: ignore[assignment]

    def on_train_start(self) -> None:
        self.skipped_steps = self.skipped_steps.to(self.device)
        self._snr_db = self._snr_db.to(self.device)
        for config in self.trainer.lr_scheduler_configs:
            if isinstance(config.scheduler, WarmCosine):  # a resumed run may have a new length
                config.scheduler.seek(self.global_step)

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        """Skip a step whose gradient is not finite, without asking the device whether it is."""
        gradients = [p.grad for p in self.parameters() if p.grad is not None]
        broken = ~torch.nn.utils.get_total_norm(gradients).isfinite()
        self.skipped_steps = self.skipped_steps + broken
        for gradient in gradients:
            gradient.masked_fill_(broken, 0)
        if all(group.get("fused") for group in optimizer.param_groups):
            # As under a GradScaler: not even the optimiser's momentum moves the parameters.
            optimizer.found_inf = broken.float()  # type: ignore[attr-defined]

    def on_train_batch_end(self, *_: Any) -> None:
        if self.global_step == self.trainer.max_steps:
            self.trainer.should_stop = True  # which has Lightning validate the last step too

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[models.KEY] = models.describe(self.solver, self.solver_settings)
        checkpoint[models.KEY]["snr_db"] = transfer.as_range(self._snr_db.tolist())
        checkpoint[models.KEY]["trained_for"] = self._trained_for
        models.adopt_state(checkpoint)
        checkpoint["skipped_steps"] = int(self.skipped_steps)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.skipped_steps = torch.tensor(checkpoint.get("skipped_steps", 0))
        entry = checkpoint.get(models.KEY, {})
        self._snr_db = torch.tensor(entry.get("snr_db") or (math.inf, -math.inf))
        if isinstance(model := models.uncompiled(self.solver), Solver):
            model.trained_on_networks = entry.get("networks", False)
        if entry.get("format_version") == 1:  # it has no state of the data
            checkpoint[Channels.__qualname__] = {"step": checkpoint["global_step"]}
        # Either side may be compiled, which renames the parameters.
        plain = {k.replace("._orig_mod.", "."): k for k in self.state_dict()}
        checkpoint["state_dict"] = {
            plain.get(name.replace("._orig_mod.", "."), name): value
            for name, value in checkpoint["state_dict"].items()
        }

    @property
    def _name(self) -> str:
        return type(models.uncompiled(self.solver)).__name__

    @property
    def _fusable(self) -> bool:
        plain = all(p.is_floating_point() and p.is_contiguous() for p in self.parameters())
        return plain and not self._mixed_precision  # where Lightning cannot clip for a fused one

    def _groups(self) -> tuple[list[Tensor], list[Tensor]]:
        """A controller's per-layer scalars, and all other parameters."""
        groups: tuple[list, list] = [], []
        for name, parameter in self.named_parameters():
            groups[".scalars." not in name].append(parameter)
        return groups


def _penalised(link: Link, precoder: Tensor, values: Tensor) -> Tensor:
    """An exact penalty, without which a model could gain by missing the constraints."""
    if not is_constrained(link):
        return values
    return values - _PENALTY * values.detach().abs() * (link.violation(precoder) - TOLERANCE).relu()


def _rising(values: Tensor) -> Tensor:
    """What the loss "rising" maximises, from the objectives `[layers + 1, ...]`."""
    falls = (values[:-1] - values[1:]).relu().sum(0)
    return (1 - _EVERY_LAYER) * values[-1] + _EVERY_LAYER * values[1:].mean(0) - falls


def _function(objective: str | Objective | None) -> Objective | None:
    if isinstance(objective, str) and "." not in objective.partition(":")[0]:
        raise ValueError(
            f"objective must be a function's path, as my_module.min_rate; for {objective}, or "
            "another function of the rates that the solvers can maximise too, set data.utility"
        )
    found = import_object(objective) if isinstance(objective, str) else objective
    found = found() if isinstance(found, type) else found
    if isinstance(found, Utility) or not (found is None or callable(found)):
        raise TypeError(
            f"objective must be a function of the link and the precoder, got {found!r}; a function "
            "of the rates is the utility of the links, or of Channels"
        )
    return found


class WarmCosine(torch.optim.lr_scheduler.LRScheduler):
    """A linear warm-up times a cosine over `steps()`, or no decay if that is not known."""

    def __init__(self, optimizer: torch.optim.Optimizer, steps: Callable[[], float]) -> None:
        self.steps = steps
        super().__init__(optimizer)

    def get_lr(self) -> list[Any]:
        step = self.last_epoch
        done = min(step / self.steps(), 1) if step and self.steps() > 0 else 0
        share = min((step + 1) / _WARM_UP_STEPS, 1) * (1 + math.cos(math.pi * done)) / 2
        return [peak * share for peak in self.base_lrs]

    def seek(self, step: int) -> None:
        self.last_epoch = step
        for group, rate in zip(self.optimizer.param_groups, self.get_lr(), strict=True):
            group["lr"] = rate

    def state_dict(self) -> dict[str, Any]:
        return {"last_epoch": self.last_epoch}
