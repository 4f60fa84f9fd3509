"""A run's folder: its config, checkpoints and TensorBoard logs."""

import itertools
from pathlib import Path
from typing import Any

from lightning.pytorch import Callback, Trainer
from torch.utils.tensorboard import SummaryWriter
from torch.utils.tensorboard.summary import hparams

from unfold.experiments.output import save_figure
from unfold.io import models
from unfold.io.atomic import atomic_path
from unfold.training import evaluation, report
from unfold.training.data import Channels
from unfold.training.evaluation import LEARNED
from unfold.training.task import Task

CONFIG, BEST, LAST = "config.yaml", "best.ckpt", "last.ckpt"
_RATE = "1 validation/sum rate (bit per s per Hz)"


class Run(Callback):
    """Validates and saves at the start, at intervals and at the end, and writes the report.

    Each method logs under one tag in its own TensorBoard run, which puts them on one chart.
    """

    def __init__(self, task: Task, channels: Channels, config: str, folder: Path | None) -> None:
        self.task, self.channels, self.config, self.resumed = task, channels, config, folder
        self.folder = folder or Path()
        self.best_rate, self.validated_step = -float("inf"), -1
        self.writers: dict[str, SummaryWriter] = {}

    def state_dict(self) -> dict[str, Any]:
        return {"best_rate": self.best_rate}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.best_rate = state["best_rate"] if (self.folder / BEST).exists() else -float("inf")

    def setup(self, trainer: Trainer, *_: Any, **__: Any) -> None:
        if trainer.is_global_zero:
            self.folder = self.resumed or _new_folder(Path(trainer.default_root_dir))
            with atomic_path(self.folder / CONFIG) as scratch:
                scratch.write_text(self.config, encoding="utf-8")
        self.folder = trainer.strategy.broadcast(self.folder)

    def on_train_start(self, trainer: Trainer, *_: Any) -> None:
        if trainer.is_global_zero:
            self.batches = [b.to(self.task.device) for b in self.channels.held_out("validation")]
            self.baselines = evaluation.baselines(self.task.solver, self.batches)[0]
        self._validate(trainer)

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        step, interval = trainer.global_step, trainer.val_check_interval or 1.0
        every = trainer.log_every_n_steps or 1  # type: ignore[attr-defined]
        if trainer.is_global_zero and step % every == 0:
            rate = trainer.callback_metrics["training_rate"]
            self._writer(LEARNED, step).add_scalar("4 training/sum rate of the batch", rate, step)
        if isinstance(interval, float):
            interval = max(round(interval * trainer.max_steps), 1)
        if step % interval == 0:
            self._validate(trainer)

    def on_train_end(self, trainer: Trainer, *_: Any) -> None:
        self._validate(trainer)

    def _validate(self, trainer: Trainer) -> None:
        step, rate = trainer.global_step, 0.0
        if step == self.validated_step:
            return
        self.validated_step = step
        if trainer.is_global_zero:
            rates = self.baselines | {
                LEARNED: evaluation.learned_rates(self.task.solver, self.batches)
            }
            for name, values in rates.items():
                self._writer(name, step).add_scalar(_RATE, values.mean(), step)
            self._log_parameters(step)
            rate = rates[LEARNED].mean().item()
            for logger in trainer.loggers:
                logger.log_metrics({"validation_rate": rate}, step)
        rate = trainer.strategy.broadcast(rate)
        trainer.progress_bar_metrics["validation_rate"] = rate
        if rate > self.best_rate:
            self.best_rate = rate
            self._save(trainer, BEST)
        self._save(trainer, LAST)

    def _log_parameters(self, step: int) -> None:
        writer, controller = self.writers[LEARNED], self.task.solver.controller
        writer.add_scalar("4 training/skipped steps", self.task.skipped_steps, step)
        for name, values in controller.scalars.items() if controller else ():
            label = name if name == "momentum" else f"log {name}"
            for layer, value in enumerate(values.tolist(), 1):
                writer.add_scalar(f"5 parameters/{label}, layer {layer}", value, step)
        for writer in self.writers.values():
            writer.flush()

    def _save(self, trainer: Trainer, name: str) -> None:
        if trainer.is_global_zero:
            with atomic_path(self.folder / name) as scratch:
                trainer.save_checkpoint(scratch, weights_only=False)
        else:  # writes nothing, but rank zero waits for it
            trainer.save_checkpoint(self.folder / name, weights_only=False)

    def _writer(self, name: str, step: int) -> SummaryWriter:
        if name not in self.writers:
            # Purging hides what an interrupted run logged after its last checkpoint.
            folder = self.folder / name.replace(",", "").replace(" ", "-")
            self.writers[name] = SummaryWriter(str(folder), purge_step=step or None)
        return self.writers[name]

    def finish(self, trainer: Trainer, settings: dict[str, Any]) -> str:
        """Test the best checkpoint, log the report, and return its table."""
        device, step = trainer.strategy.root_device, trainer.global_step
        if not (self.folder / BEST).exists():  # no step was taken
            models.save(self.task.solver, self.folder / BEST)
        solver = models.load(self.folder / BEST).to(device)
        batches = [batch.to(device) for batch in self.channels.held_out("test")]
        result = evaluation.evaluate(solver, batches)
        text, writer = (
            report.table(solver, result, self.task.skipped_steps),
            self._writer(LEARNED, step),
        )
        figures = {
            "a. rate against layer or iteration": report.rate_against_iteration(solver, result),
            "b. rate against SNR": report.rate_against_snr(solver, batches[:2]),
            "c. controls per layer": report.controls_per_layer(solver, batches[0]),
        }
        for stem, (title, figure) in zip(
            ("depth", "snr", "controls"), figures.items(), strict=True
        ):
            if figure is not None:
                writer.add_figure(f"2 test/{title}", figure, step, close=False)
                save_figure(figure, self.folder / stem)
        writer.add_text("test results", text, step)
        metrics = {
            "3 final/learned rate": result.rates[LEARNED],
            "3 final/classic rate at equal depth": result.rates[
                evaluation.equal_depth_name("classic", solver)
            ],
            "3 final/classic converged rate": result.rates[evaluation.CONVERGED],
        }
        means = {name: rates.mean().item() for name, rates in metrics.items()}
        count = result.iterations_to_match("classic")
        means["3 final/classic iterations to match"] = float("inf") if count is None else count
        # `add_hparams` would open yet another run.
        for summary in hparams(settings, means):
            writer._get_file_writer().add_summary(summary, step)
        for name, value in means.items():
            writer.add_scalar(name, value, step)
        with atomic_path(self.folder / "report.md") as scratch:
            scratch.write_text(text + "\n", encoding="utf-8")
        return text

    def close(self) -> None:
        for writer in self.writers.values():
            writer.close()


def _new_folder(root: Path) -> Path:
    root.mkdir(parents=True, exist_ok=True)
    for number in itertools.count():
        try:
            (folder := root / f"version_{number}").mkdir()
            break
        except FileExistsError:
            continue
    return folder
