"""A modem's throughput against plain SINRs and Sionna, and its solvers against known optima."""

import math

import numpy as np
import plain_modem
import pytest
import torch
from cases import gaussian, shared_file, unequal
from torch.testing import assert_close
from torch.utils import _pytree
from torch.utils.data import DataLoader

import unfold
from unfold import RWMMSE, Downlink, Modem, UplinkAscent, Wideband
from unfold.modem import describe, parse
from unfold.utilities import MaxMin


def received(link, precoder):
    return link.channel @ precoder[..., None, :, :] / link.noise.sqrt()[..., None, None]


@pytest.mark.parametrize("noise", [10.0, 0.3, 1e-4])
def test_the_throughput_is_that_of_plain_sinrs(noise, device):
    link = unequal(noise=noise).with_modem(Modem())
    precoder = unfold.rzf(link) + 0.01 * noise**0.5 * gaussian(3, 11, 6)
    want = plain_modem.throughputs(received(link, precoder)[:, None], link.streams)
    assert_close(link.to(device).throughput(precoder.to(device)).cpu(), want)
    assert_close(link.objective(precoder), (link.weights * want).sum(-1))
    assert_close(link.sum_rate(precoder), link.with_modem(None).sum_rate(precoder))


def test_a_stated_modem_adds_up_its_streams():
    link = Downlink(torch.diag(torch.tensor([1.0, 3.0, 1e4]))[None], 1.0)
    modem = Modem(gap_db=3, cap=6, efficiency=0.8)
    want = 0.8 * math.log2((1 + 1 / 10**0.3) * (1 + 9 / 10**0.3)) + 6
    assert link.with_modem(modem).throughput(torch.eye(3)).item() == pytest.approx(want, rel=1e-5)
    assert_close(
        link.with_modem(Modem(gap_db=0)).throughput(torch.eye(3)), link.rates(torch.eye(3))
    )


def test_an_all_zero_subcarrier_is_no_part_of_the_codeword():
    used = gaussian(2, 3, 2, 2, 6)
    bands = [used, torch.cat([used, 0 * used[:, :1]], 1)]
    few, padded = (Wideband(Downlink(h, 0.05, modem=Modem()), 4) for h in bands)
    precoder = unfold.rzf(few)
    assert_close(padded.throughput(precoder), 0.75 * few.throughput(precoder))
    assert_close(RWMMSE(3)(padded, precoder), RWMMSE(3)(few, precoder), rtol=0, atol=0.02)


@pytest.mark.parametrize("modem", [Modem(), Modem(64), Modem(gap_db=2, cap=5), Modem(gap_db=1)])
def test_the_slopes_are_the_derivatives(modem):
    rates = (9 * torch.rand(40, 3, 4, dtype=torch.float64) ** 2).requires_grad_()
    shares = torch.tensor([0.4, 0.2, 0.3, 0.0], dtype=torch.float64)
    (want,) = torch.autograd.grad(modem.throughput(rates, shares).sum(), rates)
    found = modem.slopes(rates, shares)
    assert_close(found.logs.exp() * shares * found.sent[..., None], want)
    assert parse(describe(modem)) == modem


@pytest.mark.parametrize("kind", [UplinkAscent, RWMMSE, unfold.WMMSE])
def test_parallel_users_get_the_powers_of_a_search(kind):
    """The strong user is at the ceiling, where the sum rate would give it half of the power."""
    link = Downlink(torch.tensor([[[100.0, 0.0]], [[0.0, 4.0]]]).double(), 1.0, modem=Modem())
    shares = torch.linspace(0, 1, 5001, dtype=torch.float64)
    best = link.objective(torch.stack([shares, 1 - shares], 1).sqrt().diag_embed()).max()
    found = kind().solve(link)
    assert found.converged and link.objective(found.precoder) > best - 1e-3
    assert found.precoder[0].abs().square().sum() < 0.1
    assert_close(found.rate, link.sum_rate(found.precoder))


@pytest.mark.parametrize("per_antenna", [False, True])
def test_max_min_equalises_throughputs(per_antenna):
    link = Downlink(gaussian(3, 3, 2, 9), 0.1, streams=[2, 1, 2], utility=MaxMin(), modem=Modem())
    family = unfold.DualPAPCWMMSE() if per_antenna else RWMMSE()
    solvers = UplinkAscent(per_antenna=per_antenna), family
    found = [link.throughput(x.solve(link, None, 1e-4, 80, True).precoder) for x in solvers]
    for each in found:
        assert_close(each, found[0].amin(1, keepdim=True).expand_as(each), rtol=0.01, atol=0)


def test_the_modem_follows_the_link():
    band = Wideband(Downlink(gaussian(4, 2, 2, 1, 3), 1.0, modem=Modem(64)), 2)
    belief = unfold.Uncertain(band, 0.1, draws=2)
    leaves, spec = _pytree.tree_flatten(belief)
    rebuilt = _pytree.tree_unflatten(leaves, _pytree.treespec_loads(_pytree.treespec_dumps(spec)))
    copies = belief[1], belief.to(torch.complex64), next(iter(DataLoader(belief, 2))), rebuilt
    assert {each.modem for each in (*copies, band.centre())} == {Modem(qam=64)}
    assert band.with_modem(None).modem is None and band.modem == Modem(64)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Modem(qam=1024), "qam must be 64 or 256"),
        (lambda: Modem(gap_db=-1), "gap_db must be"),
        (lambda: Modem(cap=-7), "cap must be positive"),
        (lambda: Modem(efficiency=math.nan), "efficiency must be"),
        (lambda: parse("qpsk"), "modem must be 256qam, 64qam"),
        (lambda: unequal().with_modem("256qam"), r"unfold.Modem\(qam=256\)"),
        (lambda: unequal().throughput(gaussian(11, 6)), "with_modem"),
        (lambda: unfold.baselines.capacity(unequal().with_modem(Modem())), "with_modem"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()


def test_a_model_that_was_trained_without_a_modem_warns():
    link = unfold.Scenario(antennas=8, users=2).draw(1).link.with_modem(Modem())
    with pytest.warns(UserWarning, match="trained without a modem"):
        unfold.load("rwmmse")(link)


def assert_near_sionna(link, precoder, tolerance):
    pytest.importorskip("sionna")
    from unfold.io.sionna import coded_throughput

    coded = coded_throughput(link, precoder).sum(-1).mean().item()
    assert link.throughput(precoder).sum(-1).mean().item() == pytest.approx(coded, rel=tolerance)
    return coded


@pytest.mark.slow
@pytest.mark.parametrize("qam", [64, 256])
@pytest.mark.parametrize("snr_db", [10, 25])
def test_the_curve_predicts_sionna_on_unseen_channels(qam, snr_db):
    scenario = unfold.Scenario("urban", 16, 4, 2, subcarriers=12, snr_db=snr_db, path_loss=False)
    link = scenario.draw(8).link.with_modem(Modem(qam))
    for each, tolerance in (link[:, 0], 0.03), (Wideband(link, 4), 0.05):
        for precoder in unfold.rzf(each, equal_power=True), RWMMSE()(each):
            assert_near_sionna(each, precoder, tolerance)


@pytest.mark.slow
def test_what_the_ascent_delivers_on_urban_micro():
    channel = np.load(shared_file("umi_64x12.npy"))[:, :, :, 0, :, 0, 0]
    link = Downlink(channel, 10**-12.7, 10**1.4, streams=2, modem=Modem())
    assert assert_near_sionna(link, UplinkAscent(6)(link), 0.03) >= 145
    assert assert_near_sionna(link, UplinkAscent().solve(link, max_iter=60).precoder, 0.03) >= 147


@pytest.mark.slow
def test_what_wmmse_delivers_on_an_urban_band():
    band = Wideband(Downlink(np.load(shared_file("uma_band.npy"))[:, 0], 0.01, modem=Modem()), 4)
    assert assert_near_sionna(band, RWMMSE().solve(band, None, 1e-5, 30, True).precoder, 0.05) >= 52
