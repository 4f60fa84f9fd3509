"""`transmitters` and `serving` as parts of a link: their checks, budgets and batching."""

import pytest
import torch
from torch.utils import _pytree
from torch.utils.data import default_collate

from unfold import Downlink

CELLS = [0, 1, 1]
CLUSTERS = torch.tensor([[True, True], [False, True], [False, False]])


def network(serving=None, transmitters=2, **settings):
    channel = torch.randn(4, 3, 2, 6, dtype=torch.complex128)
    return Downlink(channel, 0.1, transmitters=transmitters, serving=serving, **settings)


@pytest.mark.parametrize(
    ("serving", "cellular"),
    [(CELLS, True), (CLUSTERS & ~CLUSTERS[[1, 2, 2]], True), (CLUSTERS, False), (None, False)],
)
def test_a_link_knows_whether_it_is_cellular(serving, cellular):
    link = network(serving)
    copies = link[1:], link.to("meta"), default_collate([link[0], link[1]])
    for other in (link, *copies, _pytree.tree_map(lambda x: x.to("meta"), link)):
        assert other.layout.cellular is cellular


def test_cellular_follows_changes_of_serving():
    link = network(CLUSTERS)
    assert not default_collate([network(CELLS)[0], link[0]]).layout.cellular
    link.serving = torch.tensor([CELLS] * 4)
    assert link.layout.cellular
    link.serving[:, 0] = True
    assert not link.flatten().layout.cellular


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"transmitters": 4}, "transmitters must be a number T that divides"),
        ({"transmitters": [2, 3]}, r"transmitters must .* add up to M"),
        ({"transmitters": [6, 0]}, "transmitters must be a whole number"),
        ({"transmitters": 2.5}, "transmitters must be a whole number"),
        ({"transmitters": 2000}, "transmitters is 2000, past the limit of 1024"),
        ({"transmitters": None, "serving": CELLS}, "serving needs transmitters"),
        ({"serving": [0, 1]}, r"serving must be integers \[..., K\] = \(4, 3\)"),
        ({"serving": [0, 1, 2]}, "outside that range"),
        ({"serving": "own"}, r"\(4, 3\) .* unfold.channels.serve"),
        ({"serving": [0.0, 1.0, 1.0]}, "serving must be integers"),
        ({"serving": CLUSTERS.long()}, "zeros and ones as booleans"),
        ({"serving": CLUSTERS.T}, r"booleans \[..., K, T\] = \(4, 3, 2\)"),
        ({"power": [1.0, 2.0, 3.0]}, r"power has shape \(3,\), .* to \(4, 2\)"),
    ],
)
def test_bad_networks_are_refused(settings, message):
    with pytest.raises((ValueError, TypeError), match=message):
        network(**settings)


def test_one_budget_follows_from_the_other():
    link = network(transmitters=[2, 4], power=[1.0, 8.0])
    assert link.antenna_power[0].tolist() == [0.5, 0.5, 2, 2, 2, 2]
    assert network(transmitters=[2, 4], antenna_power=[1, 2, 3, 4, 5, 6]).power[0].tolist() == [
        3,
        18,
    ]


def test_a_breach_names_its_cause():
    budget = network(CELLS, streams=1).budget()
    precoder = budget.project(torch.ones(4, 6, 3, dtype=torch.complex128))
    budget.check(precoder)
    with pytest.raises(ValueError, match="4 W on a budget of 1 W at transmitter 1"):
        budget.check(precoder * torch.tensor([1, 2, 2]))
    with pytest.raises(ValueError, match="does not serve it"):
        budget.check(precoder / 2 + 1e-3)


def test_a_mask_of_integers_that_fits_the_batch_is_not_silently_misread():
    with pytest.warns(UserWarning, match="also fits a mask"):
        Downlink(torch.ones(3, 3, 1, 3), 0.1, transmitters=3, serving=torch.eye(3).long())
