"""What every solver's calls promise: starts, stopping, batches, learning and extension."""

import subprocess
import sys

import pytest
import torch
from cases import FUSED, SOLVERS, assert_feasible, gaussian, perturbed, unequal
from torch.testing import assert_close

import unfold
from unfold import Downlink
from unfold.solvers import State, chunks

EVERY = pytest.mark.parametrize("kind", SOLVERS)
LEARNING = pytest.mark.parametrize("learn", ["scalars", "adaptive"])


@pytest.mark.slow
def test_importing_is_light():
    heavy = "{'lightning', 'matplotlib', 'numba', 'sionna'}"
    code = f"import sys, unfold; sys.exit(sorted({heavy} & set(sys.modules)) or 0)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


@EVERY
@pytest.mark.parametrize("batch", [(), (1,), (2, 3), (4,), (0,)])
@pytest.mark.sampled
def test_any_batch_axes(kind, batch, device):
    link = Downlink(gaussian(*batch, 2, 2, 5).to(device), 0.1)
    assert kind(2).trajectory(link).shape == (3, *batch, 5, 4)
    solution = kind().solve(link, tol=0, max_iter=2)
    assert [field.shape for field in solution] == [(*batch, 5, 4), batch, batch, batch]
    assert_close(solution.precoder, kind(2)(link))
    assert (solution.iterations == 2).all() and not solution.converged.any()


def test_the_default_start_is_equal_power_rzf(device):
    link = unequal().to(device)
    assert_close(unfold.RWMMSE(0)(link), unfold.rzf(link, equal_power=True))
    link = Downlink(link.channel, link.noise, streams=2)
    want = link.scale_to_antenna_power(unfold.rzf(link, equal_power=True))
    assert_close(unfold.PAPCWMMSE(0)(link), want)


def test_a_start_over_budget_is_scaled_down():
    link, init = unequal(), 10 * gaussian(11, 6)
    assert_close(unfold.PAPCWMMSE().trajectory(link, init)[0], link.scale_to_antenna_power(init))
    assert_feasible(link, unfold.RWMMSE().trajectory(link, init.numpy()), False)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda link: unfold.RWMMSE()(link, torch.ones(3, 6, 11)), r"init must have shape"),
        (lambda link: unfold.RWMMSE()(link, torch.ones(2, 11, 6)), r"init must have shape"),
        (lambda link: unfold.RWMMSE()(link, torch.ones(2, 3, 11, 6)), r"init must have shape"),
        (lambda link: unfold.RWMMSE()(link, torch.ones(11, 6) / 0), "init must be finite"),
        (lambda link: unfold.RWMMSE()(link, torch.zeros(11, 6)), "init is all zero"),
        (lambda link: unfold.RWMMSE()(link, "zf"), "init must be a number, array or tensor"),
        (lambda link: unfold.RWMMSE()(link, torch.ones(11, 6, device="meta")), "init is on meta"),
        (lambda link: unfold.RWMMSE()(link.channel), "link must be a Downlink"),
        (lambda link: unfold.RWMMSE().solve(link, tol=-1), "tol must be"),
        (lambda link: unfold.RWMMSE().solve(link, max_iter=1.5), "max_iter must be"),
        (lambda link: link.rates(torch.ones(11, 5)), "precoder must have shape"),
        (lambda link: unfold.RWMMSE(layers=-1), "layers must be"),
        (lambda link: unfold.RWMMSE(learn="everything"), "learn must be"),
        (lambda link: unfold.RWMMSE(form="m"), "form must be"),
    ],
)
def test_bad_calls_name_the_argument(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(unequal())


@pytest.mark.parametrize("kind", [unfold.RWMMSE, unfold.PAPCWMMSE])
def test_each_sample_stops_at_its_first_small_gain(kind, device):
    link = unequal(8).to(device)
    solution, curve = kind().solve(link, tol=1e-3), kind().rate_curve(link, iterations=300)
    first = (curve.diff(dim=0) < 1e-3).int().argmax(0) + 1
    assert solution.iterations.tolist() == first.tolist()
    assert len(first.unique()) > 1
    assert_close(solution.rate, curve.gather(0, first[None])[0])


def test_finished_samples_cost_nothing_and_a_new_step_is_not_bypassed():
    sizes = []

    class Counting(unfold.RWMMSE):
        def step(self, fit, state):
            sizes.append(len(state.precoder))
            return super().step(fit, state)

    solution = Counting().solve(unequal(8), tol=1e-3)
    assert sum(sizes) == solution.iterations.sum() < 8 * len(sizes)


@EVERY
@pytest.mark.parametrize("accelerate", [False, True])
@pytest.mark.sampled
def test_chunks_do_not_change_results(kind, accelerate, device, monkeypatch, capsys):
    link = unequal(5).to(device)
    init = unfold.mrt(link)
    whole = kind().solve(link, init, 1e-2, 30, accelerate)
    monkeypatch.setattr(chunks, "CPU_ENTRIES", 1)
    assert_close(kind().solve(link, init, 1e-2, 30, accelerate, progress=True), whole)
    assert "5/5" in capsys.readouterr().err


@EVERY
@pytest.mark.sampled
def test_momentum_gets_further(kind, device):
    link = unequal(4, noise=0.01).to(device)
    plain, fast = (kind().solve(link, None, 0, 40, accelerate).rate for accelerate in (False, True))
    assert fast.mean() > plain.mean() + 0.05


@pytest.mark.parametrize("kind", FUSED)
@LEARNING
@pytest.mark.sampled
def test_solve_continues_exactly_after_the_learned_layers(kind, learn, device):
    link, solver = unequal().to(device), perturbed(kind(3, learn)).to(device)
    curve = solver.rate_curve(link, iterations=10)
    assert_close(curve[:4], link.sum_rate(solver.trajectory(link)))
    assert curve[3:].diff(dim=0).min() >= 0
    assert_close(solver.solve(link, tol=0, max_iter=10).rate, curve[-1])
    solution = solver.solve(link, accelerate=True)
    assert solution.converged.all() and not solution.precoder.requires_grad


@pytest.mark.parametrize("kind", FUSED)
def test_adaptive_controls_follow_the_users_and_ignore_units(kind):
    solver = perturbed(kind(3, "adaptive"))
    channel, weights, order = gaussian(2, 4, 2, 9), torch.rand(4).double() + 0.2, [2, 0, 3, 1]

    def rates(channel, noise, power, weights):
        link = Downlink(channel, noise, power, weights=weights)
        return link.rates(solver(link))

    want = rates(channel, 0.1, 1.0, weights)
    assert_close(rates(channel[:, order], 0.1, 1.0, weights[order]), want[:, order])
    assert_close(rates(channel * 1e-6, 1e-12, 10.0, 1e3 * weights), want)
    assert_close(rates(channel[1], 0.1, 1.0, weights), want[1])
    assert not torch.allclose(rates(channel, 0.1, 1.0, weights.flip(0)), want, atol=1e-2)


def test_one_step_makes_a_solver():
    class GradientStep(unfold.Solver):
        per_antenna = True

        def step(self, fit, state):
            slope = fit.gain.mH @ (fit.target - fit.gain @ state.precoder)
            size = 1 / fit.gain.abs().square().sum((1, 2), keepdim=True)
            return State(self.project(state.precoder + size * slope))

    link = unequal(noise=3.0)
    solution = GradientStep().solve(link, tol=1e-9, accelerate=True)
    assert_close(
        solution.rate, unfold.PAPCWMMSE().solve(link, solution.precoder).rate, atol=1e-4, rtol=0
    )
    assert_feasible(link, perturbed(GradientStep(3, "adaptive"))(link), True)
