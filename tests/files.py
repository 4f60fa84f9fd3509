"""Writers of channel files, which the tests of the readers share."""

import h5py
import hdf5storage
import numpy as np
import scipy.io
import torch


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


def save(path, **variables):
    WRITERS[path.name](path, variables)
    return path


def cell(items, shape=(1, -1)):
    result = np.empty(len(items), object)
    for index, item in enumerate(items):
        result[index] = item
    return result.reshape(shape)


def assert_same(channel, expected):
    np.testing.assert_array_equal(channel.numpy(), expected, strict=True)
