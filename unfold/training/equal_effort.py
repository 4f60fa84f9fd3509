"""The one recipe by which `unfold rank` trains every method."""

import copy
import logging
import math
import signal
import tempfile
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.plugins.environments import LightningEnvironment

from unfold.experiments.ranking.field import Learner, Setting, Trained
from unfold.learning.transfer import OutsideRangeWarning
from unfold.training.data import Channels
from unfold.training.task import Task, WarmCosine

MOST_STEPS = 10_000
_VALIDATIONS, _VALIDATION_BATCHES = 4, 4  # of a training of fixed length
# A training has levelled off after this many validations in a row without this relative gain.
_INTERVAL, _PATIENCE, _LEAST_GAIN = 100, 3, 5e-4


def train(learner: Learner, setting: Setting, steps: int | None, device: torch.device) -> Trained:
    """The best model on the validation channels, the untrained one included.

    It trains for `steps` with cosine decay, or else until it levels off. Every learner gets the
    same batches. On a CPU the seconds are those of one thread's work, which other programs on the
    machine hardly change.
    """
    # Under SLURM, Lightning would resume from any checkpoint that it finds in its root folder.
    with (
        _quiet_on_one_thread(),
        torch.random.fork_rng(devices=[]),
        tempfile.TemporaryDirectory() as empty,
    ):
        torch.default_generator.manual_seed(0)
        model, watch = learner.build(), _Plateau(stops=steps is None)
        task = Task(
            model,
            learning_rate=learner.learning_rate,
            network_learning_rate=learner.network_learning_rate,
        )
        size = setting.batch * (min(_VALIDATION_BATCHES, steps) if steps else 16)
        channels = Channels(
            setting.scenario,
            batch_size=setting.batch,
            validation_size=size,
            training_seed=0,
            group=setting.group,
            utility=setting.utility,
            modem=setting.modem,
        )
        trainer = Trainer(
            accelerator=device.type,
            devices=[device.index or 0] if device.type == "cuda" else 1,
            max_steps=steps or MOST_STEPS,
            gradient_clip_val=1.0,
            val_check_interval=math.ceil(steps / _VALIDATIONS) if steps else _INTERVAL,
            check_val_every_n_epoch=None,
            num_sanity_val_steps=-1,
            callbacks=[watch],
            plugins=[LightningEnvironment()],  # one process, whatever a cluster says
            default_root_dir=empty,
            logger=False,
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
        )
        link = channels.training_batch(0, 0).estimate.to(device)
        task.check_trainable()
        task.to(device)(link).abs().sum().backward()  # compiles the kernels, untimed
        model.zero_grad()
        clock = time.process_time if device.type == "cpu" else time.perf_counter
        start = clock()
        try:
            trainer.fit(task, channels)
        except SystemExit as stop:  # which is how Lightning passes on Ctrl-C and SIGTERM
            raise KeyboardInterrupt from stop
        spent = clock() - start
    model.load_state_dict(watch.parameters)
    return Trained(model, spent, trainer.global_step, None if steps else watch.misses >= _PATIENCE)


class _Plateau(Callback):
    """Keeps the best parameters. If it `stops`, each validation without a gain halves the learning
    rate, and `_PATIENCE` of them in a row end the training."""

    def __init__(self, stops: bool) -> None:
        self.stops, self.best, self.misses = stops, -math.inf, 0
        self.parameters: dict[str, Any] = {}

    def on_validation_end(self, trainer: Trainer, task: Any) -> None:
        value = float(trainer.callback_metrics["validation_objective"])
        self.misses = 0 if value - _LEAST_GAIN * abs(value) > self.best else self.misses + 1
        if value > self.best:
            self.best, self.parameters = value, copy.deepcopy(task.solver.state_dict())
        if self.stops and self.misses:
            schedule = trainer.lr_scheduler_configs[0].scheduler
            assert isinstance(schedule, WarmCosine)
            schedule.base_lrs = [rate / 2 for rate in schedule.base_lrs]
            trainer.should_stop |= self.misses >= _PATIENCE


@contextmanager
def _quiet_on_one_thread() -> Iterator[None]:
    logger = logging.getLogger("lightning.pytorch")
    level, threads, handler = logger.level, torch.get_num_threads(), signal.getsignal(signal.SIGINT)
    logger.setLevel(logging.WARNING)
    torch.set_num_threads(1)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="lightning")
            warnings.filterwarnings("ignore", category=OutsideRangeWarning)
            yield
    finally:
        logger.setLevel(level)
        torch.set_num_threads(threads)
        if signal.getsignal(signal.SIGINT) is not handler:
            signal.signal(signal.SIGINT, handler)
