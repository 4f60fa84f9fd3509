"""Random layouts are read back; arbitrary input gives the right array or a `ValueError`."""

import contextlib
import random

import numpy as np
import pytest
from files import MATLAB, WRITERS, assert_same, cell, save

from unfold.io.channels import read_channels

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
RESULT = ["sample", "user", "rx", "bs", "tx"]


def gaussian(rng, shape):
    return np.random.default_rng(rng.getrandbits(32)).normal(size=(*shape, 2)) @ np.array([1, 1j])


def stack(rng, array, names, count):
    """Merge neighbouring axes at random, until `count` are left."""
    groups = [[pair] for pair in zip(names, array.shape, strict=True)]
    while len(groups) > count:
        at = rng.randrange(len(groups) - 1)
        groups[at : at + 2] = [groups[at] + groups[at + 1]]
    texts = []
    for group in groups:
        free = rng.randrange(len(group))
        texts.append("*".join(n if k == free else f"{n}={x}" for k, (n, x) in enumerate(group)))
    return array.reshape([np.prod([x for _, x in group]) for group in groups]), texts


@pytest.mark.parametrize("name", [*WRITERS, "a.csv"])
def test_a_random_layout_is_read_back(tmp_path, name):
    rng = random.Random(name)
    for _ in range(40):
        channel = gaussian(rng, [rng.randint(1, 3) for _ in RESULT])
        stored, names = channel, RESULT
        if rng.random() < 0.3:
            stored, names = np.stack([channel.real, channel.imag], -1), [*RESULT, "reim"]
        order = rng.sample(range(len(names)), len(names))
        count = 2 if name == "a.csv" else rng.randint(2, len(names))
        stored, texts = stack(rng, stored.transpose(order), [names[k] for k in order], count)
        axes, variables = ",".join(texts), {"H": stored}
        if name in MATLAB and count > 3 and rng.random() < 0.7:
            outer = rng.randint(1, 2)
            grid = stored.shape[:outer] if outer == 2 else rng.choice([(1, -1), (-1, 1)])
            variables = {"H": cell(list(stored.reshape(-1, *stored.shape[outer:])), grid)}
            axes = f"{','.join(texts[:outer])}:{','.join(texts[outer:])}"
        elif name not in ("a.npy", "a.csv") and "reim" not in names and rng.random() < 0.4:
            variables = {"H_re": stored.real.copy(), "H_im": stored.imag.copy()}
        if name == "a.csv":
            np.savetxt(tmp_path / name, stored, delimiter=rng.choice(", ;\t"))
        else:
            save(tmp_path / name, **variables)
        expected = channel.reshape(*channel.shape[:3], -1)
        assert_same(read_channels(tmp_path / name, axes), expected)


def test_arbitrary_axes_and_variables(tmp_path):
    rng = random.Random(0)
    channel = gaussian(rng, (2, 3, 4))
    path = save(tmp_path / "v5.mat", H=channel, C=cell(list(channel)), s={"H": channel})
    axes = [
        *RESULT,
        *RESULT,
        "reim",
        "sionna",
        "deepmimo",
        *",,,,,,**::= 0123\0\u00b2",
        "=2",
        "user,tx",
    ]
    names = [*"HHCCs./,{}()[]:-01 ", "{1}", "[1]", "9" * 30]
    read = 0
    for _ in range(1000):
        text = "".join(rng.choices(axes, k=rng.randrange(8)))
        variable = "".join(rng.choices(names, k=rng.randrange(5)))
        for arguments in ((text, rng.choice("HC")), ("user,rx,tx", variable)):
            with contextlib.suppress(ValueError):
                found = np.sort(read_channels(path, *arguments).numpy().ravel())
                assert any(np.array_equal(found, np.sort(x.ravel())) for x in (channel, *channel))
                read += 1
    assert read > 30


def test_arbitrary_text(tmp_path):
    rng = random.Random(0)
    pieces = [
        *'0123456789,,,;;\t  \n\n\r..+-eij()"#%|_\0\u2212\u00e4\u00b2',
        "nan",
        "re",
        "im",
        "user",
    ]
    read = 0
    for _ in range(1500):
        content = "".join(rng.choices(pieces, k=rng.randrange(14)))
        (tmp_path / "a.txt").write_bytes(content.encode(rng.choice(["utf-8", "utf-16"])))
        try:
            read += bool(read_channels(tmp_path / "a.txt", "user,tx").isfinite().all())
        except ValueError as error:
            assert "truncated" not in str(error) or "\0" in content, content
    assert read > 100


def test_one_changed_character_spoils_at_most_its_entry(tmp_path):
    rng = random.Random(0)
    for _ in range(600):
        channel = gaussian(rng, (3, 4)).round(2)
        content = "\n".join(",".join(f"{z:.2f}" for z in row) for row in channel)
        at = rng.randrange(len(content))
        content = content[:at] + rng.choice('x;\t ,"\n.?') + content[at + 1 :]
        (tmp_path / "a.csv").write_text(content)
        with contextlib.suppress(ValueError):
            found = read_channels(tmp_path / "a.csv", "user,tx").numpy()[:, 0]
            assert found.shape == channel.shape and (found != channel).sum() <= 1, content


@pytest.mark.parametrize("name", ["v5.mat", "v7.mat", "a.npz"])
def test_damaged_bytes_never_give_another_exception(tmp_path, name):
    rng = random.Random(name)
    channel = gaussian(rng, (2, 3, 4))
    path = save(
        tmp_path / name, H=channel if name == "a.npz" else cell([{"h": h} for h in channel])
    )
    whole = path.read_bytes()
    for _ in range(300):
        damaged = bytearray(whole)
        damaged[rng.randrange(len(whole))] = rng.randrange(256)
        path.write_bytes(damaged)
        with contextlib.suppress(ValueError):
            found = read_channels(path, "user,rx,tx").numpy()
            assert name == "v5.mat" or np.array_equal(found, channel)  # v5 has no checksum.
