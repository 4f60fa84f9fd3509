"""Sionna's resource grids and link adaptation, against the real Sionna."""

import runpy
import sys

import numpy as np
import pytest
import torch
from cases import ROOT
from torch.testing import assert_close

import unfold
from unfold.io import link_adaptation
from unfold.io.sionna import coded_throughput, from_sionna, to_sionna

with torch.random.fork_rng():  # Importing Sionna reseeds the global generator.
    phy = pytest.importorskip("sionna.phy")

DOUBLE = {"precision": "double", "device": "cpu"}
GRID = phy.ofdm.ResourceGrid(1, 12, 30e3, 1, 4, num_guard_carriers=(2, 1), dc_null=True, **DOUBLE)
USED = [2, 3, 4, 5, 7, 8, 9, 10]
H = torch.tensor(np.random.default_rng(0).normal(size=(2, 2, 2, 1, 6, 1, 24)).view(complex))


def sionna_rates(channel, noise, g, tx_power):
    """Each stream's `[batch, symbol, subcarrier, K, d]`."""
    streams = phy.mimo.StreamManagement(np.ones((2, 1), int), 4)
    precoded = phy.ofdm.RZFPrecodedChannel(GRID, streams, **DOUBLE)
    effective = precoded.compute_effective_channel(channel, precoded.apply_tx_power(g, tx_power))
    equaliser = phy.ofdm.LMMSEEqualizer(GRID, streams, **DOUBLE)
    _, residual = equaliser(channel[:, :, :, 0, 0], effective, 0.0, torch.tensor(noise).double())
    return torch.log2(1 + 1 / residual).reshape(2, 2, 2, 1, -1).permute(0, 3, 4, 1, 2)


def test_the_whole_budget_reaches_the_carriers_that_sionna_sends_on():
    junk = torch.full_like(H, torch.nan).index_copy(-1, torch.tensor(USED), H[..., USED])
    band = unfold.Wideband(from_sionna(junk, 0.1, 1.0, grid=GRID), group=4)
    precoder = unfold.RWMMSE(2)(band)
    g, tx_power = to_sionna(band, precoder, grid=GRID)
    assert_close(tx_power[..., USED].sum((1, 2, 3, 4)), torch.full((2,), 8.0).double())
    assert_close(tx_power.sum(), tx_power[..., USED].sum())
    for group in (USED[:4], USED[4:]):
        assert (g[:, :, :, group] == g[:, :, :, group[:1]]).all()
    linear = sionna_rates(H, 0.1, g, tx_power).sum(-1).mean(2)
    assert (linear <= band.rates(precoder)).all() and (linear > 0).all()


@pytest.mark.parametrize("channel", [H, H[..., USED]])
def test_a_grid_keeps_each_subcarriers_rate_and_budget(channel):
    power = torch.arange(1.0, 13)[None, None]
    link = from_sionna(channel, 0.1, power if channel is H else power[..., USED], grid=GRID)
    assert link.power[0, 0].tolist() == [n + 1 for n in USED]
    precoder = unfold.rzf(link)
    rates = sionna_rates(H, 0.1, *to_sionna(link, precoder, grid=GRID))
    assert_close(rates.sum(-1), link.rates(precoder), atol=1e-6, rtol=0)


def test_a_modems_streams_are_not_rotated():
    link = from_sionna(H, 0.1, grid=GRID, modem=unfold.Modem())
    precoder = unfold.mrt(link)
    rates = sionna_rates(H, 0.1, *to_sionna(link, precoder, grid=GRID))
    assert_close(rates, link.stream_rates(precoder), atol=1e-6, rtol=0)


def test_an_unused_subcarrier_in_a_group_gets_no_power():
    band = unfold.Wideband(from_sionna(H * (torch.arange(12) != 6), 0.1), group=4)
    tx_power = to_sionna(band, unfold.rzf(band))[1]
    assert tx_power[..., 6].max() < 1e-12 < tx_power[..., 7].min()


def test_another_grid_is_refused():
    with pytest.raises(ValueError, match="grid has 12, of which 8"):
        from_sionna(H[..., :10], 0.1, grid=GRID)
    with pytest.raises(TypeError, match="ResourceGrid"):
        from_sionna(H, 0.1, grid=12)


def test_high_sinrs_need_double_precision():
    link = from_sionna(H, 1e-8, grid=GRID)
    precoder = unfold.zf(link)
    rates = sionna_rates(H, 1e-8, *to_sionna(link, precoder, grid=GRID))
    assert_close(rates.sum(-1), link.rates(precoder), atol=1e-4, rtol=0)
    with pytest.warns(UserWarning, match='precision="double"'):
        to_sionna(link.to(torch.complex64), precoder.to(torch.complex64))


@pytest.mark.parametrize(("qam", "most"), [(64, 6 * 948 / 1024), (256, 8 * 948 / 1024)])
def test_a_clean_stream_delivers_the_highest_mcs(qam, most, device):
    channel = torch.eye(4, dtype=torch.complex64).view(2, 2, 4).to(device)
    link = unfold.Downlink(channel, [1e-6, 1e-6], 3.0, streams=[2, 1], modem=unfold.Modem(qam))
    found = coded_throughput(link, torch.eye(4, dtype=torch.complex64)[:, :3].to(device))
    assert found.device == link.channel.device
    assert found.tolist() == pytest.approx([2 * most, most], rel=0.04)  # less its block errors


def test_unused_subcarriers_are_left_out_of_the_codeword():
    channel = from_sionna(H, 0.1).channel[:, 0].clone()
    channel[0, :3], precoder = 0, torch.randn(2, 1, 6, 4, dtype=torch.complex128)
    band, rest = (unfold.Wideband(unfold.Downlink(x, 0.1), 12) for x in (channel, channel[:, 3:]))
    found = coded_throughput(band, precoder)
    assert_close(found[0], coded_throughput(rest, precoder)[0] * 9 / 12)
    assert_close(found[1], coded_throughput(band[1], precoder[1]))
    assert found[0].sum() > 0


@pytest.mark.slow
@pytest.mark.parametrize("group", [None, 4])
@pytest.mark.parametrize("transmitters", [None, 2])
def test_it_equals_the_outside_measure(group, transmitters):
    if not (path := ROOT.parent / "shared/coded.py").is_file():
        pytest.skip("the outside measure is absent")
    channel = from_sionna(H, 1.0).channel[:, 0] * torch.tensor([3, 30])[:, None, None]
    link = unfold.Downlink(channel, 1.0, transmitters=transmitters)
    link = unfold.Wideband(link, group) if group else link.flatten()
    precoder = unfold.RWMMSE(2)(link)
    given = (
        (channel, link.expand(precoder)) if group else (link.channel[:, None], precoder[:, None])
    )
    right = runpy.run_path(str(path))["throughput"](*given)
    assert_close(coded_throughput(link, precoder).sum(-1).float(), right, rtol=1e-4, atol=0)


def test_what_sionna_cannot_measure_is_refused(monkeypatch):
    link = from_sionna(H, 0.1)
    precoder = unfold.mrt(link)
    with pytest.raises(TypeError, match="belief"):
        coded_throughput(unfold.Uncertain(link, 0.1), precoder)
    with pytest.raises(ValueError, match="no tables"):
        coded_throughput(link.with_modem(unfold.Modem(cap=6)), precoder)
    monkeypatch.setattr(link_adaptation, "_adaptation", link_adaptation._adaptation.__wrapped__)
    monkeypatch.setattr(
        link_adaptation.tr38901, "sionna", link_adaptation.tr38901.sionna.__wrapped__
    )
    monkeypatch.setitem(sys.modules, "sionna.phy", None)
    with pytest.raises(ImportError, match=r"coded_throughput needs .*\[sionna\]"):
        coded_throughput(link, precoder)
