"""Several transmitters, and the baselines, on bands and beliefs."""

import pytest
import torch
from cases import gaussian, perturbed
from networks import CLUSTERS
from torch.testing import assert_close

import unfold
from unfold import RWMMSE, WMMSE, Downlink, Uncertain, Wideband
from unfold.baselines import GraphNetwork, Hybrid, capacity

ARRAYS, POWER = [5, 2, 3], torch.tensor([1.0, 2, 3]).double()
MASKS = {
    "cells": torch.eye(3).bool()[[0, 1, 2, 0]],
    "clusters": torch.tensor(CLUSTERS).bool(),
    "joint": torch.ones(4, 3).bool(),
}
KINDS = pytest.mark.parametrize("kind", MASKS)


def subcarriers(serving, count=5, noise=0.3):
    channel = gaussian(2, 1, 4, 1, 10) + 0.4 * gaussian(2, count, 4, 1, 10)
    return Downlink(channel, noise, POWER, transmitters=ARRAYS, serving=serving)


def block_diagonal(link):
    """One band `[F]` as one link, in which a transmitter has an array for each subcarrier."""
    count = len(link)
    order = torch.cat([x.flatten() for x in torch.arange(10 * count).view(-1, 10).split(ARRAYS, 1)])
    channel = torch.block_diag(*link.channel[:, :, 0])[:, None, order]
    arrays, serving = [count * size for size in ARRAYS], link.serving.flatten(0, 1)
    whole = Downlink(
        channel, link.noise.flatten(), count * POWER, transmitters=arrays, serving=serving
    )
    return whole, lambda precoders: torch.block_diag(*precoders)[order]


@pytest.mark.parametrize("kind", [*MASKS, "changing"])
@pytest.mark.parametrize("solver", [WMMSE, RWMMSE])
@pytest.mark.parametrize("level", [1.0, 0.02])
@pytest.mark.sampled
def test_pooled_budgets_are_the_block_diagonal_link(solver, kind, level):
    serving = torch.stack([*MASKS.values()]) if kind == "changing" else MASKS[kind]
    band = Wideband(subcarriers(serving, 3, 0.3 * level**3)[0])
    (whole, stacked), start = block_diagonal(band.link), level * unfold.mrt(band)
    found, expected = stacked(solver(3)(band, start)), solver(3)(whole, stacked(start))
    # Under its budget, a cluster with antennas to spare has many best fits.
    assert_close(found, expected, rtol=0, atol=1e-7 if level == 1 or kind == "cells" else 1e-3)


@KINDS
def test_closed_forms_and_the_graph_network_take_the_strongest_directions(kind):
    band = Wideband(subcarriers(MASKS[kind]), 2)
    for method in (unfold.mrt, unfold.rzf, unfold.zf, unfold.ezf, perturbed(GraphNetwork(1, 8))):
        precoder = method(band)
        assert band.budget().feasible(precoder).all()
        assert_close(precoder, method(band.strongest_directions()))
        assert_close(precoder, method(Uncertain(band, 0.1, draws=2)))
    assert band.budget().feasible(RWMMSE().solve(band, max_iter=2, starts=4).precoder).all()


@pytest.mark.parametrize("chains", [3, 8])
def test_hybrid_serves_a_belief_and_refuses_a_band(chains):
    link, solver = Downlink(gaussian(2, 3, 1, 8), 0.1), Hybrid(6, rf_chains=chains)
    start, belief = unfold.rzf(link), Uncertain(link, 0.2, draws=8)
    assert_close(solver(Uncertain(link, 0.0, draws=4), start), solver(link, start))
    analogue, digital = solver.factors(belief)
    assert_close(analogue @ digital, solver(belief))
    assert_close(analogue.abs(), torch.ones_like(analogue.real))
    assert (belief.sum_rate(solver(belief)) > belief.sum_rate(solver(link))).all()
    for band in (Wideband(link), Wideband(link, 2, pooled=False), Uncertain(Wideband(link), 0.1)):
        with pytest.raises(ValueError, match=r"not support .*(band|subcarriers).*DualPAPCWMMSE"):
            solver(band)


def test_hybrid_takes_joint_transmitters_as_one_array():
    link = subcarriers(None, 1)[:, 0]
    one = Downlink(link.channel, link.noise, antenna_power=link.antenna_power)
    assert_close(Hybrid(2)(link), Hybrid(2)(one))


def test_the_capacity_of_a_band():
    weights, power = 0.5 + torch.rand(2, 3, 2).double(), torch.tensor([1.0, 2, 3])
    link = Downlink(
        gaussian(2, 3, 2, 2, 3), torch.tensor([[0.1], [1], [9]]), power, weights=weights
    )
    channel = torch.block_diag(*link.channel[0].flatten(1, 2)).view(6, 2, 9)
    whole = Downlink(channel, link.noise[0].flatten(), 6.0, weights=weights[0].flatten())
    assert_close(capacity(Wideband(link, 2))[0], capacity(whole) / 3, rtol=0, atol=1e-4)
    assert_close(capacity(Wideband(link, pooled=False)), capacity(link).mean(1))
    with pytest.raises(TypeError, match="capacity of the true channel"):
        capacity(Uncertain(link, 0.1))
