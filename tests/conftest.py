import pytest
import torch

from unfold.solvers import fused

CUDA = pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


@pytest.fixture(params=["cpu-torch", "cpu-fused", pytest.param("cuda", marks=CUDA)])
def device(request, monkeypatch):
    """Every way in which the solvers run."""
    monkeypatch.setenv(fused.SWITCH, "1" if request.param == "cpu-fused" else "0")
    if request.param == "cpu-fused" and not fused.available():
        pytest.skip("Numba is not installed")
    return request.param.partition("-")[0]
