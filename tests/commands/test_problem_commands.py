"""Bands, estimates and objectives in the commands and in training, against the library's calls."""

import json

import numpy as np
import pytest
import torch
from cases import ROOT
from lightning.pytorch import Trainer
from reports import RUN, SIZES, TRAIN, by, mean, no_report, read, run, scalars, short, train  # noqa: F401
from torch.utils.data import DataLoader

import unfold
from unfold import RWMMSE, Downlink, Uncertain, UplinkAscent, Wideband, priors
from unfold.experiments.methods import parse_method
from unfold.experiments.ranking import field
from unfold.training import ChannelFile, Channels, Report, Task, main
from unfold.utilities import ProportionalFair

H, ERROR = torch.randn(2, 6, 4, 3, 1, 4, dtype=torch.complex64, generator=torch.manual_seed(0))
GUESS = H + 0.3 * ERROR
LINK, ESTIMATE = Downlink(H, 0.1), Downlink(GUESS, 0.1)
FILE = "h.npz --variable H --axes sample,subcarrier,user,rx,tx --noise 0.1 --max-iter 4"
COMPARED = "runs/compare/compare.csv"
QUIET = {"enable_progress_bar": False, "enable_model_summary": False, "accelerator": "cpu"}


@pytest.fixture(autouse=True)
def _files(short, monkeypatch):  # noqa: F811
    np.savez("h.npz", H=H.numpy(), guess=GUESS.numpy(), small=GUESS[:5].numpy())
    np.save("guess.npy", GUESS.numpy())
    monkeypatch.setattr("unfold.experiments.lineup._ITERATIONS_ON_DRAWS", 3)


def classic(link, count=4):
    return RWMMSE().solve(link, max_iter=count, accelerate=True).precoder


def drawn(belief):
    return RWMMSE().solve(belief, tol=0, max_iter=3, accelerate=True).precoder


def assert_rates(rows, truth, precoders):
    for name, precoder in precoders.items():
        assert float(rows[name]["rate"]) == mean(truth.sum_rate(precoder)), name


def test_solve_on_a_band():
    run(f"solve {FILE} --group 3 --method rwmmse:2 --out r.npz")
    band, result = Wideband(LINK, 3), np.load("r.npz")
    precoder = RWMMSE(2)(band)
    np.testing.assert_allclose(result["precoder"], precoder, atol=1e-4)
    np.testing.assert_allclose(result["user_rates"], band.rates(precoder), atol=1e-3)
    np.testing.assert_allclose(result["transmitter_load"], np.ones((6, 1)), atol=1e-4)


@pytest.mark.parametrize("budget", ["", "--antenna-power 0.25"])
def test_every_comparison_on_a_band_has_what_industry_does(budget):
    run(f"compare {FILE} --group 2 {budget}" + " --method rwmmse:2" * (not budget))
    band, rows = Wideband(LINK, 2), by("method", COMPARED)
    if budget:
        ascent = UplinkAscent(per_antenna=True).solve(band.centre(), max_iter=4)
        assert_rates(rows, band, {"uplink-papc on the centre": ascent.precoder})
        return
    precoders = {
        "rwmmse:2": RWMMSE(2)(band),
        "rzf:equal-power on the centre": unfold.rzf(band.centre(), equal_power=True),
        "rzf:equal-power on the strongest directions": unfold.rzf(band, equal_power=True),
        "uplink on the centre": UplinkAscent().solve(band.centre(), max_iter=4).precoder,
    }
    assert rows.keys() == precoders.keys() and rows["rwmmse:2"]["samples"] == "6"
    assert_rates(rows, band, precoders)


@pytest.mark.parametrize("source", ["--estimate guess.npy", "--estimate-variable guess"])
def test_solve_precodes_on_the_estimate_and_scores_on_the_truth(source, capsys):
    run(f"solve {FILE} {source} --method rwmmse:2 --out r.npz")
    want = LINK.sum_rate(RWMMSE(2)(ESTIMATE))
    np.testing.assert_allclose(np.load("r.npz")["rate"], want, atol=1e-3)
    run(f"solve {FILE} {source} --error-variance 0.09 --method rwmmse:2 --out s.npz")
    belief = priors.belief(unfold.channels.Batch(LINK, ESTIMATE, torch.full((6, 4, 3), 0.09)))
    want = LINK.sum_rate(RWMMSE(2)(belief))
    np.testing.assert_allclose(np.load("s.npz")["rate"], want, atol=1e-3)
    assert f"sum rate: mean {want.mean():.3f}"[:-1] in capsys.readouterr().out


def test_the_honest_rows_over_a_band():
    run(f"compare {FILE} --group 2 --estimate guess.npy --error-variance 0.09 --method rzf")
    band, rows = Wideband(LINK, 2), by("method", COMPARED)
    batch = unfold.channels.Batch(LINK, ESTIMATE, torch.full((6, 4, 3), 0.09))
    precoders = {
        "rzf": unfold.rzf(Wideband(ESTIMATE, 2)),
        "best known, exact knowledge": classic(band),
        "rwmmse:accelerated, estimate taken as true": classic(Wideband(ESTIMATE, 2)),
        "rwmmse:accelerated, error as noise": classic(Wideband(Downlink(GUESS, 0.19), 2)),
        "rwmmse:3:accelerated, draws after wiener": drawn(priors.belief(batch, 2)),
    }
    assert_rates(rows, band, precoders)
    assert "rwmmse:3:accelerated, mean rate over draws" in rows


def test_a_row_that_takes_the_variance_from_the_truth_says_so():
    run(f"compare {FILE} --estimate guess.npy --method rzf")
    rows, noise = by("method", COMPARED), 0.1 + (GUESS - H).abs().square().mean((-2, -1))
    name = "rwmmse:accelerated, error as noise (variance from the truth)"
    assert_rates(rows, LINK, {name: classic(Downlink(GUESS, noise))})
    assert sum("from the truth" in name for name in rows) == 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--estimate-variable small", "[5, 4, 3, 1, 4], but the true channel is [6, 4, 3, 1, 4]"),
        ("--estimate h.npz", "--estimate-variable"),
        ("--error-variance 1", "give --estimate"),
        ("--estimate guess.npy --error-variance -1", "error-variance"),
        ("--estimate guess.npy --draws 4", "error is known"),
        ("--group 2 --axes sample,sample,user,rx,tx", "subcarrier axis"),
        ("--group 0", "at least 1"),
        ("--group 2 --method uplink", "RWMMSE"),
        ("--utility fairness", "proportional-fair"),
        ("--utility max-min --method capacity", "sum rate alone"),
    ],
)
def test_bad_options(options, message, capsys):
    assert unfold.cli.main(f"solve {FILE} {options}".split()) in (1, 2)
    assert message in capsys.readouterr().err


def test_commands_lead_with_the_utility(capsys):
    link = LINK.with_utility(ProportionalFair())
    rates = link.rates(RWMMSE(2)(link))
    run(f"solve {FILE} --utility proportional-fair --method rwmmse:2 --out r.npz")
    result = np.load("r.npz")
    np.testing.assert_allclose(result["objective"], rates.log().sum(-1), atol=1e-3)
    assert json.loads(str(result["settings"]))["utility"] == "proportional-fair"
    run(f"compare {FILE} --utility proportional-fair --method rzf rwmmse:2")
    row = read(COMPARED)[1]
    jain = rates.sum(-1).square() / (3 * rates.square().sum(-1))
    want = {"objective": rates.log().sum(-1), "rate": rates.sum(-1), "jain_index": jain}
    want |= {"weakest_rate": rates.amin(-1)}
    want |= {"difference": want["objective"] - link.objective(unfold.rzf(link))}
    assert {key: float(row[key]) for key in want} == {k: mean(x, 1e-3) for k, x in want.items()}
    assert row["utility"] == "proportional-fair" and "Jain's index" in capsys.readouterr().out


def test_rank_on_a_band_under_a_utility(monkeypatch):
    scenario = unfold.Scenario(**SIZES)
    monkeypatch.setitem(field.SETTINGS, "10dB", field.Setting("Small", scenario))
    monkeypatch.setattr(field, "_SUBCARRIERS", 4)
    monkeypatch.setattr(field, "learners", lambda _: [field.Learner("rwmmse", "scalars", 0.05)])
    monkeypatch.setattr(field, "classics", lambda _: [parse_method("uplink:2")])
    monkeypatch.setattr(field, "shipped", lambda _: {})
    run("rank --quick --skip-timing --setting 10dB --group 2 --utility proportional-fair --out r")
    rows = by("method", "r/ranking.csv")
    link = unfold.Scenario(**SIZES, subcarriers=4).draw(4).link.with_utility(ProportionalFair())
    model, band = (
        unfold.load("r/10dB-group2-proportional-fair/rwmmse-scalars.pt"),
        Wideband(link, 2),
    )
    assert float(rows["rwmmse, scalars"]["objective"]) == mean(band.objective(model(band)))
    assert "uplink on the centre" in rows and "uplink:2" not in rows


def test_training_on_a_band_of_aged_channels():
    aging = {"subcarriers": 4, "speed_kmh": 30, "delay_ms": 2}
    train(
        " ".join(f"--data.scenario.{k}={v}" for k, v in aging.items())
        + " --data.group=2 --data.draws=2"
    )
    batch, rows = unfold.Scenario(**SIZES, **aging).draw(4), by("method", RUN / "results.csv")
    belief = priors.belief(batch, 2, draws=2)
    precoders = {
        "learned, 2 layers": unfold.load(RUN)(belief),
        "RWMMSE, 2 iterations": RWMMSE(2)(belief),
        "RWMMSE converged, estimate taken as true": classic(Wideband(batch.estimate, 2), 5),
        "rwmmse:3:accelerated, draws after wiener": drawn(priors.belief(batch, 2)),
    }
    assert_rates(rows, Wideband(batch.link, 2), precoders)


def test_a_files_estimate_stays_with_its_truth_in_every_split():
    options = {"estimate_variable": "guess", "error_db": -10, "snr_db": 10}
    file = ChannelFile("h.npz", "sample,subcarrier,user,rx,tx", "H", **options)
    data = Channels(file=file, group=2)
    for batch in (data.training_batch(0, 0), *data.held_out("test")):
        places = [next(n for n in range(6) if torch.equal(H[n], h)) for h in batch.link.channel]
        assert torch.equal(batch.estimate.channel, GUESS[places]) and batch.estimate.group == 2
        power = GUESS[places].abs().square().mean((1, 3, 4))
        torch.testing.assert_close(batch.error_power[:, 0], power / 11)


def test_a_learned_prior_is_used_and_kept():
    pilots = "--data.scenario.pilots=2 --data.scenario.estimation_error_db=-10"
    train(f"{pilots} --data.prior=2 --data.draws=2")
    batch = unfold.Scenario(**SIZES, pilots=2, estimation_error_db=-10).draw(4)
    belief = priors.belief(batch, prior=unfold.load(RUN / "prior.pt"), draws=2)
    rows = by("role", RUN / "results.csv")
    assert_rates(rows, batch.link, {"learned": unfold.load(RUN)(belief)})


@pytest.mark.parametrize(
    "told",
    [lambda x: x, lambda x: Wideband(x, 2), lambda x: Uncertain(Wideband(x, 2), 0.09, draws=2)],
)
def test_a_loader_of_pairs(told):
    estimate, model = told(ESTIMATE), RWMMSE(1, "scalars")
    loader = DataLoader([(estimate[n], LINK[n]) for n in range(6)], batch_size=6)
    fit = Trainer(max_steps=1, logger=False, callbacks=[Report()], **QUIET)
    fit.fit(Task(model), loader, loader)
    truth, rows = LINK if estimate is ESTIMATE else Wideband(LINK, 2), by("method", "results.csv")
    assert_rates(rows, truth, {"learned, 1 layers": model(estimate)})
    assert any("from the truth" in name for name in rows) != isinstance(estimate, Uncertain)


@pytest.mark.parametrize(
    ("batch", "message"),
    [
        (Uncertain(ESTIMATE, 0.1), "own draws"),
        ((ESTIMATE[:5], LINK), r"\(5, 4, 3, 1, 4\).*\(6, 4, 3, 1, 4\)"),
    ],
)
def test_a_loader_without_a_matching_truth_is_refused(batch, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Trainer(logger=False, **QUIET).validate(
            Task(RWMMSE()), DataLoader([batch], batch_size=None)
        )


def min_rate(link, precoder):
    return link.rates(precoder).amin(-1)


class MinRate(Task):
    def objective(self, link, precoder):
        return min_rate(link, precoder)


@pytest.mark.parametrize(
    "option", [f"--model.objective={__name__}.min_rate", f"--model={__name__}.MinRate"]
)
def test_an_own_objective_picks_the_checkpoint_and_the_curves(option):
    train(f"{option} --trainer.max_steps=8 --trainer.val_check_interval=2 --model.learning_rate=1")
    scenario, model, log = unfold.Scenario(**SIZES), unfold.load(RUN), scalars(RUN / "learned")
    held, link = scenario.draw(4, split="validation").link, scenario.draw(4).link
    first, second = sorted(log)[:2]
    assert max(log[second].values()) == mean(min_rate(held, model(held))) != log[second][0]
    assert log[first][2] == mean(min_rate(link, model(link)))
    assert scalars(RUN / "classic")[first][3] == mean(min_rate(link, RWMMSE(3)(link)))
    row = [row for row in read(RUN / "curves.csv") if row["role"] == "classic"][3]
    assert float(row["rate"]) == mean(link.sum_rate(RWMMSE(3)(link)))
    assert __name__ in model.trained_for["objective"]


def test_a_subclass_given_to_main_resumes(no_report):  # noqa: F811
    main(TRAIN[1:], task=MinRate)
    run(f"train --resume {RUN} --trainer.max_steps=3")
    assert "MinRate" in unfold.load(RUN / "last.ckpt").trained_for["objective"]


def test_training_for_a_utility(capsys):
    train("--data.utility=proportional-fair --model.balance=true --model.loss=all")
    link, model = (
        unfold.Scenario(**SIZES).draw(4).link.with_utility(ProportionalFair()),
        unfold.load(RUN),
    )
    rows = by("role", RUN / "results.csv")
    assert float(rows["learned"]["objective"]) == mean(link.objective(model(link)))
    assert float(rows["classic"]["objective"]) == mean(link.objective(RWMMSE(2)(link)))
    run(f"solve {FILE} --model {RUN}")
    assert "was trained for proportional-fair" in capsys.readouterr().err


def test_an_objective_of_the_wrong_shape_is_refused():
    task = Task(RWMMSE(1, "scalars"), objective=lambda link, precoder: link.rates(precoder))
    with pytest.raises(ValueError, match="for each sample"):
        Trainer(logger=False, **QUIET).validate(task, DataLoader(LINK, batch_size=2))


def test_a_runs_tables_keep_their_columns():
    train("--data.utility=proportional-fair")
    for name in ("results.csv", "curves.csv"):
        assert read(ROOT / "tests/samples/run_v3" / name)[0].keys() <= read(RUN / name)[0].keys()
    sample = read(ROOT / "tests/samples/run_v4/results.csv")[0]
    assert sample.keys() | {"utility"} == read(RUN / "results.csv")[0].keys()
