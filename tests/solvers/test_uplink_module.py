"""`UplinkAscent` as a PyTorch module: hard inputs, learning and kernels."""

import pytest
import torch
from cases import (
    HARD,
    assert_feasible,
    gaussian,
    perturbed,
    unequal,
)
from torch.testing import assert_close

import unfold
from unfold import Downlink, Scenario, UplinkAscent
from unfold.experiments.measuring import torch_path
from unfold.solvers import fused
from unfold.solvers.uplink.controller import LightController

pytestmark = pytest.mark.parametrize("per_antenna", [False, True], ids=["total", "per-antenna"])
LEARNED = pytest.mark.parametrize("learn", ["scalars", "adaptive"])
KERNELS = pytest.mark.skipif(not fused.available(), reason="the kernels are off")


def trained(layers, per_antenna, learn="adaptive", size=0.05):
    return perturbed(UplinkAscent(layers, learn, per_antenna), size)


@pytest.mark.parametrize("name", HARD)
@pytest.mark.sampled
def test_hard_inputs_converge_as_in_double_precision(name, per_antenna):
    link, solver = HARD[name](torch.complex64), UplinkAscent(per_antenna=per_antenna)
    single, double = solver.solve(link), solver.solve(link.to(torch.complex128))
    assert_feasible(link, single.precoder, per_antenna)
    if not (per_antenna and name == "overloaded at 60 dB"):  # a limit that docs/uplink.md states
        assert single.converged.all() and double.converged.all()
    assert (single.rate >= double.rate * (1 - 2e-3)).all()
    assert_close(solver.solve(link.to(torch.complex128)[1:]).rate, double.rate[1:])


@pytest.mark.parametrize(("shape", "noise"), [((8, 1, 4), 1e-8), ((4, 2, 16), 1e-10)])
@pytest.mark.sampled
def test_single_precision_holds_at_extreme_snr(shape, noise, per_antenna, device):
    link = Downlink(gaussian(4, *shape, dtype=torch.complex64), noise).to(device)
    solver = UplinkAscent(per_antenna=per_antenna)
    single, double = (solver.solve(x, max_iter=30).rate for x in (link, link.to(torch.complex128)))
    assert_close(single.double(), double, rtol=2e-3, atol=0)


@LEARNED
@pytest.mark.parametrize("gradients", [False, True])
@pytest.mark.sampled
def test_an_untrained_controller_gives_the_exact_solver(learn, gradients, per_antenna):
    link = unequal(8, 5, 0.01)
    exact, untrained = (UplinkAscent(12, kind, per_antenna) for kind in (None, learn))
    with torch.set_grad_enabled(gradients):
        assert_close(untrained(link), exact(link))
    assert_close(untrained.solve(link).rate, exact.solve(link).rate, atol=1e-4, rtol=0)


@KERNELS
@pytest.mark.parametrize("learn", [None, "scalars", "adaptive"])
@torch.no_grad()
@pytest.mark.sampled
def test_kernels_equal_the_torch_path(learn, per_antenna):
    many = Scenario(antennas=70, users=17, user_antennas=3, snr_db=5).draw(2).link
    for link, size in ((unequal(), 0.003), (unequal(3, 3), 0.1), (many, 0.05)):
        solver, init = trained(5, per_antenna, learn, size), unfold.rzf(link)

        def results(link=link, solver=solver, init=init):
            return solver(link), solver(link, init), solver.solve(link, tol=0, max_iter=8).precoder

        with torch_path():
            want = results()
        assert_close(results(), want, rtol=0, atol=1e-4 if link is many else 1e-7)


@KERNELS
def test_kernels_stop_where_the_torch_path_does(per_antenna):
    link, solver = unequal(5), UplinkAscent(per_antenna=per_antenna)
    with torch_path():
        want = solver.solve(link)
    assert len(want.iterations.unique()) > 1
    assert_close(solver.solve(link), want)


@LEARNED
@pytest.mark.sampled
def test_solve_goes_on_from_the_learned_layers_to_the_true_optimum(learn, per_antenna, device):
    link, solver = unequal(3, 30).to(device), trained(3, per_antenna, learn).to(device)
    solution = solver.solve(link, tol=1e-8)
    assert solution.converged.all()
    assert_close(solution.rate, solver.untrained().solve(link, tol=1e-8).rate, rtol=1e-6, atol=0)


@LEARNED
@pytest.mark.slow
def test_a_few_steps_of_training_raise_the_rate_on_other_channels(learn, per_antenna):
    scenario, solver = Scenario(antennas=12, users=4), UplinkAscent(2, learn, per_antenna)
    optimiser = torch.optim.Adam(solver.parameters(), 0.01)
    for step in range(12):
        link = scenario.draw(16, split="train", step=step).link
        optimiser.zero_grad()
        (-link.sum_rate(solver(link)).mean()).backward()
        optimiser.step()
    link = scenario.draw(64).link
    assert (link.sum_rate(solver(link)) - link.sum_rate(solver.untrained()(link))).mean() > 0.01


class Louder(LightController):
    def revise(self, layer, controls, move, memory):
        controls, memory = super().revise(layer, controls, move, memory)
        return controls | {"amplitude": torch.arange(4.0)}, memory


@torch.no_grad()
def test_no_kernel_bypasses_a_hook_or_a_users_controller(per_antenna):
    link, solver, fired = unequal(), trained(2, per_antenna), []
    solver.controller.pool.register_forward_hook(lambda *_: fired.append(True))
    solver(link)
    assert len(fired) == 2
    for learn in (f"{__name__}.Louder", "unfold.learning.adaptive.AdaptiveController"):
        solver = trained(2, per_antenna, learn)
        with torch_path():
            want = solver(link)
        assert_close(solver(link), want)
