"""Max-min under several budgets, against bisection on the second-order cone program."""

import pytest
import torch
from cases import gaussian

import unfold
from unfold.utilities import MaxMin


def reachable(link, rate, per_antenna):
    """Whether each single-antenna user of two cells can have its weight times `rate`."""
    import cvxpy as cp

    H, served = link.channel[:, 0].numpy() / link.noise[0].item() ** 0.5, link.budget().served
    P, scale = cp.Variable((6, 4), complex=True), cp.Variable()
    rules = [cp.multiply(~served.numpy(), P) == 0]
    for k, sinr in enumerate(2 ** (rate * link.weights.numpy()) - 1):
        others = cp.hstack([H[k] @ P[:, j] for j in range(4) if j != k] + [1])
        rules.append(cp.real(H[k] @ P[:, k]) >= sinr**0.5 * cp.norm(others))
    size = 1 if per_antenna else 3
    rules += [
        cp.norm(cp.vec(P[m : m + size], "F")) <= scale * (size / 3) ** 0.5
        for m in range(0, 6, size)
    ]
    return cp.Problem(cp.Minimize(scale), rules).solve(cp.CLARABEL) <= 1


@pytest.mark.parametrize("kind", [unfold.DualPAPCWMMSE, unfold.RWMMSE])
def test_converged_means_the_global_optimum(kind):
    link = unfold.Downlink(gaussian(8, 4, 1, 6), 0.01, transmitters=2, serving=[0, 0, 1, 1])
    link.weights, link.utility = torch.rand(8, 4) + 0.5, MaxMin()
    found = kind().solve(link, accelerate=True, max_iter=300)
    assert found.converged.all()
    for sample, value in enumerate(link.objective(found.precoder).tolist()):
        assert not reachable(link[sample], 1.002 * value, kind.per_antenna)
    assert reachable(link[7], 0.998 * value, kind.per_antenna)
