"""Programs written against the first release give the values that they gave then."""

import warnings

import h5py
import numpy as np
import pytest
import release_calls as calls
import scipy.io
import torch
from release_calls import CLOSE, HERE, LEARNED, PLAIN, SAVED, SOLVING, check, given

import unfold
from unfold.io.channels import warn_if_absurd_snr


@pytest.fixture(autouse=True)
def _torch_path_in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("UNFOLD_KERNELS", "0")


@pytest.mark.parametrize("case", PLAIN)
def test_links_and_channels(case):
    call, tolerance = PLAIN[case]
    check(case, call(), tolerance)


@pytest.mark.parametrize("kernels", ["0", "1"], ids=["torch", "fused"])
@pytest.mark.parametrize("case", SOLVING)
@pytest.mark.sampled
def test_solvers(case, kernels, monkeypatch):
    monkeypatch.setenv("UNFOLD_KERNELS", kernels)
    call, tolerance = SOLVING[case]
    check(case, call(), tolerance)


@pytest.mark.parametrize("name", LEARNED)
def test_a_released_state_dict_loads_strictly(name):
    shapes = calls.stored()[f"{name} state"]
    state = {key: torch.zeros([int(size) for size in shape[1:]]) for key, shape in shapes.items()}
    LEARNED[name]().load_state_dict(state)
    check(f"{name} state", calls.state_shapes(LEARNED[name]), 0)


@pytest.mark.parametrize("name", [*SAVED, "RWMMSE adaptive", "PAPCWMMSE scalars", "DampedPAPC"])
def test_a_saved_model_comes_back(name):
    solver = (calls.CLASSIC | LEARNED)[name]()
    unfold.save(solver, "net.pt")
    entry = torch.load("net.pt", weights_only=True)["unfold"]
    assert {"format_version", "class", "settings", "parameters"} <= set(entry)
    assert type(unfold.load("net.pt")) is type(solver)
    check(f"{name} layers", calls.layers(lambda: unfold.load("net.pt")), CLOSE)


@pytest.mark.parametrize("name", SAVED)
def test_a_model_that_the_release_saved_opens(name):
    check(f"{name} layers", calls.layers(lambda: unfold.load(HERE / SAVED[name])), CLOSE)


@pytest.mark.parametrize("learn", ["scalars", "adaptive"])
@pytest.mark.parametrize("name", calls.BUILT_IN)
def test_an_untrained_network_is_the_exact_algorithm(name, learn):
    found = getattr(unfold, name)(3, learn)(calls.wide(), given("init"))
    expected = calls.stored()[f"{name} layers"]["from init"]
    np.testing.assert_allclose(calls.as_array(found), expected, rtol=0, atol=CLOSE)


def test_precision_follows_the_input():
    channel = given("wide").numpy()
    for array in (channel, channel.real):
        assert unfold.Downlink(array, 1.0).channel.dtype == torch.complex128
    for array in (channel.astype("complex64"), channel.real.astype("float32")):
        assert unfold.Downlink(array, 1.0).channel.dtype == torch.complex64


@pytest.mark.parametrize("name", ["zf", "ezf"])
def test_zero_forcing_raises_where_it_does_not_exist(name):
    with pytest.raises(ValueError):
        getattr(unfold, name)(calls.crowded())


def test_an_absurd_snr_warns():
    for noise in (1e-14, 1e9):
        link = unfold.Downlink(given("wide"), noise)
        with pytest.warns(Warning):
            warn_if_absurd_snr(link)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warn_if_absurd_snr(calls.wide())


def test_every_format_is_read():
    channel = given("wide")
    array = channel.permute(2, 3, 1, 0).contiguous().numpy()
    scipy.io.savemat("h.mat", {"H": array, "frequency": 3.5e9})
    scipy.io.savemat("struct.mat", {"data": {"H": array, "other": np.ones((2, 2))}})
    np.save("h.npy", array)
    np.savez("h.npz", H=array, other=np.ones((2, 2)))
    torch.save({"H": torch.tensor(array)}, "h.pt")
    with h5py.File("h.h5", "w") as file:
        file["data/H"] = array
    variables = {"struct.mat": "data/H", "h.h5": "data/H", "h.npz": "H"}
    for path in ("h.mat", "h.npy", "h.pt", *variables):
        found = unfold.read_channels(path, "rx,tx,user,sample", variables.get(path))
        assert found.dtype == torch.complex128 and torch.equal(found, channel), path


def test_axes_and_presets():
    def read(tensor, axes, **options):
        np.save("h.npy", tensor.numpy())
        return unfold.read_channels("h.npy", axes=axes, **options)

    channel, grid = given("wide").to(torch.complex64), given("sionna")
    found = read(torch.view_as_real(channel), "sample,user,rx,tx,reim")
    assert found.dtype == torch.complex64 and torch.equal(found, channel)
    assert torch.equal(read(channel[:, :, 0], "sample,user,tx"), channel[:, :, :1])
    assert torch.equal(read(grid, "sionna"), grid[:, :, :, 0].permute(0, 4, 5, 1, 2, 3))
    pool = torch.arange(8.0)[:, None, None, None].expand(8, 2, 4, 3)
    groups = read(pool, "deepmimo", users=3, seed=1)
    assert groups.shape == (2, 3, 3, 2, 4)
    assert groups[:, 0, :, 0, 0].real.tolist() == [[6, 1, 2], [5, 3, 7]]
    with pytest.raises(ValueError):
        read(channel * torch.nan, "sample,user,rx,tx")


def test_cells_hold_users_of_unequal_size():
    users = [given("wide")[0, 0], given("wide")[0, 1, :1]]
    cells = np.empty(2, object)
    cells[0], cells[1] = (user.numpy() for user in users)
    scipy.io.savemat("cells.mat", {"H": cells})
    found = unfold.read_channels("cells.mat", "rx,tx")
    assert all(torch.equal(*pair) for pair in zip(found, users, strict=True))
