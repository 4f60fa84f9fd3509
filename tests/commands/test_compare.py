"""`unfold compare` is fair, and its numbers are the library's and SciPy's."""

import csv
import json
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.stats
import torch
from own_precoders import Gradient, Network
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import unfold
from unfold.cli import main
from unfold.experiments.scoring import half_width

SMALL = "--scenario antennas=8 users=3 user_antennas=2 --samples 12"
OUT = Path("runs/compare")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch, request):
    if "outputs" not in request.node.name:  # Rendering takes longer than comparing.
        monkeypatch.setattr("unfold.commands.compare.save_figure", lambda *_: None)
        monkeypatch.setattr("unfold.commands.compare.write_tensorboard", lambda *_: None)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("UNFOLD_KERNELS", "0")  # Nothing here needs the wait for compilation.


def read_rows(path):
    with path.open() as file:
        return list(csv.DictReader(file))


def compare(options):
    assert main(f"compare {options}".split()) == 0
    return {(float(row["snr_db"]), row["method"]): row for row in read_rows(OUT / "compare.csv")}


def draw(seed=0, **settings):
    scenario = unfold.Scenario(antennas=8, users=3, user_antennas=2, **settings)
    return scenario.draw(12, seed=seed, split="test")


def assert_rate(row, link, precoder):
    assert float(row["rate"]) == pytest.approx(link.sum_rate(precoder).mean().item(), rel=1e-4)


def test_rates_and_paired_intervals_on_test_channels(capsys):
    rows = compare(
        f"{SMALL} --seed 3 --snr -10:15:20 --method rwmmse rwmmse:2 rwmmse:4:accelerated"
    )
    assert sorted({snr for snr, _ in rows}) == [-10, 5, 20]
    for snr in (-10, 20):
        link, solver = draw(seed=3, snr_db=snr).link, unfold.RWMMSE(layers=2)
        fast = solver.solve(link, tol=0, max_iter=4, accelerate=True)
        assert_rate(rows[snr, "rwmmse:4:accelerated"], link, fast.precoder)
        assert_rate(rows[snr, "rwmmse:2"], link, solver(link))
        test = scipy.stats.ttest_rel(link.sum_rate(solver(link)), solver.solve(link).rate)
        mean, half = (float(rows[snr, "rwmmse:2"][k]) for k in ("difference", "difference_ci95"))
        assert (mean - half, mean + half) == pytest.approx(test.confidence_interval(), abs=1e-4)
    assert f"{mean:+.4f} +- {half:.4f}" in capsys.readouterr().out


def test_subcarriers_do_not_narrow_the_interval():
    draws = torch.tensor([1.0, 2.0, 4.0])
    assert half_width(draws[:, None].expand(3, 50)) == pytest.approx(half_width(draws))
    assert np.isnan(half_width(draws[None]))


@pytest.mark.parametrize("option", ["--method papc:2", "--antenna-power 1.25 --power 1"])
def test_one_per_antenna_method_or_option_normalises_the_others(option):
    rows, link = compare(f"{SMALL} --snr 20 --method rwmmse:2 zf {option}"), draw().link
    for name, precoder in (("rwmmse:2", unfold.RWMMSE(layers=2)(link)), ("zf", unfold.zf(link))):
        assert_rate(rows[20, f"normalised {name}"], link, link.scale_to_antenna_power(precoder))
    assert {row["budget"] for row in rows.values()} == {"per-antenna"}


def test_a_checkpoint_is_set_beside_its_algorithm_and_scored_on_the_true_channel():
    net = unfold.RWMMSE(layers=3, learn="scalars").requires_grad_(False)
    for parameter in net.parameters():
        parameter += 0.3
    unfold.save(net, "net.pt")
    rows = compare(
        f"--scenario estimation_error_db=-1e1 {SMALL} --snr 20 --model net.pt --max-iter 9"
    )
    names = ["rwmmse:accelerated", "rwmmse:3", "rwmmse:3:accelerated", "rzf", "uplink:3"]
    names += ["best known", "learned net.pt"]
    assert [name for _, name in rows][:7] == names
    link, estimate, _ = draw(estimation_error_db=-10.0)
    assert_rate(rows[20, "learned net.pt"], link, net(estimate))


def test_a_sweep_its_latex_table_and_the_cdf():
    small = "--scenario antennas=8 user_antennas=2 --samples 12 --snr 20"
    assert (
        main(f"compare {small} --sweep users=2,3 --method zf own_precoders.Gradient:1".split()) == 0
    )
    rows, link = read_rows(OUT / "compare.csv"), draw().link
    assert [row["users"] for row in rows] == ["2", "2", "3", "3"]
    assert_rate(rows[2], link, unfold.zf(link))
    cells = f"{float(rows[2]['rate']):.4f} $\\pm$ {float(rows[2]['rate_ci95']):.4f}"
    latex = (OUT / "compare.tex").read_text()
    assert f"3 & 20 & zf & {cells} & reference" in latex and r"own\_precoders" in latex
    cdf = [
        x for x in read_rows(OUT / "compare_cdf.csv") if (x["users"], x["method"]) == ("3", "zf")
    ]
    want = np.quantile(link.rates(unfold.zf(link)), [float(x["share"]) for x in cdf])
    assert [float(x["user_rate"]) for x in cdf] == pytest.approx(want, rel=1e-3) and len(cdf) == 101


def test_a_sweep_of_the_estimation_error():
    compare(f"{SMALL} --snr 20 --sweep estimation_error_db=none,-10 --method rzf --max-iter 2")
    exact, noisy = (row for row in read_rows(OUT / "compare.csv") if row["method"] == "rzf")
    link, estimate, _ = draw(estimation_error_db=-10.0)
    assert_rate(exact, link, unfold.rzf(link))
    assert_rate(noisy, link, unfold.rzf(estimate))


def test_a_file_at_an_snr_and_at_its_own_noise():
    phases = np.exp(2j * np.pi * np.random.default_rng(0).random((6, 1, 4)))
    np.save("h.npy", 1e-5 * phases)  # One user, with |h|^2 = 4e-10.
    options = "h.npy --axes sample,user,tx --method mrt --power 2 --samples 4 --overwrite"
    for level in ("--snr 10", "--noise 4e-11"):
        row = compare(f"{options} {level}")[10, "mrt"]
        assert float(row["rate"]) == pytest.approx(np.log2(21))
        assert row["samples"] == "4"


def test_outputs_and_overwriting(capsys):
    options = f"{SMALL} --snr 0,2.5,10 --method rwmmse zf --max-iter 1 --tol 1e-9"
    compare(f"{options} --seed 1")
    assert main(f"compare {options}".split()) == 1
    assert "--overwrite" in capsys.readouterr().err
    rows = compare(f"{options} --overwrite")
    assert (rows[0, "rwmmse"]["unconverged"], rows[0, "zf"]["unconverged"]) == ("12", "")
    assert (OUT / "compare.pdf").read_bytes().startswith(b"%PDF")
    assert (OUT / "compare.png").read_bytes().startswith(b"\x89PNG")
    assert json.loads((OUT / "compare.json").read_text())["scenario"]["antennas"] == 8
    events = EventAccumulator(str(OUT / "compare.tensorboard" / "1-zf")).Reload()
    logged = [(event.step, event.value) for event in events.Scalars("against SNR in dB/sum rate")]
    assert logged == [(snr, pytest.approx(float(rows[snr, "zf"]["rate"]))) for snr in (0, 10)]


@pytest.mark.parametrize(
    ("version", "name", "options"),
    [
        (1, "result_compare", ""),
        (2, "result_compare_v2", "--scenario transmitters=2"),
        (3, "result_compare_v3", "--sweep power=10 --utility max-min"),
        (4, "result_compare_v4", "--modem 256qam"),
    ],
)
def test_tables_keep_the_columns_of_each_format(version, name, options):
    sample = read_rows(Path(__file__).parents[1] / "samples" / f"{name}.csv")
    fresh = compare(f"{SMALL} --snr 10 --method rzf zf {options}")
    assert len(sample) == 2
    for row in sample:
        new = fresh[10, row["method"]]
        assert row.keys() <= new.keys() and (version < 4 or row.keys() == new.keys())
        assert (row["format_version"], new["format_version"]) == (str(version), "4")


def test_capacity_is_a_ceiling_on_the_true_channel():
    rows = compare(f"{SMALL} --scenario estimation_error_db=-5 --snr 0,20 --method capacity rzf")
    bound = unfold.baselines.capacity(draw(estimation_error_db=-5.0).link).mean().item()
    assert float(rows[20, "capacity"]["rate"]) == pytest.approx(bound, 1e-4)
    assert float(rows[20, "rzf"]["difference"]) < 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--snr 0:0:10", "0:5:30"),
        ("--snr 10:5:0", "0:5:30"),
        ("--snr nan", "0:5:30"),
        ("--snr 0 --noise 1", "not allowed"),
        ("--scenario colour=red", "KEY=VALUE"),
        ("--scenario antennas=[4,8]", "one value"),
        ("--scenario model=moon", "model"),
        ("--sweep users=2,0", "users"),
        ("--sweep users=2,3 --users 4", "both swept and set"),
        ("--seeds rwmmse", "two or more"),
        ("--group 2", "subcarriers=16"),
        ("--seed -1", "at least 0"),
        ("--samples 1000000000", "limit"),
        ("--method rwmmse:1000000000", "iterations of rwmmse"),
        ("--samples 2 --method own_precoders.Loud:1", "sends 40 W on a budget of 10 W"),
        ("--axes user,tx", "describe a file"),
        ("h.npy --scenario users=2", "not both"),
        ("--scenario antennas=2 --method zf", "rzf"),
    ],
)
def test_bad_options_leave_a_message_and_no_output(options, message, capsys):
    assert main(f"compare {options}".split()) in (1, 2)
    assert message in capsys.readouterr().err
    assert not list(Path().iterdir())


def test_units_and_letter_case():
    plain = compare(f"{SMALL} --scenario model=rayleigh power=2 --snr 0,20 --method rzf")
    for typed in (
        "--snr 0dB:20:20dB --method RZF --model RWMMSE",
        "snr_db=0,20dB --method rzf,learned:rwmmse",
    ):
        rows = compare(f"{SMALL} --overwrite --scenario model=Rayleigh power=2000mW {typed}")
        assert plain.items() <= rows.items() and len(rows) == 4


def test_own_classes_by_path_and_from_checkpoints(monkeypatch, capsys):
    Path("mine.py").write_text("import own_precoders\nclass Net(own_precoders.Network): pass\n")
    monkeypatch.setattr(sys, "path", [*sys.path])
    unfold.save(net := Network(), "net.pt")
    content = torch.load("net.pt")
    content["unfold"] |= {"class": "__main__.Net", "script": "mine"}
    torch.save(content, "net.pt")
    options = f"{SMALL} --snr 20 --model net.pt --method own_precoders.Gradient:2 unfold.mrt"
    assert main(f"compare {options}".split()) == 1
    assert "--import mine" in capsys.readouterr().err and "mine" not in sys.modules
    rows, link = compare(f"{options} --import mine"), draw().link
    assert_rate(rows[20, "learned net.pt"], link, net(link))
    assert_rate(rows[20, "own_precoders.Gradient:2"], link, Gradient(2)(link))
    assert_rate(rows[20, "unfold.mrt"], link, unfold.mrt(link))


@pytest.mark.parametrize("per_antenna", [False, True])
def test_best_known_is_each_samples_better_result(per_antenna, capsys):
    overloaded = "--scenario antennas=2 users=3 user_antennas=2 streams=1 --samples 12 --snr 20"
    uplink, option = ("uplink-papc", "--antenna-power 5") if per_antenna else ("uplink", "")
    options = f"{overloaded} --max-iter 8 --seed 1 {option} --overwrite"
    link = unfold.Scenario(antennas=2, users=3, user_antennas=2, streams=1).draw(12, seed=1).link
    classic = unfold.DualPAPCWMMSE() if per_antenna else unfold.RWMMSE()
    ascent, starts = unfold.UplinkAscent(per_antenna=per_antenna), 8 if per_antenna else 4
    rates = [
        classic.solve(link, max_iter=8, accelerate=True).rate,
        ascent.solve(link, max_iter=8, starts=starts, seed=1).rate,
    ]
    rows = compare(options)
    assert float(rows[20, "best known"]["rate"]) == pytest.approx(
        torch.maximum(*rates).mean().item(), 1e-4
    )
    assert_rate(rows[20, f"{uplink}:6"], link, ascent(link))
    assert f"did not always converge; use --method {uplink}," in capsys.readouterr().out
    row = compare(f"{options} --method {uplink} --starts {starts}")[20, uplink]
    assert float(row["rate"]) == pytest.approx(rates[1].mean().item(), 1e-4)
