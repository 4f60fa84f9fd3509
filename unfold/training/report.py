"""The callback that measures a model against its baselines, during training and after it."""

import copy
import json
import math
import warnings
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.utilities.model_helpers import is_overridden
from torch import Tensor, nn

from unfold.channels import Batch
from unfold.experiments import report_figures
from unfold.experiments.evaluation import OPTIONAL_ROLES, Evaluation
from unfold.experiments.methods import depth_of, is_per_antenna, parse_any
from unfold.experiments.output import save_figure, write_csv, write_text
from unfold.io import models
from unfold.training import dashboard
from unfold.training.data import Channels, as_batch, moved
from unfold.training.task import UNPENALISED

_NO_CHANNELS = "Report has no channels to test on; pass Report(test=loader)"
_RESULTS_VERSION = 2  # format 1 has no throughput
_CURVES_VERSION = 2  # format 1 has no share that meets the constraints
_MONITORS = ("validation_objective", "validation_rate")


class Report(Callback):
    """Charts the validation rate against baselines, and ends `fit` with a test against them.

    The test takes the best checkpoint if one is kept, else the last weights. It prints its table.

    Args:
        methods: more rows and curves: methods as for `unfold compare`, checkpoints, or shipped
            models as learned:rwmmse.
        test: a loader of test channels. Default: the data module's, else the validation loader.
        folder: for report.md, results.csv, curves.csv, the figures and TensorBoard's runs.
            Default: the trainer's log folder.
        name: heads the table and the figures.
        settings: more columns for TensorBoard's HParams.
        skip: rows to leave out, which saves their time. Each entry is a role, as "further", or a
            part of a label, as "converged". Text is split at its commas.
    """

    def __init__(
        self,
        methods: Sequence[str] = (),
        test: Any = None,
        folder: str | Path | None = None,
        name: str | None = None,
        settings: dict[str, Any] | None = None,
        skip: Sequence[str] = (),
    ) -> None:
        parts = skip.split(",") if isinstance(skip, str) else skip
        self.skip = [part.strip() for part in parts if part.strip()]
        self.methods = [*map(parse_any, [methods] if isinstance(methods, str) else methods)]
        self.test, self.folder, self.name, self.settings = test, folder, name, settings or {}
        self.text = ""
        """The report in Markdown, once `fit` has ended."""
        self._dashboard: dashboard.Dashboard | None = None

    def on_fit_start(self, trainer: Trainer, task: LightningModule) -> None:
        self._model = models.uncompiled(task.get_submodule("solver"))
        self._objective = getattr(task, "own_objective", None)
        self._folder = Path(self.folder or trainer.log_dir or trainer.default_root_dir)
        self._dashboard = dashboard.Dashboard(self._folder, trainer)
        self._levels: dict[str, float] = {}  # of the baselines, on the validation channels
        self._sums: Counter[str] = Counter()

    def on_validation_batch_end(
        self,
        trainer: Trainer,
        task: LightningModule,
        outputs: Any,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        if not _validates_fully(trainer) or self._levels or dataloader_idx:
            return
        batch = as_batch(batch, trainer.precision)
        self._lineup = self._evaluation(self._model, [batch], None)
        count = batch.link.batch_shape.numel()  # a process's share of a batch may be empty
        sums = {
            self._lineup.label(m): count and count * self._lineup.scorer.mean(m)
            for m in self._lineup.validated
        }
        self._sums.update(sums | {"": count})

    def on_validation_end(self, trainer: Trainer, task: LightningModule) -> None:
        if not _validates_fully(trainer):
            return
        if not self._levels:
            sums = torch.tensor([*self._sums.values()], dtype=torch.double, device=task.device)
            totals = dict(
                zip(self._sums, trainer.strategy.reduce(sums, reduce_op="sum"), strict=True)
            )
            self._levels = {name: float(total / totals[""]) for name, total in totals.items()}
        if trainer.is_global_zero and self._dashboard:
            metrics = trainer.callback_metrics
            names = (
                name + tail
                for name in (UNPENALISED, *_MONITORS)
                for tail in ("/dataloader_idx_0", "")
            )
            rate = float(next(metrics[name] for name in names if name in metrics))
            self._dashboard.validation(rate, self._lineup, self._levels)
            self._dashboard.log({"4 training/skipped steps": int(task.skipped_steps)})  # type: ignore[arg-type]

    def on_train_start(self, trainer: Trainer, task: LightningModule) -> None:
        unfed = self.test is None and trainer.datamodule is None  # type: ignore[attr-defined]
        if unfed and not trainer.enable_validation:
            raise ValueError(_NO_CHANNELS)

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        every = trainer.log_every_n_steps  # type: ignore[attr-defined]
        rate = trainer.callback_metrics.get("training_rate")
        due = every and trainer.global_step % every == 0 and trainer.is_global_zero
        if due and rate is not None and self._dashboard:
            self._dashboard.log({"4 training/sum rate of the batch": float(rate)})

    def on_fit_end(self, trainer: Trainer, task: LightningModule) -> None:
        if not trainer.is_global_zero or not self._dashboard:
            return
        (model, path, weights), folder = self._chosen_model(trainer), self._folder
        batches, draws, split = self._test_channels(trainer)
        test = self._evaluation(model, batches, draws)
        test.run()
        columns = _columns(test, trainer)
        title = f"{_describe(model)} on {columns['Channels']}"
        title = f"{self.name}: {title}" if self.name else title
        samples, groups = len(test.scorer.draws), len(test.scorer.draws.unique())
        split += f", in {groups} independent draws" * (groups < samples)
        self.text = (
            f"{title}\n\n{test.tables()}\nTested with {weights} on {samples} {split}.\n"
            f"Training steps skipped for a non-finite gradient: {int(task.skipped_steps)}.\n\n"  # type: ignore[arg-type]
            f"{test.verdict()}"
        )
        write_text(folder / "report.md", self.text)
        if prior := getattr(getattr(trainer.datamodule, "posing", None), "prior", None):  # type: ignore[attr-defined]
            models.save(prior, folder / "prior.pt")  # without which the model cannot be used
        write_csv(folder / "results.csv", test.rows(), _RESULTS_VERSION)
        write_csv(folder / "curves.csv", test.curve_rows(), _CURVES_VERSION)
        writer, step = self._dashboard.writer(), trainer.global_step
        writer.add_text("test results", self.text, step)
        for stem, tag, draw in (
            ("depth", "a. rate against layer or iteration", report_figures.rate_against_iteration),
            ("snr", "b. rate against SNR", report_figures.rate_against_snr),
            ("controls", "c. controls per layer", report_figures.controls_per_layer),
        ):
            if (figure := draw(test, title)) is not None:
                writer.add_figure(f"2 test/{tag}", figure, step, close=False)
                save_figure(figure, folder / stem)
        self._log_results(trainer, test, columns | self.settings)
        print(f"\n{self.text}\n\nRead it:  {(folder / 'report.md').absolute()}")
        if path:
            text = json.dumps(path.absolute().as_posix(), ensure_ascii=False)
            print(f"Load it:  unfold.load({text})")
        # A folder that is the trainer's root has no sibling runs.
        alone = folder.absolute() == Path(trainer.default_root_dir).absolute() and not self.folder
        print(f"View it:  {dashboard.command(folder if alone else folder.absolute().parent)}")
        print(f"          {dashboard.ADDRESS}", flush=True)

    def teardown(self, *_: Any, **__: Any) -> None:
        if self._dashboard is not None:
            self._dashboard.close()
            self._dashboard = None

    def _evaluation(
        self, model: nn.Module, batches: list[Batch], draws: Tensor | None
    ) -> Evaluation:
        found = Evaluation(model, self.methods, batches, draws, self._objective, self.skip)
        if found.unmatched and not self._sums:  # once; an error here could cost a trained run
            warnings.warn(
                f"report.skip has no effect for {', '.join(map(repr, found.unmatched))}; give a "
                f"role ({', '.join(OPTIONAL_ROLES)}), or a part of such a row's label",
                stacklevel=2,
            )
        return found

    def _chosen_model(self, trainer: Trainer) -> tuple[nn.Module, Path | None, str]:
        model = copy.deepcopy(self._model).to(trainer.strategy.root_device).eval()
        keepers = [
            each for each in trainer.checkpoint_callbacks if isinstance(each, ModelCheckpoint)
        ]
        for keeper in (each for name in _MONITORS for each in keepers if each.monitor == name):
            if keeper.mode == "max" and (path := Path(keeper.best_model_path)).is_file():
                checkpoint = models.read_checkpoint(path)
                model.load_state_dict(checkpoint[models.KEY]["parameters"])
                return model, path, f"the best checkpoint, of step {checkpoint['global_step']},"
        return model, None, "the last weights"

    def _test_channels(self, trainer: Trainer) -> tuple[list[Batch], Tensor | None, str]:
        """The batches, each sample's draw if the first axis does not tell, and their name."""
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
            draws = None
        return [moved(batch, trainer.strategy.root_device) for batch in batches], draws, split

    def _log_results(self, trainer: Trainer, test: Evaluation, columns: dict[str, Any]) -> None:
        assert self._dashboard is not None
        columns = {k: v if isinstance(v, int | float) else str(v) for k, v in columns.items()}
        final = self._dashboard.results(test, columns)
        for logger in trainer.loggers:
            metrics = {"test_rate": test.scorer.of(test.learned).rate.mean().item()}
            if not isinstance(logger, TensorBoardLogger):
                logger.log_hyperparams(columns)
                metrics |= final | {"gain over classic": float(columns["Gain over classic"])}
            logger.log_metrics(metrics, trainer.global_step)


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
    data, model = trainer.datamodule, test.model  # type: ignore[attr-defined]
    sizes = "K={} N={} M={}".format(*test.scorer.batches[0].link.channel.shape[-3:])
    mean = test.scorer.mean
    short = getattr(model, "learn", None), depth_of(model), type(model).__name__
    # HParams shows only the start of a cell. It opens with the first five columns in alphabetical
    # order, and the metrics are off screen.
    return {
        "Added by training": mean(test.learned) - mean(test.untrained),
        "Algorithm": " ".join(str(part) for part in short if part),
        "Channels": str(data) if isinstance(data, Channels) else f"own channels, {sizes}",
        "Classic rate": mean(test.classic),
        "Final rate": mean(test.learned),
        "Gain over classic": mean(test.learned) - mean(test.classic),
        **dict(zip(("Learn", "Layers", "Solver"), short, strict=True)),
        "Objective": test.objective_name,
        "Steps": trainer.global_step,
    }
