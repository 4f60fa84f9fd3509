"""Weight averaging, mixed precision and Apple's GPU, in a user's own `Trainer`."""

import pytest
import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.accelerators import MPSAccelerator
from lightning.pytorch.callbacks import (
    EMAWeightAveraging,
    ModelCheckpoint,
    StochasticWeightAveraging,
    WeightAveraging,
)
from own_precoders import Network
from reports import RUN, SIZES, by, mean, short, train  # noqa: F401
from torch.testing import assert_close

import unfold
from unfold.training import Channels, Task

SCENARIO = unfold.Scenario(**SIZES, snr_db=0)
QUIET = {"enable_progress_bar": False, "enable_model_summary": False, "logger": False}

pytestmark = pytest.mark.filterwarnings("ignore:.*(many workers|LeafSpec|only supported every)")


def fit(solver, **options):
    trainer = Trainer(**(QUIET | {"max_steps": 3, "accelerator": "cpu"} | options))
    trainer.fit(Task(solver), Channels(SCENARIO, validation_size=4, test_size=4))
    return solver


@pytest.mark.parametrize(
    ("averaging", "build"),
    [
        (lambda: EMAWeightAveraging(decay=0.9), lambda: unfold.RWMMSE(2, "scalars")),
        (WeightAveraging, Network),
    ],
)
@pytest.mark.parametrize("compiled", [False, True])
def test_a_checkpoint_gives_the_average_that_was_validated(averaging, build, compiled):
    model, validated, training = build(), [], {}

    class Watch(Callback):
        def on_validation_batch_start(self, *_):
            validated[:] = [parameter.detach().clone() for parameter in model.parameters()]

        def on_validation_end(self, *_):
            training.update({name: value.clone() for name, value in model.state_dict().items()})

    best = ModelCheckpoint(monitor="validation_objective", mode="max")
    # The wrapper renames the parameters; nothing need be compiled for that.
    solver = torch.compile(model, backend="eager") if compiled else model
    with torch.compiler.set_stance("force_eager"):
        fit(solver, callbacks=[averaging(), Watch(), best])
    assert not all(map(torch.equal, validated, training.values()))
    content = torch.load(path := best.best_model_path)
    assert_close([*content["unfold"]["parameters"].values()], validated, rtol=0, atol=0)
    content["unfold"]["parameters"] = training  # as releases before 0.4 wrote it
    torch.save(content, "old.ckpt")
    for loaded in (unfold.load(path), unfold.load("old.ckpt"), Task.load_from_checkpoint(path)):
        assert_close([*loaded.parameters()], validated, rtol=0, atol=0)


def test_the_report_of_a_run_tests_the_average():
    options = "--data.scenario.snr_db=0 --trainer.max_steps=9 --report.skip=converged,best"
    train(f"--trainer.callbacks=WeightAveraging {options}")
    content, model = torch.load(RUN / "best.ckpt"), unfold.load(RUN)
    held, test = (SCENARIO.draw(4, split=split).link for split in ("validation", "test"))
    assert content["global_step"] == 9
    assert content["callbacks"]["Run"]["best_rate"] == mean(held.sum_rate(model(held)), 1e-6)
    reported = float(by("role", RUN / "results.csv")["learned"]["rate"])
    assert reported == mean(test.sum_rate(model(test)), 1e-6)


def test_an_average_that_is_never_validated_is_pointed_out():
    with pytest.warns(UserWarning, match="only after the last validation"):
        fit(unfold.RWMMSE(1, "scalars"), max_epochs=2, callbacks=[StochasticWeightAveraging(0.01)])


def test_mixed_precision_with_clipping_takes_the_steps_of_single_precision():
    single, mixed = (
        fit(unfold.RWMMSE(2, "scalars"), precision=precision, gradient_clip_val=0.01).state_dict()
        for precision in ("32-true", "bf16-mixed")
    )
    assert any(value.any() for value in mixed.values())
    assert_close(mixed, single)


def test_apples_gpu_is_refused_before_anything_moves(monkeypatch):
    monkeypatch.setattr(MPSAccelerator, "is_available", staticmethod(lambda: True))
    monkeypatch.setattr(MPSAccelerator, "parse_devices", staticmethod(lambda _: [0]))
    with pytest.raises(ValueError, match=r'MPS is not supported.*accelerator="cpu"'):
        fit(unfold.RWMMSE(1, "scalars"), accelerator="mps")
