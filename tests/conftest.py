import os
import random

import pytest
import standin
import torch
import warm_up

from unfold.solvers import fused

REAL_GPU = torch.cuda.is_available()

if "PYTEST_XDIST_WORKER" in os.environ:  # the workers already fill the cores
    os.environ["OMP_NUM_THREADS"] = "1"
    torch.set_num_threads(1)


def pytest_addoption(parser):
    parser.addoption(
        "--every-case",
        action="store_true",
        help="also run the slow tests, every cuda case, and every cell of the contract",
    )


def pytest_configure(config):
    if config.getoption("--every-case") and config.option.markexpr == "not slow":
        config.option.markexpr = ""


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_setupnodes(config):
    """Each worker would compile every kernel for itself. Chosen files may need none."""
    chosen = config.args_source == pytest.Config.ArgsSource.ARGS or config.option.keyword
    if not chosen and fused.available():
        warm_up.compile_kernels()


@pytest.hookimpl(tryfirst=True)  # before -m reads the marks
def pytest_collection_modifyitems(config, items):
    """The stand-in is ten times slower than the CPU, so it gets each test's first case alone."""
    every, on_stand_in, sampled, dropped = config.getoption("--every-case"), set(), {}, set()
    for item in items:
        parameters = item.callspec.params if hasattr(item, "callspec") else {}
        if not REAL_GPU and parameters.get("device") == "cuda":
            repeated = item.function in on_stand_in and not every
            if repeated or item.get_closest_marker("no_stand_in"):
                dropped.add(item)
            on_stand_in.add(item.function)
            item.add_marker("slow")
        elif item.get_closest_marker("exhaustive") and not every:
            dropped.add(item)
        elif item.get_closest_marker("sampled") and parameters:
            sampled.setdefault(item.function, []).append(item)
    for cases in sampled.values():
        for item in set(cases) - set(covering(cases)):
            item.add_marker("slow")
    items[:] = [item for item in items if item not in dropped]


def covering(cases):
    """A few of the cases, the same in every run, in which each value of each parameter occurs."""
    values = {
        case: set(enumerate(case.callspec._idlist))
        for case in random.Random(0).sample(cases, len(cases))
    }
    missing = set().union(*values.values())
    while missing:
        case = max(values, key=lambda case: len(values[case] & missing))
        missing -= values[case]
        yield case


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


@pytest.fixture
def gpu():
    """The stand-in, which fails the test if devices were mixed. Gives its `Outcome`."""
    with standin.device() as outcome:
        yield outcome
    assert not outcome.problems


@pytest.fixture(params=["cpu-torch", "cpu-fused", "cuda"])
def device(request, monkeypatch):
    """Every way in which the solvers run. Where there is no GPU, the stand-in is "cuda"."""
    monkeypatch.setenv(fused.SWITCH, "1" if request.param == "cpu-fused" else "0")
    if request.param == "cpu-fused" and not fused.available():
        pytest.skip("Numba is not installed")
    if request.param == "cuda" and not REAL_GPU:
        request.getfixturevalue("gpu")
    return request.param.partition("-")[0]
