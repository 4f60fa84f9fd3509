"""The fused kernels against the torch path, and beside torch's threads and processes."""

import sys
from unittest.mock import Mock

import pytest
import torch
from cases import FUSED, gaussian, perturbed, unequal
from torch.testing import assert_close

import unfold
from unfold import Downlink
from unfold.kernels import BrokenCompilerError
from unfold.solvers import fused
from unfold.solvers.fused import switch, wmmse

pytest.importorskip("numba")
LINKS = {
    "unequal users": lambda: unequal(5),
    "default size": lambda: unfold.Scenario().draw(2, dtype=torch.complex128).link,
    "single antennas": lambda: Downlink(gaussian(3, 5, 1, 7), 0.1),
    "wide users": lambda: Downlink(gaussian(2, 2, 9, 21), 0.3, streams=5),
    "long array": lambda: Downlink(gaussian(2, 2, 2, 384), 30.0),
    "overloaded": lambda: Downlink(gaussian(2, 9, 3, 5), 0.3),
}


@pytest.fixture
def both(monkeypatch):
    def run(work):
        results = []
        for state in "01":
            monkeypatch.setenv(fused.SWITCH, state)
            results.append(work())
        return results

    return run


@pytest.mark.parametrize("name", LINKS)
@pytest.mark.parametrize("kind", FUSED)
@pytest.mark.sampled
def test_every_call_agrees(kind, name, both):
    link, learned = LINKS[name](), perturbed(kind(3, "adaptive"))

    @torch.no_grad()
    def calls():
        solutions = [kind().solve(link, None, 0.03, 25, accelerate) for accelerate in (False, True)]
        return kind(5)(link), kind(2).trajectory(link), learned(link), solutions

    assert_close(*both(calls), rtol=0, atol=1e-7)
    assert_close(*both(lambda: kind(3)(link.to(torch.complex64))), rtol=0, atol=2e-4)


@pytest.mark.parametrize("name", LINKS)
def test_gradients_agree(name, both):
    link, solver = LINKS[name](), perturbed(unfold.RWMMSE(3, "adaptive").double())
    leaves = [link.channel.requires_grad_(), *solver.parameters()]
    gradients = both(lambda: torch.autograd.grad(link.sum_rate(solver(link)).sum(), leaves))
    assert_close(*gradients, rtol=1e-6, atol=1e-8)


def test_the_switch_and_a_missing_numba_select_the_torch_path(monkeypatch):
    from unfold.kernels.wmmse import launch

    calls, converge = [], launch.converge
    unfold.RWMMSE().solve(unequal(), tol=1e-2)  # the first use has a check of its own
    monkeypatch.setattr(launch, "converge", lambda *given: calls.append(0) or converge(*given))
    monkeypatch.setenv(fused.SWITCH, "0")
    assert unfold.RWMMSE().solve(unequal(), tol=1e-2).converged.all() and not calls
    monkeypatch.delenv(fused.SWITCH)
    assert unfold.RWMMSE().solve(unequal(), tol=1e-2).converged.all() and calls == [0]
    monkeypatch.setattr(switch, "_has_numba", lambda: False)
    assert unfold.RWMMSE().solve(unequal(), tol=1e-2).converged.all() and calls == [0]


@pytest.mark.parametrize("stage", ["import", "reduce", "iterate", "differentiate"])
def test_a_broken_numba_gives_one_warning_and_the_torch_path(stage, monkeypatch):
    from unfold.kernels.wmmse import entries

    def gradient():
        solver = unfold.RWMMSE(2, "scalars")
        link.sum_rate(solver(link)).sum().backward()
        return solver.controller.scalars["step"].grad, solver.solve(link, tol=1e-2)

    link = unequal(antennas=14)
    want = gradient()
    monkeypatch.setenv(fused.SWITCH, "1")
    monkeypatch.setattr(switch, "_failures", [])
    if stage == "import":
        monkeypatch.setitem(sys.modules, "unfold.kernels.compiling", None)
    else:
        monkeypatch.setattr(entries, stage, Mock(side_effect=BrokenCompilerError))
    with pytest.warns(UserWarning, match="torch path is used") as caught:
        assert_close(gradient(), want)
    assert len(caught) == 1


def test_a_mistake_in_a_kernel_call_is_not_taken_for_a_broken_numba(monkeypatch):
    from unfold.kernels.wmmse import entries

    monkeypatch.setenv(fused.SWITCH, "1")
    monkeypatch.setattr(entries, "iterate", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        unfold.RWMMSE()(unequal(antennas=4))
    assert fused.available()


@pytest.mark.parametrize("damage", ["*.nbi", "*.nbc", "write"])
def test_a_damaged_cache_is_compiled_again(damage, tmp_path, monkeypatch):
    import numba

    from unfold.kernels.compiling import compile_on_demand

    def double(values):
        values *= 2

    def run():
        kernel, values = compile_on_demand(double), torch.ones(2)
        kernel(values.numpy())
        assert values.tolist() == [2, 2]
        return sum(kernel.stats.cache_hits.values())

    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    if damage == "write":
        with monkeypatch.context() as full:
            full.setattr("os.replace", Mock(side_effect=OSError(28, "No space left on device")))
            assert run() == 0
    else:
        run()
        next(tmp_path.rglob(damage)).write_bytes(b"")
    assert (run(), run()) == (0, 1)


@pytest.mark.parametrize("shape", [(4, 1, 4), (7, 1, 3), (1, 1, 5), (3, 1, 9)])
def test_many_tiny_problems_agree(shape, both):
    channel, weights = gaussian(1027, *shape), torch.rand(1027, shape[0])
    channel[0], channel[1, 0], weights[2, 0] = 0, 0, 0
    link = Downlink(channel, 0.1, weights=weights)
    assert_close(*both(lambda: unfold.RWMMSE(5)(link)), rtol=0, atol=1e-9)
    assert_close(*both(lambda: unfold.RWMMSE(3)(link.to(torch.complex64))), rtol=0, atol=1e-3)


def test_momentum_from_a_start_outside_the_row_space_agrees(both):
    link, init = unequal(antennas=20), 0.01 * gaussian(20, 6)
    assert_close(
        *both(lambda: unfold.RWMMSE().rate_curve(link, init, iterations=7, accelerate=True))
    )


@pytest.mark.parametrize("openmp", [True, False])
@pytest.mark.parametrize("count", [1, 3])
def test_work_is_shared_among_torchs_number_of_threads(count, openmp, monkeypatch):
    from unfold.kernels.simd import threads

    if not openmp:
        monkeypatch.setattr(threads, "_openmp_parallel", lambda: None)
    monkeypatch.setattr(torch, "get_num_threads", lambda: count)
    spans, workspaces = [], []
    threads.share(
        lambda *span: spans.append(range(*span)), lambda: workspaces.append(0) or (), 100, 2**22
    )
    assert len(workspaces) == count
    assert sorted(index for span in spans for index in span) == list(range(100))
    with pytest.raises(ZeroDivisionError):
        threads.share(lambda *span: 1 / 0, tuple, 100, 2**22)
    assert torch.tensor(1e-39) * 0.5 > 0  # subnormal numbers are back on


def solved(seed):
    return unfold.RWMMSE().solve(unfold.Scenario().draw(8, seed=seed[0]).link, max_iter=20).rate


@pytest.mark.slow
def test_kernels_run_in_data_loader_workers():
    want = [solved([seed]) for seed in range(2)]
    loader = torch.utils.data.DataLoader(range(2), num_workers=1, collate_fn=solved, timeout=120)
    assert_close(list(loader), want)


@pytest.mark.slow
def test_a_cold_start_shares_the_compiling_with_a_second_process(monkeypatch):
    from unfold.commands import warm_up

    started, start = [], warm_up.subprocess.Popen
    monkeypatch.setenv(fused.SWITCH, "1")
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    monkeypatch.setattr(wmmse, "cold", lambda: True)

    def recorded(*arguments, **options):
        started.append(start(*arguments, **options))
        return started[-1]

    monkeypatch.setattr(warm_up.subprocess, "Popen", recorded)
    warm_up.compile_kernels(unfold.PAPCWMMSE())
    assert not started
    warm_up.compile_kernels(unfold.RWMMSE())
    assert [process.returncode for process in started] == [0]
