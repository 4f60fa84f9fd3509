"""The problem's interface, its errors, and the closed-form precoders."""

import numpy as np
import pytest
import torch
from cases import gaussian, unequal
from torch.testing import assert_close

import unfold
from unfold import Downlink

H = torch.ones(5, 3, 2, 4)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"channel": H * torch.nan}, "channel must be finite"),
        ({"channel": H[0, 0]}, r"channel must have shape \[..., K, N, M\]"),
        ({"channel": [H[0, 0], H[0, 0, :, :3]]}, "same batch axes and M"),
        ({"channel": []}, "channel, as a list"),
        ({"channel": "h.mat"}, "channel must be a number, array or tensor"),
        ({"channel": torch.ones(1).expand(10**6, 1, 1, 10**6)}, "size limit"),
        ({"channel": np.broadcast_to(1.0, (10**6, 3000, 4, 8))}, "size limit"),
        ({"noise": -97}, "noise must be positive.*was it in dB"),
        ({"noise": 0}, "noise must be positive"),
        ({"noise": float("inf")}, "noise must be finite"),
        ({"noise": 1j}, "noise must be real"),
        ({"noise": None}, "noise must be a number"),
        ({"noise": torch.ones(5)}, r"noise has shape \(5,\).*\(5, 3\)"),
        ({"power": -1}, "power must be zero or positive"),
        ({"power": torch.ones(3)}, "power has shape"),
        ({"weights": [1, -1, 1]}, "weights must be zero or positive"),
        ({"antenna_power": [1, 1, 1]}, "antenna_power has shape"),
        ({"antenna_power": float("nan")}, "antenna_power must be finite"),
        ({"streams": 3}, "streams must not exceed.*user 0 has 3 streams and 2 antennas"),
        ({"streams": [1, 1]}, "one for each of the 3 users"),
        ({"streams": 0}, "streams must be a whole number"),
        ({"streams": 1.5}, "streams must be a whole number"),
    ],
)
def test_bad_problems_name_the_argument(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        Downlink(**({"channel": H, "noise": 1.0} | arguments))


def test_the_size_limit_is_well_above_real_use():
    link = Downlink(torch.empty(512, 4, 16384, dtype=torch.complex64, device="meta"), 1.0)
    assert unfold.RWMMSE(1)(link).shape == (16384, 2048)
    with pytest.raises(ValueError, match="WMMSE's size limit"):
        unfold.WMMSE()(Downlink(torch.ones(1, 1, 20000), 1.0))


def test_defaults():
    link = Downlink(H, 1.0)
    assert link.streams == (2, 2, 2)
    assert (link.power == 1).all() and (link.antenna_power == 0.25).all()
    assert (Downlink(H, 1.0, antenna_power=[1, 2, 3, 4]).power == 10).all()
    assert Downlink(torch.ones(2, 5, 3), 1.0).streams == (3, 3)


@pytest.mark.parametrize(
    ("channel", "dtype"),
    [
        (np.ones((3, 2, 4), ">f8")[::-1], torch.complex128),
        (np.ones((3, 2, 4), np.complex64), torch.complex64),
        (torch.ones(3, 2, 4, dtype=torch.int64), torch.complex64),
        (torch.ones(3, 2, 4, dtype=torch.complex64).conj(), torch.complex64),
        ([np.ones((2, 4)), torch.ones(2, 4), np.ones((2, 4), complex)], torch.complex128),
    ],
)
def test_precision_follows_the_channel(channel, dtype):
    solution = unfold.RWMMSE().solve(Downlink(channel, 1.0), max_iter=2)
    assert (solution.precoder.dtype, solution.rate.dtype) == (dtype, dtype.to_real())
    assert solution.precoder.numpy().shape == (4, 6)


def test_indexing_and_moving_keep_each_sample_whole():
    link = Downlink(gaussian(2, 5, 3, 2, 4), 0.1 + torch.rand(5, 3), 1 + torch.rand(2, 1))
    rates = link.sum_rate(unfold.rzf(link))
    for index in (1, (0, 3), (..., 2), (slice(None), [4, 0]), rates > rates.median(), None):
        assert_close(link[index].sum_rate(unfold.rzf(link[index])), rates[index])
    with pytest.raises(IndexError):
        link[0, 0, 0]
    assert len(link) == 2
    single = link.to(torch.complex64)
    assert_close(single.sum_rate(unfold.rzf(single)), rates.float())


def test_the_channel_is_not_conjugated():
    link = Downlink(torch.tensor([[[1, 1j]]]), 1.0)
    assert link.sum_rate(torch.tensor([[1], [-1j]])).item() == pytest.approx(np.log2(5))


def test_scaling_to_the_antenna_budgets():
    link = Downlink(H[0], 1.0, streams=1, antenna_power=[1, 4, 4, 0])
    precoder = torch.tensor([[0.5, 0, 0], [0, 0.5j, 0], [0, 0, 0.25], [1, 1, 1]])
    assert_close(
        link.scale_to_antenna_power(precoder), precoder * torch.tensor([[2], [2], [2], [0]])
    )


def test_linear_precoders_follow_their_formulas():
    link = Downlink(gaussian(3, 2, 8), [0.1, 0.2, 0.3], 5.0)
    h = link.channel.flatten(0, 1)
    loading = torch.diag(6 * link.noise.repeat_interleave(2) / 5)
    formulas = {
        unfold.mrt: h.mH,
        unfold.zf: h.pinverse(),
        unfold.rzf: h.mH @ (h @ h.mH + loading).inverse(),
    }
    for precode, want in formulas.items():
        assert_close(precode(link), want / want.norm() * 5**0.5)
        assert_close(precode(link, equal_power=True), want / want.norm(dim=0) * (5 / 6) ** 0.5)


def test_fewer_streams_use_the_strongest_eigenmodes():
    link = unequal(1)[0]
    decomposed = [torch.linalg.svd(user, full_matrices=False) for user in link.channel]
    modes = torch.cat([vh[:d] for (_, _, vh), d in zip(decomposed, link.streams, strict=True)])
    want = modes.pinverse()
    assert_close(unfold.ezf(link).abs(), (want / want.norm()).abs() * link.power.sqrt())
    leak = (modes @ unfold.zf(link)).abs()
    assert leak[[0, 1, 2, 5]][:, 3:5].max() < 1e-12 < leak[0, 0]


@pytest.mark.parametrize("precode", [unfold.zf, unfold.ezf])
@pytest.mark.parametrize("channel", [gaussian(3, 2, 4), torch.ones(2, 1, 4), torch.zeros(1, 1, 4)])
def test_zero_forcing_says_when_it_does_not_exist(precode, channel):
    with pytest.raises(ValueError, match=r"does not exist.*use rzf"):
        precode(Downlink(channel, 1.0))
