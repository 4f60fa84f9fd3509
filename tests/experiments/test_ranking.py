"""`unfold rank`: its numbers are the library's, and a stored one is reused only while it holds."""

import csv
import json
import shutil
from pathlib import Path

import pytest
import scipy.stats
import torch
from cases import ROOT
from torch import nn

import unfold
from unfold import cli
from unfold.baselines import capacity
from unfold.commands import rank as command
from unfold.experiments.methods import best_known, parse_method
from unfold.experiments.ranking import field, results, table
from unfold.training import equal_effort
from unfold.training.equal_effort import train

SMALL = unfold.Scenario(antennas=6, users=2, user_antennas=2, streams=1, snr_db=10)
LEARNERS = [field.Learner("rwmmse", "scalars", 0.05), field.Learner("pgd", "scalars", 0.05)]


class OneSize(nn.Module):
    def __init__(self, antennas: int = 6):
        super().__init__()
        self.gain = nn.Parameter(torch.ones(antennas, 1))

    def forward(self, link):
        return self.gain * unfold.mrt(link)


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("UNFOLD_KERNELS", "0")


@pytest.fixture
def trained(monkeypatch):
    """A small field in the setting 10dB; lists the learners as they are trained."""
    calls = []

    def counted(learner, *arguments, **options):
        calls.append(learner.name)
        return train(learner, *arguments, **options)

    monkeypatch.setitem(field.SETTINGS, "10dB", field.Setting("Small", SMALL))
    monkeypatch.setattr(field, "LAYERS", 1)
    monkeypatch.setattr(field, "learners", lambda _: LEARNERS)
    monkeypatch.setattr(
        field, "classics", lambda _: [*map(parse_method, ("capacity", "best-known", "rzf"))]
    )
    monkeypatch.setattr(field, "shipped", lambda _: {})
    monkeypatch.setattr(command, "train", counted)
    return calls


def rank(options="", status=0, setting="10dB"):
    assert cli.main(f"rank --quick --out out --setting {setting} {options}".split()) == status
    if not status:
        with open("out/ranking.csv", encoding="utf-8") as file:
            return {row["method"]: row for row in csv.DictReader(file)}


def test_rows_are_the_librarys_rates_on_test_channels(trained, tmp_path):
    unfold.save(OneSize(), "mine.pt")
    rows, link = rank("--model mine.pt"), SMALL.draw(4, split="test").link
    best = best_known(link, max_iter=50).rate.double()
    expected = {
        "capacity": capacity(link),
        "rzf": link.sum_rate(unfold.rzf(link)),
        "learned mine.pt": link.sum_rate(unfold.mrt(link)),
        "pgd, scalars": link.sum_rate(unfold.load("out/10dB/pgd-scalars.pt")(link)).detach(),
    }
    for name, rate in expected.items():
        gap = (rate - best).numpy()
        width = scipy.stats.t.ppf(0.975, 3) * scipy.stats.sem(gap)
        found = [float(rows[name][key]) for key in ("rate", "difference_ci95", "share")]
        mean = rate.mean().item()
        assert found == pytest.approx([mean, width, mean / best.mean().item()], abs=1e-4)
    rates = [float(row["rate"]) for row in rows.values()]
    assert rates == sorted(rates, reverse=True)
    assert [rows[name]["parameters"] for name in expected] == ["0", "0", "6", "7"]
    assert float(rows["pgd, scalars"]["training_seconds"]) > 0
    assert float(rows["learned mine.pt"]["seconds_per_channel"]) > 0
    assert (tmp_path / "out/ranking.png").exists()


@pytest.mark.slow
def test_resumes_and_redoes_only_what_changed(trained, monkeypatch, tmp_path):
    def interrupted(model, path):
        if len(trained) == 2:
            raise KeyboardInterrupt
        unfold.save(model, path)

    monkeypatch.setattr(results.models, "save", interrupted)
    rank("--skip-timing", status=130)
    first = rank("--skip-timing")
    assert trained == ["rwmmse, scalars", "pgd, scalars", "pgd, scalars"]
    assert not first["rzf"]["seconds_per_channel"]
    assert not (tmp_path / "out/ranking.png").exists()
    (tmp_path / "out/10dB/rzf.rates.json").write_text('{"key"')
    (tmp_path / "out/10dB/pgd-scalars.pt").write_text("damaged")
    again = rank("--skip-timing")
    assert trained[3:] == ["pgd, scalars"]
    assert {k: row["rate"] for k, row in again.items()} == {k: r["rate"] for k, r in first.items()}
    longer = rank("--skip-timing --steps 8")
    assert float(longer["pgd, scalars"]["rate"]) > float(first["pgd, scalars"]["rate"])
    rank("--skip-timing --steps 8 --overwrite")
    assert len(trained) == 8


def test_a_users_model_runs_anew_and_is_left_out_where_it_cannot(trained, monkeypatch, capsys):
    monkeypatch.setattr(field, "learners", lambda _: [])
    rates = []
    for layers in (0, 3):
        unfold.save(unfold.RWMMSE(layers), "mine.pt")
        rates.append(float(rank("--skip-timing --model mine.pt")["learned mine.pt"]["rate"]))
    assert rates[1] > rates[0]
    unfold.save(OneSize(5), "other.pt")
    rank("--skip-timing --model other.pt", status=1)
    assert "learned other.pt is left out of 10dB" in capsys.readouterr().err
    rank("--model absent.pt", status=1)


def test_a_users_module_is_trained_beside_the_rivals(trained, monkeypatch):
    monkeypatch.setattr(field, "learners", lambda _: [])
    row = rank("--skip-timing --train own_precoders.Gradient")["own_precoders.Gradient, trained"]
    model, link = unfold.load("out/10dB/own_precoders.Gradient-trained.pt"), SMALL.draw(4).link
    assert float(row["rate"]) == pytest.approx(link.sum_rate(model(link)).mean().item())
    assert (row["own"], row["training_steps"]) == ("True", "2")


@pytest.mark.parametrize(("rate", "steps", "level"), [(0.0, 6, True), (0.05, 8, False)])
def test_a_training_ends_once_it_levels_off(rate, steps, level, monkeypatch):
    monkeypatch.setattr(equal_effort, "_INTERVAL", 2)
    monkeypatch.setattr(equal_effort, "MOST_STEPS", 8)
    monkeypatch.setattr(equal_effort, "_LEAST_GAIN", 0)
    monkeypatch.setattr(field, "LAYERS", 1)
    setting, learner = field.Setting("Small", SMALL, batch=2), field.Learner("pgd", "scalars", rate)
    assert train(learner, setting, None, torch.device("cpu"))[2:] == (steps, level)


def test_training_never_returns_less_than_it_began_with():
    setting, ruinous = field.Setting("Small", SMALL), field.Learner("rwmmse", "scalars", 1e3)
    threads = torch.get_num_threads()
    model = train(ruinous, setting, 1, torch.device("cpu")).model
    assert all(not parameter.any() for parameter in model.parameters())
    assert torch.get_num_threads() == threads


@pytest.mark.parametrize("name", field.SETTINGS)
@torch.no_grad()
@pytest.mark.slow
def test_every_entrant_keeps_the_budget_of_its_setting(name):
    setting = field.SETTINGS[name]
    link = setting.scenario.draw(1).link
    models = [learner.build() for learner in field.learners(setting)]
    models += [method.rule for method in field.shipped(setting).values()]
    for model in models:
        assert model.per_antenna == setting.per_antenna
        assert link.budget(setting.per_antenna).feasible(model(link)).all()
    either = "rzf", "ezf", "capacity", "best known"
    for method in field.classics(setting):
        assert method.per_antenna == setting.per_antenna or method.name in either


def test_summary_joins_a_methods_budgets_but_not_two_algorithms():
    names = ["pgd:6", "pgd-papc:6", "dual-papc:6", "papc:6"]
    rows = [
        {"setting": "b" if "papc" in name else "a", "method": name, "own": False, "share": 1 / n}
        for n, name in enumerate(names, 1)
    ]
    lines = [line.replace(" ", "") for line in table.summary(rows).splitlines()[2:]]
    assert lines == ["|pgd:6|100.00|50.00|", "|dual-papc:6|-|33.33|", "|papc:6|-|25.00|"]


@pytest.mark.parametrize("version", [1, 2, 3])
def test_a_folder_of_each_format_keeps_its_models_and_columns(version, trained, monkeypatch):
    shutil.copytree(ROOT / f"tests/samples/ranking_v{version}", "out")
    with open("out/ranking.csv", encoding="utf-8") as file:
        columns = set(next(csv.DictReader(file)))
    monkeypatch.setattr(field, "LAYERS", 6)
    monkeypatch.setattr(field, "learners", lambda _: LEARNERS[:1])
    stored = json.loads(Path("out/4x4/rwmmse-scalars.rates.json").read_text())["result"]
    row = rank("--skip-timing", setting="4x4")["rwmmse, scalars"]
    assert not trained and row["training_steps"] == "2" and columns <= row.keys()
    rates = stored if version == 1 else stored[0]
    assert float(row["rate"]) == pytest.approx(sum(rates) / 4, rel=1e-4)
