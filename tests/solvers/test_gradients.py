"""Derivatives in single precision. tests/contract has those in double."""

import pytest
import torch
from cases import gaussian, perturbed, unequal

import unfold
from unfold import Downlink


@pytest.mark.parametrize("learn", [None, "scalars"])
@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
@pytest.mark.parametrize("name", ["power", "noise"])
@pytest.mark.sampled
def test_the_hessian_equals_second_differences(name, dtype, learn, device):
    channel, solver = gaussian(3, 2, 8).to(device), perturbed(unfold.RWMMSE(2, learn))

    def rate(value, dtype=torch.complex128):
        link = Downlink(channel.to(dtype), **{"noise": 0.5, "power": 1.0, name: value})
        return link.sum_rate(solver(link))

    want = (rate(0.701) - 2 * rate(0.7) + rate(0.699)).item() / 1e-6
    point = torch.tensor(0.7, dtype=dtype.to_real(), device=device)
    found = torch.autograd.functional.hessian(lambda value: rate(value, dtype), point)
    assert found.item() == pytest.approx(want, rel=1e-3)


def test_parameters_learn_in_the_channels_precision():
    solver, link = unfold.RWMMSE(2, "adaptive"), unequal()
    link.sum_rate(solver(link)).sum().backward()
    assert solver.controller.scalars["step"].grad.abs().min() > 0
    assert solver.controller.after.heads.grad.dtype == torch.float32
