"""A batch: its parts stay together, and its error is the one that was stated."""

import pytest
import torch
from torch.testing import assert_close
from torch.utils._pytree import tree_map
from torch.utils.data import DataLoader

from unfold import Scenario, priors
from unfold.channels import Batch, ObservedBatch, error_as_noise
from unfold.channels.batch import changed, with_estimate

CELLS = {"model": "rayleigh", "antennas": 2, "users": 2, "user_antennas": 1, "streams": 1}
CELLS |= {"transmitters": 2, "layout": "equal", "cross_gain_db": -30}
NOISY, AGING = {"estimation_error_db": -10}, {"speed_kmh": 60, "delay_ms": 5}


def gains(link):
    return link.channel.abs().square().unflatten(-1, (2, -1)).mean((-3, -1))


def test_it_unpacks_as_the_released_tuples_did():
    link, estimate, error = batch = Scenario(**CELLS, **NOISY).draw(3)
    assert (link, estimate) == (batch.link, batch.estimate) == batch[:2] and error.shape == (3, 2)
    *_, observation = aged = Scenario(**CELLS, **AGING).draw(3)
    assert len(aged) == 4 and ObservedBatch(*aged).observation is observation
    assert_close(batch._replace(error_power=2 * error).error_power, 2 * error)
    assert batch._replace(error_power=None).variance is None


def test_pytorch_stacks_and_maps_it():
    batch = Scenario(**CELLS, **NOISY).draw(3)
    (stacked,) = DataLoader([batch.map(lambda x, n=n: x[n]) for n in range(3)], batch_size=3)
    for found in (stacked, tree_map(torch.clone, batch)):
        assert_close(found.variance, batch.variance)
        assert_close(found.estimate.channel, batch.estimate.channel)


@pytest.mark.parametrize("error", [NOISY, AGING])
def test_the_error_follows_the_transmitters_power(error):
    drawn, power = Scenario(**CELLS, **error, noise=0.01).draw(3), torch.tensor([1.0, 100.0])
    if error is NOISY:
        assert_close(drawn.variance, 0.1 * gains(drawn.link), rtol=1e-5, atol=0)
    batch = drawn.with_links(lambda link: changed(link, power=power))
    assert_close(error_as_noise(batch).noise, 0.01 + drawn.variance @ power)


def test_a_stated_error_is_that_of_every_transmitter():
    truth, estimate, _ = Scenario(**CELLS, **NOISY, serving="all").draw(3)
    white = Batch(truth, estimate, 0.03), torch.full((3, 2, 2), 0.03)
    relative = with_estimate(truth, estimate.channel, error_db=-10), gains(estimate) / 11
    for batch, variance in (white, relative):
        gain = torch.maximum(gains(estimate) - variance, 0.1 * variance)
        left = (gain * variance / (gain + variance)).repeat_interleave(2, -1)
        found = priors.posterior(batch).covariance.diagonal(0, -2, -1)
        assert_close(found, left, rtol=1e-4, atol=0)
    with pytest.raises(ValueError, match="error variance"):
        Batch(truth, estimate, torch.ones(5))


@pytest.mark.parametrize("error", [{"estimation_error_db": 5}, AGING])
@pytest.mark.parametrize("subcarriers", [None, 1])
def test_a_scenario_serves_by_its_estimate(error, subcarriers):
    options = CELLS | error | {"cross_gain_db": 0, "subcarriers": subcarriers}
    batch = Scenario(**options, serving="strongest").draw(40)
    chosen = batch.estimate.serving.int().argmax(-1)
    assert torch.equal(chosen, gains(batch.estimate).argmax(-1))
    assert not torch.equal(chosen, gains(batch.link).argmax(-1))
    assert torch.equal(batch.link.serving, batch.estimate.serving)
    assert torch.equal(
        Scenario(**options).draw(40).serve("strongest").link.serving, batch.link.serving
    )
