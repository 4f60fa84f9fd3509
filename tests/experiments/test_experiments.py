"""`unfold bench`, `unfold reproduce` and the generalisation grid: outputs, never speeds."""

import csv

import pytest
import torch

import unfold
from unfold import cli
from unfold.experiments import generalisation, measuring, timing
from unfold.experiments.bench import scaling


def rows(path):
    with path.open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


@pytest.mark.slow
def test_reproduce_draws_six_figures_from_the_papers_starts(tmp_path, capsys):
    command = ["reproduce", "--quick", "--out", str(tmp_path)]
    assert cli.main(command) == 0
    assert "HBF is our reconstruction" in capsys.readouterr().out
    assert len(list(tmp_path.iterdir())) == 6 * 3
    link = unfold.Scenario(snr_db=10).draw(2).link
    start = link.scale_to_antenna_power(unfold.zf(link))
    want = link.sum_rate(unfold.PAPCWMMSE(10).trajectory(link, start)).mean(1)
    found = [float(row["rate"]) for row in rows(tmp_path / "figure4.csv")[:11]]
    assert found == pytest.approx(want.tolist(), rel=1e-5)
    for figure, chains in ((5, "2K"), (6, 64)):
        methods = {row["method"] for row in rows(tmp_path / f"figure{figure}.csv")}
        assert f"HBF (our reconstruction, {chains} RF chains)" in methods
    assert cli.main(command) == 1
    assert "--overwrite" in capsys.readouterr().err


@pytest.mark.slow
def test_bench_covers_every_solver_and_sweep(tmp_path, monkeypatch):
    monkeypatch.setattr(timing, "_MOST_ROUNDS", 1)
    monkeypatch.setattr(scaling, "_QUICK_SWEEPS", {"antennas": [64], "users": [2], "batch": [1]})
    assert cli.main(["bench", "--quick", "--budget", "0.5", "--out", str(tmp_path)]) == 0
    table = rows(tmp_path / "bench.csv")
    assert len({(row["sweep"], row["solver"]) for row in table}) == 3 * 8
    assert all(float(row["iteration_us"]) > 0 for row in table)
    claims = {row["measure"]: float(row["value"]) for row in rows(tmp_path / "claims.csv")}
    assert 0 < claims["operators per layer, rwmmse"] < 60
    assert sum(float(row["rate"]) > 0 for row in rows(tmp_path / "networks.csv")) == 3 * 4
    assert sum(float(row["rate"]) > 0 for row in rows(tmp_path / "band.csv")) == 3
    assert len(rows(tmp_path / "snr.csv")) == 8 and len(rows(tmp_path / "steps.csv")) == 8
    assert (tmp_path / "bench.pdf").read_bytes().startswith(b"%PDF")
    late = scaling.measure(torch.device("cpu"), budget=0, quick=True)
    assert {row["iterations_to_target"] for row in late} == {None}
    scaling.draw(late, "no solver is in time").savefig(tmp_path / "late.png")


def test_peak_memory_sees_a_temporary():
    peak = measuring.peak_megabytes(lambda: torch.ones(25_000_000), torch.device("cpu"))
    if peak != peak:
        pytest.skip("resident memory is only measured on Linux")
    assert peak == pytest.approx(100, abs=10)


def test_an_untrained_model_closes_none_of_the_gap(tmp_path, monkeypatch, capsys):
    unfold.save(unfold.RWMMSE(2, "scalars"), tmp_path / "net.pt")
    monkeypatch.setattr(generalisation, "_GRID", (["paper"], [4], [8], [(1, 1)], [15]))
    generalisation.main([str(tmp_path / "net.pt"), "--out", str(tmp_path / "grid.csv")])
    (row,) = rows(tmp_path / "grid.csv")
    assert float(row["closed"]) == pytest.approx(0, abs=1e-4)
    assert "1 of 1 cells miss" in capsys.readouterr().out
