"""What PyTorch users do to any module: compile, transform, export, load in batches, and assign."""

import copy
import io
import pickle

import pytest
import torch
from cases import COMPILER, SOLVERS, gaussian, unequal
from torch.testing import assert_close
from torch.utils import _pytree as pytree
from torch.utils.data import DataLoader

import unfold
from unfold import Downlink

EVERY = pytest.mark.parametrize("kind", SOLVERS)


def value_and_gradients(net, link, parameters):
    rate = link.sum_rate(net(link)).sum()
    return rate, torch.autograd.grad(rate, parameters, allow_unused=True)


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind", [unfold.RWMMSE, pytest.param(unfold.DualPAPCWMMSE, marks=pytest.mark.exhaustive)]
)
@COMPILER
def test_inductor_gives_the_eager_rate_and_gradients(kind):
    link = Downlink(torch.randn(4, 3, 2, 8, dtype=torch.complex64), 0.1, streams=1)
    net = kind(1, "scalars")
    want = value_and_gradients(net, link, [*net.parameters()])
    found = value_and_gradients(torch.compile(net, fullgraph=True), link, [*net.parameters()])
    assert_close(found, want, rtol=2e-3, atol=2e-3)
    if kind is unfold.RWMMSE:
        assert found[0].item() == pytest.approx(56.15, abs=0.01)


def test_a_vectorised_jacobian_goes_through_the_fused_gradient(device):
    channel = gaussian(2, 2, 3).to(device)

    def rates(noise):
        link = Downlink(channel, noise)
        return link.rates(unfold.RWMMSE(2)(link))

    noise, jacobian = channel.real.new_ones(2), torch.autograd.functional.jacobian
    assert_close(jacobian(rates, noise, vectorize=True), jacobian(rates, noise))


def test_a_link_is_a_pytree_and_can_be_copied():
    link = unequal()
    doubled = pytree.tree_map(lambda tensor: torch.cat([tensor, tensor]), link)
    assert (len(doubled), doubled.streams) == (6, link.streams)
    assert_close(unfold.PAPCWMMSE(2)(doubled)[3:], unfold.PAPCWMMSE(2)(link))
    spec = pytree.tree_structure(link)
    assert pytree.treespec_loads(pytree.treespec_dumps(spec)) == spec
    for other in (
        copy.copy(link),
        copy.deepcopy(link),
        pickle.load(io.BytesIO(pickle.dumps(link))),
    ):
        assert_close(unfold.rzf(other), unfold.rzf(link))
        other.noise = 7.0
        assert link.noise.max() < 1


@pytest.mark.parametrize("workers", [0, 1])
def test_a_data_loader_yields_links(workers):
    link = unequal(20)
    batches = list(DataLoader(link, batch_size=8, shuffle=True, num_workers=workers))
    assert [len(batch) for batch in batches] == [8, 8, 4]
    found = torch.cat([batch.sum_rate(unfold.PAPCWMMSE(1)(batch)) for batch in batches])
    want = link.sum_rate(unfold.PAPCWMMSE(1)(link))
    assert not torch.allclose(found, want)
    assert_close(found.sort().values, want.sort().values)
    with pytest.raises(ValueError, match="cannot stack"):
        next(iter(DataLoader([link[0], unequal(1, 5)[0]], batch_size=2)))


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
def test_hooks_fire_on_the_users_own_modules(dtype, device):
    net, fired = unfold.RWMMSE(2, "adaptive").to(device), []
    watched = [net.controller, net.controller.after.mix]
    for module in (net, *watched):
        module.register_forward_hook(lambda module, *_: fired.append(module))
    net(unequal().to(device, dtype))
    assert list(map(id, fired)) == list(map(id, [*watched, *watched, net]))


@EVERY
def test_assigned_and_changed_fields_take_effect(kind, device):
    channel = gaussian(2, 2, 2, 5).to(device)
    link = Downlink(channel, 0.1, torch.ones(2, dtype=torch.float64, device=device))
    kind(1)(link)
    link.power = 10 * link.power
    assert_close(kind(2)(link), kind(2)(Downlink(channel, 0.1, 10.0)))
    link.power.mul_(2)
    link.noise, link.weights = 0.5, [1, 2]
    assert_close(kind(2)(link), kind(2)(Downlink(channel, 0.5, 20.0, weights=[1, 2])))
    link = Downlink(channel, 0.1, antenna_power=0.1)
    link.antenna_power = 0.4
    assert_close(kind(2)(link), kind(2)(Downlink(channel, 0.1, 2.0)))
    for name, value in (("noise", -1.0), ("power", torch.ones(3)), ("channel", channel[0])):
        with pytest.raises(ValueError, match=name):
            setattr(link, name, value)


@EVERY
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_learnable_power_follows_its_optimiser(kind, dtype):
    channel, power = gaussian(2, 2, 2, 5), torch.nn.Parameter(torch.ones((), dtype=dtype))
    link, optimiser = Downlink(channel, 0.1, power), torch.optim.SGD([power], 0.1)
    for _ in range(3):
        optimiser.zero_grad()
        (-link.sum_rate(kind(1)(link)).sum()).backward()
        optimiser.step()
    assert power > 2
    assert_close(kind(1)(link), kind(1)(Downlink(channel, 0.1, power.item())))


def test_the_version_is_the_distributions():
    from importlib.metadata import version

    assert unfold.__version__ == version("unfold-precoding")
