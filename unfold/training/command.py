"""The training command, on LightningCLI."""

import argparse
import logging
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from jsonargparse import DefaultHelpFormatter
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import TQDMProgressBar
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI

from unfold.solvers import Solver
from unfold.training.config_files import RESUME_FLAGS, expand
from unfold.training.data import Channels
from unfold.training.run import BEST, LAST, Run
from unfold.training.task import Task

_DESCRIPTION = """\
Train an unfolded precoder, and compare it with its classic iteration.

With no arguments: 6 layers of R-WMMSE for M=64, K=12, N=4, 2 streams, at 20 dB.
The run is written to runs/version_N under the current folder.

examples:
  --config configs/papc_64x12.yaml --trainer.max_steps=100
  --model.solver=DualPAPCWMMSE --model.solver.learn=adaptive --model.solver.layers=8
  --data.scenario.antennas=32 --data.scenario.snr_db=[0,30] --trainer.devices=2
  --data.file.path=h.mat --data.file.axes=sample,user,tx --data.file.noise=-100dBm
  --resume runs/version_0
"""
_SOLVER = {"class_path": "unfold.RWMMSE", "init_args": {"layers": 6, "learn": "scalars"}}
_TRAINER = {
    "max_steps": 600,
    "max_epochs": -1,
    "devices": 1,
    "gradient_clip_val": 1.0,
    "val_check_interval": 25,
    "check_val_every_n_epoch": None,
    "log_every_n_steps": 10,
    "default_root_dir": "runs",
    # The run keeps its own logs and checkpoints; these two would add Lightning's.
    "logger": False,
    "enable_checkpointing": False,
    "enable_model_summary": False,
}
# Lightning's advice on matters that do not arise here.
_NOISE = ("LightningCLI's args", "You're resuming from a checkpoint that ended", ".*LeafSpec")


class _Help(DefaultHelpFormatter, argparse.RawDescriptionHelpFormatter):
    pass


class _Command(LightningCLI):
    def add_core_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        # In this order, so that the help begins with what is ours.
        parser.add_argument(
            *RESUME_FLAGS,
            default=argparse.SUPPRESS,
            help="Continue the run in this folder, or from this checkpoint, with its saved config.",
        )
        parser.add_lightning_class_args(Task, "model")
        parser.add_lightning_class_args(Channels, "data")
        parser.add_lightning_class_args(Trainer, "trainer")
        defaults = {f"trainer.{key}": value for key, value in _TRAINER.items()}
        parser.set_defaults(defaults | {"model.solver": _SOLVER})

    def instantiate_trainer(self, **overrides: Any) -> Trainer:
        config = self.config_init.trainer
        if config.max_steps < 0:
            raise ValueError("trainer.max_steps must be set: channels are drawn without end")
        if str(config.precision) not in ("None", "32", "32-true", "64", "64-true"):
            raise ValueError("trainer.precision must be 32-true or 64-true for complex tensors")
        if str(config.precision).startswith("64"):
            self.datamodule.dtype = torch.complex128
        if config.accelerator == "auto":  # which might pick Apple's MPS, that has no complex solves
            overrides["accelerator"] = "cuda" if torch.cuda.is_available() else "cpu"
        if config.enable_progress_bar is not False and not config.callbacks:
            overrides["callbacks"] = [_ProgressBar()]
        return super().instantiate_trainer(**overrides)


class _ProgressBar(TQDMProgressBar):
    def on_train_epoch_start(self, *arguments: Any) -> None:
        super().on_train_epoch_start(*arguments)
        self.train_progress_bar.set_description("Training")


def main(args: list[str] | None = None) -> None:
    """Train as `python train.py` does; `args` defaults to the command line."""
    with _environment():
        try:
            arguments, checkpoint = expand(sys.argv[1:] if args is None else args)
            command = _parse(arguments)
        except (argparse.ArgumentError, ValueError, TypeError, OSError) as error:
            raise SystemExit(f"error: {' '.join(str(error).split())}") from None
        trainer, config = command.trainer, command.parser.dump(command.config, skip_unset=False)
        folder = checkpoint.parent if checkpoint else None
        run = Run(command.model, command.datamodule, f"# unfold config, format 1\n{config}", folder)
        trainer.callbacks.append(run)  # type: ignore[attr-defined]
        try:
            trainer.fit(command.model, command.datamodule, ckpt_path=checkpoint, weights_only=True)
            if trainer.is_global_zero:
                print("Testing the best checkpoint against the classic iteration...", flush=True)
                settings = _hyperparameters(command.config, command.model.solver)
                print(f"\n{run.finish(trainer, settings)}\n")
                folder = run.folder.absolute()
                print(f'Load it:  unfold.load("{(folder / BEST).as_posix()}")')
                print(f'View it:  {_tensorboard()} --logdir "{folder}"')
        except (KeyboardInterrupt, SystemExit):
            if trainer.is_global_zero and (run.folder / LAST).exists():
                print(f'Interrupted. Continue with: --resume "{run.folder}"', file=sys.stderr)
            raise
        finally:
            run.close()


def _parse(arguments: list[str]) -> LightningCLI:
    parser = {
        "description": _DESCRIPTION,
        "usage": "%(prog)s [--config FILE] [--KEY=VALUE ...]",
        "formatter_class": _Help,
        "exit_on_error": False,
        "dump_header": None,
    }
    return _Command(
        Task,
        Channels,
        args=arguments,
        run=False,
        save_config_callback=None,
        seed_everything_default=0,
        auto_configure_optimizers=False,
        load_from_checkpoint_support=False,
        parser_kwargs=parser,
    )


@contextmanager
def _environment() -> Iterator[None]:
    """Quiet Lightning, and let class paths name modules in the current folder."""
    for name in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    with warnings.catch_warnings():
        for message in _NOISE:
            warnings.filterwarnings("ignore", message)
        yield


def _hyperparameters(config: Any, solver: Solver) -> dict[str, Any]:
    file, scenario = config.data.file.path, config.data.scenario
    # TensorBoard shows the first five in alphabetical order, and capitals come first.
    settings = {
        "Channels": file or f"M={scenario.antennas} K={scenario.users} {scenario.snr_db} dB",
        "Layers": solver.layers,
        "Learn": solver.learn,
        "Solver": type(solver).__name__,
        "Steps": config.trainer.max_steps,
    }
    unused = "data.scenario." if file else "data.file."
    for key, value in config.items():
        if key.startswith(("model.", "data.", "trainer.devices")) and not key.startswith(unused):
            settings[key.replace(".init_args", "")] = value
    return {
        key: value if isinstance(value, int | float) else str(value)
        for key, value in settings.items()
    }


def _tensorboard() -> str:
    """The command beside this interpreter, which need not be on the PATH."""
    beside = os.path.join(os.path.dirname(sys.executable), "tensorboard")
    return beside if os.path.exists(beside) and " " not in beside else "tensorboard"
