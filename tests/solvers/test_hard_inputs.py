"""Degenerate and extreme problems are ordinary input."""

from itertools import product

import pytest
import torch
from cases import FUSED, HARD, PAST_SINGLE_PRECISION, SOLVERS, assert_feasible, perturbed
from torch.testing import assert_close

import unfold
from unfold.solvers import fused

PRECISIONS = pytest.mark.parametrize(
    "dtype", [torch.complex64, torch.complex128], ids=["64", "128"]
)


def assert_finite_gradients(link, precode, per_antenna, parameters=()):
    leaves = [link.channel.requires_grad_(), *parameters]
    precoder = precode(link)
    assert_feasible(link, precoder, per_antenna)
    rate = link.sum_rate(precoder)
    assert rate.isfinite().all()
    for gradient in torch.autograd.grad(rate.sum(), leaves):
        assert gradient.isfinite().all()


@PRECISIONS
@pytest.mark.parametrize(("kind", "name"), [*product(SOLVERS, HARD)])
@pytest.mark.sampled
def test_layers_are_feasible_with_finite_gradients(kind, name, dtype, device):
    for solver in (kind(4), perturbed(kind(3, "adaptive")).to(device)):
        link = HARD[name](dtype).to(device)
        assert_finite_gradients(link, solver, kind.per_antenna, solver.parameters())


@PRECISIONS
@pytest.mark.parametrize("name", HARD)
def test_linear_precoders_are_feasible_with_finite_gradients(name, dtype):
    for precode in (unfold.mrt, unfold.rzf, lambda link: unfold.rzf(link, equal_power=True)):
        assert_finite_gradients(HARD[name](dtype), precode, False)
    for precode in (unfold.zf, unfold.ezf):
        try:
            assert_finite_gradients(HARD[name](dtype), precode, False)
        except ValueError as error:
            assert "use rzf" in str(error)


@pytest.mark.parametrize("name", HARD)
@pytest.mark.parametrize("kind", SOLVERS)
def test_solve_improves_and_leaves_the_rest_of_the_batch_alone(kind, name, device):
    link = HARD[name](torch.complex64).to(device)
    start = link.sum_rate(kind(0)(link))
    for accelerate in (False, True):
        solution = kind().solve(link, tol=0, max_iter=20, accelerate=accelerate)
        assert_feasible(link, solution.precoder, kind.per_antenna)
        if accelerate or name not in PAST_SINGLE_PRECISION:
            assert (solution.rate >= start * (1 - 1e-3)).all()
    link = link.to(torch.complex128)
    together, apart = (kind().solve(part, max_iter=5) for part in (link, link[1:]))
    assert_close(together.rate[1:], apart.rate, rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("name", sorted(set(HARD) - PAST_SINGLE_PRECISION))
@pytest.mark.parametrize("kind", SOLVERS)
def test_single_precision_is_close_to_double(kind, name, device):
    link = HARD[name](torch.complex64).to(device)
    single, double = (
        kind().solve(link.to(dtype), tol=0, max_iter=20).rate
        for dtype in (torch.complex64, torch.complex128)
    )
    assert (single >= double * (1 - 2e-3)).all(), (single, double)


@PRECISIONS
@pytest.mark.parametrize("name", HARD)
@pytest.mark.parametrize("kind", FUSED)
def test_kernels_equal_the_torch_path(kind, name, dtype, monkeypatch):
    pytest.importorskip("numba")
    link, rates = HARD[name](dtype), []
    for switch in "01":
        monkeypatch.setenv(fused.SWITCH, switch)
        rates.append(link.sum_rate(kind(5)(link)))
    single = dtype == torch.complex64
    if name in PAST_SINGLE_PRECISION:
        assert_close(*rates, rtol=0.5 if single else 1e-3, atol=0)
    else:
        assert_close(*rates, rtol=1e-3 if single else 1e-7, atol=1e-9)


@pytest.mark.parametrize("kind", SOLVERS)
def test_wide_gain_spreads_at_high_snr_in_single_precision(kind):
    link = unfold.Scenario("clustered", snr_db=40, gain_spread_db=50, clusters=8).draw(3).link
    single = link.sum_rate(kind(8).trajectory(link))
    assert single.diff(dim=0).min() > -1e-3
    link = link.to(torch.complex128)
    assert_close(single[-1].double(), link.sum_rate(kind(8)(link)), rtol=1e-3, atol=0)
