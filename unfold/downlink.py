"""The problem: a batch of downlinks, and the rates that a precoder achieves on them."""

import copy
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from unfold import checks
from unfold.checks import MAX_ANTENNAS, MAX_USER_ANTENNAS, ArrayLike
from unfold.linalg import energy, gram_factor, identity, or_one, safe_sqrt

__all__ = ["MAX_ANTENNAS", "MAX_USER_ANTENNAS", "Downlink"]

# Each tensor of a link, and how many of its axes follow the batch axes.
_FIELDS = {"power": 0, "channel": 3, "noise": 1, "weights": 1, "antenna_power": 1}


class Downlink:
    """One batch of problems: user k receives `H_k x` plus noise, from M transmit antennas.

    Args:
        channel: `[..., K, N, M]`, or a list of K arrays `[..., N_k, M]`. It sets the device and
            the precision of everything else.
        noise: linear noise power, a number or `[..., K]`.
        power: total budget, a number or `[...]`. Default: the sum of `antenna_power`, else 1.
        streams: one number, or one per user. Default: `min(N_k, M)`.
        weights: the users' priorities, `[..., K]`. Default: 1.
        antenna_power: budgets for the per-antenna solvers, `[..., M]`. Default: `power / M`.

    Example:
        >>> Downlink(torch.ones(1, 1, 1), noise=1.0).sum_rate(torch.ones(1, 1))
        tensor(1.)
    """

    def __init__(
        self,
        channel: ArrayLike,
        noise: ArrayLike,
        power: ArrayLike | None = None,
        *,
        streams: int | ArrayLike | None = None,
        weights: ArrayLike | None = None,
        antenna_power: ArrayLike | None = None,
    ) -> None:
        self.channel, self.user_antennas = checks.channel_tensor(channel)
        *batch, users, _, antennas = self.channel.shape
        self.streams = checks.stream_counts(streams, self.user_antennas, antennas)

        def setting(name: str, value: ArrayLike, *axes: int) -> Tensor:
            shape = (*batch, *axes)
            return checks.real_tensor(name, value, shape, self.channel, positive=name == "noise")

        self.noise = setting("noise", noise, users)
        self.weights = setting("weights", 1.0 if weights is None else weights, users)
        if antenna_power is None:
            self.power = setting("power", 1.0 if power is None else power)
            self.antenna_power = (self.power / antennas)[..., None].expand(*batch, antennas)
        else:
            self.antenna_power = setting("antenna_power", antenna_power, antennas)
            self.power = self.antenna_power.sum(-1) if power is None else setting("power", power)
        self._index_streams()

    @property
    def batch_shape(self) -> torch.Size:
        return self.channel.shape[:-3]

    def rates(self, precoder: ArrayLike) -> Tensor:
        """Each user's rate `[..., K]` in bit/s/Hz, for a precoder `[..., M, D]`.

        The rate is `log2 det(I + S^H F^-1 S)`, with `S = H_k P_k` and `F` the covariance of
        interference and noise. It is always evaluated in double precision. The precoder may have
        further leading axes, as a trajectory does.
        """
        padded = self._pad(self._check_precoder("precoder", precoder)).to(torch.complex128)
        users, user_antennas = self.channel.shape[-3:-1]
        channel = self.channel * self.noise.double().rsqrt()[..., None, None]
        heard = (channel.flatten(-3, -2) @ padded).unflatten(-1, (users, -1))
        heard = heard.unflatten(-3, (users, user_antennas))  # [..., K, N, K, d]
        signal = heard.diagonal(0, -4, -2).movedim(-1, -3)  # [..., K, N, d]
        interference = (heard * (1 - identity(users, heard))[:, None, :, None]).flatten(-2)
        factor = gram_factor(interference, 1.0)
        whitened = torch.linalg.solve_triangular(factor, signal, upper=False)
        root = gram_factor(whitened.mH, 1.0).diagonal(0, -2, -1).real
        return (2 * root.log2().sum(-1)).to(self.noise.dtype)

    def sum_rate(self, precoder: ArrayLike) -> Tensor:
        """The weighted sum `[...]` of the users' rates, in bit/s/Hz."""
        return (self.weights * self.rates(precoder)).sum(-1)

    def scale_to_antenna_power(self, precoder: ArrayLike) -> Tensor:
        """Scale by the one common factor that puts the most loaded antenna at its budget.

        Antennas with a budget of zero are switched off, rather than forcing that factor to zero.
        """
        tensor = self._check_precoder("precoder", precoder)
        budget = self.antenna_power.double()[..., None]
        live = tensor.to(torch.complex128) * (budget > 0)
        load = (energy(live, -1) / or_one(budget)).amax(-2, keepdim=True)
        return (live / safe_sqrt(or_one(load))).to(self.channel.dtype)

    def to(self, *args: Any, **kwargs: Any) -> "Downlink":
        """The same problems on another device or in another precision; takes `Tensor.to`'s call."""
        probe = self.noise.new_empty(0).to(*args, **kwargs)
        dtype = checks.complex_dtype(probe.dtype)
        link = self._map(
            lambda tensor, axes: tensor.to(probe.device, dtype if axes == 3 else dtype.to_real())
        )
        link._index_streams()
        return link

    def __getitem__(self, index: Any) -> "Downlink":
        index = index if isinstance(index, tuple) else (index,)
        return self._map(lambda tensor, axes: tensor[(*index, *[slice(None)] * axes)])

    def __len__(self) -> int:
        if not self.batch_shape:
            raise TypeError("this Downlink has no batch axis; add one with link[None]")
        return self.batch_shape[0]

    def __repr__(self) -> str:
        users, user_antennas, antennas = self.channel.shape[-3:]
        return (
            f"Downlink(batch={tuple(self.batch_shape)}, K={users}, N={user_antennas}, "
            f"M={antennas}, D={sum(self.streams)}, {self.channel.dtype}, {self.channel.device})"
        )

    def _map(self, change: Callable[[Tensor, int], Tensor]) -> "Downlink":
        link = copy.copy(self)
        for name, axes in _FIELDS.items():
            setattr(link, name, change(getattr(self, name), axes))
        return link

    def _flatten(self) -> "Downlink":
        """The same problems along exactly one batch axis."""
        size, start = math.prod(self.batch_shape), len(self.batch_shape)
        return self._map(lambda tensor, _: tensor.reshape((size, *tensor.shape[start:])))

    def _index_streams(self) -> None:
        # Inside the library every user has d = max(streams) columns, and the spare ones are zero.
        # The indices are made here so that no layer has to copy them from the host.
        counts = torch.tensor([self.streams, self.user_antennas])
        in_use = torch.arange(max(self.streams)) < counts[0, :, None]
        self._in_use = in_use.to(self.channel.device)  # [K, d]
        self._columns = in_use.flatten().nonzero()[:, 0].to(self.channel.device)  # [D]
        self._full_rank = (counts[0] == counts[1]).to(self.channel.device)  # [K]

    def _pad(self, precoder: Tensor) -> Tensor:
        if len(self._columns) == self._in_use.numel():
            return precoder
        padded = precoder.new_zeros(*precoder.shape[:-1], self._in_use.numel())
        return padded.index_copy(-1, self._columns, precoder)

    def _unpad(self, precoder: Tensor) -> Tensor:
        if len(self._columns) == self._in_use.numel():
            return precoder
        return precoder.index_select(-1, self._columns)

    def _check_precoder(self, name: str, precoder: ArrayLike) -> Tensor:
        tensor = checks.as_tensor(name, precoder)
        shape = (self.channel.shape[-1], sum(self.streams))
        batches = zip(reversed(tensor.shape[:-2]), reversed(self.batch_shape), strict=False)
        if tensor.shape[-2:] != shape or any(a != b and 1 not in (a, b) for a, b in batches):
            raise ValueError(
                f"{name} must have shape [..., M, D] = {(*self.batch_shape, *shape)}, "
                f"got {tuple(tensor.shape)}"
            )
        if isinstance(precoder, Tensor) and tensor.device != self.channel.device:
            raise ValueError(
                f"{name} is on {tensor.device} but the channel is on {self.channel.device}; "
                "move it with .to(device)"
            )
        return tensor.to(self.channel.device)
