"""The loss of the default run, and who keeps another."""

from itertools import pairwise

import pytest
import torch
from lightning.pytorch import Trainer
from own_precoders import Network
from reports import RUN, SIZES, read, run, short  # noqa: F401

import unfold
from unfold.commands.train import _parse
from unfold.training import Task
from unfold.training.exploration import Exploration

pytestmark = pytest.mark.filterwarnings("ignore:LightningCLI's args", "ignore:.*self.log")


@pytest.mark.parametrize(
    ("flags", "loss"),
    [
        ([], "rising"),
        (["--model.solver.layers=8", "--data.scenario.antennas=32"], "rising"),
        (["--model.loss=last"], "last"),
        (["--config", "rwmmse_64x12"], "last"),
        (["-c", "rwmmse_64x12", "--model.loss=Rising"], "rising"),
        (["--model.solver=own_precoders.Network"], "last"),
        (["--model.solver=rwmmse"], "last"),
        (["--model={init_from: rwmmse}"], "last"),
        (["--model.init_from=rwmmse"], "last"),
        (["--task=unfold.training.Task"], "last"),
    ],
)
def test_only_the_default_solver_without_a_config_gets_the_rising_loss(flags, loss):
    assert _parse(flags).model.loss == loss


def test_a_task_keeps_the_last_layer_and_a_plain_module_has_no_curve():
    assert Task(unfold.RWMMSE(2, "scalars")).loss == "last"
    with pytest.raises(ValueError, match="trajectory"):
        Task(Network(), loss="rising")


@pytest.mark.parametrize("loss", ["last", "all", "rising"])
def test_each_loss_is_its_formula(loss):
    link, solver = unfold.Scenario(**SIZES).draw(3).link, unfold.RWMMSE(3, "scalars")
    solver.controller.scalars["noise"].data = torch.tensor([6.0, 0, 6])  # which gives up rate
    task = Task(solver, loss=loss)
    task.trainer, task.log = Trainer(accelerator="cpu", logger=False), lambda *_, **__: None
    rates = link.sum_rate(solver.trajectory(link)).tolist()
    falls = sum(max(a - b, 0) for pair in pairwise(rates) for a, b in zip(*pair, strict=True)) / 3
    last, every = sum(rates[3]) / 3, sum(map(sum, rates[1:])) / 9
    want = {"last": last, "all": every, "rising": 0.8 * last + 0.2 * every - falls}
    assert falls > 0.1 and task.training_step(link, 0).item() == pytest.approx(-want[loss], 1e-5)


def test_exploration_refuses_a_loss_that_it_would_not_see():
    task = Task(unfold.RWMMSE(2, "scalars"), loss="rising")
    with pytest.raises(ValueError, match=r"model\.loss=last"):
        Exploration().on_train_batch_start(None, task, None, 0)


@pytest.mark.slow
def test_the_default_curve_rises_above_momentum_and_is_worth_45_iterations(monkeypatch):
    monkeypatch.setattr("unfold.experiments.evaluation.MOST_ITERATIONS", 64)
    sizes = "--data.validation_size=8 --data.test_size=16 --trainer.val_check_interval=250"
    run(f"train {sizes} --trainer.max_steps=250 --trainer.accelerator=cpu --report.skip=conv,best")
    learned, accelerated, classic = (
        [float(row["rate"]) for row in read(RUN / "curves.csv") if row["role"] == role]
        for role in ("learned", "accelerated", "classic")
    )
    assert learned == sorted(learned) and learned[6] > classic[44]
    assert all(learned[layer] > accelerated[layer] for layer in range(1, 7))
