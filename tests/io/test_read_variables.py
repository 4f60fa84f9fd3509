"""Pairs, structs and cells are found, and the advice in an error works when followed."""

import re
import shlex

import h5py
import numpy as np
import pytest
import torch
from files import MATLAB, WRITERS, assert_same, cell, save

from unfold.io.channels import read_channels, read_network
from unfold.io.formats import tree

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
H = np.random.default_rng(0).normal(size=(5, 3, 2, 4, 2)) @ np.array([1, 1j])
AXES = "sample,user,rx,tx"
matlab = pytest.mark.parametrize("name", MATLAB)


def advised(error, option):
    words = shlex.split(str(error).replace("file's", "").replace("cells'", ""))
    return [words[at + 1].rstrip(",;") for at, word in enumerate(words) if word == option]


def structs(**columns):
    count = len(next(iter(columns.values())))
    array = np.empty((1, count), [(name, object) for name in columns])
    for name, values in columns.items():
        array[name] = cell(list(values))
    return array


@pytest.mark.parametrize("name", sorted(WRITERS.keys() - {"a.npy"}))
@pytest.mark.parametrize(
    "pair", ["H_real,H_imag", "Hr,Hi", "reH,imH", "real,imag", "hRe_test,hIm_test", "H_I,H_Q"]
)
def test_a_pair_is_joined(tmp_path, name, pair):
    real, imaginary = pair.split(",")
    path = save(tmp_path / name, **{imaginary: H.imag, real: H.real, "noise": 0.1})
    with pytest.warns(UserWarning, match=f"joined {real} and {imaginary}"):
        assert_same(read_channels(path, AXES), H)
    assert_same(read_channels(path, AXES, pair), H)
    for half in (real, imaginary):
        with pytest.warns(UserWarning) as caught:
            read_channels(path, AXES, half)
        assert advised(caught[0].message, "--variable") == [pair]


def test_pairs_by_name(tmp_path):
    path = save(tmp_path / "a.npz", a=H.real, b=H.imag, c=H, d=H.real[0])
    assert_same(read_channels(path, AXES, ("a", "b")), H)
    assert_same(read_channels(path, AXES, "b, a"), 1j * H.conj())
    for pair in ("a,c", "a,d", "a,a", "a,b,d", ()):
        with pytest.raises(ValueError, match="two real arrays of one shape"):
            read_channels(path, AXES, pair)


def test_complex_arrays_and_other_arrays_are_not_swallowed_by_a_pair(tmp_path):
    with pytest.raises(ValueError, match=r"Hr \[.*Hi \[.*choose one"):
        read_channels(save(tmp_path / "a.npz", Hr=H, Hi=H), AXES)
    path = save(tmp_path / "a.npz", where=H.real[0], H_re=H.real, H_im=H.imag)
    with pytest.raises(ValueError, match="choose one") as error:
        read_channels(path, AXES)
    assert_same(read_channels(path, AXES, advised(error.value, "--variable")[0]), H)


@pytest.mark.parametrize("names", [("H_amp", "H_phase"), ("absH", "angleH"), ("csiMag", "csiPha")])
def test_a_magnitude_without_its_phase_warns(tmp_path, names):
    path = save(tmp_path / "a.npz", **{names[0]: abs(H[:, :, 0]), names[1]: np.angle(H[:, :, 0])})
    with pytest.warns(UserWarning, match="magnitude and phase"):
        read_channels(path, "sample,user,tx", names[0])


def test_half_of_a_pair_of_files_warns(tmp_path):
    np.save(tmp_path / "H_real.npy", H.real[0, :, 0])
    np.save(tmp_path / "H_imag.npy", H.imag[0, :, 0])
    with pytest.warns(UserWarning, match="H_real and H_imag"):
        read_channels(tmp_path / "H_real.npy", "user,tx")


@matlab
def test_struct_arrays(tmp_path, name):
    rows = H[0, :, :1]
    users = structs(H=rows, name=["a", "b", "c"], id=np.arange(3.0))
    path = save(tmp_path / name, user=users, positions=np.ones((3, 2)))
    with pytest.raises(ValueError, match=r"user/H \(1x3 cells of \[1, 4\]\), positions"):
        read_channels(path, "user,tx")
    for variable in ("user/H", "user.H", "/user/H", "user(:).H", "user(k).H"):
        for axes in ("rx,tx", "user,tx", "user:rx,tx"):
            assert_same(read_channels(path, axes, variable), rows)
    for variable in ("user(2).H", "user{2}/H", "user[1].H", "user(1,2).H"):
        assert_same(read_channels(path, "user,tx", variable), rows[1:2])
    for variable in ("user(0).H", "user[3].H", "user(end).H"):
        with pytest.raises(ValueError, match="not one of 1x3 cells"):
            read_channels(path, "user,tx", variable)


@matlab
def test_a_pair_of_fields_in_a_struct_array(tmp_path, name):
    path = save(tmp_path / name, user=structs(re=H[0].real, im=H[0].imag))
    with pytest.warns(UserWarning, match="joined user/re and user/im"):
        assert_same(read_channels(path, "rx,tx"), H[0])
    with pytest.warns(UserWarning) as caught:
        read_channels(path, "rx,tx", "user.re")
    assert advised(caught[0].message, "--variable") == ["user/re,user/im"]


@matlab
def test_real_fields_beside_a_complex_array_are_left_out(tmp_path, name):
    path = save(tmp_path / name, H=H, user=structs(position=np.ones((3, 1, 3))))
    with pytest.warns(UserWarning, match="left out user/position"):
        assert_same(read_channels(path, AXES), H)


@matlab
def test_deepmimo_from_matlab(tmp_path, name):
    def station(channels):
        users = [{"channel": h.transpose(1, 2, 0), "loc": np.ones((1, 3))} for h in channels]
        return {"user": cell(users)}

    first, second = H.swapaxes(0, 1), H.swapaxes(0, 1)[..., :3] * 2
    path = save(tmp_path / name, data=cell([station(first), station(second)]))
    assert_same(read_channels(path, "rx,tx,sample", "data{1}.user.channel"), H)
    assert_same(read_channels(path, "user:rx,tx,sample", "data{1}.user{3}.channel"), H[:, 2:])
    both = read_network(path, "bs,user:rx,tx,sample", "data.user.channel")
    assert_same(both.channel, np.concatenate([H, 2 * H[..., :3]], -1))
    assert both.transmitters == [4, 3]
    pool = read_network(path, "deepmimo", "data.user.channel", users=3)
    assert (pool.channel.shape, pool.transmitters) == ((1, 5, 3, 2, 7), [4, 3])
    with pytest.raises(ValueError, match="--axes bs,user:rx,tx,sample"):
        read_channels(path, "rx,tx,sample", "data.user.channel")


@matlab
def test_one_cell_per_sample(tmp_path, name):
    path = save(tmp_path / name, H=cell(list(H[:, :, 0])))
    with pytest.raises(ValueError, match="cell") as error:
        read_channels(path, "user,tx")
    options = advised(error.value, "--axes")
    assert options[:2] == ["user:rx,tx", "sample:user,tx"]
    assert_same(read_channels(path, options[1]), H[:, :, :1])
    assert all(read_channels(path, axes).numel() == 60 for axes in options)
    assert read_channels(path, "rx,tx").shape == (5, 3, 4)


@matlab
def test_a_grid_of_cells(tmp_path, name):
    path = save(tmp_path / name, H=cell(list(H.swapaxes(0, 1).reshape(15, 2, 4)), (3, 5)))
    assert_same(read_channels(path, "user,sample:rx,tx"), H)
    for variable in ("H{2,4}", "H{11}", "H[1, 3]"):
        assert_same(read_channels(path, "user,tx", variable), H[3, 1][:, None])
    assert_same(read_channels(save(tmp_path / name, H=cell([H])), AXES), H)


@matlab
def test_cells_that_are_not_alike(tmp_path, name):
    path = save(tmp_path / name, C=cell(["urban", H, H[0]]))
    with pytest.raises(ValueError, match="choose one") as error:
        read_channels(path, AXES)
    assert_same(read_channels(path, AXES, advised(error.value, "--variable")[0]), H)
    with pytest.raises(ValueError, match="number 1 is no numeric array"):
        read_channels(path, AXES, "C")
    with pytest.raises(ValueError, match=r"cell 2 of .* is empty"):
        read_channels(save(tmp_path / name, C=cell([H[0, 0], np.zeros((0, 0))])), "rx,tx")
    ragged = cell([H[0, 0], H[0, 1], H[0, 2], H[0, 0, :1]], (2, 2))
    with pytest.raises(ValueError, match="rx for one user"):
        read_channels(save(tmp_path / name, C=ragged), "user,sample:rx,tx")


def test_names_with_dots_commas_and_brackets(tmp_path):
    names = ["snr_0.5", "a,b", "H[1]", "x/y"]
    torch.save({name: torch.tensor(H) * 2**k for k, name in enumerate(names)}, tmp_path / "a.pt")
    for k, name in enumerate(names):
        assert_same(read_channels(tmp_path / "a.pt", AXES, name), H * 2**k)


def test_a_real_array_is_offered_reim(tmp_path):
    path = save(tmp_path / "a.npy", H=np.stack([H.real, H.imag], 1)[:, :, :, 0])
    with pytest.raises(ValueError, match="name its axes") as error:
        read_channels(path)
    assert_same(read_channels(path, advised(error.value, "--axes")[0]), H[:, :, :1])


@pytest.mark.slow
def test_endless_nesting_is_refused(tmp_path, monkeypatch):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["H"], group = H, file.create_group("loop")
        group["again"] = group
    deep = H
    for _ in range(tree.MAX_DEPTH + 1):
        deep = cell([deep])
    wide = [torch.ones(2)]
    for _ in range(20):
        wide = [wide] * 100
    torch.save(wide, tmp_path / "a.pt")
    for path in (tmp_path / "a.h5", save(tmp_path / "v5.mat", H=deep), tmp_path / "a.pt"):
        with pytest.raises(ValueError, match="nested more than"):
            read_channels(path, AXES)
    with pytest.raises(ValueError, match="cells, past"):
        read_channels(tmp_path / "a.pt", AXES, "array")
    assert_same(read_channels(tmp_path / "a.h5", AXES, "H"), H)
    monkeypatch.setattr(tree, "MAX_CELLS", 4)
    with pytest.raises(ValueError, match=re.escape("5 cells, past 4")):
        read_channels(save(tmp_path / "v5.mat", H=cell(list(H))), "sample:user,rx,tx")
