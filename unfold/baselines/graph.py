"""A graph neural network from channel to precoder, with no optimisation algorithm inside."""

import torch
from torch import Tensor, nn
from torch.nn.functional import layer_norm, silu

from unfold.downlink import Budget, Downlink, Link
from unfold.downlink.checks import check_count
from unfold.downlink.link import per_precoder
from unfold.learning.controller import RealParameters
from unfold.numerics.linalg import energy, or_one, safe_sqrt, unit_power
from unfold.numerics.matmul import full_precision, with_full_precision_gradient

_GIVEN = 5  # features that a pair of streams starts with


class GraphNetwork(RealParameters):
    """A black box: complex features on each (stream, transmit antenna) edge, pooled along both.

    A layer pools along the antennas, weighted by the channel, which gives a feature for each pair
    of streams. A small network turns those into the weights with which it pools along the streams.
    Nothing depends on an order or a size, and no matrix is inverted.

    Args:
        layers: rounds of pooling.
        width: real features per pair of streams. An edge has `width // 8` complex ones.
        per_antenna: keep each antenna's budget, rather than each transmitter's.
    """

    def __init__(self, layers: int = 6, width: int = 32, per_antenna: bool = False) -> None:
        super().__init__()
        self.layers = check_count("layers", layers, 1, 1000)
        self.width, self.per_antenna = check_count("width", width, 8, 4096), per_antenna
        self.embed = nn.Linear(_GIVEN, width)
        self.rounds = nn.ModuleList(_Round(width, width // 8) for _ in range(layers))

    def forward(self, link: Link) -> Tensor:
        """A feasible precoder `[..., M, D]`, on the link's device wherever the parameters are.

        Like a closed form, it sees a belief's estimate and each group's strongest directions.
        """
        link = per_precoder(link)
        device = link.channel.device
        if self.embed.weight.device != device:
            moved = {name: value.to(device) for name, value in self.named_parameters()}
            return torch.func.functional_call(self, moved, (link,))
        with full_precision(device):
            precoder = self._precoder(link.flatten()).to(link.channel.dtype)
        return with_full_precision_gradient(
            precoder.reshape(*link.batch_shape, *precoder.shape[1:])
        )

    def _precoder(self, link: Downlink) -> Tensor:
        real, budget = self.embed.weight.dtype, link.budget(self.per_antenna)
        # In units of the noise, with each group's limit at 1.
        limit = torch.as_tensor(budget.limit, dtype=torch.float64, device=link.channel.device)
        amplitude = budget.spread(safe_sqrt(limit), link.channel.shape[-1])[..., None]
        channel = link.channel * link.noise.double().rsqrt()[..., None, None]
        rows = link.layout.stream_channels(channel * amplitude.mT[:, None])
        beams = link.layout.unpad(rows.mH)  # [B, M, D]
        snr = energy(beams, 1).mT * budget.groups / beams.shape[2]  # [B, D, 1]
        beams = unit_power(beams, 1).to(torch.promote_types(real, torch.complex64))
        shares = budget._replace(limit=1.0)
        pairs = self.embed(_given(link, snr).to(real))
        edges = beams[:, None].expand(-1, self.width // 8, -1, -1)  # [B, C, M, D]
        for layer in self.rounds:
            edges, pairs = layer(edges, pairs, beams, snr.clamp(max=1e20).to(real), shares)
        precoder = edges.mean(1) * amplitude
        return budget.fill(precoder) if budget.sum_power else budget.project(precoder)


def _given(link: Downlink, snr: Tensor) -> Tensor:
    """For each stream i whose user receives a stream j, `[B, D, D, _GIVEN]`."""
    layout, weights = link.layout, link.weights.double()
    users = torch.arange(weights.shape[1], device=snr.device)
    user = layout.unpad(users.repeat_interleave(layout.width))
    weight = (weights / or_one(weights.mean(1, keepdim=True)))[:, user, None]
    level = snr.log1p() / 3
    own = torch.eye(len(user), device=snr.device)
    features = own, user[:, None] == user, (weight + 0.01).log(), level, level.mean(1, keepdim=True)
    return torch.stack(torch.broadcast_tensors(*(x.double() for x in features)), -1)


class _Round(nn.Module):
    def __init__(self, width: int, channels: int) -> None:
        super().__init__()
        self.hear = nn.Linear(2 * channels, width)  # these names are those of the model files
        self.norm = nn.LayerNorm(width)
        self.own = nn.Linear(width, width)
        self.streams = nn.Linear(3 * width, 2 * width, bias=False)
        self.everyone = nn.Linear(2 * width, 2 * width, bias=False)
        self.update = nn.Linear(width, width)
        self.gates = nn.Linear(width, 2 * channels)
        self.mix = nn.Parameter(torch.eye(channels) + 0.1 * torch.randn(channels, channels))
        self.level = nn.Parameter(torch.zeros(2, channels, 1, 1))
        nn.init.zeros_(self.gates.weight)

    def forward(
        self, edges: Tensor, pairs: Tensor, beams: Tensor, snr: Tensor, budget: Budget
    ) -> tuple[Tensor, Tensor]:
        edges = self._levelled(edges, budget)
        received = beams.mH[:, None] @ edges  # along the antennas: [B, C, D, D]
        power = (received * received.conj()).real.movedim(1, 3) * (
            received.shape[2] / budget.groups
        )
        levels = torch.cat([(power * snr[..., None]).log1p() / 2, (power + 0.01).sqrt()], 3)
        pairs = pairs + self.hear(levels)
        normed = self.norm(pairs)
        own, incoming = normed.diagonal(0, 1, 2).mT, normed.mean(2)  # [B, D, W]
        streams = self.streams(torch.cat([own, incoming, normed.mean(1)], 2))
        streams = streams + self.everyone(torch.cat([own, incoming], 2).mean(1, keepdim=True))
        receiving, sending = streams.chunk(2, 2)
        pairs = pairs + self.update(
            silu(self.own(normed) + receiving[:, :, None] + sending[:, None])
        )
        cancel, gain = self.gates(layer_norm(pairs, pairs.shape[3:])).movedim(3, 1).chunk(2, 1)
        message = beams[:, None] @ (received * cancel.tanh())  # along the streams: [B, C, M, D]
        # The factor is bounded, since a stream that reached zero would get no gradient again.
        edges = (edges - message) * (2 * (gain.diagonal(0, 2, 3) / 4).tanh()).exp()[:, :, None]
        edges = torch.einsum("ce,bemd->bcmd", self.mix.to(edges.dtype), edges)
        return self._levelled(edges, budget), pairs

    def _levelled(self, edges: Tensor, budget: Budget) -> Tensor:
        """Zero where a user is not served, at a mean load near 1, and with the loads evened out."""
        if budget.served is not None:
            edges = edges * budget.served[:, None]
        load = budget.load(edges)[..., None]  # [B, C, groups, 1]
        mean = or_one(load.mean(2, keepdim=True))
        if budget.groups == 1:
            return edges * mean.rsqrt()
        scale = (self.level[0] - self.level[1].sigmoid() * (load / mean + 1e-3).log() / 2).exp()
        return edges * budget.spread((scale * mean.rsqrt())[..., 0], edges.shape[2])[..., None]
