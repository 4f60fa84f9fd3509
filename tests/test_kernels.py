"""The fused kernels against the torch path, and beside torch's threads and processes."""

import pytest
import torch
from cases import FUSED, gaussian, perturbed, unequal
from torch.testing import assert_close

import unfold
from unfold import Downlink, kernels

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
        for switch in "01":
            monkeypatch.setenv(kernels.SWITCH, switch)
            results.append(work())
        return results

    return run


@pytest.mark.parametrize("name", LINKS)
@pytest.mark.parametrize("kind", FUSED)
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
    def refuse():
        raise AssertionError("the kernels were used")

    monkeypatch.setattr(kernels, "load", refuse)
    monkeypatch.setenv(kernels.SWITCH, "1")
    with pytest.raises(AssertionError, match="were used"):
        unfold.RWMMSE().solve(unequal())
    monkeypatch.setenv(kernels.SWITCH, "0")
    assert unfold.RWMMSE().solve(unequal(), tol=1e-2).converged.all()
    monkeypatch.delenv(kernels.SWITCH)
    monkeypatch.setattr(kernels, "_has_numba", lambda: False)
    assert unfold.RWMMSE().solve(unequal(), tol=1e-2).converged.all()


@pytest.mark.parametrize("openmp", [True, False])
@pytest.mark.parametrize("count", [1, 3])
def test_work_is_shared_among_torchs_number_of_threads(count, openmp, monkeypatch):
    from unfold.kernels import threads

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


def test_kernels_run_in_data_loader_workers():
    want = [solved([seed]) for seed in range(2)]
    loader = torch.utils.data.DataLoader(range(2), num_workers=1, collate_fn=solved, timeout=120)
    assert_close(list(loader), want)
