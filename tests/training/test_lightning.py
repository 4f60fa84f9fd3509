"""`Task`, `Channels` and `Report` in a user's own Lightning script."""

import dataclasses
import math
import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from cases import COMPILER
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from lightning.pytorch.tuner import Tuner
from own_precoders import Network
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.data import DataLoader

import unfold
from unfold.experiments import report_figures
from unfold.training import Channels, Report, Task

SCENARIO = unfold.Scenario(antennas=4, users=2, user_antennas=1, streams=1, snr_db=0)
VALIDATED = "validation_rate", "validation_objective"
QUIET = {"enable_progress_bar": False, "enable_model_summary": False, "accelerator": "cpu"}

pytestmark = pytest.mark.filterwarnings("ignore:.*(many workers|LeafSpec|logging interval)")


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("UNFOLD_KERNELS", "0")


def trainer(**options):
    return Trainer(**(QUIET | {"logger": False} | options))


def task(kind=Task, **options):
    return kind(unfold.RWMMSE(1, "scalars"), **options)


def channels(**options):
    return Channels(SCENARIO, **({"validation_size": 4, "test_size": 40} | options))


def mean_rate(net, link):
    return pytest.approx(link.sum_rate(net(link)).mean().item())


class Watch(Callback):
    def __init__(self):
        self.rates, self.channels = [], []

    def on_train_batch_start(self, trainer, task, batch, index):
        self.rates.append(trainer.optimizers[0].param_groups[0]["lr"])
        self.channels.append(batch.link.channel)


def test_early_stopping_and_checkpoints_follow_the_validation_rate():
    rule = {"monitor": "validation_rate", "mode": "max"}
    keeper = ModelCheckpoint(**rule)
    fit = trainer(max_steps=200, callbacks=[EarlyStopping(patience=1, **rule), keeper])
    fit.fit(task(learning_rate=0), channels())
    assert fit.global_step == 50
    link = SCENARIO.draw(4, split="validation").link
    assert keeper.best_model_score.item() == mean_rate(unfold.load(keeper.best_model_path), link)


def test_epochs_share_one_schedule_draw_fresh_channels_and_resume():
    watch, later = Watch(), Watch()
    keeper = ModelCheckpoint("kept", "{step}", every_n_train_steps=10, save_top_k=-1)
    trainer(max_epochs=2, callbacks=[watch, keeper]).fit(whole := task(), channels())
    shares = [min((n + 1) / 20, 1) * (1 + math.cos(math.pi * n / 50)) / 2 for n in range(50)]
    assert watch.rates == pytest.approx([0.05 * share for share in shares])
    for step in (0, 25, 49):
        drawn = SCENARIO.draw(8, split="train", step=step)
        assert torch.equal(watch.channels[step], drawn.link.channel)
    for step in (20, 30):
        fit, resumed = trainer(max_epochs=2, callbacks=[later]), task()
        fit.fit(resumed, channels(), ckpt_path=f"kept/step={step}.ckpt")
        assert_close(resumed.state_dict(), whole.state_dict(), rtol=0, atol=0)


def test_an_own_optimiser_and_scheduler():
    class Own(Task):
        def configure_optimizers(self):
            optimizer = torch.optim.SGD(self.parameters(), 0.1)
            schedule = torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.5)
            return [optimizer], [{"scheduler": schedule, "interval": "step"}]

    trainer(max_steps=3, callbacks=[watch := Watch()]).fit(task(Own), channels())
    assert watch.rates == pytest.approx([0.1, 0.05, 0.025])


def test_the_learning_rate_finder_sets_the_rate():
    fit, tuned = trainer(max_steps=1, callbacks=[watch := Watch()]), task()
    found = Tuner(fit).lr_find(tuned, datamodule=channels(), num_training=16)
    fit.fit(tuned, channels())
    assert watch.rates == [pytest.approx(found.suggestion() / 20)] and found.suggestion() != 0.05


@pytest.mark.parametrize("precision", ["32-true", "64-true"])
@pytest.mark.parametrize("build", [lambda: unfold.RWMMSE(1, "adaptive"), lambda: Network(2, 3)])
def test_own_loaders_in_every_loop(build, precision):
    link = SCENARIO.draw(10).link
    loader, own = DataLoader(link, batch_size=4), Task(build(), balance=True)
    fit = trainer(max_epochs=2, precision=precision)
    fit.fit(own, DataLoader(link, batch_size=4, shuffle=True), loader)
    link = link.to(torch.complex128 if precision == "64-true" else torch.complex64)
    assert fit.validate(own, loader) == [dict.fromkeys(VALIDATED, mean_rate(own, link))]
    assert fit.test(own, loader) == [{"test_rate": mean_rate(own, link)}]
    assert len(fit.validate(own, [loader, loader])) == 2
    assert_close(torch.cat(fit.predict(own, loader)), own(link))
    path = fit.checkpoint_callback.best_model_path
    assert (loaded := Task.load_from_checkpoint(path)).balance
    assert torch.equal(loaded(link), own(link)) and torch.equal(unfold.load(path)(link), own(link))


@pytest.mark.parametrize("transmitters", [1, 2])
def test_a_checkpoint_knows_whether_it_was_trained_on_networks(transmitters):
    data = Channels(dataclasses.replace(SCENARIO, transmitters=transmitters), validation_size=2)
    (fit := trainer(max_steps=1)).fit(task(), data)
    path = fit.checkpoint_callback.best_model_path
    for net in (unfold.load(path), Task.load_from_checkpoint(path).solver):
        assert net.trained_on_networks is (transmitters > 1)


@pytest.mark.slow
def test_a_compiled_solver_saves_and_loads():
    own = Task(torch.compile(Network(), backend="eager"))
    (fit := trainer(max_steps=1, limit_val_batches=0)).fit(own, channels())
    loaded = Task.load_from_checkpoint(fit.checkpoint_callback.best_model_path)
    assert_close(list(loaded.parameters()), list(own.parameters()))


@COMPILER
@pytest.mark.slow
def test_a_compiled_task_takes_the_same_steps():
    plain, compiled = task(), task()
    for own in (plain, torch.compile(compiled, backend="eager")):
        trainer(max_steps=1, limit_val_batches=0).fit(own, channels())
    assert_close(compiled.state_dict(), plain.state_dict())


def test_a_report_without_channels_says_so_before_training():
    fit = trainer(max_steps=2, callbacks=[Report()])
    with pytest.raises(ValueError, match="no channels"), pytest.warns(match="val_dataloader"):
        fit.fit(task(), DataLoader(SCENARIO.draw(4).link))
    assert fit.global_step == 0


def test_a_module_of_unknown_arguments_trains_but_says_so():
    net = Network()
    net.mlp.append(torch.nn.Tanh())
    with pytest.warns(UserWarning, match="constructor_arguments"):
        own = Task(net)
    (fit := trainer(max_steps=1)).fit(own, channels())
    with pytest.raises(ValueError, match="solver="):
        Task.load_from_checkpoint(path := fit.checkpoint_callback.best_model_path)
    assert Task.load_from_checkpoint(path, solver=net).solver is net


def test_a_non_finite_gradient_moves_nothing():
    class Spoiled(Task):
        def training_step(self, *arguments):
            self.before = {k: v.clone() for k, v in self.state_dict().items()}
            return super().training_step(*arguments) * (torch.nan if self.global_step == 2 else 1)

    trainer(max_steps=3).fit(own := task(Spoiled), channels())
    assert own.skipped_steps == 1
    assert_close(own.state_dict(), own.before, rtol=0, atol=0)


def test_a_training_step_fetches_no_value_from_the_device(monkeypatch):
    # On a CPU, where that is free, the true rate looks at its values.
    monkeypatch.setattr(unfold.Downlink, "sum_rate", lambda _, precoder: precoder.abs().sum((1, 2)))

    class Fetches(TorchDispatchMode, Callback):
        seen = ()

        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            self.seen += (str(function),)
            return function(*args, **(kwargs or {}))

        def on_train_batch_start(self, trainer, *_):
            self.__enter__()

        def on_train_batch_end(self, trainer, *_):
            self.__exit__(None, None, None)

    class Scaling(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.gain = torch.nn.Parameter(torch.zeros(()))

        def forward(self, link):
            return link.channel[:, :, 0].mH * self.gain.exp()

    fit = trainer(max_steps=2, gradient_clip_val=1, limit_val_batches=0, callbacks=[f := Fetches()])
    fit.fit(Task(Scaling()), channels())
    assert "aten._fused_adam_.default" in f.seen
    assert "aten._local_scalar_dense.default" not in f.seen


@pytest.mark.parametrize("own_loaders", [False, True])
def test_the_report_as_a_callback(own_loaders, monkeypatch):
    monkeypatch.setattr("unfold.experiments.evaluation.MOST_ITERATIONS", 5)
    for name in ("rate_against_iteration", "rate_against_snr", "controls_per_layer"):
        monkeypatch.setattr(report_figures, name, lambda *_: None)
    link, report, own = SCENARIO.draw(4).link, Report(["mrt"]), task()
    data = [DataLoader(link, batch_size=3)] * 2 if own_loaders else [channels(test_size=4)]
    (fit := trainer(max_steps=2, logger=not own_loaders, callbacks=[report])).fit(own, *data)
    assert Path(fit.log_dir, "report.md").read_text().strip() == report.text
    assert ("4 validation channels" if own_loaders else "4 test channels") in report.text
    for net in (own, unfold.mrt):
        assert f" {link.sum_rate(net(link)).mean():.3f} " in report.text


TWO_PROCESSES = """
import torch, unfold
from lightning.pytorch import Trainer
from unfold.training import Channels, Task

net, sizes = unfold.RWMMSE(1, "scalars"), []
net.register_forward_pre_hook(lambda _, inputs: sizes.append(len(inputs[0])))
data = Channels(unfold.Scenario(antennas=4, users=2), validation_size=33, test_size=33)
trainer = Trainer(accelerator="cpu", devices=2, strategy="ddp", logger=False)
rate = trainer.validate(Task(net), data)[0]["validation_rate"]
validated = sum(sizes)
precoders = torch.cat(trainer.predict(Task(net), data))
torch.save((rate, validated, precoders), f"{trainer.global_rank}.pt")
trainer.strategy.barrier()
"""


@pytest.mark.slow
def test_two_processes_share_out_validation_and_prediction():
    Path("script.py").write_text(TWO_PROCESSES)
    environment = os.environ | {"PYTHONPATH": str(Path(unfold.__file__).parents[1])}
    subprocess.run([sys.executable, "script.py"], env=environment, timeout=600, check=True)
    rates, validated, precoders = zip(torch.load("0.pt"), torch.load("1.pt"), strict=True)
    data = Channels(unfold.Scenario(antennas=4, users=2), validation_size=33, test_size=33)
    net = unfold.RWMMSE(1)
    want = torch.cat([b.link.sum_rate(net(b.link)) for b in data.held_out("validation")]).mean()
    assert validated == (17, 16) and rates == pytest.approx([want.item()] * 2)
    whole = torch.cat([net(batch.link) for batch in data.held_out("test")])
    assert_close(torch.cat(precoders), torch.cat([whole[::2], whole[1::2]]), rtol=1e-3, atol=1e-4)
