"""The shipped uplink models, how the second starts from the first, and their benchmark."""

import pytest
import torch
from cases import HARD, ROOT, assert_feasible, perturbed
from lightning.pytorch import Trainer
from test_models import ray_traced, synthetic, urban_micro
from torch.testing import assert_close

import unfold
from unfold import Scenario, UplinkAscent
from unfold.experiments import generalisation
from unfold.experiments.bench import time_to_rate
from unfold.training import Channels, Task
from unfold.training.transfer import StartFrom

SHIPPED = pytest.mark.parametrize("name", ["uplink", "uplink-papc"])


@SHIPPED
@torch.no_grad()
@pytest.mark.slow
def test_they_are_small_and_survive_the_hard_inputs(name):
    solver = unfold.load(name)
    assert (ROOT / f"unfold/models/{name}.pt").stat().st_size <= 50_000
    assert solver.layers <= 6 and solver.per_antenna == name.endswith("papc")
    for case, build in HARD.items():
        link = build(torch.complex64)
        precoder = solver(link)
        assert_feasible(link, precoder, solver.per_antenna)
        exact = link.sum_rate(solver.untrained()(link))
        assert link.sum_rate(precoder).sum() >= 0.9 * exact.sum(), case


@SHIPPED
@pytest.mark.parametrize("channels", [urban_micro, ray_traced, synthetic])
@torch.no_grad()
@pytest.mark.sampled
def test_six_layers_are_worth_about_twelve_steps(name, channels):
    solver, link = unfold.load(name), channels()
    exact = (UplinkAscent(count, None, solver.per_antenna) for count in (6, 12))
    rate, six, twelve = (link.sum_rate(net(link)).mean() for net in (solver, *exact))
    assert rate >= six
    assert rate >= 0.999 * twelve


def test_training_starts_from_a_model_of_the_other_budget(tmp_path):
    unfold.save(source := perturbed(UplinkAscent(2, "scalars")), path := tmp_path / "net.pt")

    def fit(solver):
        quiet = {"logger": False, "enable_checkpointing": False, "enable_model_summary": False}
        trainer = Trainer(max_steps=1, devices=1, callbacks=[StartFrom(str(path))], **quiet)
        channels = Channels(Scenario(antennas=8, users=2), validation_size=2)
        trainer.fit(Task(solver, learning_rate=0), channels)
        return dict(solver.controller.scalars)

    found = fit(UplinkAscent(2, "scalars", per_antenna=True))
    assert not found.pop("price_step").any()
    assert_close(found, dict(source.controller.scalars))
    with pytest.raises(ValueError, match="same class, layers and learn"):
        fit(UplinkAscent(3, "scalars"))


def test_a_gap_is_measured_against_the_best_known_rate():
    link, model = Scenario(antennas=4, users=8, snr_db=30).draw(4).link, unfold.load("uplink")
    (row,) = generalisation.measure({"model": model}, "cell", link, 50)
    runs = (
        unfold.RWMMSE().solve(link, None, 1e-5, 50, True),
        UplinkAscent().solve(link, max_iter=50, starts=4),
    )
    best = runs[0].rate.maximum(runs[1].rate).mean()
    six, twelve, rate = (
        link.sum_rate(net(link)).mean() for net in (UplinkAscent(6), UplinkAscent(12), model)
    )
    assert row["twice_as_deep"] == pytest.approx(twelve.item())
    assert row["closed"] == pytest.approx(((rate - six) / (best - six)).item(), abs=1e-3)


@torch.no_grad()
@pytest.mark.slow
def test_the_benchmark_times_the_fewest_iterations_that_reach_the_rate():
    races = list(time_to_rate.races(torch.device("cpu"), quick=True))
    assert len({row["method"] for row, _ in races}) == 8
    for row, work in races:
        link, _, _, count, accelerate = work.args
        classic = unfold.RWMMSE() if row["budget"] == "total power" else unfold.DualPAPCWMMSE()
        goal = (0.999 - 3e-7) * classic.solve(link, accelerate=True).rate.mean()
        assert (
            work().rate.mean() >= goal > work.func(link, None, 0, count - 1, accelerate).rate.mean()
        )
