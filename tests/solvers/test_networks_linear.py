"""The linear precoders on networks, against their formulas."""

import pytest
import torch
from cases import gaussian
from networks import SERVING, assert_feasible, loads, network, served
from torch.testing import assert_close

import unfold
from unfold import Downlink

LINEAR = [unfold.mrt, unfold.rzf, unfold.zf, unfold.ezf]


@pytest.mark.parametrize("equal_power", [False, True])
@pytest.mark.parametrize("precoder", LINEAR)
def test_each_cell_precodes_as_if_it_were_alone(precoder, equal_power):
    link = network("cells", (5, 3, 4))
    found = precoder(link, equal_power=equal_power)
    assert_feasible(link, found)
    for sample in range(2):
        one = link[sample]
        for cell, rows in enumerate(torch.arange(12).split(link.transmitters)):
            users = one.serving[:, cell].nonzero()[:, 0].tolist()
            channels = [one.channel[k, : link.user_antennas[k]][:, rows] for k in users]
            streams = [link.streams[k] for k in users]
            alone = Downlink(channels, one.noise[users], one.power[cell], streams=streams)
            block = found[sample, rows][:, served(one)[rows[0]]]
            assert_close(block, precoder(alone, equal_power=equal_power))


@pytest.mark.parametrize("precoder", LINEAR[1:])
def test_joint_transmitters_invert_together_until_one_is_full(precoder):
    link = network("joint")
    channels = [link.channel[:, k, :count] for k, count in enumerate(link.user_antennas)]
    whole = precoder(Downlink(channels, link.noise, link.power.sum(1), streams=link.streams))
    scale = (link.power / loads(link, whole)).amin(1).sqrt()
    assert_close(precoder(link), whole * scale[:, None, None])


def test_a_cluster_nulls_everyone_whom_its_transmitters_serve():
    link = network("clusters", (4, 4, 4), receive=(1,) * 4, streams=1)
    precoder = unfold.zf(link)
    assert_feasible(link, precoder)
    shared = link.serving.double() @ link.serving.double().mT > 0
    nulled = (link.channel[:, :, 0] @ precoder).abs() < 1e-12
    assert torch.equal(nulled, shared & ~torch.eye(4, dtype=torch.bool))


@pytest.mark.parametrize("kind", SERVING)
def test_mrt_spends_every_budget(kind):
    link = network(kind)
    for equal_power in (False, True):
        assert_close(loads(link, unfold.mrt(link, equal_power=equal_power)), link.power)


def test_zero_forcing_needs_enough_antennas_in_every_cell():
    link = Downlink(gaussian(2, 4, 1, 6), 0.1, transmitters=[2, 4], serving=[[0, 1, 1, 1], [0] * 4])
    with pytest.raises(ValueError, match=r"sample \[1\].*more streams than it has antennas"):
        unfold.zf(link)
    link.power = [0.0, 1.0]  # a transmitter without a budget takes no part
    assert_close(loads(link, unfold.zf(link)), torch.tensor([[0.0, 1], [0, 0]]).double())
