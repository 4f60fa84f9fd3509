"""The one recipe by which `unfold rank` trains every method."""

import copy
import logging
import math
import signal
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer
from torch import nn

from unfold.experiments.ranking.field import Learner, Setting
from unfold.training.data import Channels
from unfold.training.task import Task

_VALIDATIONS, _VALIDATION_BATCHES = 4, 4


def train(
    learner: Learner, setting: Setting, steps: int, device: torch.device
) -> tuple[nn.Module, float]:
    """The best model on the validation channels, the untrained one included, and its seconds.

    Every learner gets the same batches. On a CPU the seconds are those of one thread's work, which
    other programs on the machine hardly change.
    """
    with _quiet_on_one_thread(), torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(0)
        model, best = learner.build(), _Best()
        task = Task(
            model,
            learning_rate=learner.learning_rate,
            network_learning_rate=learner.network_learning_rate,
        )
        size = min(_VALIDATION_BATCHES, steps) * setting.batch
        channels = Channels(setting.scenario, batch_size=setting.batch, validation_size=size)
        trainer = Trainer(
            accelerator=device.type,
            devices=[device.index or 0] if device.type == "cuda" else 1,
            max_steps=steps,
            gradient_clip_val=1.0,
            val_check_interval=math.ceil(steps / _VALIDATIONS),
            check_val_every_n_epoch=None,
            num_sanity_val_steps=-1,
            callbacks=[best],
            logger=False,
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
        )
        link = channels.training_batch(0, 0).link.to(device)
        link.sum_rate(model.to(device)(link)).sum().backward()  # compiles the kernels, untimed
        model.zero_grad()
        clock = time.process_time if device.type == "cpu" else time.perf_counter
        start = clock()
        try:
            trainer.fit(task, channels)
        except SystemExit as stop:  # which is how Lightning passes on Ctrl-C and SIGTERM
            raise KeyboardInterrupt from stop
        spent = clock() - start
    model.load_state_dict(best.parameters)
    return model, spent


class _Best(Callback):
    def __init__(self) -> None:
        self.rate = -math.inf
        self.parameters: dict[str, Any] = {}

    def on_validation_end(self, trainer: Trainer, task: Any) -> None:
        if (rate := float(trainer.callback_metrics["validation_rate"])) > self.rate:
            self.rate, self.parameters = rate, copy.deepcopy(task.solver.state_dict())


@contextmanager
def _quiet_on_one_thread() -> Iterator[None]:
    logger = logging.getLogger("lightning.pytorch")
    level, threads, handler = logger.level, torch.get_num_threads(), signal.getsignal(signal.SIGINT)
    logger.setLevel(logging.WARNING)
    torch.set_num_threads(1)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="lightning")
            yield
    finally:
        logger.setLevel(level)
        torch.set_num_threads(threads)
        if signal.getsignal(signal.SIGINT) is not handler:
            signal.signal(signal.SIGINT, handler)
