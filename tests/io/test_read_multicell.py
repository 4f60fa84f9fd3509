"""Cells, planar arrays, subcarriers and the presets, through the reader, commands and training."""

import itertools
import shlex

import numpy as np
import pytest
import torch
from files import assert_same, cell, save

from unfold.cli import main
from unfold.io.channels import read_channels, read_contents, read_network
from unfold.training import ChannelFile

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
# [sample, cell, user, rx, bs, tx]
H = np.random.default_rng(0).normal(size=(5, 3, 2, 2, 3, 8)).view(complex)
FLAT = H.reshape(5, 6, 2, 12)


@pytest.fixture(autouse=True)
def in_tmp_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def by_user_cell_and_station(tmp_path, pick=lambda h, user, home, station: h):
    places = itertools.product(range(2), range(3), range(3))
    matrices = [pick(H[0, c, u, :, b], u, c, b) for u, c, b in places]
    return save(tmp_path / "v7.mat", H=cell(matrices, (2, 3, 3)))


def offered(file, capsys):
    assert main(["inspect", str(file)]) == 0
    return capsys.readouterr().out


def test_users_are_ordered_cell_by_cell(tmp_path):
    channel, transmitters = read_network(by_user_cell_and_station(tmp_path), "user,cell,bs:rx,tx")
    assert_same(channel, FLAT[0])
    assert transmitters == [4, 4, 4]
    path = save(tmp_path / "v5.mat", H=H[:, :, :, 0].transpose(4, 0, 2, 1, 3))
    assert_same(read_channels(path, "tx,sample,user,cell,bs"), FLAT[:, :, :1])
    with pytest.raises(ValueError, match="or --axes tx,sample,user,cell,bs"):
        read_channels(path)


def test_cells_of_unequal_users_and_stations(tmp_path):
    path = by_user_cell_and_station(tmp_path, lambda h, u, c, b: h[: 1 + (u == c), : 4 - b])
    channel, transmitters = read_network(path, "user,cell,bs:rx,tx")
    assert transmitters == [4, 3, 2]
    for found, whole, rows in zip(channel, FLAT[0], [2, 1, 1, 2, 1, 1], strict=True):
        assert_same(found, whole[:rows, [0, 1, 2, 3, 4, 5, 6, 8, 9]])


def test_the_first_offer_for_cells_serves_each_user_from_its_own(tmp_path, capsys):
    lines = offered(by_user_cell_and_station(tmp_path), capsys).splitlines()
    command = next(line for line in lines if "unfold solve" in line)
    assert "user,cell,bs:rx,tx --serving own" in command
    assert main([*shlex.split(command)[1:], "--method", "mrt", "--out", "r.npz"]) == 0
    assert "user=2, cell=3, bs=3, rx=2, tx=4" in capsys.readouterr().out
    assert np.load("r.npz")["serving"].argmax(-1).tolist() == [0, 0, 1, 1, 2, 2]


def test_cells_that_do_not_match_the_stations(tmp_path):
    path = str(save(tmp_path / "a.npy", H=H.reshape(5, 3, 2, 2, 12)))
    options = {"axes": "sample,cell,user,rx,tx", "snr_db": 10}
    with pytest.warns(UserWarning, match="one transmitter serves"):
        ChannelFile(path, **options).read(0)
    with pytest.raises(ValueError, match="2 for 3 cells"):
        ChannelFile(path, **options, transmitters=2, serving="own").read(0)
    link = ChannelFile(path, **options, transmitters=[6, 4, 2], serving="own").read(0)
    assert link.transmitters == (6, 4, 2)
    assert link.serving[0].int().argmax(-1).tolist() == [0, 0, 1, 1, 2, 2]


def test_a_pool_is_drawn_cell_by_cell(tmp_path):
    path = save(tmp_path / "a.npy", H=1j + np.arange(30.0).reshape(3, 10, 1))
    drawn = read_channels(path, "cell,user,tx", users=6).real.reshape(5, 6)
    assert (drawn // 10 == torch.tensor([0, 0, 1, 1, 2, 2])).all()
    assert len(drawn.unique()) == 30
    with pytest.raises(ValueError, match="multiple of 3"):
        read_channels(path, "cell,user,tx", users=4)


def test_an_estimate_gets_the_users_of_its_truth(tmp_path):
    pool = 1j + np.arange(12.0).reshape(12, 1)
    path = save(tmp_path / "a.npz", H=pool * (pool.real != 4), G=2 * pool, short=pool[1:])
    truth = read_contents(path, "user,tx", "H", users=3)
    estimate = read_contents(path, "user,tx", "G", users=3, like=truth)
    assert torch.equal(estimate.channel, 2 * truth.channel)
    with pytest.raises(ValueError, match=r"\[11, 1, 1\], but the true channel is \[12, 1, 1\]"):
        read_contents(path, "user,tx", "short", users=3, like=truth)


def test_planar_arrays(tmp_path):
    planar = FLAT.reshape(5, 6, 1, 2, 3, 4).transpose(4, 2, 0, 5, 1, 3)
    assert_same(read_channels(save(tmp_path / "a.npy", H=planar), "tx,rx,sample,tx,user,rx"), FLAT)
    stations = [FLAT[0, :, 0, :6].reshape(6, 2, 3), FLAT[0, :, 0, 6:].reshape(6, 3, 2)]
    channel, sizes = read_network(save(tmp_path / "v5.mat", H=cell(stations)), "bs:user,tx,tx")
    assert_same(channel, FLAT[0, :, :1])
    assert sizes == [6, 6]


def test_one_user(tmp_path):
    assert_same(read_channels(save(tmp_path / "a.npy", H=FLAT[0, 0]), "rx,tx"), FLAT[0, :1])
    path = save(tmp_path / "v5.mat", H=FLAT[:, 0].transpose(1, 2, 0))
    assert_same(read_channels(path, "rx,tx,sample"), FLAT[:, :1])
    path = save(tmp_path / "v5.mat", H=cell(list(FLAT[:, 0])))
    assert_same(read_channels(path, "sample:rx,tx"), FLAT[:, :1])


def test_unequal_stations_in_one_matrix(tmp_path, capsys):
    save(tmp_path / "a.npy", H=FLAT)
    solve = "solve a.npy --snr 10 --method mrt --axes sample,user,rx,"
    assert main(f"{solve}tx --transmitters 6,2,2,2 --power 4,1,2,3 --out r.npz".split()) == 0
    rows = (abs(np.load("r.npz")["precoder"]) ** 2).sum(-1)
    load = np.add.reduceat(rows, [0, 6, 8, 10], -1) / [4, 1, 2, 3]
    np.testing.assert_allclose(load.max(-1), 1)
    for options, message in (("tx", "add up to M"), ("bs=2*tx", "leave transmitters out")):
        sizes = "4,2" if options == "tx" else "8,4"
        assert main(f"{solve}{options} --transmitters {sizes}".split()) == 1
        assert message in capsys.readouterr().err


@pytest.mark.parametrize("stations", [1, 3])
def test_deepmimo_scenes_are_samples(tmp_path, stations):
    def users(scene, station):  # Each has [rx, tx, subcarrier].
        return H[scene, :, :, :, station].transpose(0, 2, 3, 1)

    def scenes(row, station):
        return row([row([station(users(s, b)) for b in range(stations)]) for s in range(5)])

    nested = scenes(cell, lambda pool: {"user": cell([{"channel": h} for h in pool])})
    torch.save({"d": scenes(list, lambda h: {"user": {"channel": torch.tensor(h)}})}, "a.pt")
    order = np.random.default_rng(0).permutation(3)
    expected = H[:, order, :, :, :stations].swapaxes(1, 2).reshape(1, 5, 2, 3, 2, -1)
    for path in (save(tmp_path / "v7.mat", d=nested), "a.pt"):
        channel, transmitters = read_network(path, "deepmimo", "d.user.channel", users=3)
        assert_same(channel, expected)
        assert transmitters == (None if stations == 1 else [4] * 3)
        first = read_channels(path, "deepmimo", "d{:}{1}.user.channel", users=3)
        assert_same(first, expected[..., :4])


def test_the_ray_tracers_layout(tmp_path):
    stored = H.transpose(1, 3, 4, 5, 0, 2)  # Cells stand in for users, and users for subcarriers.
    expected = H.swapaxes(1, 2).reshape(5, 2, 3, 2, 12)
    contents = read_contents(save(tmp_path / "a.npy", H=stored), "sionna")
    assert_same(contents.channel, expected)
    assert "user=3, rx=2, bs=3, tx=4, time=5, subcarrier=2" in contents.summary
    with pytest.warns(UserWarning, match="one subcarrier"):
        assert_same(read_channels(save(tmp_path / "v5.mat", H=stored), "sionna"), expected)
    with pytest.warns(UserWarning, match="path gains and delays"):
        read_channels(save(tmp_path / "a.npz", a=stored[None], tau=np.ones(5)), "sionna", "a")


def test_subcarriers_are_the_last_batch_axis(tmp_path):
    band = FLAT.reshape(5, 3, 2, 2, 12)
    path = save(tmp_path / "a.npy", H=band.swapaxes(0, 1))
    for asked in (False, True):
        assert_same(read_channels(path, "subcarrier,sample,user,rx,tx", band=asked), band)
    with pytest.raises(ValueError, match="needs a subcarrier axis"):
        read_channels(path, "sample,sample,user,rx,tx", band=True)
    path = save(tmp_path / "a.npy", H=band[0])
    assert_same(read_channels(path, "subcarrier,user,rx,tx", band=True), band[:1])
    path = save(tmp_path / "a.npy", H=band)  # user, rx, tx, subcarrier, time
    plain, moved = (read_channels(path, "deepmimo", users=2, band=asked) for asked in (False, True))
    assert plain.shape == (2, 2, 12, 2, 3, 2)
    assert torch.equal(moved, plain.transpose(1, 2))


@pytest.mark.parametrize("shape", [(5, 6, 2, 12), (5, 6, 2, 3, 4), (5, 3, 2, 2, 3, 4)])
def test_inspect_offers_stations_with_the_sizes_that_solve_finds(tmp_path, capsys, shape):
    lines = offered(save(tmp_path / "a.npy", H=H.reshape(shape)), capsys).splitlines()
    offers = [pair for pair in itertools.pairwise(lines) if ",bs" in pair[1]]
    assert len(offers) >= 2
    for sizes, command in offers:
        assert main([*shlex.split(command)[1:], "--method", "mrt"]) == 0
        assert sizes.removeprefix("  # ") in capsys.readouterr().out


def test_inspect_shows_unequal_cells(tmp_path, capsys):
    sets = [{"H": np.full((rows, 4), 1j)} for rows in (16, 32, 64)]
    output = offered(save(tmp_path / "v7.mat", run=cell(sets)), capsys)
    assert "run/H (1x3 cells of [16, 4] or [32, 4] or [64, 4])" in output
    assert "--variable 'run{1}/H' --axes tx,user" in output
    assert "K=4 users with N=1 antennas, M=112 transmit antennas at T=3" in output
