"""Who sends together: a precoder of a network falls into one block for each cluster."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfold.downlink.layout import Layout
from unfold.numerics import tracing
from unfold.numerics.linalg import (
    adjoint,
    cholesky_solve,
    identity,
    lifted,
    or_one,
    ridge,
    small_product,
)


class Clusters:
    """S clusters of c transmitters with m antennas, which serve q users with d streams.

    A cluster is a cell, the whole network, or else one user's transmitters. Smaller ones are filled
    up with zeros. Where `serving` cannot be read for free, c and q are as large as they could be.
    """

    def __init__(self, layout: Layout, serving: Tensor | None, channel: Tensor) -> None:
        batch, users, _, antennas = channel.shape
        sizes, device = layout.transmitters or (antennas,), channel.device
        self.count, self.size, self.shape = len(sizes), max(sizes), (antennas, users * layout.width)
        everyone, every = (
            torch.arange(users, device=device),
            torch.arange(len(sizes), device=device),
        )
        self.cellular = layout.cellular and serving is not None
        if serving is None or (not self.cellular and _visible(serving) and serving.all()):
            senders, members = every[None], everyone[None]
        elif self.cellular:
            senders, members = every[:, None], _places(serving.mT)
        else:
            senders, members = _places(serving), everyone[:, None]
        # Each index that is one too large stands for nothing.
        self.senders = senders.expand(batch, *senders.shape[-2:])  # [B, S, c]
        streams = members[..., None] * layout.width + torch.arange(layout.width, device=device)
        self.streams = streams.flatten(-2).clamp(max=self.shape[1])  # [B or none, S, q d]
        self.streams = self.streams.expand(batch, *self.streams.shape[-2:])
        self.antennas = self._antenna_table(layout, device)[self.senders].flatten(2)  # [B, S, c m]
        self.in_order = layout.owner is None and senders.ndim == 2

    def antenna_columns(self, matrix: Tensor) -> Tensor:
        """Each cluster's columns `[B, S, R, c m]` of a channel `[B, R, M]`."""
        if self.in_order:
            return matrix.unflatten(2, self.antennas.shape[1:]).transpose(1, 2)
        return _columns(matrix, self.antennas)

    def stream_columns(self, matrix: Tensor) -> Tensor:
        """Each cluster's columns `[B, S, R, q d]` of a matrix `[B, R, K d]`."""
        return _columns(matrix, self.streams)

    def join(self, blocks: Tensor) -> Tensor:
        """The precoder `[B, M, K d]` that has these blocks, and zeros elsewhere."""
        antennas, streams = self.antennas[..., None], self.streams[:, :, None]
        real = (antennas < self.shape[0]) & (streams < self.shape[1])
        entries = (antennas * self.shape[1] + streams) * real
        empty = blocks.new_zeros(blocks.shape[0], self.shape[0] * self.shape[1])
        whole = empty.scatter_add(1, entries.flatten(1), blocks.where(real, 0).flatten(1))
        return whole.unflatten(1, self.shape)

    def ridge(self, gain: Tensor, target: Tensor, eta: Tensor | float) -> Tensor:
        """The served `P` that minimises `|G P - T|^2 + eta |P|^2`; `eta` may be `[B, 1]`."""
        gain, target = self.antenna_columns(gain), self.stream_columns(target)
        eta = eta[..., None] if isinstance(eta, Tensor) else eta
        if gain.shape[3] > gain.shape[2]:
            return self.join(ridge(gain, target, eta))
        columns = adjoint(gain)
        factor = torch.linalg.cholesky_ex(lifted(columns @ gain, eta)).L
        return self.join(cholesky_solve(factor, columns @ target))

    def receivers(self, gain: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        """The rows `E^H G / noise` of each cluster, `[B, S, q d, c m]`, and `E^H`, `[B, K d, K d]`.

        A stream's column of `E` is that of `(I + G G^H / noise)^-1` on its cluster's antennas, with
        `noise` `[B, M]`. The rows are solved for, since a product with `E` would leak at high SNR.
        """
        streams = self.shape[1]
        eye = identity(streams, gain).expand(gain.shape[0], -1, -1)
        gain, own = self.antenna_columns(gain).contiguous(), self.stream_columns(eye).mT
        columns, noise = adjoint(gain), or_one(self.antenna_columns(noise[:, None]))
        if gain.shape[3] > gain.shape[2]:
            gain = gain * noise.reciprocal()
            errors = _solve_rows(lifted(gain @ columns, 1.0), own)
            rows = errors @ gain
        else:
            wanted = gain.take_along_dim(self.streams.clamp(max=streams - 1)[..., None], 2)
            rows = _solve_rows(lifted(columns @ gain, noise[:, :, 0]), wanted)
            errors = own - rows @ columns
        places = self.streams.flatten(1)[..., None].expand(-1, -1, streams)
        return rows, pad(eye, (0, 0, 0, 1)).scatter(1, places, errors.flatten(1, 2))[:, :-1]

    def mixed(self, blocks: Tensor, rows: Tensor) -> Tensor:
        """Each user's block of `[B, K, d, d]` times its d of the `rows` `[B, S, q d, n]`."""
        users, width = blocks.shape[1:3]
        members = (self.streams[..., ::width] // width).clamp(max=users - 1)
        own = blocks[torch.arange(len(blocks), device=blocks.device)[:, None, None], members]
        return small_product(own, rows.unflatten(2, (members.shape[2], width))).flatten(2, 3)

    def _antenna_table(self, layout: Layout, device: torch.device) -> Tensor:
        """Each transmitter's antennas, `[T + 1, m]`."""
        places = torch.arange(self.count + 2, device=device)
        if layout.owner is None:
            firsts = (places * self.size).clamp(max=self.shape[0])
        else:
            firsts = (layout.owner < places[:, None]).sum(1)
        table = firsts[:-1, None] + torch.arange(self.size, device=device)
        return table.masked_fill(table >= firsts[1:, None], self.shape[0])


def _solve_rows(gram: Tensor, rows: Tensor) -> Tensor:
    """`rows gram^-1`."""
    return cholesky_solve(torch.linalg.cholesky_ex(gram).L, rows.mH).mH


def _visible(mask: Tensor) -> bool:
    return tracing.visible(mask) and mask.numel() > 0


def _places(mask: Tensor) -> Tensor:
    """Where each row is true, filled up with the row's length."""
    length = mask.shape[-1]
    places = torch.arange(length, device=mask.device).where(mask, length)
    if not _visible(mask):
        return places
    return places.sort().values[..., : max(int(mask.sum(-1).max()), 1)]


def _columns(matrix: Tensor, index: Tensor) -> Tensor:
    samples = torch.arange(matrix.shape[0], device=matrix.device)[:, None, None]
    return pad(matrix.mT, (0, 0, 0, 1))[samples, index].mT
