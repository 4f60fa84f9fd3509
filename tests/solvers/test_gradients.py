"""Derivatives against finite differences."""

import pytest
import torch
from cases import SOLVERS, gaussian, perturbed, unequal
from torch.autograd import gradcheck, gradgradcheck
from torch.func import functional_call

import unfold
from unfold import Downlink

SHAPES = {
    "reduced": ((2, 3, 7), [2, 1]),
    "overloaded": ((3, 2, 3), 2),
    "single antennas": ((3, 1, 4), 1),
}


@pytest.mark.parametrize("kind", SOLVERS)
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.sampled
def test_gradient_for_the_problem_from_the_default_start(kind, shape, device):
    (users, _, antennas), streams = SHAPES[shape]
    settings = (0.5 + torch.rand(size, dtype=torch.float64) for size in (users, users, antennas))
    inputs = [x.to(device).requires_grad_() for x in (gaussian(*SHAPES[shape][0]), *settings)]

    def outputs(channel, noise, weights, budgets):
        link = Downlink(channel, noise, streams=streams, weights=weights, antenna_power=budgets)
        precoder = kind(2)(link)
        return link.sum_rate(precoder), precoder

    assert gradcheck(outputs, inputs, fast_mode=True)


@pytest.mark.parametrize("kind", SOLVERS)
def test_gradient_for_the_start_and_its_channel(kind, device):
    inputs = [x.to(device).requires_grad_() for x in (gaussian(2, 2, 6), 0.1 * gaussian(6, 4))]
    assert gradcheck(lambda h, init: kind(2)(Downlink(h, 0.1), init), inputs, fast_mode=True)


@pytest.mark.parametrize("kind", [unfold.RWMMSE, unfold.PAPCWMMSE, unfold.DualPAPCWMMSE])
@pytest.mark.parametrize("learn", ["scalars", "adaptive"])
@pytest.mark.parametrize("trained", [0, 0.1])
@pytest.mark.sampled
def test_gradient_for_the_parameters(kind, learn, trained, device):
    link, solver = unequal(2).to(device), perturbed(kind(3, learn).double(), trained).to(device)
    names, values = zip(*solver.named_parameters(), strict=True)

    def rate(*parameters):
        return link.sum_rate(
            functional_call(solver, dict(zip(names, parameters, strict=True)), link)
        )

    assert gradcheck(rate, values, fast_mode=True)


@pytest.mark.parametrize("precode", [unfold.mrt, unfold.zf, unfold.rzf, unfold.ezf])
def test_gradient_of_the_linear_precoders(precode):
    channel = gaussian(2, 3, 5).requires_grad_()
    assert gradcheck(lambda h: precode(Downlink(h, 0.3, streams=[2, 1])), [channel])


@pytest.mark.parametrize(
    ("kind", "shape", "streams"),
    [
        (unfold.RWMMSE, (3, 2, 8), 2),
        (unfold.RWMMSE, (2, 2, 11), 2),
        (unfold.RWMMSE, (2, 2, 4), 2),
        *((kind, (2, 2, 5), 1) for kind in SOLVERS),
    ],
)
@pytest.mark.sampled
def test_second_derivatives_in_every_input(kind, shape, streams, device):
    settings = (0.5 + torch.rand(size, dtype=torch.float64) for size in (shape[0], (), shape[0]))
    inputs = [x.to(device).requires_grad_() for x in (gaussian(*shape), *settings)]

    def rate(channel, noise, power, weights):
        link = Downlink(channel, noise, power, streams=streams, weights=weights)
        return link.sum_rate(kind(2)(link))

    assert gradgradcheck(rate, inputs, fast_mode=True, rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("learn", [None, "scalars"])
@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
@pytest.mark.parametrize("name", ["power", "noise"])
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
