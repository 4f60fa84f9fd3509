"""Every format and axis order gives the same channels; bad files get a clear error."""

import itertools
import os
import shutil
import subprocess
import tracemalloc
import zipfile

import h5py
import hdf5storage
import numpy as np
import pytest
import scipy.io
import torch

from unfold.io import arrays
from unfold.io.channels import read_channels

AXES = "sample,user,rx,tx"
H = np.random.default_rng(0).normal(size=(5, 3, 2, 4, 2)) @ np.array([1, 1j])


def save_npy(path, variables):
    with path.open("wb") as file:
        np.save(file, variables["H"])


def save_npz(path, variables):
    with path.open("wb") as file:
        np.savez_compressed(file, **variables)


def save_h5(path, variables):
    with h5py.File(path, "w") as file:
        file.update(variables)


def save_pt(path, variables):
    torch.save({name: torch.tensor(value) for name, value in variables.items()}, path)


def save_v73(path, variables):
    scratch = path.with_name("scratch.mat")
    hdf5storage.savemat(str(scratch), variables, format="7.3", store_python_metadata=False)
    scratch.replace(path)


WRITERS = {
    "v5.mat": lambda path, variables: scipy.io.savemat(str(path), variables, appendmat=False),
    "v7.mat": lambda path, variables: scipy.io.savemat(str(path), variables, do_compression=True),
    "v73.mat": save_v73,
    "a.npy": save_npy,
    "a.npz": save_npz,
    "a.h5": save_h5,
    "a.pt": save_pt,
}
MATLAB = ["v5.mat", "v7.mat", "v73.mat"]
every_format = pytest.mark.parametrize("name", WRITERS)


@pytest.fixture
def write(tmp_path):
    def write(name, channel, **others):
        WRITERS[name](tmp_path / name, {"H": channel, **others})
        return tmp_path / name

    return write


def cell(matrices):
    result = np.empty((1, len(matrices)), object)
    for index, matrix in enumerate(matrices):
        result[0, index] = matrix
    return result


def assert_same(channel, expected):
    np.testing.assert_array_equal(channel.numpy(), expected, strict=True)


@every_format
@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
def test_every_axis_order_among_scalars(write, name, dtype):
    for order in itertools.permutations(range(4)):
        path = write(name, H.astype(dtype).transpose(order), noise=0.1, users=3)
        axes = ",".join(AXES.split(",")[axis] for axis in order)
        assert_same(read_channels(path, axes), H.astype(dtype))


@every_format
def test_reim_absent_rx_real_data_and_repeated_samples(write, name):
    for axis in range(5):
        names = AXES.split(",")
        names.insert(axis, "reim")
        path = write(name, np.stack([H.real, H.imag], axis))
        assert_same(read_channels(path, ",".join(names)), H)
    path = write(name, H.real.astype(np.float32))
    expected = H.real.astype(np.complex64).transpose(0, 2, 1, 3)[..., None, :]
    assert_same(read_channels(path, "Sample, user, sample, TX"), expected)


@every_format
def test_letter_case_spaces_and_accents(write, name, tmp_path):
    (tmp_path / "mes données").mkdir()
    path = write(name, H).rename(tmp_path / "mes données" / f"canal é {name.upper()}")
    assert_same(read_channels(str(path), AXES), H)


@pytest.mark.parametrize("name", ["a.npy", "a.npz", "a.h5"])
@pytest.mark.parametrize(("stored", "native"), [(">c8", "c8"), (">c16", "c16")])
def test_big_endian(write, name, stored, native):
    assert_same(read_channels(write(name, H.astype(stored)), AXES), H.astype(native))


@pytest.mark.parametrize("name", ["a.npy", "a.h5", "v73.mat"])
@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("chunk", [3, 17, 50])
def test_chunks_join_up(write, monkeypatch, name, order, chunk):
    monkeypatch.setattr(arrays, "_CHUNK_ENTRIES", chunk)
    path = write(name, H.transpose(2, 3, 1, 0).copy(order))
    assert_same(read_channels(path, "rx,tx,user,sample"), H)


@pytest.mark.parametrize("name", ["a.npy", "a.h5"])
def test_a_large_file_is_held_only_once(write, monkeypatch, name):
    monkeypatch.setattr(arrays, "_CHUNK_ENTRIES", 2**14)
    path = write(name, np.ones((4, 64, 8, 500), np.complex128))
    tracemalloc.start()
    channel = read_channels(path, "rx,tx,user,sample")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.2 * channel.nbytes


@pytest.mark.parametrize("name", MATLAB)
def test_matlab_trailing_axes_structs_and_text(write, name):
    path = write(name, H[0].transpose(1, 2, 0), note="urban micro")
    assert_same(read_channels(path, "rx,tx,user,sample,sample"), H[:1, None])
    path = write(name, {"channel": H, "noise": 0.1})
    assert_same(read_channels(path, AXES, "H/channel"), H)


@pytest.mark.parametrize("name", MATLAB)
def test_cell_arrays(write, name):
    users = [H[:, k].transpose(1, 2, 0) for k in range(3)]
    assert_same(read_channels(write(name, cell(users)), "rx,tx,sample"), H)
    assert_same(read_channels(write(name, cell(users).T), "user,rx,tx,sample"), H)
    path = write(name, cell([users[0], users[1][:1]]))
    first, second = read_channels(path, "rx,tx,sample")
    assert_same(first, H[:, 0])
    assert_same(second, H[:, 1, :1])
    with pytest.raises(ValueError, match="cells differ"):
        read_channels(path, "tx,rx,sample")
    with pytest.raises(ValueError, match="each cell is one user"):
        read_channels(path, "sample,user,tx")
    with pytest.raises(ValueError, match="row or column of cells"):
        read_channels(write(name, cell([*users, users[0]]).reshape(2, 2)), "rx,tx,sample")


def test_torch_lists_and_lazy_tensors(tmp_path):
    torch.save(torch.tensor(H, requires_grad=True).conj(), tmp_path / "a.pt")
    assert_same(read_channels(tmp_path / "a.pt", AXES), H.conj())
    torch.save(list(torch.tensor(H).unbind(1)), tmp_path / "a.pt")
    assert_same(read_channels(tmp_path / "a.pt", "sample,rx,tx"), H)


@pytest.mark.skipif(not shutil.which("octave"), reason="needs Octave")
def test_files_written_by_octave(tmp_path):
    script = """H = reshape(1:72, 2, 3, 12, 1) * (1 + 2i); S = single(real(H)); noise = 0.1;
        C = squeeze(num2cell(H, [1 2]));
        for f = {'-v6', '-v7', '-hdf5', '-text'}
          save(f{1}, ['a' f{1} '.mat'], 'H', 'S', 'C', 'noise');
        end"""
    subprocess.run(["octave", "--no-gui", "--norc", "--eval", script], cwd=tmp_path, check=True)
    expected = np.arange(1, 73).reshape(1, 12, 3, 2).swapaxes(2, 3) * (1 + 2j)
    for name in ("a-v6.mat", "a-v7.mat", "a-hdf5.mat"):
        path = tmp_path / name
        assert_same(read_channels(path, "rx,tx,user,sample", "H"), expected)
        assert_same(read_channels(path, "rx,tx,user,sample", "S"), expected.real.astype("c8"))
        assert_same(read_channels(path, "rx,tx,sample", "C"), expected)
    with pytest.raises(ValueError, match="save -v7"):
        read_channels(tmp_path / "a-text.mat", "rx,tx,user", "H")


def test_sionna_preset(write):
    stored = np.stack([H, 2 * H], -1)[:, :, :, None, :, None]
    assert_same(read_channels(write("a.npy", stored), "sionna"), np.stack([H, 2 * H], 1)[:, None])
    with pytest.raises(ValueError, match="2 base stations"):
        read_channels(write("a.npy", stored.repeat(2, 3)), "sionna")


def test_deepmimo_pool_is_drawn_into_seeded_disjoint_groups(write):
    labels = np.arange(20) * (np.arange(20) % 3 > 0)
    pattern = H[0].transpose(1, 2, 0) / H[0, 0, 0, 0]
    path = write("a.npy", labels[:, None, None, None] * pattern)
    groups = read_channels(path, "deepmimo", users=4)
    drawn = groups[:, 0, :, 0, 0].real.round().numpy()
    assert drawn.shape == (3, 4)
    assert len(set(drawn.flat) - {0}) == 12
    assert_same(groups, drawn[:, None, :, None, None] * pattern.transpose(2, 0, 1)[:, None])
    assert torch.equal(groups, read_channels(path, "deepmimo", users=4, seed=0))
    assert not torch.equal(groups, read_channels(path, "deepmimo", users=4, seed=1))
    with pytest.raises(ValueError, match="--users"):
        read_channels(path, "deepmimo")
    with pytest.raises(ValueError, match="from 1 to 13"):
        read_channels(path, "deepmimo", users=14)


@pytest.mark.parametrize(
    ("axes", "variable", "message"),
    [
        (AXES, None, r"H \[5, 3, 2, 4\], G \[3, 2, 4\].*--variable.*--axes"),
        (AXES, "F", r"no numeric variable 'F'.*H \[5, 3, 2, 4\]"),
        (None, "H", r"H \[5, 3, 2, 4\].*--axes sample,user,rx,tx"),
        ("sample,user,tx", "H", "has 4 axes"),
        ("sample,user,rx,tx,sample", "H", "has 4 axes"),
        ("batch,user,rx,tx", "H", "unknown axis 'batch'"),
        ("sample,user,tx,tx", "H", "tx twice"),
        ("sample,sample,rx,tx", "H", "must include user and tx"),
        ("sample,user,reim,tx", "H", "real array"),
    ],
)
def test_layouts_are_never_guessed(write, axes, variable, message):
    with pytest.raises(ValueError, match=r"a\.npz: .*" + message):
        read_channels(write("a.npz", H, G=H[0]), axes, variable)


@every_format
@pytest.mark.parametrize("bad", [np.nan, complex(0, np.inf)])
def test_non_finite_entries_name_the_sample(write, name, bad):
    channel = H.copy()
    channel[3, 1, 0, 2] = bad
    with pytest.raises(ValueError, match=f"{name}: NaN .* sample 3, user 1"):
        read_channels(write(name, channel.T), "tx,rx,user,sample")


@every_format
def test_truncated_and_foreign_files(write, name):
    path = write(name, H)
    whole = path.read_bytes()
    cuts = [whole[:size] for size in (0, 5, 100, 140, len(whole) // 2, len(whole) - 30)]
    for content in [*cuts, b"1,2,3\n" * 50]:
        path.write_bytes(content)
        with pytest.raises(ValueError, match=f"{name}: it is (truncated|damaged)"):
            read_channels(path, AXES)


def test_missing_empty_and_unknown_files(write, tmp_path):
    with pytest.raises(FileNotFoundError, match=r"absent\.mat"):
        read_channels(tmp_path / "absent.mat", AXES)
    with pytest.raises(ValueError, match="is empty"):
        read_channels(write("a.npy", H[:0]), AXES)
    with pytest.raises(ValueError, match="extension must be"):
        read_channels(write("a.npy", H).rename(tmp_path / "a.csv"), AXES)


def test_pickled_code_is_not_run(write, tmp_path):
    class MakesFolder:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    torch.save(MakesFolder(), tmp_path / "a.pt")
    pickled = np.array([MakesFolder()] * 2)
    for path in (tmp_path / "a.pt", write("a.npy", pickled), write("a.npz", pickled)):
        with pytest.raises(ValueError, match="pickled objects"):
            read_channels(path, AXES)
    assert not (tmp_path / "ran").exists()


def test_oversized_files_are_refused_from_the_header(tmp_path):
    shape = (10**9, 12, 4, 64)
    with (tmp_path / "a.npy").open("wb") as file:
        header = {"descr": "<c8", "fortran_order": False, "shape": shape}
        np.lib.format.write_array_header_1_0(file, header)
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive:
        archive.write(tmp_path / "a.npy", "H.npy")
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("H", shape, "c8", chunks=(1, 12, 4, 64))
    torch.save(torch.ones(1).expand(shape), tmp_path / "a.pt")
    for name in ("a.npy", "a.npz", "a.h5", "a.pt"):
        with pytest.raises(ValueError, match="entries, past"):
            read_channels(tmp_path / name, AXES)
