"""The solvers on several transmitters, against plain transcriptions and optimality conditions."""

import pytest
import torch
from cases import SOLVERS, gaussian, perturbed
from networks import (
    SERVING,
    assert_feasible,
    loads,
    network,
    quadratic,
    served,
    shi_step,
)
from torch.testing import assert_close

import unfold
from unfold import RWMMSE, WMMSE, Downlink
from unfold.downlink.clusters import Clusters
from unfold.solvers import State

ARRAYS = [(3, 2, 4), (3, 3, 3), (12, 2, 9), (10, 10, 10)]
EVERY = [*SOLVERS, unfold.UplinkAscent]


@pytest.mark.parametrize("solver", [WMMSE, RWMMSE])
@pytest.mark.parametrize("arrays", ARRAYS)
@pytest.mark.parametrize("level", [1.0, 0.02])
@pytest.mark.sampled
def test_cells_follow_shi(solver, arrays, level):
    link = network("cells", arrays, noise=0.3 * level**3)
    found = solver(4).trajectory(link, level * unfold.mrt(link))
    assert level == 1 or (loads(link, found[1]) < 0.9 * link.power).all()  # multipliers of zero
    for sample in range(2):
        expected = found[0, sample]
        for precoder in found[1:, sample]:
            expected = shi_step(link[sample], expected)
            assert_close(precoder, expected, rtol=0, atol=1e-8)


@pytest.mark.parametrize("kind", ["joint", "clusters"])
@pytest.mark.parametrize(("arrays", "noise"), [((1, 2, 1), 0.01), ((3, 2, 4), 1), ((9, 2, 9), 0.1)])
@pytest.mark.sampled
def test_the_joint_step_solves_its_subproblem(kind, arrays, noise):
    cvxpy = pytest.importorskip("cvxpy")
    link = network(kind, arrays, noise)[0]
    start = unfold.mrt(link)
    curvature, pull = quadratic(link, start)
    values, vectors = torch.linalg.eigh(curvature)
    root = (vectors * values.clamp(min=0).sqrt()).mH.resolve_conj().numpy()
    p = cvxpy.Variable(start.shape, complex=True)
    cost = cvxpy.sum_squares(root @ p) - 2 * cvxpy.real(cvxpy.trace(pull.numpy().conj().T @ p))
    rows = torch.arange(len(start)).split(arrays)
    limits = [cvxpy.sum_squares(p[r.tolist()]) <= w for r, w in zip(rows, link.power, strict=True)]
    limits.append(cvxpy.multiply((~served(link)).double().numpy(), p) == 0)
    least = cvxpy.Problem(cvxpy.Minimize(cost), limits).solve(solver="CLARABEL")
    for solver in (WMMSE, RWMMSE):
        p.value = solver(1)(link, start).numpy()
        assert cost.value == pytest.approx(least, rel=1e-6)


@pytest.mark.parametrize("solver", EVERY)
@pytest.mark.parametrize("settings", [{}, {"serving": [0, 0, 0]}])
def test_a_network_of_one_is_one_transmitter(solver, settings):
    channel = gaussian(2, 3, 2, 8)
    link = Downlink(channel, 0.1, 2.0, streams=1, transmitters=1, **settings)
    plain = Downlink(channel, 0.1, 2.0, streams=1)
    assert torch.equal(solver(3)(link), solver(3)(plain))
    assert_close(*(solver().solve(x, max_iter=2, starts=4).rate for x in (link, plain)))


def test_cells_that_do_not_hear_each_other_are_solved_apart():
    apart = Downlink(gaussian(2, 3, 1, 4), 0.1, [1.0, 3.0])
    channel = torch.block_diag(*apart.channel[:, :, 0])[:, None]
    link = Downlink(channel, 0.1, [1.0, 3.0], transmitters=2, serving=[0, 0, 0, 1, 1, 1])
    found = WMMSE(5)(link, unfold.rzf(link))
    assert_close(found, torch.block_diag(*WMMSE(5)(apart, unfold.rzf(apart))))


def test_the_default_start_avoids_other_cells():
    link = Downlink(gaussian(8, 4, 1, 12), 1e-3, transmitters=2, serving=[0, 0, 1, 1])
    start = RWMMSE(0)(link)
    assert_close(loads(link, start), link.power)
    assert (link.sum_rate(start) > 2 * link.sum_rate(unfold.rzf(link))).all()


@pytest.mark.parametrize("kind", SERVING)
def test_a_step_that_knows_one_transmitter_is_made_feasible(kind):
    class Matched(unfold.Solver):
        def step(self, fit, state):
            return State(self.project(fit.gain.mH @ fit.target))

    class Damped(RWMMSE):
        def step(self, fit, state):
            return State((state.precoder + super().step(fit, state).precoder) / 2)

    link = network(kind, (9, 2, 3))
    assert_feasible(link, perturbed(Matched(2, "scalars")).trajectory(link))
    start, exact = RWMMSE(1).trajectory(link)
    assert_close(Damped(1)(link), (start + exact) / 2)


def test_the_joint_start_uses_every_transmitter():
    link = unfold.Scenario(transmitters=16, antennas=4, users=4, layout="scattered").draw(4).link
    start, best = RWMMSE(0)(link), unfold.UplinkAscent().solve(link).rate
    assert (link.sum_rate(start) > 0.96 * best).all()
    link.serving = torch.ones(4, 16, dtype=torch.bool)
    assert_close(RWMMSE(0)(link), start)


@pytest.mark.parametrize("kind", ["cells", "clusters"])
@pytest.mark.parametrize("arrays", [(3, 2, 4), (12, 2, 9)])
def test_each_cluster_receives_on_its_own_antennas(kind, arrays):
    link = network(kind, arrays, receive=(2,) * 4, streams=2)
    clusters, mask = Clusters(link.layout, link.serving, link.channel), served(link)
    gain, noise = link.channel.flatten(1, 2), 0.1 + torch.rand(2, sum(arrays)).double()
    rows, errors = clusters.receivers(gain, noise)
    filters = clusters.join(rows.mH)
    for stream in range(8):
        spread = gain.mH * (mask[..., stream] / noise)[..., None]
        expected = torch.linalg.inv(torch.eye(8) + gain @ spread)[..., stream, None]
        assert_close(errors.mH[..., stream, None], expected)
        assert_close(filters[..., stream, None], spread @ expected)


@pytest.mark.filterwarnings("error")
def test_layers_trained_for_one_transmitter_say_so():
    link, model = network("cells"), RWMMSE(2, "scalars")
    model(link)
    model.trained_on_networks = False
    with pytest.warns(UserWarning, match="trained for one transmitter"):
        assert_feasible(link, model(link))
    model.untrained()(link)
    model(Downlink(link.channel, 0.1))


@pytest.mark.parametrize("serving", ["own", "all", "strongest:2"])
def test_memory_is_planned_linear_in_the_antennas(serving):
    sizes = {"transmitters": 4, "users": 4, "serving": serving}
    links = [unfold.Scenario(antennas=count, **sizes).draw(1).link for count in (8, 16, 24)]
    for solver in EVERY:
        small, medium, large = map(solver().sample_footprint, links)
        assert large - medium == medium - small > 0


def test_the_shipped_model_knows_that_it_saw_one_transmitter():
    with pytest.warns(UserWarning, match="trained for one transmitter"):
        unfold.load("rwmmse")(network("clusters"))
