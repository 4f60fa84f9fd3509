"""Beside an estimate: no method sees the truth, and each row is what its label says."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch
from reports import by, read, run, short  # noqa: F401
from torch.testing import assert_close

import unfold
from unfold.experiments import knowledge, limits
from unfold.experiments.knowledge import Posing
from unfold.experiments.lineup import further_rows
from unfold.experiments.methods import LINEAR, NETWORKS, SOLVERS, parse_any
from unfold.training import ChannelFile, Channels

TRUTH, OTHER, GUESS = torch.randn(
    3, 4, 2, 2, 1, 4, dtype=torch.cfloat, generator=torch.manual_seed(0)
)
AXES = "sample,subcarrier,user,rx,tx"
NETWORK = {"noise": 0.1, "transmitters": 2, "serving": "strongest"}
TINY = (
    "--samples 2 --snr 10 --max-iter 2 --scenario model=rayleigh antennas=4 users=2 user_antennas=1"
)
COMPARED = "runs/compare/compare.csv"


@pytest.fixture(autouse=True)
def _files(short, monkeypatch):  # noqa: F811
    for name, channel in {"h": TRUTH, "other": OTHER, "e": GUESS, "one": TRUTH[:, 0]}.items():
        np.save(f"{name}.npy", channel.numpy())
    monkeypatch.setattr("unfold.experiments.lineup._ITERATIONS_ON_DRAWS", 2)
    for name in ("draw", "draw_cdf"):
        monkeypatch.setattr(f"unfold.commands.compare.{name}", lambda *_: None)


@pytest.mark.parametrize("posing", [Posing(), Posing(group=2), Posing(group=2, draws=2)], ids=str)
@pytest.mark.parametrize(
    "options", [NETWORK | {"error_db": -3}, {"noise": 0.1, "error_variance": 0.3}], ids=str
)
def test_no_precoder_changes_when_only_the_truth_does(options, posing):
    one, other = (
        posing(
            ChannelFile(path, AXES, estimate="e.npy", **options).read_batch(0, bool(posing.group))
        )
        for path in ("h.npy", "other.npy")
    )
    names = [*(f"{name}:2" for name in SOLVERS), *LINEAR, *NETWORKS, "learned:rwmmse", "best-known"]
    rows = [row for row in further_rows(one, False) if row.sees is not knowledge.exact]
    compared = 0
    for method in (*map(parse_any, names), *rows):
        try:
            first = method.run(method.sees(one), False, {"max_iter": 2})
        except ValueError:  # not every method serves cells, a band or a belief
            assert method not in rows
            continue
        second = method.run(method.sees(other), False, {"max_iter": 2})
        assert torch.equal(first.precoder, second.precoder), method.label(False)
        compared += 1
    assert compared >= 10 + len(rows)


def test_solve_serves_by_the_estimate():
    options = f"--axes {AXES} --transmitters 2 --serving strongest --noise 0.1 --method rzf"
    run(f"solve h.npy {options} --estimate e.npy --out told.npz")
    run(f"solve e.npy {options} --out blind.npz")
    told, blind = np.load("told.npz"), np.load("blind.npz")
    assert all(np.array_equal(told[name], blind[name]) for name in ("serving", "precoder"))


@pytest.mark.parametrize("source", [{"estimate": "e.npy"}, {"estimation_error_db": 10}], ids=str)
def test_training_serves_by_the_estimate(source):
    data = Channels(file=ChannelFile("h.npy", AXES, **NETWORK, **source), group=2)
    for batch in (data.training_batch(0, 0), *data.held_out("test")):
        gains = batch.estimate.channel.abs().square().unflatten(-1, (2, 2)).sum((1, 3, 5))
        for link in batch[:2]:
            assert torch.equal(link.serving[:, 0].int().argmax(-1), gains.argmax(-1))


def test_compare_counts_the_error_at_each_transmitters_power():
    options = {
        "transmitters": 2,
        "layout": "equal",
        "cross_gain_db": -30,
        "estimation_error_db": -10,
    }
    keys = " ".join(f"{key}={value}" for key, value in options.items())
    run(f"compare {TINY} {keys} --power 1,100 --method rzf")
    truth, estimate, _ = unfold.Scenario("rayleigh", 4, 2, 1, 1, 10, **options).draw(2)
    truth.power = estimate.power = power = torch.tensor([1.0, 100.0])
    variance = 0.1 * truth.channel.abs().square().unflatten(-1, (2, 4)).mean((2, 4))
    estimate.noise = truth.noise + variance @ power
    want = truth.sum_rate(unfold.RWMMSE().solve(estimate, max_iter=2, accelerate=True).precoder)
    row = by("method", COMPARED)["rwmmse:accelerated, error as noise"]
    assert float(row["rate"]) == pytest.approx(want.mean().item(), rel=1e-4)


def test_the_row_over_a_bands_draws_keeps_each_links_error():
    cells = {"transmitters": 2, "layout": "equal", "cross_gain_db": -30, "subcarriers": 2}
    batch = unfold.Scenario("rayleigh", 4, 2, 1, 1, **cells, estimation_error_db=-20).draw(2)
    belief = knowledge.over_draws(Posing(group=2)(batch))
    errors = (belief.sample() - belief.channel.unsqueeze(-4)).abs().square()
    found = errors.unflatten(-1, (2, 4)).mean((1, 2, 4, 6))
    assert_close(found, batch.variance[:, 0], rtol=0.1, atol=0)


@pytest.mark.parametrize("more", ["subcarriers=2 speed_kmh=25 delay_ms=2.5 --group 1", "pilots=2"])
def test_draws_leave_the_added_rows_as_they_are(more):
    tables = []
    for draws in ("", "--draws 33"):
        run(f"compare {TINY} {more} --method rwmmse:2 {draws} --overwrite")
        tables.append({row["method"]: float(row["rate"]) for row in read(COMPARED)})
    assert tables[0].pop("rwmmse:2") != tables[1].pop("rwmmse:2")
    assert tables[0] == pytest.approx(tables[1], rel=1e-5)


@pytest.mark.parametrize(
    ("options", "rival"),
    [
        ("power=1,100 --antenna-power 0.25", "--antenna-power"),
        ("weight_spread=1,10 --weights 1,2", "--weights"),
        ("streams=1 --streams 1", "--streams"),
        ("antennas=4,8", "--scenario"),
    ],
)
def test_a_sweep_that_an_option_overrides_is_refused(options, rival, capsys):
    run(f"compare {TINY} --sweep {options}", status=1)
    assert f"swept and set, by {rival}" in capsys.readouterr().err


def test_a_sweep_that_changes_nothing_says_so(capsys):
    run(f"compare {TINY} --sweep correlation=0.1,0.9 --method rzf")
    assert "correlation=0.9 gives the same problems as correlation=0.1" in capsys.readouterr().err


def test_the_channel_model_is_swept_beside_a_trained_model(capsys):
    tiny = TINY.replace("model=rayleigh", "")
    run(f"compare {tiny} --sweep model=rayleigh,clustered --model rwmmse --method rzf")
    assert "same problems" not in capsys.readouterr().err
    for row in read(COMPARED)[1::2]:
        link = unfold.Scenario(row["model"], 4, 2, 1, 1, 10).draw(2).link
        want = link.sum_rate(unfold.load("rwmmse")(link)).mean().item()
        assert float(row["rate"]) == pytest.approx(want, rel=1e-4)


def test_the_version_of_3gpp_is_a_key_that_the_results_state(capsys):
    pytest.importorskip("sionna")
    uma = TINY.replace("rayleigh", "uma")
    run(f"compare {uma} --method rzf")
    settings = json.loads(Path("runs/compare/compare.json").read_text())
    assert settings["scenario"]["spec_version"] == "19.2"
    usual = read(COMPARED)[0]["rate"]
    run(f"compare {uma} --sweep spec_version=16.1,19.2 --method rzf --overwrite")
    rows = by("spec_version", COMPARED)
    assert rows["16.1"]["rate"] != rows["19.2"]["rate"] == usual
    assert "TR 38.901 V16.1" in capsys.readouterr().out
    run("train --data.scenario.model=uma --data.scenario.spec_version=16.1 --print_config")
    Path("saved.yaml").write_text(capsys.readouterr().out)
    run("train --config saved.yaml --print_config")
    assert "spec_version: 16.1" in capsys.readouterr().out.replace("'", "")
    assert "V16.1" in str(Channels(unfold.Scenario("uma", 4, 2, 1, 1, spec_version=16.1)))


def test_the_subcarriers_of_one_sample_are_one_draw():
    options = "one.npy --axes subcarrier,user,rx,tx --noise 0.1 --method rzf"
    run(f"compare {options}")
    link, (row,) = unfold.Downlink(TRUTH[:, 0], 0.1), read(COMPARED)
    assert float(row["rate"]) == pytest.approx(link.sum_rate(unfold.rzf(link)).mean().item())
    assert row["rate_ci95"] == "nan"
    run(f"solve {options} --transmitters 2 --serving strongest --out r.npz")
    gains = TRUTH[:, 0].abs().square().unflatten(-1, (2, 2)).sum((0, 2, 4))
    assert np.array_equal(np.load("r.npz")["serving"].argmax(-1), gains.argmax(-1).expand(4, 2))
    np.save("long.npy", torch.cat([TRUTH, OTHER])[:, 0].numpy())
    with pytest.warns(UserWarning, match="subcarriers of one sample"):
        data = Channels(
            file=ChannelFile("long.npy", "subcarrier,user,rx,tx", noise=1, held_out=0.3)
        )
    assert data.draws("test").tolist() == [0, 0]


def test_a_steep_utility_keeps_its_digits(capsys):
    run(f"compare {TINY.replace('snr 10', 'snr 30')} --utility alpha-fair:8 --method rzf")
    (row,) = read(COMPARED)
    assert f"{float(row['objective']):.3e} +- " in capsys.readouterr().out


def test_a_reports_title_has_the_sizes_that_are_drawn():
    cells = {"antennas": 8, "transmitters": 3, "users_per_cell": 2}
    for more in ({}, {"subcarriers": 4, "speed_kmh": 3, "delay_ms": 2.5}):
        title = str(Channels(unfold.Scenario("urban", **cells, **more)))
        assert "M=24 K=6 " in title and "transmitters=3" in title


def test_draws_and_covariances_that_would_not_fit_are_refused(monkeypatch, capsys):
    monkeypatch.setattr(limits, "free_memory", lambda: 10**7)
    file = f"h.npy --axes {AXES} --noise 1 --estimate e.npy --error-variance 1"
    wide = TINY.replace("antennas=4", "antennas=128 transmitters=2")
    for command in (
        f"compare {TINY} estimation_error_db=-10 --draws 60000",
        f"solve {file} --draws 60000",
        f"compare {wide} estimation_error_db=-10 --method rzf",
    ):
        run(command, status=1)
        assert "GB is free; lower --draws" in capsys.readouterr().err
    scenario = unfold.Scenario("rayleigh", 4, 2, 1, 1, estimation_error_db=-10)
    with pytest.raises(ValueError, match=r"lower data\.draws or data\.batch_size"):
        Channels(scenario, draws=6000)
    assert Channels(scenario, draws=600).training_batch(0, 0).estimate.draws == 600


def test_the_printed_command_gives_the_shell_its_folder_unchanged(capsys):
    run(f"{TINY} --method rzf", "compare", "--out", "a $HOME `b`")
    assert "--logdir 'a $HOME `b`/compare.tensorboard'," in capsys.readouterr().out
