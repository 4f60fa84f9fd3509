"""`--modem` and `data.modem`, and the throughput that every table shows."""

import warnings
from pathlib import Path

import numpy as np
import pytest
import torch
from reports import RUN, SIZES, by, mean, no_report, run, scalars, short, train  # noqa: F401

import unfold
from unfold.commands.settings import normalise
from unfold.experiments.knowledge import Posing, paired
from unfold.experiments.lineup import further_rows
from unfold.experiments.scoring import Scorer, half_width
from unfold.priors import MixturePrior

H = np.random.default_rng(0).normal(size=(4, 3, 1, 8)).view(complex)
FILE = "h.npy --axes sample,user,rx,tx --noise 0.01 --weights 1,2,3"
LINK = unfold.Downlink(H, 0.01, weights=[1, 2, 3])


@pytest.fixture(autouse=True)
def channels(short):  # noqa: F811
    np.save("h.npy", H)


@pytest.mark.parametrize(("option", "qam"), [("", 256), ("--modem 64QAM", 64)])
def test_solve_gives_the_throughput_and_maximises_that_of_a_modem(option, qam, capsys):
    run(f"solve {FILE} --method rwmmse:3 {option} --out r.npz")
    result, judge = np.load("r.npz"), LINK.with_modem(unfold.Modem(qam))
    precoder = unfold.RWMMSE().solve(judge if option else LINK, tol=0, max_iter=3).precoder
    np.testing.assert_allclose(result["user_throughputs"], judge.throughput(precoder))
    np.testing.assert_allclose(result["throughput"], judge.objective(precoder))
    np.testing.assert_allclose(result["rate"], LINK.sum_rate(precoder))
    assert f"{qam}qam throughput: mean {result['throughput'].mean():.4f}" in capsys.readouterr().out


def test_a_comparison_shows_what_a_modem_keeps_of_a_gain():
    run(f"compare {FILE} --method mrt rzf capacity --out o")
    rows, judge = by("method", "o/compare.csv"), LINK.with_modem(unfold.Modem(256))
    first, second = (judge.objective(form(LINK)) for form in (unfold.mrt, unfold.rzf))
    for name, values in (("throughput", second), ("throughput_difference", second - first)):
        assert float(rows["rzf"][name]) == mean(values)
        assert float(rows["rzf"][f"{name}_ci95"]) == pytest.approx(half_width(values))
    assert rows["capacity"]["throughput"] == "nan"
    table = Path("o/compare.tex").read_text()
    assert "256qam throughput" in table and f"{second.mean():.4f} $\\pm$" in table


def test_with_a_modem_a_comparison_follows_the_throughput():
    run(f"compare {FILE} --method rzf rwmmse:2 best-known --max-iter 3 --modem 64qam --out o")
    rows, link = by("method", "o/compare.csv"), LINK.with_modem(unfold.Modem(64))
    precoder = unfold.RWMMSE().solve(link, tol=0, max_iter=2).precoder
    gain = link.objective(precoder) - link.objective(unfold.rzf(link))
    assert rows["rwmmse:2"]["reference"] == "rzf (ignores the modem)"
    assert float(rows["rwmmse:2"]["difference"]) == mean(gain)
    assert float(rows["rwmmse:2"]["rate"]) == mean(link.sum_rate(precoder))
    assert float(rows["best known"]["throughput"]) >= float(rows["rwmmse:2"]["throughput"])


@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        (f"solve {FILE} --modem 1024qam", 2, "256qam, 64qam"),
        (f"compare {FILE} --modem 256qam --method capacity", 1, "knows nothing of a modem"),
        ("train --data.modem=qpsk", 2, "256qam, 64qam"),
    ],
)
def test_what_is_not_served_is_refused(line, status, message, capsys):
    run(line, status=status)
    assert message in capsys.readouterr().err


def test_a_training_follows_the_throughput_and_records_its_modem(capsys):
    train("--data.modem=64qam --report.skip converged best")
    link = unfold.Scenario(**SIZES).draw(4).link.with_modem(unfold.Modem(64))
    model, rows = unfold.load(RUN), by("role", RUN / "results.csv")
    assert model.trained_for["modem"] == "64qam" and not {"converged", "best known"} & rows.keys()
    with warnings.catch_warnings(action="error"):
        learned, classic = (link.objective(each(link)) for each in (model, unfold.RWMMSE(2)))
    assert float(rows["learned"]["throughput"]) == mean(learned)
    assert float(rows["classic"]["objective"]) == mean(classic)
    card = "0 test against layer or iteration/64qam throughput (bit per s per Hz)"
    for name, values in (("learned", learned), ("classic", classic)):
        assert scalars(RUN / name)[card][2] == mean(values)
    run(f"solve {FILE} --model {RUN}")
    assert "trained for the throughput of --modem 64qam" in capsys.readouterr().err


def test_the_modem_of_a_pair_holds_for_both():
    batch = paired(LINK.with_modem(unfold.Modem(64)), LINK)
    assert batch.link.modem == batch.estimate.modem == unfold.Modem(64)


def test_skipped_rows_may_be_separate_words():
    assert "--report.skip=further,best" in normalise(["--report.skip", "further", "best"])[0]


def test_the_line_up_has_an_iteration_on_a_priors_draws():
    scenario = unfold.Scenario("rayleigh", **SIZES, estimation_error_db=-10)
    prior = MixturePrior(4, 1).fit(torch.randn(50, 4, dtype=torch.complex64))
    plain, batch = (Posing(draws=2, prior=each)(scenario.draw(2)) for each in (None, prior))
    *others, row = further_rows(batch, False)
    assert len(others) == len(further_rows(plain, False))
    assert row.label(False) == "rwmmse:30:accelerated, draws from the prior"
    right = unfold.RWMMSE().solve(batch.estimate, tol=0, max_iter=30, accelerate=True)
    assert Scorer([batch]).mean(row) == mean(batch.link.sum_rate(right.precoder))


@pytest.mark.parametrize("more", ["", "--data.modem=256qam"])
def test_exploration_takes_an_aged_batch(more, no_report):  # noqa: F811
    aged = "--data.scenario.speed_kmh=30 --data.scenario.delay_ms=2"
    callback = "--trainer.callbacks=unfold.training.exploration.Exploration"
    train(f"{aged} {more} --model.loss=last {callback}")
    assert any(each.any() for each in unfold.load(RUN / "last.ckpt").parameters())
