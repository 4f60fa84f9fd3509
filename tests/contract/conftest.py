import warnings

import pytest

from . import table


def pytest_generate_tests(metafunc):
    if mark := metafunc.definition.get_closest_marker("cells"):
        table.parametrize(metafunc, **mark.kwargs)


@pytest.fixture
def cell(request, _seeded, monkeypatch):
    """It is on the torch path, unless the test also asks for `paths`."""
    monkeypatch.setenv("UNFOLD_KERNELS", "0")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(was trained|does not pursue|trained for)")
        yield table.Cell(*request.param)


@pytest.fixture
def paths(cell, monkeypatch):
    """To loop over: the torch path, and then the kernels if the method has any."""

    def each():
        for switch in "01" if "fused" in cell.traits else "0":
            monkeypatch.setenv("UNFOLD_KERNELS", switch)
            yield switch

    return each()
