"""The conversions, against the real Sionna."""

import subprocess
import sys
import warnings

import numpy as np
import pytest
import torch

import unfold
from unfold.io.sionna import from_sionna, to_sionna

with torch.random.fork_rng():  # Importing Sionna reseeds the global generator.
    phy = pytest.importorskip("sionna.phy")

BATCH, USERS, RX, TX, SYMBOLS, CARRIERS = 3, 3, 2, 8, 2, 4
DOUBLE = {"precision": "double", "device": "cpu"}


def draw(rx=RX):
    generator = torch.Generator().manual_seed(0)
    shape = (BATCH, USERS, rx, 1, TX, SYMBOLS, CARRIERS)
    return torch.randn(shape, dtype=torch.complex128, generator=generator)


def setup(streams):
    total = USERS * streams
    grid = phy.ofdm.ResourceGrid(SYMBOLS, CARRIERS, 30e3, num_streams_per_tx=total, **DOUBLE)
    return grid, phy.mimo.StreamManagement(np.ones((USERS, 1), int), total)


def effective_channel(channel, g, tx_power):
    precoded = phy.ofdm.RZFPrecodedChannel(*setup(g.shape[-1] // USERS), **DOUBLE)
    return precoded.compute_effective_channel(channel, precoded.apply_tx_power(g, tx_power))


def sionna_sinr(channel, noise, g, tx_power):
    """From the equaliser: Sionna 2.2's LMMSEPostEqualizationSINR counts interference twice."""
    effective = effective_channel(channel, g, tx_power)
    equaliser = phy.ofdm.LMMSEEqualizer(*setup(g.shape[-1] // USERS), **DOUBLE)
    received, noise = effective.sum((3, 4)), torch.as_tensor(noise, dtype=torch.float64)
    _, residual = equaliser(received, effective, 0.0, noise)
    return 1 / residual.reshape(BATCH, USERS, -1, SYMBOLS, CARRIERS).permute(0, 3, 4, 1, 2)


def sionna_rates(*arguments):
    return torch.log2(1 + sionna_sinr(*arguments)).sum(-1)


@pytest.mark.parametrize("name", ["rzf", "zf"])
def test_sionnas_rzf_equals_ours(name):
    channel, noise, power, streams = draw(), 0.25, 2.0, USERS * RX
    link = from_sionna(channel, noise, power)
    ours = getattr(unfold, name)(link, equal_power=True)
    theirs = phy.ofdm.RZFPrecodedChannel(*setup(RX), **DOUBLE)(
        channel,
        torch.full((BATCH, 1, streams), power / streams, dtype=torch.float64),
        alpha=streams * noise / power if name == "rzf" else 0.0,
    )
    effective = torch.einsum("bkrtmos,bosmd->bkrtdos", channel, ours)
    torch.testing.assert_close(effective, theirs, atol=1e-9, rtol=1e-9)


@pytest.mark.parametrize(("rx", "streams"), [(1, 1), (2, 2), (4, 2)])
@pytest.mark.parametrize("noise_shape", [(), (BATCH,), (BATCH, USERS)])
@pytest.mark.parametrize("solver", [unfold.RWMMSE, unfold.PAPCWMMSE])
def test_sionnas_sinrs_give_our_rates(rx, streams, noise_shape, solver):
    channel = draw(rx)
    noise = 0.1 + torch.arange(np.prod(noise_shape), dtype=torch.float64).reshape(noise_shape)
    link = from_sionna(channel, noise, 5.0, streams=streams)
    precoder = solver(layers=2)(link)
    g, tx_power = to_sionna(link, precoder)
    torch.testing.assert_close(sionna_rates(channel, noise, g, tx_power), link.rates(precoder))
    assert (sionna_sinr(channel, noise, g, tx_power).diff() <= 1e-9).all()
    assert (g.norm(dim=-2) - 1).abs().max() < 1e-12
    antenna_power = torch.einsum("btosmd,btdos->bosm", g.abs().square(), tx_power)
    torch.testing.assert_close(antenna_power, precoder.abs().square().sum(-1))


@pytest.mark.parametrize("solver", [unfold.RWMMSE, unfold.PAPCWMMSE])
def test_a_bands_rate_through_sionnas_equaliser(solver):
    link = from_sionna(draw(), 0.1)
    band = unfold.Wideband(link, group=3)  # The last group is short.
    precoder = solver(layers=2)(band)
    for given in ((link, band.expand(precoder)), (band, precoder)):
        g, tx_power = to_sionna(*given)
        rates = sionna_rates(draw(), 0.1, g, tx_power)
        torch.testing.assert_close(rates[:, :, 3], link.rates(band.expand(precoder))[:, :, 3])
        assert (rates.mean(2) <= band.rates(precoder) + 1e-9).all()
        assert torch.equal(g[:, :, :, 0], g[:, :, :, 2])
        assert tx_power.sum(2).mean(-1).max() <= 1 + 1e-9


def test_every_setting_aligns_from_the_left():
    values = torch.rand(3, 3, 3, dtype=torch.float64) + 1
    channel = torch.randn(3, 3, 1, 1, 3, 3, 3, dtype=torch.complex128)  # Any alignment would fit.
    link = from_sionna(
        channel, values[0, 0], values[0, 1], weights=values[1], antenna_power=values[2]
    )
    for batch in range(3):
        assert (link.noise[batch] == values[0, 0, batch]).all()
        assert (link.power[batch] == values[0, 1, batch]).all()
        assert (link.weights[batch] == values[1, batch]).all()
        assert (link.antenna_power[batch] == values[2, batch]).all()
    link = from_sionna(channel, 1.0, values, weights=[1, 2, 3])
    assert torch.equal(link.power, values)
    assert (link.weights == torch.tensor([1, 2, 3])).all()


@pytest.mark.parametrize("streams", [1, 2])
@pytest.mark.parametrize("serving", [[0, 0, 1, 1], [1, 0, 0, 1], [0, 1, 1, 1], "strongest", None])
def test_two_base_stations(serving, streams):
    channel = torch.randn(BATCH, 4, RX, 2, 5, SYMBOLS, CARRIERS, dtype=torch.complex128)
    link = from_sionna(channel, 0.1, [1.0, 3.0], streams=streams, serving=serving)
    precoder = torch.randn(*link.batch_shape, 10, 4 * streams, dtype=torch.complex128)
    precoder = link.budget().project(precoder * (torch.arange(4 * streams) > 0))
    g, tx_power = to_sionna(link, precoder)
    if serving in ([0, 0, 1, 1], [1, 0, 0, 1]):
        association = np.eye(2, dtype=int)[serving]
        torch.testing.assert_close(tx_power.sum(2).movedim(1, -1), link.budget().load(precoder))
    else:
        association, channel = np.ones((4, 1), int), channel.flatten(3, 4)[:, :, :, None]
    sizes = {"num_tx": g.shape[1], "num_streams_per_tx": g.shape[-1]}
    grid = phy.ofdm.ResourceGrid(SYMBOLS, CARRIERS, 30e3, **sizes, **DOUBLE)
    management = phy.mimo.StreamManagement(association, g.shape[-1])
    precoded = phy.ofdm.RZFPrecodedChannel(grid, management, **DOUBLE)
    effective = precoded.compute_effective_channel(channel, precoded.apply_tx_power(g, tx_power))
    equaliser = phy.ofdm.LMMSEEqualizer(grid, management, **DOUBLE)
    _, residual = equaliser(effective.sum((3, 4)), effective, 0.0, link.noise[0, 0, 0, 0])
    rates = torch.log2(1 + 1 / residual).reshape(BATCH, 4, streams, SYMBOLS, CARRIERS).sum(2)
    by_station = np.argsort(association.argmax(1), kind="stable")
    torch.testing.assert_close(rates.movedim(1, -1), link.rates(precoder)[..., by_station])


def test_settings_of_several_base_stations_align_from_the_left():
    channel = torch.randn(2, 2, 1, 2, 3, 2, 2, dtype=torch.complex128)
    own = torch.tensor([[0, 1], [1, 0]])
    for serving in (own, torch.eye(2, dtype=torch.bool)[own]):
        with warnings.catch_warnings(action="ignore"):  # It also fits an association.
            link = from_sionna(channel, 1.0, [[1, 2], [3, 4]], serving=serving)
        assert (link.serving.int().argmax(-1) == own[:, None, None]).all()
        assert (link.power == torch.tensor([[1, 2], [3, 4]])[:, None, None]).all()
    with pytest.warns(UserWarning, match="also fits"):
        assert (from_sionna(channel, 1.0, [1, 2]).power == torch.tensor([1, 2])).all()


@pytest.mark.parametrize(
    ("batch", "users", "stations"), [(5, 4, 2), (2, 2, 2), (3, 3, 3), (2, 3, 1)]
)
def test_sionnas_own_association(batch, users, stations):
    channel = torch.randn(batch, users, 1, stations, 3, 1, 2, dtype=torch.complex128)
    home = np.arange(users)[::-1] % stations
    management = phy.mimo.StreamManagement(np.eye(stations, dtype=int)[home], users // stations)
    with warnings.catch_warnings(record=True, action="always") as caught:
        link = from_sionna(channel, 0.1, serving=management.rx_tx_association)
    assert len(caught) == (batch == users == stations)
    if stations == 1:
        assert link.serving is None
    else:
        assert (link.serving.numpy() == np.eye(stations, dtype=bool)[home]).all()


def test_the_ray_tracer_has_no_batch_axis():
    link = from_sionna(draw()[0], 0.1)
    assert torch.equal(link.channel, from_sionna(draw(), 0.1).channel[:1])
    assert to_sionna(link, unfold.rzf(link))[0].shape == (1, 1, SYMBOLS, CARRIERS, TX, USERS * RX)


def test_without_the_rotation_sionna_sees_less():
    link = from_sionna(draw(), 0.1)
    precoder = unfold.mrt(link)
    ones = torch.ones(BATCH, 1, USERS * RX, dtype=torch.float64)
    plain = sionna_rates(draw(), 0.1, precoder[:, None], ones)
    assert plain.mean() < 0.99 * link.rates(precoder).mean()


def test_gradients_through_sionna_equal_ours():
    channel = draw().requires_grad_()
    net = unfold.RWMMSE(layers=2, learn="scalars").double()
    link = from_sionna(channel, 0.1)
    precoder = net(link)
    inputs = [channel, *net.parameters()]
    ours = torch.autograd.grad(link.rates(precoder).sum(), inputs, retain_graph=True)
    rates = sionna_rates(channel, 0.1, *to_sionna(link, precoder))
    torch.testing.assert_close(torch.autograd.grad(rates.sum(), inputs), ours)
    assert all(gradient.abs().max() > 0 for gradient in ours)


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
def test_streams_that_are_switched_off_give_no_nan(dtype):
    channel = draw().requires_grad_()
    link = from_sionna(channel.to(dtype), 0.1)
    precoder = unfold.rzf(link) * (torch.arange(USERS * RX) > RX)
    g, tx_power = to_sionna(link, precoder)
    rates = sionna_rates(channel, 0.1, g.to(torch.complex128), tx_power.double())
    torch.testing.assert_close(rates.to(tx_power.dtype), link.rates(precoder))
    assert torch.autograd.grad(rates.sum(), channel)[0].isfinite().all()


def test_the_sinr_block_agrees_under_zero_forcing():
    link = from_sionna(draw(), 0.1)
    precoder = unfold.zf(link)
    block = phy.ofdm.LMMSEPostEqualizationSINR(*setup(RX), **DOUBLE)
    sinr = block(effective_channel(draw(), *to_sionna(link, precoder)), link.noise[:, 0, 0])
    torch.testing.assert_close(torch.log2(1 + sinr).sum(-1), link.rates(precoder))


def test_layouts_that_sionna_cannot_hold_are_refused():
    with pytest.raises(ValueError, match="channel must be"):
        from_sionna(draw()[0, 0], 0.1)
    with pytest.raises(ValueError, match="noise must be"):
        from_sionna(draw(), torch.ones(BATCH, USERS, RX))
    link = from_sionna(draw(), 0.1, streams=[1, 2, 2])
    with pytest.raises(ValueError, match="same streams"):
        to_sionna(link, unfold.mrt(link))
    link = from_sionna(draw(), 0.1)
    with pytest.raises(ValueError, match="precoder must be"):
        to_sionna(link, unfold.mrt(link)[0])


@pytest.mark.slow
def test_the_conversions_and_the_reader_import_no_heavy_package():
    code = (
        "import sys, unfold.io.sionna, unfold.io.channels;"
        "assert not {'sionna', 'scipy', 'h5py', 'matplotlib'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
