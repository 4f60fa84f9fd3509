"""Synthetic networks: their geometry, gains, serving rules and SNR."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from unfold import Downlink, Scenario
from unfold.channels import error_as_noise, serve

SMALL = {"antennas": 2, "user_antennas": 1, "streams": 1}


def gains(link):
    """The mean power `[B, K, T]` of each link's entries."""
    return link.channel.abs().square().unflatten(-1, (len(link.transmitters), -1)).mean((-3, -1))


def distances(positions):
    """By trying every nearby repetition of the plane."""
    first, second = positions.periods
    shifts = np.array([i * first + j * second for i in range(-3, 4) for j in range(-3, 4)])
    direct = positions.users[:, :, None] - positions.transmitters[:, None]
    return abs(direct[..., None] + shifts).min(-1)


@pytest.mark.parametrize("cells", [1, 2, 3, 4, 5, 7, 10, 19])
def test_hexagonal_cells_tile_the_plane(cells):
    scenario = Scenario(**SMALL, transmitters=cells, layout="hexagonal", users_per_cell=2)
    positions = scenario.positions(200)
    distance = distances(positions)
    np.testing.assert_allclose(abs(positions.offsets()), distance)
    assert (distance.argmin(-1) == np.arange(2 * cells) // 2).all()
    first, second = positions.periods
    assert abs((np.conj(first) * second).imag) == pytest.approx(cells * 500**2 * 3**0.5 / 2)
    # The second moment of a uniform point in a hexagon of width 500.
    assert (distance.min(-1) ** 2).mean() == pytest.approx(5 / 36 * 500**2, rel=0.08)
    if cells >= 7:  # With wrap-around, no cell is at an edge.
        between = distances(positions._replace(users=positions.transmitters))[0]
        assert (np.isclose(between, 500).sum(-1) == 6).all()


@pytest.mark.parametrize("layout", ["hexagonal", "scattered"])
@pytest.mark.parametrize("model", ["rayleigh", "paper", "correlated", "clustered"])
def test_gains_follow_the_drawn_distances(layout, model):
    scenario = Scenario(model, 16, 6, transmitters=[4, 5], layout=layout, spacing_m=200)
    link = scenario.draw(40, seed=3, step=2).link
    kilometres = np.hypot(distances(scenario.positions(40, seed=3, step=2)), 25) / 1000
    ratio = gains(link).numpy() * 10**12.81 * kilometres**3.76
    assert ratio.mean() == pytest.approx(1, rel=0.05)
    assert 0.05 < ratio.min() < ratio.max() < 10


def test_a_direct_path_points_at_the_user():
    scenario = Scenario("clustered", **SMALL, transmitters=3, line_of_sight=1, rician_db=100)
    channel, way = scenario.draw(2).link.channel[:, :, 0].numpy(), scenario.positions(2).offsets()
    expected = np.exp(1j * np.pi * way.imag / np.hypot(abs(way), 25))
    np.testing.assert_allclose(channel[..., 1::2] / channel[..., ::2], expected, atol=1e-3)


def test_equal_gains_with_weaker_cross_links_and_a_fixed_noise():
    sizes = {"antennas": 12, "user_antennas": 2, "transmitters": 3, "users_per_cell": 3}
    link = Scenario(**sizes, layout="equal", cross_gain_db=-10, power=100, noise=1).draw(300).link
    own = torch.arange(9)[:, None] // 3 == torch.arange(3)
    assert (link.channel.shape, link.transmitters) == ((300, 9, 2, 36), (12, 12, 12))
    assert_close(gains(link).mean(0), torch.where(own, 1.0, 0.1), rtol=0.05, atol=0)
    assert (link.serving == own).all()
    assert (link.noise == 1).all() and (link.power == 100).all()


def test_serving_rules_share_their_channels_and_noise():
    def scenario(serving):
        return Scenario(**SMALL, users=5, transmitters=6, layout="scattered", serving=serving)

    rank = torch.from_numpy(distances(scenario(None).positions(8)).argsort().argsort())
    joint = scenario(None).draw(8).link
    assert joint.serving is None
    for rule, count in {"own": 1, "strongest": 1, "Strongest:4": 4, "strongest:9": 6}.items():
        link = scenario(rule).draw(8).link
        assert torch.equal(link.serving, rank < count)
        assert torch.equal(link.channel, joint.channel) and torch.equal(link.noise, joint.noise)


def test_the_snr_is_that_of_each_users_strongest_transmitter():
    batch = Scenario(antennas=4, users=6, transmitters=3, snr_db=15).draw(5)
    for link, snr_db in ((batch.link, 15), (batch.at_snr(-3).link, -3)):
        level = (4 * gains(link).amax(-1)).log10().mean(-1, keepdim=True)
        assert_close(
            10 * (level - link.noise.log10()), torch.full((5, 6), float(snr_db)), atol=1e-3, rtol=0
        )
        assert torch.equal(link.serving, batch.link.serving)


def test_lists_are_chosen_per_batch():
    choices = {"layout": ["hexagonal", "equal"], "serving": ["own", "all"]}
    scenario = Scenario(**SMALL, **choices, transmitters=[1, 2, 5], users_per_cell=[1, 3])
    links = [scenario.draw(1, step=step).link for step in range(60)]
    shapes = {tuple(link.channel.shape[1:]) for link in links}
    assert shapes == {(cells * users, 1, 2 * cells) for cells in (1, 2, 5) for users in (1, 3)}
    assert scenario.largest_shape() == max(shapes)
    assert {link.serving is None for link in links if link.transmitters} == {True, False}


def test_the_estimation_error_is_relative_to_each_link():
    batch = Scenario(antennas=64, users=3, transmitters=3, estimation_error_db=-10).draw(2)
    error = batch.link[...]
    error.channel = batch.estimate.channel - batch.link.channel
    assert_close(gains(error), 0.1 * gains(batch.link), rtol=0.3, atol=0)
    leaked = (0.1 * gains(batch.link) * batch.link.power[:, None]).sum(-1)
    assert_close(error_as_noise(batch).noise, batch.link.noise + leaked, rtol=1e-4, atol=0)


@pytest.mark.parametrize(
    "options",
    [
        {"transmitters": 0},
        {"transmitters": 10**9},
        {"layout": "ring"},
        {"serving": 4},
        {"serving": "strongest:0"},
        {"users_per_cell": []},
        {"noise": 0},
        {"noise": [1, 2]},
        {"clusters": 10**9},
        {"spacing_m": None},
    ],
)
def test_errors_name_the_argument(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        Scenario(**options)


def test_limits_count_the_whole_network():
    with pytest.raises(ValueError, match="M=64000"):
        Scenario(transmitters=1000)
    with pytest.raises(ValueError, match="have positions"):
        Scenario().positions(1)


def test_serving_a_given_link():
    channel = torch.tensor([[3, 1, 1], [1, 1, 1], [1, 0, 2], [2, 1, 0.0]])[:, None]
    link = Downlink(torch.stack([channel, channel.flip(-1) / 9])[None], 1.0, transmitters=[1, 2])
    rules = {"own": [0, 0, 1, 1], "strongest": [0, 1, 1, 0], "1, 0,0,1": [1, 0, 0, 1]}
    for rule, expected in [*rules.items(), ([1, 1, 0, 0], [1, 1, 0, 0])]:
        assert serve(link, rule).serving[0, ..., 1].int().tolist() == [expected] * 2
    assert link.serving is None
    assert serve(serve(link, "own"), "all").serving.all()
    for rule in ("1,1,2,2", "0,1", "nearest", [0, 0, 0, -1]):
        with pytest.raises(ValueError, match="serving must be"):
            serve(link, rule)
