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
