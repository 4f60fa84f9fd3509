"""`unfold train`, on LightningCLI."""

import argparse
import itertools
import logging
import os
import re
import shlex
import signal
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch
from jsonargparse import DefaultHelpFormatter
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint as AnyCheckpoint
from lightning.pytorch.callbacks import ProgressBar, TQDMProgressBar
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI, ReduceLROnPlateau
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.utilities.exceptions import MisconfigurationException, SIGTERMException
from tqdm import tqdm

from unfold.commands import slurm
from unfold.commands.config_files import FORMAT_VERSION, HEADER
from unfold.commands.settings import RUN_FOLDER, misspelt, normalise
from unfold.commands.warm_up import compile_kernels
from unfold.downlink.checks import check_count
from unfold.experiments.output import write_text
from unfold.io import models
from unfold.solvers import Solver
from unfold.training import Channels, Report, Task
from unfold.training.checkpoints import BEST, LAST, Checkpoint
from unfold.training.data import check_processes

_DESCRIPTION = """\
Train a precoder, and compare it with the classic iterations.

With no arguments: 6 layers of R-WMMSE for M=64, K=12, N=4, 2 streams, at 20 dB.
The run is written to runs/version_N, or runs/NAME, under the current folder.

examples:
  --config papc_64x12 --trainer.max_steps=100 --name papc
  --model.solver=dual-papc --model.solver.learn=adaptive --model.solver.layers=8
  --model.solver=my_module.Network --report.methods rzf learned:rwmmse
  --data.scenario.antennas=32 --data.scenario.snr_db=0,30 --trainer.devices=2
  --data.file.path=h.mat --data.file.axes=sample,user,tx --data.file.noise=-100dBm
  --data.scenario.subcarriers=16 --data.group=4 --data.utility=proportional-fair
  --config aged_band --report.skip=further,converged
  --resume runs/version_0
"""
_CONFIG, _RESUME_FLAGS = "config.yaml", ("--resume", "--ckpt_path")
_CHOICES = {"--config", "-c", "--task", "--model", "--model.init_from", "--model.solver"}
_CHOICES |= {"--model.solver.class_path"}
_TRAINER = {
    "max_steps": 600,
    "max_epochs": -1,
    "devices": 1,
    "gradient_clip_val": 1.0,
    "val_check_interval": 25,
    "check_val_every_n_epoch": None,
    "log_every_n_steps": 10,
    "default_root_dir": "runs",
    "enable_model_summary": False,
}
# Lightning's advice on matters that do not arise here.
_NOISE = (
    "LightningCLI's args|.*LeafSpec|.*does not have many workers|Checkpoint directory"
    "|The number of training batches|.*configure_optimizers` will be overridden"
    "|Be aware that when using `ckpt_path`|unfold.load will not open"
    r"|\s*Changing class_path"
)


def run(arguments: list[str]) -> None:
    with _environment():
        arguments, checkpoint = _resumed(arguments)
        command = _parse(arguments)
        root, typed = Path(command.trainer.default_root_dir), command.typed
        if not checkpoint and (requeued := slurm.own_run(root, typed)):
            arguments, checkpoint = _resumed([f"--resume={requeued}"])
            command = _parse(arguments)
        trainer, config = command.trainer, command.config
        if checkpoint:
            _check_fit(command.model, checkpoint)  # before its config is replaced
        folder = checkpoint.parent if checkpoint else root / f".rank_{trainer.global_rank}"
        if trainer.is_global_zero:  # the only process that writes
            if not checkpoint:
                slurm.mark(folder := _new_folder(root, config.name), typed)
            saved = command.parser.dump(config, skip_unset=False)
            write_text(folder / _CONFIG, f"{HEADER}{FORMAT_VERSION}\n{saved}")
        command.report.folder = folder
        _keep_logs_and_checkpoints(trainer, folder, checkpoint)
        on_cpu = trainer.strategy.root_device.type == "cpu"
        if on_cpu and trainer.world_size == 1 and trainer.precision == "32-true":
            compile_kernels(command.model.solver)
        try:
            trainer.fit(command.model, command.datamodule, ckpt_path=checkpoint, weights_only=True)
        except (KeyboardInterrupt, SystemExit) as stop:
            if trainer.is_global_zero and (folder / LAST).exists():
                option = shlex.join(["--resume", str(folder)])
                print(f"Interrupted. Continue with: {option}", file=sys.stderr)
            if isinstance(stop, SIGTERMException):  # which would exit as if it had succeeded
                raise SystemExit(128 + signal.SIGTERM) from None
            # Lightning turns Ctrl-C into an exit status of 1.
            raise (
                stop.__context__ if isinstance(stop.__context__, KeyboardInterrupt) else stop
            ) from None


class _Trainer(Trainer):
    """Its root becomes the run's folder: under SLURM, Lightning resumes from what lies there."""

    folder: Path | None = None

    @property
    def default_root_dir(self) -> str:
        return str(self.folder or super().default_root_dir)


class _Help(DefaultHelpFormatter, argparse.RawDescriptionHelpFormatter):
    def format_help(self) -> str:  # without the hundreds of modules that torch has
        return re.sub(r",\s+known\s+subclasses:\s+torch\.nn[^)]*", "", super().format_help())


class _Command(LightningCLI):
    typed: list[str]  # the arguments, with their configs inlined

    def add_core_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        # In this order, so that the help begins with what is ours.
        add, absent = parser.add_argument, argparse.SUPPRESS
        add(*_RESUME_FLAGS, default=absent, help="Continue this run: its folder, or a checkpoint.")
        add("--import", default=absent, metavar="MODULE", help="Import this module first.")
        add("--name", type=str | None, help="Names the run's folder, table and figures.")
        add("--task", type=str | None, help="Train this subclass of Task, as my_module.MyTask.")
        add(
            "--report.methods",
            type=list[str],
            default=[],
            help="More rows and curves: methods as for compare, checkpoints, or learned:rwmmse.",
        )
        add(
            "--report.skip",
            type=list[str] | str,
            default=[],
            help="Rows to leave out, by role or by a part of their label: further,converged,rzf.",
        )
        parser.add_lightning_class_args(self.model_class or Task, "model")
        parser.add_lightning_class_args(Channels, "data")
        parser.add_lightning_class_args(Trainer, "trainer")
        parser.set_defaults({f"trainer.{key}": value for key, value in _TRAINER.items()})

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        try:
            super().parse_arguments(parser, args)
        except argparse.ArgumentError as error:
            keys = [key for key in parser.get_defaults().keys(True) if key != "config"]
            raise argparse.ArgumentError(None, misspelt(args, keys) or str(error)) from error

    def instantiate_trainer(self, **overrides: Any) -> Trainer:
        config = self.config_init.trainer
        if config.max_steps < 0 and (config.max_epochs or 0) < 0 and config.max_time is None:
            raise ValueError("trainer.max_steps must be set: channels are drawn without end")
        if str(config.precision) not in ("None", "32", "32-true", "64", "64-true"):
            raise ValueError("trainer.precision must be 32-true or 64-true for complex tensors")
        if self.config.get("lr_scheduler") and not self.config.get("optimizer"):
            raise ValueError("lr_scheduler needs an optimizer too, as --optimizer=Adam")
        if str(config.devices).strip().isdecimal():
            check_processes("trainer.devices", int(config.devices), 1)
        check_count("trainer.accumulate_grad_batches", config.accumulate_grad_batches, 1)
        if config.accelerator == "auto":  # which might pick Apple's MPS, that has no complex solves
            overrides["accelerator"] = "cuda" if torch.cuda.is_available() else "cpu"
        interval = config.val_check_interval or 1.0
        if isinstance(interval, float) and config.check_val_every_n_epoch is None:
            interval = max(round(interval * config.max_steps), 1)
        if isinstance(interval, int):  # ours counts steps, and Lightning's batches
            overrides["val_check_interval"] = interval * config.accumulate_grad_batches
        if config.num_sanity_val_steps is None and not config.barebones:
            overrides["num_sanity_val_steps"] = -1  # scores the untrained model

        given = config.callbacks or []
        callbacks = given if isinstance(given, list) else [given]
        rows = self.config.report
        self.report = Report(
            rows.methods, name=self.config.name, settings=self._columns(), skip=rows.skip
        )
        overrides["callbacks"] = [*callbacks, self.report]
        has_bar = any(isinstance(callback, ProgressBar) for callback in callbacks)
        if config.enable_progress_bar is not False and not config.barebones and not has_bar:
            overrides["callbacks"].append(_ProgressBar())
        # A run always has its own logs and checkpoints. These two add to them.
        overrides["logger"] = config.logger or False
        overrides["enable_checkpointing"] = bool(config.enable_checkpointing) or any(
            isinstance(callback, AnyCheckpoint) for callback in callbacks
        )
        return super().instantiate_trainer(**overrides)

    def instantiate_classes(self) -> None:
        super().instantiate_classes()
        solver, given = self.model.solver, self.config.get("model.solver")
        if given and self.config.get("model.init_from") is None and not isinstance(solver, Solver):
            known = given.as_dict().get("init_args", {}) | given.as_dict().get("dict_kwargs", {})
            if "class_path" not in str(known):  # else they describe objects, rather than being them
                solver.constructor_arguments = known
        self.model.check_trainable()
        self.model.solver_settings = models.settings(solver)

    @staticmethod
    def configure_optimizers(
        task: LightningModule, optimizer: Any, lr_scheduler: Any = None
    ) -> Any:
        """As Lightning's, but a scheduler counts steps: the whole run is one epoch."""
        if lr_scheduler is None:
            return optimizer
        schedule = {"scheduler": lr_scheduler, "interval": "step"}
        if isinstance(lr_scheduler, ReduceLROnPlateau):
            if not isinstance(every := getattr(task.trainer, "val_check_interval", None), int):
                raise ValueError("ReduceLROnPlateau needs trainer.val_check_interval in steps")
            schedule |= {"monitor": lr_scheduler.monitor, "frequency": every}
        return [optimizer], [schedule]

    def _columns(self) -> dict[str, Any]:
        unused: tuple[str, ...] = (
            "data.scenario." if self.config.data.file.path else "data.file.",
        )
        unused += ("model.solver",) if self.config.get("model.init_from") else ()
        return {
            key.replace(".init_args", ""): value
            for key, value in self.config.items()
            if key.startswith(("model.", "data.", "trainer.devices", "seed_"))
            and not key.startswith(unused)
        }


class _ProgressBar(TQDMProgressBar):
    """One bar over the run's steps, wherever it was resumed."""

    def on_train_start(self, trainer: Trainer, *_: Any) -> None:
        super().on_train_start()
        bar = self.train_progress_bar
        bar.reset(trainer.max_steps if trainer.max_steps > 0 else None)
        bar.n = bar.initial = bar.last_print_n = trainer.global_step
        bar.set_description("Training")

    def on_train_epoch_start(self, *_: Any) -> None:
        pass

    def on_train_batch_end(self, trainer: Trainer, task: LightningModule, *_: Any) -> None:
        self.train_progress_bar.update(trainer.global_step - self.train_progress_bar.n)

    def on_train_end(self, trainer: Trainer, *_: Any) -> None:
        super().on_train_end()
        if trainer.is_global_zero:
            print("Testing the best checkpoint against the baselines...", flush=True)

    def on_exception(self, *_: Any) -> None:
        if self._train_progress_bar is not None:  # so that the message starts its own line
            self._train_progress_bar.close()

    def init_validation_tqdm(self) -> Any:
        return tqdm(disable=True)

    init_sanity_tqdm = init_validation_tqdm


def _resumed(arguments: list[str]) -> tuple[list[str], Path | None]:
    """The arguments with --resume turned into that run's config, and the checkpoint."""
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False, exit_on_error=False)
    parser.add_argument(*_RESUME_FLAGS, type=Path)
    found, rest = parser.parse_known_args(arguments)
    if found.resume is None:
        return arguments, None
    checkpoint = slurm.latest_checkpoint(found.resume) if found.resume.is_dir() else found.resume
    if "optimizer_states" not in models.read_checkpoint(checkpoint):
        raise ValueError(f"{checkpoint} holds a model but no run; use --model.init_from")
    return [f"--config={checkpoint.parent / _CONFIG}", *rest], checkpoint


def _check_fit(task: Task, checkpoint: Path) -> None:
    saved, given = (
        models.read_checkpoint(checkpoint)[models.KEY],
        models.describe(task.solver, None),
    )
    old, new = (
        (entry["class"].split(".")[-1], {k: np.shape(v) for k, v in entry["parameters"].items()})
        for entry in (saved, given)
    )
    if old != new:
        raise ValueError(
            f"{checkpoint} holds another solver than these options describe; resume without "
            "changing the solver, or start a new run"
        )


def _parse(arguments: list[str]) -> _Command:
    parser = {
        "description": _DESCRIPTION,
        "usage": "%(prog)s [--config FILE] [--KEY=VALUE ...]",
        "formatter_class": _Help,
        "exit_on_error": False,
        "dump_header": None,
    }
    try:
        typed, task = normalise(arguments)
        command = _Command(
            task,
            Channels,
            trainer_class=_Trainer,
            args=[*_default_loss(typed), *typed],
            run=False,
            save_config_callback=None,
            seed_everything_default=0,
            load_from_checkpoint_support=False,
            parser_kwargs=parser,
        )
    except (argparse.ArgumentError, ValueError, TypeError, MisconfigurationException) as error:
        raise argparse.ArgumentError(None, _plain_message(str(error))) from error
    command.typed = typed
    return command


def _default_loss(typed: list[str]) -> list[str]:
    """The default solver learns a rising curve. Any config, solver or task keeps `Task`'s loss."""
    chosen = _CHOICES.intersection(argument.partition("=")[0] for argument in typed[1:])
    default = typed[0] == "--model.solver=unfold.RWMMSE" and not chosen
    return ["--model.loss=rising"] * default


def _plain_message(message: str) -> str:
    """The parser's account of each type that a value fails to be, as one sentence."""
    if "Union subtypes" in message:
        keys = ".".join(dict.fromkeys(re.findall(r'Parser key "([^"]+)"', message)))
        causes = re.findall(r"(?m)^\s*- (?!Does not validate|.*NoneType)(.*)", message)
        causes = [re.sub(r"<class '(\w+)'>|typing\.", r"\1", cause) for cause in causes]
        value = re.findall(r"Given value: (.*)", message)[-1]
        message = f"{keys} cannot be {value}: {'; or '.join(dict.fromkeys(causes))}"
    return " ".join(message.split())


def _new_folder(root: Path, name: str | None) -> Path:
    stem = re.sub(r'[\\/:*?"<>|$\x00-\x1f]|^\.+$', "-", name) if name else "version"
    stem = os.fsdecode(stem.encode(sys.getfilesystemencoding(), "replace")).replace("?", "-")
    root.mkdir(parents=True, exist_ok=True)
    for number in itertools.count():
        try:
            (folder := root / (stem if name and not number else f"{stem}_{number}")).mkdir()
            break
        except FileExistsError:
            continue
    return folder


def _keep_logs_and_checkpoints(trainer: Trainer, folder: Path, resumed: Path | None) -> None:
    # Purging hides what an interrupted run logged after its last checkpoint.
    purge = models.read_checkpoint(resumed)["global_step"] + 1 if resumed else None
    logger = TensorBoardLogger(
        folder, name="", version="", sub_dir="learned", default_hp_metric=False, purge_step=purge
    )
    others = [
        type(other)(folder, name=type(other).__name__, version="")  # type: ignore[call-arg]
        if other.save_dir == RUN_FOLDER
        else other
        for other in trainer.loggers
    ]
    assert isinstance(trainer, _Trainer)
    trainer.folder, trainer.loggers = folder, [logger, *others]
    trainer.callbacks += [Checkpoint(folder, BEST), Checkpoint(folder, LAST)]  # type: ignore[attr-defined]


@contextmanager
def _environment() -> Iterator[None]:
    """Quiet Lightning; then undo its seeds, and its ignoring of Ctrl-C after the first one."""
    for name in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    handler = signal.getsignal(signal.SIGINT)
    seeds = {name: os.environ.get(name) for name in ("PL_GLOBAL_SEED", "PL_SEED_WORKERS")}
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", _NOISE)
            yield
    finally:
        for name, seed in seeds.items():
            os.environ.pop(name, None)
            os.environ.update({name: seed} if seed else {})
        if signal.getsignal(signal.SIGINT) is not handler:
            signal.signal(signal.SIGINT, handler)
