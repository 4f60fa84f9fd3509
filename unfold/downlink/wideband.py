"""A band of subcarriers: neighbours share a precoder, and the precoders may share a budget."""

import math
from collections.abc import Callable, Sequence
from typing import Any, Self

import torch
from torch import Tensor

from unfold.downlink import checks
from unfold.downlink.base import ChannelSets, Link, delegated
from unfold.downlink.budget import Budget
from unfold.downlink.checks import ArrayLike
from unfold.downlink.constraints import Constraint, listed, over_band
from unfold.downlink.layout import Layout
from unfold.downlink.link import Downlink
from unfold.modem import Modem
from unfold.numerics import tracing
from unfold.numerics.eigenmodes import strongest_modes
from unfold.numerics.linalg import or_one, row_factor, safe_sqrt

MAX_SUBCARRIERS = 2**16
MAX_ENTRIES = 2**30  # of one sample's received signals or channels, which no chunk can divide
_BUDGETS = "power", "antenna_power"


class Wideband(Link):
    """Maximise the mean rate over F subcarriers, with one precoder for each `group` of them.

        maximise  1/F sum_f sum_k a_k R_k(H_f, P_g(f)),   g(f) = f // group

    Precoders are `[..., G, M, D]`, with `G = ceil(F / group)`; the last group may be short.

    Args:
        link: its last batch axis is frequency, so its channel is `[..., F, K, N, M]`. Its budgets
            are per subcarrier.
        group: how many neighbours share a precoder.
        pooled: whether the budgets bound the mean power over the band, rather than each precoder.

    Example:
        >>> band = Wideband(Downlink(torch.ones(8, 1, 1, 1), noise=1.0), group=4)
        >>> band.sum_rate(torch.ones(2, 1, 1))
        tensor(1.)
    """

    channel: Tensor = delegated("link", "channel")
    noise: Tensor = delegated("link", "noise")
    power: Tensor = delegated("link", "power")
    antenna_power: Tensor = delegated("link", "antenna_power")
    serving: Tensor | None = delegated("link", "serving")
    snr_range = delegated("link", "snr_range")
    utility = delegated("link", "utility")
    checked_utility = delegated("link", "checked_utility")
    modem = delegated("link", "modem")
    _silent = False

    def __init__(self, link: Downlink, group: int = 1, *, pooled: bool = True) -> None:
        if not isinstance(link, Downlink):
            raise TypeError(
                f"link must be a Downlink with a channel [..., F, K, N, M], got "
                f"{type(link).__name__}; a belief goes outside: Uncertain(Wideband(link), ...)"
            )
        if not link.batch_shape or not link.batch_shape[-1]:
            raise ValueError(
                "a band needs a frequency axis: the channel must be [..., F, K, N, M] with F at "
                f"least 1, got {tuple(link.channel.shape)}"
            )
        if not isinstance(pooled, bool):
            raise TypeError(f"pooled must be True or False, got {pooled!r}")
        self.link, self.pooled = link, pooled
        self.group = checks.check_count("group", group, 1, MAX_SUBCARRIERS)
        checks.check_count("the number of subcarriers F", self.subcarriers, 1, MAX_SUBCARRIERS)
        check_entries(link, self.subcarriers, "subcarriers")
        self._silent = is_silent(link)  # no error yet, since it may be the mean of a belief
        if link.serving is not None and self.group > 1 and tracing.readable(link.serving):
            serving = self.grouped(link.serving)
            if (serving != serving[..., :1, :, :]).any():
                raise ValueError(
                    "serving differs among subcarriers that share a precoder; give one "
                    "association for the band, with an axis of length 1 for F"
                )

    @classmethod
    def assemble(cls, link: Downlink, group: int, pooled: bool) -> Self:
        """A band around `link`, unchecked."""
        band = object.__new__(cls)
        band.link, band.group, band.pooled = link, group, pooled
        return band

    @property
    def batch_shape(self) -> torch.Size:
        return self.link.batch_shape[:-1]

    @property
    def subcarriers(self) -> int:
        return self.link.batch_shape[-1]

    @property
    def groups(self) -> int:
        return -(-self.subcarriers // self.group)

    @property
    def precoder_shape(self) -> tuple[int, ...]:
        return self.groups, *self.link.precoder_shape

    @property
    def separable(self) -> bool:
        """Whether each subcarrier is a problem of its own."""
        return self.group == 1 and not self.pooled and self.maximises_sum_rate

    @property
    def layout(self) -> Layout:
        return self.link.layout

    @property
    def precision(self) -> int:
        return self.link.precision

    @property
    def weights(self) -> Tensor:  # type: ignore[override]
        """`[..., K]`, the mean of the link's over the band."""
        return self.link.weights.mean(-2)

    @property
    def constraints(self) -> Sequence[Constraint]:
        """They bound means over the band. Only a value with all batch axes and F varies over it."""
        return self.link.constraints

    @constraints.setter
    def constraints(self, given: Sequence[Constraint] | None) -> None:
        self.link.constraints = [over_band(x, len(self.batch_shape)) for x in listed([given])]

    def constraint_tensors(self) -> dict[str, Tensor]:
        return self.link.constraint_tensors()

    def on_subcarriers(self, precoder: ArrayLike) -> Tensor:
        return self.expand(precoder)

    def band_mean(self, values: Tensor) -> Tensor:
        return values.mean(-2)

    def by_precoder(self, values: Tensor) -> tuple[Tensor, Tensor | float]:
        grouped, bandwidths = self.grouped(values).flatten(0, 1), self.bandwidths()
        if bandwidths is None:
            return grouped, 1.0
        factors = self.parts() * grouped.shape[1] * bandwidths[:, None]
        return grouped, factors.repeat(len(values), 1)

    def expand(self, precoder: ArrayLike) -> Tensor:
        """Each subcarrier's precoder, `[..., F, M, D]`."""
        tensor, size = self.checked("precoder", precoder), min(self.group, self.subcarriers)
        return tensor.repeat_interleave(size, -3)[..., : self.subcarriers, :, :]

    def rates(self, precoder: ArrayLike) -> Tensor:
        """Each user's mean rate over the band, `[..., K]`."""
        self._check_used()
        return self.link.rates(self.expand(precoder)).mean(-2)

    def sum_rate(self, precoder: ArrayLike) -> Tensor:
        """The mean `[...]` over the band of the weighted sum rate."""
        self._check_used()
        return self.link.sum_rate(self.expand(precoder)).mean(-1)

    def delivered(self, modem: Modem, precoder: ArrayLike) -> Tensor:
        self._check_used()
        return band_throughput(modem, self.link, self.expand(precoder))

    def reachable(self) -> Tensor:
        return self.link.reachable().any(-2)

    def budget(self, per_antenna: bool = False) -> Budget:
        """The limits on `[..., G, M, D]`. If pooled, each precoder's load is the band's mean."""
        budget = self.limits().budget(per_antenna)
        if not self.pooled:
            return budget
        bandwidths = self.bandwidths()
        bandwidths = None if bandwidths is None else bandwidths[:, None]
        return budget._replace(precoders=self.groups, bandwidths=bandwidths)

    def channel_sets(self, draws: Tensor | None = None) -> ChannelSets:
        """`draws` `[B, F, S, K, N, M]` stand in for the channel."""
        if draws is None:
            self._check_used()
        channel = self.channel[:, :, None] if draws is None else draws
        count, limits, bandwidths = channel.shape[2], self.limits().flatten(), self.bandwidths()

        def by_user(values: Tensor) -> Tensor:
            """From `[B, F, K]` to `[B G, K, S]`."""
            return self.grouped(values).flatten(0, 1).mT.repeat_interleave(count, 2)

        shares, weights = None, self.link.weights
        plain = self.maximises_sum_rate  # other objectives are of the whole band, with mean weights
        joined = self.subcarriers > 1 and (self.pooled or self.group > 1)
        if plain and weights.stride(1) and joined:
            shares = by_user(weights) / or_one(limits.weights)[..., None]
        if bandwidths is not None:
            parts = self.parts() * self.parts().shape[1] * bandwidths[:, None]
            parts = parts.repeat(len(channel), 1).repeat_interleave(count, 1)[:, None]
            shares = parts.expand(-1, weights.shape[2], -1) if shares is None else shares * parts
            bandwidths = bandwidths.repeat(len(channel))[:, None] if self.pooled else None
        return ChannelSets(
            limits=limits,
            channel=self.grouped(channel).flatten(2, 3).flatten(0, 1).transpose(1, 2),
            noise=by_user(self.noise),
            draws=count,
            shares=shares,
            precoders=self.groups if self.pooled or not plain else 1,
            pooled=self.pooled,
            bandwidths=bandwidths,
        )

    def per_precoder(self) -> Downlink:
        return self.strongest_directions()

    def per_subcarrier(self) -> Downlink:
        return self.link

    def separate_problems(self) -> Downlink | None:
        return self.link if self.separable else None

    def centre(self) -> Downlink:
        """The link `[..., G]` of each group's middle subcarrier, for which industry precodes.

        Where that one is unused, the nearest used one of the group stands in.
        """
        self._check_used()
        used, axis = self._used(), len(self.batch_shape)
        first = torch.arange(self.groups, device=used.device) * self.group
        middle = (self.subcarriers - first).clamp(max=self.group)[:, None] // 2
        distance = (torch.arange(used.shape[-1], device=used.device) - middle).abs()
        chosen = first + (distance + self.group * ~used).argmin(-1)
        return self._on_used_groups(
            used,
            channel=self.channel.take_along_dim(chosen[..., None, None, None], axis),
            noise=self.noise.take_along_dim(chosen[..., None], axis),
        )

    def strongest_directions(self) -> Downlink:
        """The link `[..., G]` whose `H_k^H H_k` is the best fit of rank N to its group's mean.

        The mean is over the used subcarriers.
        """
        used = self._used()
        if self.group == 1:
            return self.link if _surely_all(used) else self._on_used_groups(used)
        size, antennas = self.channel.shape[-2:]
        parts = ((used | ~used.any(-1, keepdim=True)) & (self.parts() > 0)).to(self.noise.dtype)
        parts = parts / parts.sum(-1, keepdim=True)
        noise = (self.grouped(self.noise) * parts[..., None]).sum(-2)
        scale = noise[..., None, :] / self.grouped(self.noise) * parts[..., None]
        rows = self.grouped(self.channel).to(torch.complex128) * safe_sqrt(scale)[..., None, None]
        live = (rows != 0).any(-1).any(-3).sum(-1, keepdim=True)  # each user's antennas
        rows = rows.transpose(-4, -3).flatten(-3, -2)  # [..., G, K, S N, M]
        if rows.shape[-2] > antennas >= size:  # the same H^H H from M rows
            rows = row_factor(rows.mH).mH
        rows = strongest_modes(rows, size).mH @ rows
        rows = rows * (torch.arange(size, device=rows.device) < live)[..., None]
        return self._on_used_groups(used, channel=rows.to(self.channel.dtype), noise=noise)

    def limits(self) -> Downlink:
        """A link `[..., G]` with the budgets that each precoder is held to."""
        axis, given = len(self.batch_shape), self.link.tensors()
        changed = {"weights": self.link.weights.mean(axis, keepdim=True)} if self.pooled else {}
        if self.pooled:
            changed |= {n: given[n].mean(axis, keepdim=True) for n in _BUDGETS if n in given}
        shape = *self.batch_shape, self.groups
        return self._per_group(
            **{n: x.expand(*shape, *x.shape[axis + 1 :]) for n, x in changed.items()}
        )

    def grouped(self, tensor: Tensor) -> Tensor:
        """From `[..., F, *]` to `[..., G, S, *]`; a short group repeats its last subcarrier."""
        axis, size = len(self.batch_shape), min(self.group, self.subcarriers)
        if self.subcarriers % size:
            places = torch.arange(self.groups * size, device=tensor.device)
            tensor = tensor.index_select(axis, places.clamp(max=self.subcarriers - 1))
        return tensor.unflatten(axis, (self.groups, size))

    def parts(self) -> Tensor:
        """Each subcarrier's part `[G, S]` in its group's mean; a repeated one has none."""
        size = min(self.group, self.subcarriers)
        places = torch.arange(self.groups * size, device=self.noise.device).view(-1, size)
        real = (places < self.subcarriers).to(self.noise.dtype)
        return real / real.sum(1, keepdim=True)

    def bandwidths(self) -> Tensor | None:
        """Each group's subcarriers `[G]` over their mean; None if all have equally many."""
        if not self.subcarriers % min(self.group, self.subcarriers):
            return None
        return self.groups / self.subcarriers / self.parts()[:, 0]

    def checked(self, name: str, precoder: ArrayLike) -> Tensor:
        shape = tuple(checks.as_array(name, precoder).shape)
        if shape[-3:] != self.precoder_shape or shape[:-2] == tuple(self.batch_shape):
            raise ValueError(
                f"{name} must have shape [..., G, M, D] = "
                f"{(*self.batch_shape, *self.precoder_shape)}, one for each group of {self.group} "
                f"subcarriers; got {shape}"
            )
        like = self.channel[..., : self.groups, :, :, :]
        return checks.precoder_tensor(name, precoder, like, sum(self.streams))

    def map(self, change: Callable[[Tensor], Tensor]) -> Self:
        band = self.assemble(self.link.map(change), self.group, self.pooled)
        band._silent = self._silent
        return band

    def __repr__(self) -> str:
        return f"Wideband({self.link}, group={self.group}, pooled={self.pooled})"

    def _check_used(self) -> None:
        """A silent sample among others gets a rate of zero, even once it is cut from them."""
        if self._silent and is_silent(self.link):
            raise ValueError(
                "the band has no used subcarrier: its channel is zero on all of them; check the "
                "channel, and which subcarriers were selected"
            )

    def _used(self) -> Tensor:
        """Whether each subcarrier `[..., G, S]` has a channel."""
        return self.grouped(is_used(self.channel))

    def _on_used_groups(self, used: Tensor, **changed: Tensor) -> Downlink:
        """`_per_group`, but a pooled budget goes to the used groups alone, as in the solvers."""
        link, live = self._per_group(**changed), used.any(-1)
        if not self.pooled or _surely_all(live):
            return link
        axis, tensors, widths = len(self.batch_shape), link.tensors(), (self.parts() > 0).sum(1)
        live = live | ~live.any(-1, keepdim=True)
        for name in tensors.keys() & _BUDGETS:
            limit = tensors[name]
            own = (..., *[None] * (limit.ndim - axis - 1))
            total, kept = ((limit * x[own]).sum(axis, True) for x in (widths, widths * live))
            tensors[name] = limit * live[own] * (total / or_one(kept))
        return link.with_tensors(tensors)

    def _group_mean(self, tensor: Tensor) -> Tensor:
        axis, parts = len(self.batch_shape), self.parts()
        parts = parts[(..., *[None] * (tensor.ndim - axis - 1))]
        return (self.grouped(tensor) * parts).sum(axis + 1)

    def _per_group(self, **changed: Any) -> Downlink:
        """A link `[..., G]` whose feasible precoders are feasible on the band."""
        axis, tensors = len(self.batch_shape), self.link.tensors()
        if not self.pooled and self.group > 1 and "antenna_power" in tensors:
            tensors["power"] = (
                self.power
            )  # the least sum may exceed the sum of each antenna's least
        for name, tensor in tensors.items():
            if name in changed:
                tensors[name] = changed[name]
            elif name in _BUDGETS and not self.pooled:  # the tightest of its subcarriers'
                tensors[name] = self.grouped(tensor).amin(axis + 1)
            elif name in (*_BUDGETS, "weights"):
                tensors[name] = self._group_mean(tensor)
            else:
                tensors[name] = tensor[(*[slice(None)] * axis, slice(None, None, self.group))]
        return self.link.with_tensors(tensors)


def is_used(channel: Tensor) -> Tensor:
    """Whether each subcarrier `[..., F]` of `[..., F, K, N, M]` is used: it is not all zero."""
    return (channel != 0).flatten(-3).any(-1)


def band_throughput(modem: Modem, link: Downlink, precoder: Tensor, axis: int = -1) -> Tensor:
    """Each user's codeword over the batch `axis` of `link`, without its all-zero subcarriers."""
    used = is_used(link.channel).movedim(axis, -1).to(link.noise.dtype)
    rates = link.stream_rates(precoder).movedim(axis - 2, -1)
    return modem.throughput(rates, used[..., None, :] / used.shape[-1])


def _surely_all(flags: Tensor) -> bool:
    return tracing.visible(flags) and bool(flags.all())


def is_silent(link: Downlink) -> bool:
    """Whether every channel is known to be zero. A GPU is asked only if no SNR was measured."""
    suspect = link.snr_range is not None and math.isnan(link.snr_range.mean)
    can_read = tracing.readable if suspect else tracing.visible
    return link.channel.numel() > 0 and can_read(link.channel) and not link.channel.any()


def check_entries(link: Link, channels: int, what: str) -> None:
    users, size, antennas = link.channel.shape[-3:]
    entries = channels * users * size * max(antennas, users * max(link.streams))
    if entries > MAX_ENTRIES:
        raise ValueError(
            f"{channels} {what} of K={users}, N={size}, M={antennas} make one problem of "
            f"{entries:.3g} entries, past the size limit of {MAX_ENTRIES:.3g}; use fewer"
        )
