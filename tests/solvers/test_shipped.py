"""What holds for every shipped model."""

import subprocess
import sys

import pytest
import torch
from cases import unequal
from torch.testing import assert_close

import unfold


@pytest.mark.parametrize("name", ["rwmmse", "papc", "uplink", "graph"])
def test_a_model_can_be_moved_to_a_complex_type(name):
    link, model = unequal(), torch.nn.Sequential(unfold.load(name))
    want = model(link)
    with pytest.warns(UserWarning, match="Complex modules"):
        model.to(torch.complex128)
    assert {parameter.dtype for parameter in model.parameters()} == {torch.float64}
    assert_close(model(link), want, rtol=0, atol=1e-5)


@pytest.mark.slow
def test_every_model_opens_after_importing_the_package_alone():
    program = "import unfold\nfor name in unfold.io.models.shipped(): unfold.load(name)"
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0
