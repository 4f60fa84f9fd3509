"""The ways in of docs/extending.md do what that page says."""

import pytest
import torch
from cases import assert_feasible, perturbed, unequal
from contract.methods import documented
from torch.testing import assert_close

import unfold


def test_a_step_learns_a_parameter_for_each_layer():
    solver, link = documented("ProjectedGradient")(3), unequal()
    for layer, precoder in enumerate(solver.trajectory(link)[1:]):
        rate = link.sum_rate(precoder).sum()
        (gradient,) = torch.autograd.grad(rate, solver.log_length, retain_graph=True)
        assert (gradient != 0).tolist() == [index <= layer for index in range(3)]
    curve = solver.rate_curve(link, iterations=9)  # past its layers, it repeats the last
    assert curve.diff(dim=0).min() > 0


@pytest.mark.parametrize("accelerate", [False, True])
def test_an_iteration_with_its_own_state_stops_per_sample_at_a_stationary_point(accelerate):
    link = unequal(4, noise=10.0)
    solver = documented("HeavyBall")()
    solution = solver.solve(link, tol=1e-9, accelerate=accelerate)
    assert solution.converged.all() and len(solution.iterations.unique()) > 1
    assert_feasible(link, solution.precoder, False)
    polished = unfold.RWMMSE().solve(link, solution.precoder)
    assert_close(solution.rate, polished.rate, rtol=1e-4, atol=0)
    assert_close(solver.solve(link[2], tol=1e-9, accelerate=accelerate).rate, solution.rate[2])


@pytest.mark.parametrize("learn", ["scalars", "adaptive"])
def test_an_iteration_with_its_own_state_learns(learn):
    kind, link = documented("HeavyBall"), unequal()
    assert_close(kind(4, learn)(link), kind(4)(link))
    solver = perturbed(kind(4, learn))
    assert_feasible(link, solver.trajectory(link), False)
    link.sum_rate(solver(link)).sum().backward()
    assert solver.controller.scalars["length"].grad.abs().min() > 0


def test_a_plain_module_spends_its_budget():
    link = unequal().to(torch.complex64)
    assert_close(link.budget().load(documented("PowerShares")()(link))[:, 0], link.power)


def test_a_budget_projects_to_the_nearest_feasible_precoder():
    link = unfold.Downlink(torch.ones(1, 1, 3), 1.0, [1.0, 4.0], transmitters=[1, 2])
    precoder, budget = torch.tensor([[3.0], [1.0], [1.0j]]), link.budget()
    assert budget.load(precoder).tolist() == [9, 2] and not budget.feasible(precoder)
    assert_close(budget.project(precoder), torch.tensor([[1.0], [1.0], [1.0j]]))
    assert_close(budget.fill(precoder), precoder / 3)
    with pytest.raises(ValueError, match="sends 9 W on a budget of 1 W at transmitter 0"):
        budget.check(precoder)
