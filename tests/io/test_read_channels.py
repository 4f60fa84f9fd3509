"""Every format and axis order gives the same channels; bad files get a clear error."""

import itertools
import os
import shutil
import struct
import subprocess
import tracemalloc
import zipfile
import zlib
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import torch
from files import MATLAB, WRITERS, assert_same, cell

from unfold.io.channels import read_channels, read_network
from unfold.io.formats import open_tree, tree

AXES = "sample,user,rx,tx"
H = np.random.default_rng(0).normal(size=(5, 3, 2, 4, 2)) @ np.array([1, 1j])

every_format = pytest.mark.parametrize("name", WRITERS)


@pytest.fixture
def write(tmp_path):
    def write(name, channel, **others):
        WRITERS[name](tmp_path / name, {"H": channel, **others})
        return tmp_path / name

    return write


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
    with pytest.warns(UserWarning, match="length 2.*--axes sample,user,reim,tx"):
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
    monkeypatch.setattr(tree, "_CHUNK_ENTRIES", chunk)
    path = write(name, H.transpose(2, 3, 1, 0).copy(order))
    assert_same(read_channels(path, "rx,tx,user,sample"), H)


@pytest.mark.parametrize("name", ["a.npy", "a.h5"])
def test_a_large_file_is_held_only_once(write, monkeypatch, name):
    monkeypatch.setattr(tree, "_CHUNK_ENTRIES", 2**14)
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
@pytest.mark.filterwarnings("ignore:.*is real")
def test_files_written_by_octave(tmp_path):
    script = """H = reshape(1:72, 2, 3, 12, 1) * (1 + 2i); S = single(real(H)); noise = 0.1;
        C = squeeze(num2cell(H, [1 2])); G = reshape(C, 3, 4); P = sparse(H(:, :, 1) .* [1 0 1]);
        user = struct('H', C', 'name', 'x', 'spare', []); one.H = H; note = 'urban';
        for f = {'-v6', '-v7', '-hdf5', '-text'}
          save(f{1}, ['a' f{1} '.mat'], 'H', 'S', 'C', 'G', 'P', 'user', 'one', 'note', 'noise');
        end
        M = H(:, :, 1); save('-v4', 'v4.mat', 'M'); csvwrite('a.csv', M); save('a.txt', 'M')"""
    subprocess.run(["octave", "--no-gui", "--norc", "--eval", script], cwd=tmp_path, check=True)
    expected = np.arange(1, 73).reshape(1, 12, 3, 2).swapaxes(2, 3) * (1 + 2j)
    for name in ("a-v6.mat", "a-v7.mat", "a-hdf5.mat"):
        path = tmp_path / name
        assert_same(read_channels(path, "rx,tx,user,sample", "H"), expected)
        assert_same(read_channels(path, "rx,tx,user,sample", "one.H"), expected)
        assert_same(read_channels(path, "rx,tx,user,sample", "S"), expected.real.astype("c8"))
        assert_same(read_channels(path, "rx,tx,sample", "C"), expected)
        assert_same(read_channels(path, "rx,tx,sample", "user.H"), expected)
        assert_same(read_channels(path, "user,sample:rx,tx", "G"), expected.reshape(4, 3, 2, 3))
        assert_same(read_channels(path, "rx,tx,user", "P"), expected[0, :1] * [1, 0, 1])
        with pytest.raises(ValueError, match=r"H \[2, 3, 12\].*choose"):
            read_channels(path, "rx,tx,user")
    for name in ("v4.mat", "a.csv"):
        assert_same(read_channels(tmp_path / name, "rx,tx,user"), expected[0, :1])
    for name in ("a-text.mat", "a.txt"):
        with pytest.raises(ValueError, match="save -v7"):
            read_channels(tmp_path / name, "rx,tx,user", "H")


def test_sionna_preset(write):
    stored = np.stack([H, 2 * H], -1)[:, :, :, None, :, None]
    assert_same(read_channels(write("a.npy", stored), "sionna"), np.stack([H, 2 * H], 1)[:, None])
    both = read_network(write("a.npy", np.concatenate([stored, 3 * stored], 3)), "sionna")
    assert_same(both.channel[:, 0, 0], np.concatenate([H, 3 * H], -1))
    assert both.transmitters == [4, 4]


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
        ("sample,user,user,tx", "H", "user twice"),
        ("sample,sample,user,rx", "H", "must include tx"),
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
        read_channels(write("a.npy", H).rename(tmp_path / "a.xlsx"), AXES)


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
    torch.save({"H": torch.ones(2, 2), "folder": tmp_path}, tmp_path / "a.pt")
    with pytest.raises(ValueError, match=r"holds a pathlib\S*Path"):
        read_channels(tmp_path / "a.pt", "user,tx")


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


def test_a_header_that_promises_more_than_the_file_holds(tmp_path):
    with (tmp_path / "a.npy").open("wb") as file:
        header = {"descr": "<c16", "fortran_order": False, "shape": (10**6, 12, 4, 64)}
        np.lib.format.write_array_header_1_0(file, header)
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive:
        archive.write(tmp_path / "a.npy", "H.npy")
    for name in ("a.npy", "a.npz"):
        with pytest.raises(ValueError, match="truncated"):
            read_channels(tmp_path / name, AXES)


def test_torch_files_with_numpy_values(tmp_path):
    extras = {"snr": np.float64(3), "name": np.str_("x"), "none": np.zeros(0), "n": np.int32(2)}
    torch.save({"H": torch.tensor(H), **extras}, tmp_path / "a.pth")
    assert_same(read_channels(tmp_path / "a.pth", AXES), H)
    for stored in (H, np.asfortranarray(H), H.astype(">c16")):
        torch.save({"H": stored, **extras}, tmp_path / "a.pt")
        assert_same(read_channels(tmp_path / "a.pt", AXES), H)
    torch.save(cell(list(H.reshape(15, 2, 4)), (5, 3)), tmp_path / "a.pt")
    assert_same(read_channels(tmp_path / "a.pt", "sample,user:rx,tx"), H)
    assert not any("numpy" in str(item) for item in torch.serialization.get_safe_globals())


@pytest.mark.parametrize("name", ["a.npy", "a.h5"])
@pytest.mark.parametrize("parts", ["re im", "r i", "Real Imag", "I Q"])
@pytest.mark.parametrize("backwards", [False, True])
def test_complex_numbers_as_records(write, name, parts, backwards):
    real, imaginary = parts.split()
    records = np.empty(H.shape, [(real, "f8"), (imaginary, "f8")][:: -1 if backwards else 1])
    records[real], records[imaginary] = H.real, H.imag
    assert_same(read_channels(write(name, records), AXES), H)


@pytest.mark.parametrize(
    "dense", [H[0, :, 0] * (H[0, :, 1].real > 0), np.eye(3, 4), np.zeros((3, 4))]
)
def test_sparse_arrays(write, tmp_path, dense):
    stored = scipy.sparse.csc_matrix(dense)
    with h5py.File(tmp_path / "v73.mat", "w") as file:
        group = file.create_group("H")
        group.attrs.update(MATLAB_class=np.bytes_("double"), MATLAB_sparse=np.uint64(3))
        group["jc"] = stored.indptr.astype("u8")
        if stored.nnz:
            pairs = stored.data.astype(complex).view([("real", "f8"), ("imag", "f8")])
            group.update(data=pairs, ir=stored.indices.astype("u8"))
    torch.save(torch.tensor(dense).to_sparse(), tmp_path / "a.pt")
    for path in (write("v7.mat", stored), tmp_path / "v73.mat", tmp_path / "a.pt"):
        assert_same(read_channels(path, "user,tx"), dense[:, None].astype(complex))


@pytest.mark.parametrize("compressed", [False, True])
def test_a_matlab_object_beside_the_channel(write, compressed):
    def element(kind, content):
        return struct.pack("<II", kind, len(content)) + content + bytes(-len(content) % 8)

    def matrix(kind, *parts):
        return element(14, element(6, struct.pack("<II", kind, 0)) + b"".join(parts))

    def unnamed(kind, stored, count):
        shape = element(5, struct.pack("<ii", count, 1))
        return matrix(kind, shape, element(1, b""), element(stored, bytes(4 * count)))

    names = (element(1, text) for text in (b"when", b"MCOS", b"datetime"))
    variables = [matrix(17, *names, unnamed(13, 6, 6)), unnamed(9, 6, 16)]
    if compressed:
        variables = [struct.pack("<II", 15, len(z)) + z for z in map(zlib.compress, variables)]
    path = write("v7.mat", H)
    whole = path.read_bytes()
    path.write_bytes(whole[:128] + variables[0] + whole[128:] + variables[1])
    assert_same(read_channels(path, AXES), H)


def test_every_array_in_scipys_matlab_files_is_read_as_scipy_reads_it():
    folder = Path(scipy.io.matlab.__file__).parent / "tests" / "data"
    if not folder.exists():
        pytest.skip("SciPy was installed without its test files")

    def compare(node, value):
        if isinstance(node, tree.Array):
            ours = np.empty(node.shape, node.dtype)
            node.copy_to(ours)
            dense = value.toarray() if scipy.sparse.issparse(value) else value
            np.testing.assert_array_equal(ours.ravel(), dense.ravel())
            return 1
        if isinstance(node, tree.Cells):
            return sum(compare(node.get(i), item) for i, item in enumerate(value.ravel("F")))
        if isinstance(node, tree.Fields):
            value = value[0, 0] if isinstance(value, np.ndarray) else value
            return sum(compare(node.get(name), value[name]) for name in node.names)
        return 0

    arrays = 0
    for path in set(folder.glob("test*.mat")) - set(folder.glob("testhdf5*")):
        with open_tree(path) as root:
            arrays += compare(root, scipy.io.loadmat(path))
    assert arrays > 100


def test_conjugate(write):
    assert_same(read_channels(write("a.npy", H), AXES, conjugate=True), H.conj())


def test_stacked_axes(write):
    path = write("a.npy", H[0].reshape(6, 4))
    for axes in ("user*rx=2,tx", "user=3 * rx, tx=4"):
        assert_same(read_channels(path, axes), H[0])
    assert_same(read_channels(path, "rx=3*user,tx"), H[0].swapaxes(0, 1))
    path = write("a.npy", np.concatenate([H.real, H.imag], -1).reshape(15, 16))
    assert_same(read_channels(path, "sample*user=3,rx=2*reim*tx"), H)
    for axes, message in {
        "sample*user,tx": r"as in sample\*user=2",
        "sample*user=4,tx": "fit",
    }.items():
        with pytest.raises(ValueError, match=message):
            read_channels(path, axes)


def test_deepmimo_with_a_time_axis(write):
    stored = H[..., None] * [1, 2]
    expected = read_channels(write("a.npy", H), "deepmimo", users=2)
    found = read_channels(write("a.npy", stored), "deepmimo", users=2)
    assert torch.equal(found, torch.stack([expected, 2 * expected], 2))
