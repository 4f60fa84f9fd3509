"""Derivatives against finite differences, and readiness for tensors that live on a GPU."""

import pytest
import torch
from cases import SOLVERS, gaussian, perturbed, unequal
from torch.autograd import gradcheck, gradgradcheck
from torch.func import functional_call
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.flop_counter import FlopCounterMode

import unfold
from unfold import Downlink
from unfold.numerics.eigenmodes import eigh_by_squaring

SHAPES = {
    "reduced": ((2, 3, 7), [2, 1]),
    "overloaded": ((3, 2, 3), 2),
    "single antennas": ((3, 1, 4), 1),
}


@pytest.mark.parametrize("kind", SOLVERS)
@pytest.mark.parametrize("shape", SHAPES)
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


def test_second_derivatives(device):
    def rate(channel):
        link = Downlink(channel, 0.5)
        return link.sum_rate(unfold.RWMMSE(2)(link))

    assert gradgradcheck(rate, [gaussian(2, 2, 4).to(device).requires_grad_()], fast_mode=True)


def test_parameters_learn_in_the_channels_precision():
    solver, link = unfold.RWMMSE(2, "adaptive"), unequal()
    link.sum_rate(solver(link)).sum().backward()
    assert solver.controller.scalars["step"].grad.abs().min() > 0
    assert solver.controller.after.heads.grad.dtype == torch.float32


class Calls(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.names, self.devices = [], set()

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        self.names.append(function.__name__.partition(".")[0])
        if isinstance(result, torch.Tensor) and result.ndim:
            self.devices.add(result.device.type)
        return result


@pytest.mark.parametrize("kind", SOLVERS)
@pytest.mark.parametrize("learn", [None, "scalars", "adaptive"])
def test_layers_run_on_the_meta_device_without_waiting_for_it(kind, learn):
    link, solver = unequal(2, 10).to("meta", torch.complex64), kind(2, learn).to("meta")
    link.channel.requires_grad_()
    with Calls() as calls:
        precoder = solver(link)
        link.sum_rate(solver.trajectory(link, precoder)).sum().backward()
    assert (precoder.shape, precoder.dtype) == ((2, 10, 6), torch.complex64)
    assert link.channel.grad.is_meta
    assert calls.devices == {"meta"}
    waiting = {"_linalg_check_errors", "_local_scalar_dense", "nonzero", "_linalg_svd"}
    assert not set(calls.names) & (waiting if kind is unfold.WMMSE else {*waiting, "_linalg_eigh"})


def test_no_rwmmse_layer_touches_the_antennas():
    def cost_of_a_layer(antennas):
        link = Downlink(torch.empty(2, 3, 2, antennas, dtype=torch.complex64, device="meta"), 1.0)
        counts = []
        for layers in (1, 2):
            with FlopCounterMode(display=False) as counter:
                unfold.RWMMSE(layers)(link)
            counts.append(counter.get_total_flops())
        return counts[1] - counts[0]

    assert cost_of_a_layer(8) == cost_of_a_layer(4096) > 0


@pytest.mark.parametrize("size", [1, 2, 3, 4, 7, 16, 32, 64])
def test_the_gpu_eigensolver_matches_lapack(size):
    root = gaussian(50, size, size)
    root[0], root[1, :, 1:], root[2] = torch.eye(size), 0, 0
    root[3], root[4, :, 2:] = torch.diag(torch.arange(1.0, size + 1)), 0
    root[5], root[6, size // 2 :] = root[5] * torch.logspace(0, -5, size), 0
    matrix = root @ root.mH
    matrix = matrix / matrix.diagonal(0, 1, 2).sum(1).abs().clamp(min=1e-9)[:, None, None]
    values, vectors = eigh_by_squaring(matrix)
    assert_close(values, torch.linalg.eigvalsh(matrix).flip(1), rtol=0, atol=1e-13)
    assert_close(vectors * values[:, None] @ vectors.mH, matrix, rtol=0, atol=1e-9)
