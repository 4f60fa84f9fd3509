"""Constraints and the objectives that see the power, as a link holds and measures them."""

import numpy as np
import pytest
import torch
from cases import gaussian
from torch.testing import assert_close
from torch.utils import _pytree
from torch.utils.data import DataLoader

import unfold
from unfold import Downlink, Uncertain, Wideband, baselines
from unfold.constraints import MinRate, ReceivedPower, steering
from unfold.utilities import EnergyEfficiency, MinPower, describe, parse

pytestmark = pytest.mark.filterwarnings("ignore:a closed form")


def heard(rows, precoder):
    return (rows @ precoder.unsqueeze(-3)).abs().square().sum((-2, -1))


def constrained():
    given = [
        MinRate(4 * torch.rand(4, 3)),
        ReceivedPower(gaussian(4, 2, 2, 5), at_most=[1.0, 2.0]),
        ReceivedPower(steering([10, 40], 5), at_least=1.5, at_most=2.5),
    ]
    return Downlink(gaussian(4, 3, 2, 5), 0.3, constraints=given), given


def test_the_violation_is_the_largest_share_of_a_bound_that_is_missed():
    link, (rate, victims, beams) = constrained()
    P = gaussian(6, 4, 5, 6) * torch.rand(6, 4, 1, 1) / 3
    parts = [
        1 - link.rates(P) / rate.rate,
        heard(victims.rows, P) / torch.tensor([1, 2]) - 1,
        torch.maximum(heard(beams.rows, P) / 2.5 - 1, 1 - heard(beams.rows, P) / 1.5),
    ]
    for constraint, part in zip((rate, victims, beams), parts, strict=True):
        assert_close(link.with_constraints(constraint).violation(P), part.amax(-1).clamp(min=0))
    assert_close(link.violation(P), torch.cat(parts, -1).amax(-1).clamp(min=0))
    assert not link.with_constraints().violation(P).any()
    assert not link.with_constraints(MinRate(0)).violation(0 * P).any()
    assert link.violation(P * torch.nan).isnan().all()


def test_with_a_modem_the_minimum_rate_is_of_the_throughput():
    link = Downlink(gaussian(4, 3, 2, 8), 0.3, modem=unfold.Modem(), constraints=[MinRate(9)])
    P = unfold.rzf(link)
    assert_close(link.violation(P), 1 - link.throughput(P).amin(-1) / 9)


@pytest.mark.parametrize("uncertain", [False, True])
def test_a_band_bounds_its_means(uncertain):
    band = Wideband(Downlink(gaussian(2, 5, 2, 1, 4), 0.3), group=2)
    link = Uncertain(band, 0.1, draws=3) if uncertain else band
    P, rate = gaussian(2, 3, 4, 2), torch.tensor([[8.0, 1.0], [1.0, 9.0]])
    sent = band.expand(P)
    want = (1 - link.rates(P) / rate).amax(-1)
    assert_close(link.with_constraints(MinRate(rate)).violation(P), want)
    for rows in gaussian(3, 1, 4), gaussian(2, 3, 1, 4), gaussian(2, 5, 3, 1, 4):
        found = link.with_constraints(ReceivedPower(rows, at_most=0.1))
        want = heard(rows[:, None] if rows.ndim == 4 else rows, sent).mean(1).amax(-1) / 0.1 - 1
        assert_close(found.violation(P), want)
        assert_close(link.with_constraints(found.constraints)[1].violation(P[1]), want[1])
    assert_close(link.transmit_power(P), sent.abs().square().sum((2, 3)).mean(1))
    assert not band.constraints


def test_they_follow_the_link():
    link = constrained()[0].with_utility(EnergyEfficiency(0.5, 0.4))
    P = unfold.rzf(link)
    want = link.violation(P)
    assert_close(link[[2, 0]].violation(P[[2, 0]]), want[[2, 0]])
    assert_close(link.to(torch.complex64).violation(P), want.float())
    assert_close(next(iter(DataLoader(link, batch_size=3))).violation(P[:3]), want[:3])
    assert_close(torch.func.vmap(Downlink.violation)(link, P), want)
    if torch.__version__ >= "2.7":
        assert_close(torch.compile(link.violation, backend="eager", fullgraph=True)(P), want)
    leaves, spec = _pytree.tree_flatten(link)
    loaded = _pytree.tree_unflatten(leaves, _pytree.treespec_loads(_pytree.treespec_dumps(spec)))
    assert loaded.utility == link.utility and loaded.violation(P).equal(want)
    with pytest.raises(ValueError, match="constraints"):
        next(iter(DataLoader([link[0], link[1].with_constraints()], batch_size=2)))


def test_learned_bounds_follow_an_optimiser():
    rate, rows = torch.full((3,), 9.0, requires_grad=True), gaussian(1, 1, 5).requires_grad_()
    given = (
        MinRate(rate),
        MinRate(1),
        ReceivedPower(rows, at_least=0),
        ReceivedPower(rows, at_least=0),
    )
    link = constrained()[0].with_constraints(given)
    P, optimiser = unfold.rzf(link), torch.optim.SGD([rate, rows], lr=1.0)
    for _ in range(2):
        link.violation(P).sum().backward()
        optimiser.step()
    assert rate.min() < 9
    assert_close(link.violation(P), (1 - link.rates(P) / rate).amax(-1))


def test_the_objectives_see_the_power():
    link = constrained()[0]
    link.power, link.weights = 4.0, [1.0, 2.0, 3.0]
    P = unfold.rzf(link) / 2
    assert_close(link.with_utility(MinPower()).objective(P), -torch.ones(4).double())
    assert_close(link.with_utility(MinPower()).equivalent_rate(P), 4 * torch.ones(4).double())
    efficient = link.with_utility(EnergyEfficiency(3, efficiency=0.5))
    assert_close(efficient.objective(P), link.sum_rate(P) / 5)
    assert_close(efficient.equivalent_rate(2 * P), link.equivalent_rate(2 * P))


@pytest.mark.parametrize("text", ["min-power", "energy-efficiency:2", "energy-efficiency:0.1,0.35"])
def test_their_names(text):
    assert describe(parse(text)) == text


def test_a_steered_beam_has_the_gain_of_the_array():
    rows = steering(np.array([30.0, 0.0]), 8)
    assert_close(rows[0, 0, :3], torch.tensor([1, 1j, -1], dtype=torch.complex128))
    assert_close(heard(rows, rows[0].mH / 8**0.5), torch.tensor([8.0, 0.0]).double())


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda x: MinRate(-1), "zero or positive"),
        (lambda x: MinRate([1, float("nan")]), "finite"),
        (lambda x: MinRate(1e6), "bit/s/Hz"),
        (lambda x: x.with_constraints(MinRate([1, 2])), "does not broadcast"),
        (lambda x: x.with_constraints(MinRate), "instances"),
        (lambda x: x.with_constraints(2.0), "instances"),
        (lambda x: ReceivedPower(gaussian(2, 1, 5)), "needs a bound"),
        (lambda x: ReceivedPower(gaussian(2, 5), at_most=1), "one row each"),
        (lambda x: ReceivedPower(gaussian(2, 1, 5), at_most=-30), "not dB"),
        (lambda x: ReceivedPower(gaussian(2, 1, 5), at_most=0), "for a null"),
        (lambda x: ReceivedPower(gaussian(5000, 1, 5), at_most=1), "size limit"),
        (lambda x: x.with_constraints(ReceivedPower(gaussian(2, 1, 4), at_most=1)), "M=5"),
        (lambda x: x.with_constraints(ReceivedPower(gaussian(3, 2, 1, 5), at_most=1)), "batch"),
        (lambda x: x.with_constraints().with_utility(MinPower()), "lower bound"),
        (lambda x: x.with_utility(MinPower()).with_constraints(x.constraints[1]), "lower bound"),
        (lambda x: EnergyEfficiency(-3), "static_power"),
        (lambda x: EnergyEfficiency(1, 35), "at most 1"),
        (lambda x: parse("energy-efficiency"), "STATIC"),
        (lambda x: MinPower()(torch.ones(3)), "needs the precoder's power"),
        (lambda x: steering([0], 10**9), "past the limit"),
        (baselines.capacity, "knows no constraints"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make(constrained()[0])
