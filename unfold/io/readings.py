"""The usual ways to name a variable's axes, which errors and `unfold inspect` offer."""

import shlex
from collections.abc import Callable

from unfold.io.axes import fit
from unfold.io.variables import Variable

Names = list[str]


def likely_readings(variable: Variable) -> list[str]:
    """Values of `axes` that fit the variable, the likeliest first."""
    count = sum(length > 1 for grid in variable.grids for length in grid)
    whole = _for_shape(variable, _all_users)
    readings = [",".join(names) for names in whole]
    if count:
        more = ["sample"] * (count - 1)
        users = [["user", *more], [*more, "user"]]
        if count == 2:  # DeepMIMO nests users in base stations.
            users.insert(0 if len(variable.grids) == 2 else 2, ["bs", "user"])
        each = [(cells, names) for names in _for_shape(variable, _one_user) for cells in users]
        samples = [([*more, "sample"], names) for names in whole]
        pairs = each[: len(users)] + samples[:2] + each[len(users) :] + samples[2:]
        readings = [f"{','.join(cells)}:{','.join(names)}" for cells, names in pairs]
    return [axes for axes in dict.fromkeys(readings) if _fits(variable, axes)]


def advice(variable: Variable) -> str:
    """How to name this variable's axes, as the end of an error."""
    options = [f"--axes {shlex.quote(axes)}" for axes in likely_readings(variable)[:6]]
    examples = f", as {' or '.join(options)}" if options else ""
    return f"name its axes in the file's order{examples}"


def _for_shape(variable: Variable, usual: Callable[[int], list[Names]]) -> list[Names]:
    """In a real array, each axis of length 2 may hold the real and the imaginary part."""
    shape = variable.example.shape
    twos = [axis for axis, length in enumerate(shape) if length == 2 and variable.is_real]
    rest = usual(len(shape) - 1)[0]
    split = [[*rest[:axis], "reim", *rest[axis:]] for axis in reversed(twos)]
    return split + usual(len(shape)) if len(shape) > 2 else usual(len(shape)) + split


def _all_users(rank: int) -> list[Names]:
    if rank < 3:
        return [["user", "tx"], ["tx", "user"]] if rank == 2 else [["user=1*tx"]]
    if rank == 3:
        usual = ("sample,user,tx", "user,rx,tx", "rx,tx,user", "tx,user,sample", "user,tx,sample")
        return [axes.split(",") for axes in usual]
    more = ["sample"] * (rank - 3)
    orders = [[*more, "user", "rx", "tx"], ["rx", "tx", "user", *more], ["user", "rx", "tx", *more]]
    sionna = ["sample", "user", "rx", "bs", "tx", "sample", "sample"]
    return [sionna, *orders] if rank == 7 else [*orders, [*more, "sample", "user", "tx"]]


def _one_user(rank: int) -> list[Names]:
    if rank < 2:
        return [["tx"]]
    more = ["sample"] * (rank - 2)
    return [["rx", "tx", *more], [*more, "rx", "tx"], ["tx", "rx", *more]]


def _fits(variable: Variable, axes: str) -> bool:
    try:
        fit(variable, axes)
    except ValueError:
        return False
    return True
