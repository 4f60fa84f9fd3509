"""What a training shows in TensorBoard.

TensorBoard sorts its cards by tag, and overlays one tag across runs. So the tags are numbered, and
the model and each of its main baselines is a run of its own: NAME/learned, NAME/classic and so on.
"""

import math
import os
import shlex
import sys
from pathlib import Path
from typing import Any

from lightning.pytorch import Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from torch.utils.tensorboard import SummaryWriter
from torch.utils.tensorboard.summary import hparams

from unfold.experiments.evaluation import Evaluation
from unfold.experiments.methods import Method
from unfold.solvers import UplinkAscent

ADDRESS = "http://localhost:6006/?smoothing=0#timeseries"  # smoothing would bend the short curves
_CURVE, _VALIDATION = "0 test against layer or iteration/", "1 validation/"
_RUNS = ("classic", "accelerated", "untrained", "best known")
_LEVELS = {"converged": "classic converged rate", "best known": "best known rate"}
_DEPTHS_SHOWN = 5  # a longer curve would squeeze the model's layers against the axis


class Dashboard:
    """The runs of one training, under `folder`."""

    def __init__(self, folder: Path, trainer: Trainer) -> None:
        self.folder, self.trainer = folder, trainer
        self._writers: dict[str, SummaryWriter] = {}

    def writer(self, run: str = "learned") -> SummaryWriter:
        path = self.folder / run
        for logger in self.trainer.loggers:  # a second writer in its folder would hide events
            if isinstance(logger, TensorBoardLogger) and Path(logger.log_dir) == path:
                return logger.experiment
        if run not in self._writers:
            # Purging hides what an interrupted run logged after its last checkpoint.
            purge = self.trainer.global_step if self.trainer.ckpt_path else None
            self._writers[run] = SummaryWriter(str(path), purge_step=purge)
        return self._writers[run]

    def log(self, scalars: dict[str, float], run: str = "learned") -> None:
        for tag, value in scalars.items():
            self.writer(run).add_scalar(tag, value, self.trainer.global_step)

    def validation(self, rate: float, lineup: Evaluation, levels: dict[str, float]) -> None:
        """The training curve, beside the `levels` of the baselines, which go by their labels."""
        own, classic = levels[lineup.label(lineup.untrained)], levels[lineup.label(lineup.classic)]
        scalars = {_VALIDATION + _quantity(lineup): rate, _VALIDATION + lineup.added: rate - own}
        if lineup.untrained is not lineup.classic:
            scalars["1 validation/what the untrained algorithm adds to classic"] = own - classic
        for label in map(lineup.label, lineup.validated):
            scalars[f"4 validation baselines/{label.replace('/', ' ')}"] = levels[label]
        controller = getattr(lineup.model, "controller", None)
        for name, values in getattr(controller, "scalars", {}).items():
            label = name if name == "momentum" else f"log {name}"
            for layer, value in enumerate(values.tolist(), 1):
                scalars[f"5 parameters/{label}, layer {layer}"] = value
        self.log(scalars)
        for run, method in _baselines(lineup).items():
            self.log({_VALIDATION + _quantity(lineup): levels[lineup.label(method)]}, run)

    def results(self, test: Evaluation, columns: dict[str, Any]) -> dict[str, float]:
        """The curves against the iteration, and the final figures, which it also returns."""
        mean, count = test.scorer.mean, test.matches(test.classic)
        final = {
            "learned rate": mean(test.learned),
            test.added: mean(test.learned) - mean(test.untrained),
            "classic rate at equal depth": mean(test.classic),
            **{
                name: mean(test.roles[role]) for role, name in _LEVELS.items() if role in test.roles
            },
            "classic iterations to match": math.inf if count is None else count,
        }
        if not test.scorer.by_sum_rate:
            word = "throughput" if test.scorer.by_throughput else "objective"
            final = {name.replace("rate", word): value for name, value in final.items()}
            final["learned rate"] = test.scorer.of(test.learned).rate.mean().item()
        for name, method in (
            ("learned {}", test.learned),
            ("classic {} at equal depth", test.classic),
        ):
            final[name.format("throughput")] = test.scorer.of(method).throughput.mean().item()
        tagged = {f"3 final/{name}": value for name, value in final.items()}
        for tag, value in tagged.items():
            for step in sorted(
                {0, self.trainer.global_step}
            ):  # a line shows where a point does not
                self.writer().add_scalar(tag, value, step)
        shown = _DEPTHS_SHOWN * test.depth
        for run, method in {"learned": test.learned, **_baselines(test)}.items():
            curve = {n: x for n, x in test.curves.get(method, {}).items() if n <= shown}
            if len(curve) < 2:  # a level, for want of layers
                curve = dict.fromkeys(range(max(curve, default=shown) + 1), mean(method))
            self.writer(run).flush()
            # In a file of its own, which a longer run replaces: TensorBoard would keep the first.
            for stale in (self.folder / run).glob("events.*.hparams"):
                stale.unlink()
            with SummaryWriter(str(self.folder / run), filename_suffix=".hparams") as own:
                for step, value in curve.items():
                    own.add_scalar(_CURVE + _quantity(test), value, step)
                    if test.met:
                        met = test.met.get(method, {}).get(step, test.scorer.of(method).met.mean())
                        own.add_scalar(
                            _CURVE + "with the constraints met (share of samples)", met, step
                        )
                # `add_hparams` would open another run.
                for summary in hparams(columns, tagged) if run == "learned" else ():
                    own.file_writer.add_summary(summary)
        return final

    def close(self) -> None:
        while self._writers:
            self._writers.popitem()[1].close()


def _quantity(lineup: Evaluation) -> str:
    if lineup.scorer.by_sum_rate:
        return "sum rate (bit per s per Hz)"
    if lineup.scorer.by_throughput:
        return f"{lineup.objective_name} (bit per s per Hz)"
    return f"objective ({lineup.objective_name})"


def _baselines(lineup: Evaluation) -> dict[str, Method]:
    runs = {run: lineup.roles[run] for run in _RUNS if run in lineup.roles}
    for method in lineup.iterative:
        if method.role == "baseline" and isinstance(method.rule, UplinkAscent):
            runs["untrained ascent"] = method
    return runs


def command(folder: Path) -> str:
    """What opens `folder`. The program beside this interpreter need not be on the PATH."""
    beside = os.path.join(os.path.dirname(sys.executable), "tensorboard")
    program = beside if os.path.exists(beside) else "tensorboard"
    return shlex.join([program, "--logdir", str(folder.absolute())])
