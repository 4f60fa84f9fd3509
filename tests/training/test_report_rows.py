"""Which rows a report has, and how it prints them."""

import ast
import re
import shlex
from pathlib import Path

from reports import RUN, SIZES, TRAIN, by, mean, run, scalars, short  # noqa: F401

import unfold
from unfold.baselines import FastFP
from unfold.channels import Batch
from unfold.experiments.evaluation import OPTIONAL_ROLES, Evaluation
from unfold.experiments.methods import Method, parse_any
from unfold.experiments.report_figures import rate_against_iteration, rate_against_snr
from unfold.training import Task

SCENARIO = unfold.Scenario(**SIZES)
NEEDED = {"start", "RWMMSE, 2 iterations", "learned, 2 layers"}


def test_dropped_rows_never_run_and_the_others_keep_their_values(monkeypatch, capsys):
    ran, call = set(), Method.run
    monkeypatch.setattr(Method, "run", lambda self, *x: ran.add(self.name) or call(self, *x))
    run("--data.scenario.snr_db=0", *TRAIN, "--report.skip=Converged, best known,rzf,further,moon")
    printed, warned = capsys.readouterr()
    assert warned.count("no effect for 'moon'; give a role") == 1
    kept = {"rwmmse:2", "rwmmse:2:accelerated", "uplink:2"}
    assert ran == kept | {"start", "the trained RWMMSE"}
    rows, link = by("method", RUN / "results.csv"), SCENARIO.draw(4).at_snr(0).link
    assert rows.keys() - NEEDED == {
        "RWMMSE accelerated, 2 iterations",
        "UplinkAscent, 2 iterations",
    }
    assert float(rows["RWMMSE, 2 iterations"]["rate"]) == mean(
        link.sum_rate(unfold.RWMMSE(2)(link))
    )
    assert not rows["start"]["share"] and "of the best known" not in printed
    assert not (RUN / "best known").exists()
    # The first card has the ascent.
    ascent = scalars(RUN / "untrained ascent")
    rates = link.sum_rate(unfold.UplinkAscent(5).trajectory(link))
    assert ascent[min(ascent)] == dict(enumerate(map(mean, rates)))


def test_the_references_and_rows_that_were_asked_for_stay(monkeypatch):
    monkeypatch.setattr("unfold.experiments.report_figures._SNRS_DB", (0, 20))
    batch = unfold.Scenario(**SIZES, subcarriers=2, estimation_error_db=-10).draw(2)
    skip = [*OPTIONAL_ROLES, "classic", "2 iterations"]
    test = Evaluation(FastFP(2), [parse_any("rzf")], [batch], skip=skip)
    test.run()
    assert {row["method"] for row in test.rows()} == NEEDED | {"FastFP, 2 iterations", "rzf"}
    assert test.unmatched == ["classic"] and "known" not in test.verdict()
    for draw in (rate_against_iteration, rate_against_snr):
        labels = [text.get_text() for text in draw(test, "title").legends[0].texts]
        assert "learned, 2 layers" in labels and not [x for x in labels if "converged" in x]


def test_tiny_objectives_keep_their_digits():
    link = SCENARIO.draw(4).link.with_utility(unfold.utilities.AlphaFair(5))
    test = Evaluation(unfold.RWMMSE(2), [], [Batch(link, link)], skip=["converged", "best"])
    test.run()
    value = link.objective(unfold.RWMMSE(2)(link))
    (line,) = [x for x in test.tables().splitlines() if x.startswith("| learned")]
    assert abs(value.mean()) < 0.05 and float(line.split("|")[2]) == mean(value, 1e-3)
    assert float(re.search(r"objective of ([^ ,]+)", test.verdict())[1]) == mean(value, 1e-3)
    (line,) = [x for x in test.tables().splitlines() if x.startswith("| start")]
    gain = link.objective(unfold.RWMMSE(0)(link)) - value
    assert float(line.split("|")[3].split()[0]) == mean(gain, 2e-3)


def test_printed_commands_hold_a_folders_name_as_it_is(monkeypatch, capsys):
    root = Path("a `b` $(c) 'd' \"e\"")
    options = f"--trainer.default_root_dir={root}", "--report.skip=converged,best"
    run("", *TRAIN, *options)
    lines = dict(re.findall(r"(?m)^(Load|View) it:  (.*)", capsys.readouterr().out))
    assert lines["View"].endswith(f" --logdir {shlex.quote(str(root.absolute()))}")
    path = ast.literal_eval(lines["Load"].removeprefix("unfold.load"))
    assert Path(path) == root.absolute() / "version_0/best.ckpt"

    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(Task, "on_train_batch_start", interrupt)
    run("", *TRAIN, *options, status=130)
    assert f"--resume {shlex.quote(str(root / 'version_1'))}\n" in capsys.readouterr().err
