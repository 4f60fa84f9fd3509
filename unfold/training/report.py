"""The callback that measures a model against its baselines, during training and after it."""

import copy
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.utilities.model_helpers import is_overridden
from torch import Tensor, nn
from torch.utils.tensorboard import SummaryWriter
from torch.utils.tensorboard.summary import hparams

from unfold.channels import Batch
from unfold.experiments import report_figures
from unfold.experiments.evaluation import BEST_KNOWN, Evaluation, Lineup
from unfold.experiments.methods import depth_of, is_per_antenna, parse_any
from unfold.experiments.output import save_figure, write_text
from unfold.io import models
from unfold.training.data import Channels, as_batch, flattened, moved

_RATE = "1 validation/sum rate (bit per s per Hz)"
_GAIN = "1 validation/gain over classic at equal depth"
_BASELINES = "6 validation baselines/"
_NO_CHANNELS = "Report has no channels to test on; pass Report(test=loader)"


class Report(Callback):
    """Charts the validation rate against baselines, and ends `fit` with a test against them.

    The test takes the best checkpoint by `validation_rate`, if one is kept, else the last weights.

    Args:
        methods: more rows and curves: methods as for `unfold compare`, checkpoints, or shipped
            models as learned:rwmmse.
        test: a loader of test channels. Default: the data module's, else the validation loader.
        folder: for report.md and the figures. Default: the trainer's log folder.
        name: heads the table and the figures.
        settings: more columns for TensorBoard's HParams.
    """

    def __init__(
        self,
        methods: Sequence[str] = (),
        test: Any = None,
        folder: str | Path | None = None,
        name: str | None = None,
        settings: dict[str, Any] | None = None,
    ) -> None:
        self.methods = [*map(parse_any, [methods] if isinstance(methods, str) else methods)]
        self.test, self.folder, self.name, self.settings = test, folder, name, settings or {}
        self.text = ""
        """The report in Markdown, once `fit` has ended."""
        self._own_writer: SummaryWriter | None = None

    def on_fit_start(self, trainer: Trainer, task: LightningModule) -> None:
        self._lineup = Lineup(models.uncompiled(task.get_submodule("solver")), self.methods)
        self._folder = Path(self.folder or trainer.log_dir or trainer.default_root_dir)
        self._baselines: dict[str, float] = {}
        self._sums = torch.zeros(len(self._lineup.baselines) + 1, dtype=torch.double)

    def on_validation_batch_end(
        self,
        trainer: Trainer,
        task: LightningModule,
        outputs: Any,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        if not _validates_fully(trainer) or self._baselines or dataloader_idx:
            return
        batch = flattened(as_batch(batch, trainer.precision))
        if len(batch.link):
            results = self._lineup.run(self._lineup.baselines, [batch]).values()
            self._sums += torch.tensor([*(r.rates.sum() for r in results), len(batch.link)])

    def on_validation_end(self, trainer: Trainer, task: LightningModule) -> None:
        if not _validates_fully(trainer):
            return
        if not self._baselines:
            *sums, count = trainer.strategy.reduce(self._sums.to(task.device), reduce_op="sum")
            labels = zip(self._lineup.baselines, sums, strict=True)
            self._baselines = {label: float(total / count) for label, total in labels}
        metrics = trainer.callback_metrics
        first_loader = "validation_rate/dataloader_idx_0"
        rate = float(metrics[first_loader if first_loader in metrics else "validation_rate"])
        scalars = {_RATE: rate, _GAIN: rate - self._baselines[self._lineup.equal_depth]}
        scalars |= {_BASELINES + k.replace("/", " "): v for k, v in self._baselines.items()}
        scalars["4 training/skipped steps"] = int(task.skipped_steps)  # type: ignore[arg-type]
        controller = getattr(self._lineup.model, "controller", None)
        for name, values in getattr(controller, "scalars", {}).items():
            label = name if name == "momentum" else f"log {name}"
            for layer, value in enumerate(values.tolist(), 1):
                scalars[f"5 parameters/{label}, layer {layer}"] = value
        self._log(trainer, scalars)

    def on_train_start(self, trainer: Trainer, task: LightningModule) -> None:
        unfed = self.test is None and trainer.datamodule is None  # type: ignore[attr-defined]
        if unfed and not trainer.enable_validation:
            raise ValueError(_NO_CHANNELS)

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        every = trainer.log_every_n_steps  # type: ignore[attr-defined]
        rate = trainer.callback_metrics.get("training_rate")
        if every and trainer.global_step % every == 0 and rate is not None:
            self._log(trainer, {"4 training/sum rate of the batch": float(rate)})

    def on_fit_end(self, trainer: Trainer, task: LightningModule) -> None:
        if not trainer.is_global_zero:
            return
        model, weights = self._chosen_model(trainer)
        batches, draws, split = self._test_channels(trainer)
        test = Evaluation(Lineup(model, self.methods), batches, draws)
        columns = _columns(test, trainer)
        title = f"{_describe(model)} on {columns['Channels']}"
        title = f"{self.name}: {title}" if self.name else title
        self.text = (
            f"{title}\n\n{test.table()}\n"
            f"Tested with {weights} on {len(draws)} {split}.\n"
            f"Training steps skipped for a non-finite gradient: {int(task.skipped_steps)}."  # type: ignore[arg-type]
        )
        write_text(self._folder / "report.md", self.text)
        writer, step = self._writer(trainer), trainer.global_step
        writer.add_text("test results", self.text, step)
        for stem, tag, draw in (
            ("depth", "a. rate against layer or iteration", report_figures.rate_against_iteration),
            ("snr", "b. rate against SNR", report_figures.rate_against_snr),
            ("controls", "c. controls per layer", report_figures.controls_per_layer),
        ):
            if (figure := draw(test, title)) is not None:
                writer.add_figure(f"2 test/{tag}", figure, step, close=False)
                save_figure(figure, self._folder / stem)
        self._log_results(trainer, test, columns | self.settings)

    def teardown(self, *_: Any, **__: Any) -> None:
        if self._own_writer is not None:
            self._own_writer.close()
            self._own_writer = None

    def _chosen_model(self, trainer: Trainer) -> tuple[nn.Module, str]:
        model = copy.deepcopy(self._lineup.model).to(trainer.strategy.root_device).eval()
        for keeper in trainer.checkpoint_callbacks:
            rule = (keeper.monitor, keeper.mode) if isinstance(keeper, ModelCheckpoint) else None
            path = Path(getattr(keeper, "best_model_path", ""))
            if rule == ("validation_rate", "max") and path.is_file():
                checkpoint = models.read_checkpoint(path)
                model.load_state_dict(checkpoint[models.KEY]["parameters"])
                return model, f"the best checkpoint, of step {checkpoint['global_step']},"
        return model, "the last weights"

    def _test_channels(self, trainer: Trainer) -> tuple[list[Batch], Tensor, str]:
        """Batches along one axis, the draw of each sample, and what to call them."""
        data, loader, split = trainer.datamodule, self.test, "test channels"  # type: ignore[attr-defined]
        if loader is None and isinstance(data, Channels):
            batches, draws = data.held_out("test"), data.draws("test")
        else:
            if loader is None and data is not None and is_overridden("test_dataloader", data):
                data.setup("test")
                loader = data.test_dataloader()
            if loader is None:
                loader, split = (
                    trainer.val_dataloaders,
                    "validation channels, for want of a test set",
                )
                loader = loader[0] if isinstance(loader, list | tuple) else loader
            batches = [as_batch(batch, trainer.precision) for batch in loader or ()]
            if not batches:
                raise ValueError(_NO_CHANNELS)
            shapes = [batch.link.batch_shape or torch.Size([1]) for batch in batches]
            sizes = [shape[1:].numel() for shape in shapes for _ in range(shape[0])]
            draws = torch.repeat_interleave(torch.tensor(sizes))
        device = trainer.strategy.root_device
        return [moved(flattened(b), device) for b in batches], draws, split

    def _log_results(self, trainer: Trainer, test: Evaluation, columns: dict[str, Any]) -> None:
        lineup, writer = test.lineup, self._writer(trainer)
        count = test.matches[lineup.classic]
        final = {
            "3 final/learned rate": test.rate,
            "3 final/gain over classic": test.rate - test.means[lineup.equal_depth],
            "3 final/classic rate at equal depth": test.means[lineup.equal_depth],
            "3 final/classic converged rate": test.means[lineup.converged],
            "3 final/best known rate": test.means[BEST_KNOWN],
            "3 final/classic iterations to match": math.inf if count is None else count,
        }
        columns = {k: v if isinstance(v, int | float) else str(v) for k, v in columns.items()}
        for tag, value in final.items():
            for step in sorted({0, trainer.global_step}):  # a line shows where a point does not
                writer.add_scalar(tag, value, step)
        for logger in trainer.loggers:
            metrics = {"test_rate": test.rate}
            if not isinstance(logger, TensorBoardLogger):
                logger.log_hyperparams(columns)
                metrics |= {tag.removeprefix("3 final/"): value for tag, value in final.items()}
            logger.log_metrics(metrics, trainer.global_step)
        writer.flush()
        # TensorBoard reads only a run's first hyperparameters, so a longer run replaces their file.
        for stale in Path(writer.log_dir).glob("events.*.hparams"):
            stale.unlink()
        with SummaryWriter(writer.log_dir, filename_suffix=".hparams") as own:
            for summary in hparams(columns, final):  # `add_hparams` would open another run
                own.file_writer.add_summary(summary)

    def _log(self, trainer: Trainer, scalars: dict[str, float]) -> None:
        if trainer.is_global_zero:
            for tag, value in scalars.items():
                self._writer(trainer).add_scalar(tag, value, trainer.global_step)

    def _writer(self, trainer: Trainer) -> SummaryWriter:
        """The trainer's own, so that a training is one run in TensorBoard, with one colour."""
        for logger in trainer.loggers:
            if isinstance(logger, TensorBoardLogger):
                return logger.experiment
        self._own_writer = self._own_writer or SummaryWriter(str(self._folder / "learned"))
        return self._own_writer


def _validates_fully(trainer: Trainer) -> bool:
    whole = not trainer.sanity_checking or trainer.num_sanity_val_steps == math.inf
    return whole and trainer.state.fn == "fit"


def _describe(model: nn.Module) -> str:
    layers, learn = depth_of(model), getattr(model, "learn", None)
    details = [
        layers and f"{layers} layer{'s' * (layers > 1)}",
        learn,
        is_per_antenna(model) and "per antenna",
    ]
    listed = ", ".join(str(detail) for detail in details if detail)
    return type(model).__name__ + (f" ({listed})" if listed else "")


def _columns(test: Evaluation, trainer: Trainer) -> dict[str, Any]:
    data, model = trainer.datamodule, test.lineup.model  # type: ignore[attr-defined]
    sizes = "K={} N={} M={}".format(*test.batches[0].link.channel.shape[-3:])
    short = getattr(model, "learn", None), depth_of(model), type(model).__name__
    # HParams shows only the start of a cell. It opens with the first five columns in alphabetical
    # order, and the metrics are off screen.
    return {
        "Algorithm": " ".join(str(part) for part in short if part),
        "Channels": str(data) if isinstance(data, Channels) else f"own channels, {sizes}",
        "Classic rate": test.means[test.lineup.equal_depth],
        "Final rate": test.rate,
        "Gain over classic": test.rate - test.means[test.lineup.equal_depth],
        **dict(zip(("Learn", "Layers", "Solver"), short, strict=True)),
        "Steps": trainer.global_step,
    }
