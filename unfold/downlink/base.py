"""What every kind of link offers: `Downlink`, `Wideband` and `Uncertain`."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from unfold.downlink import checks
from unfold.downlink.budget import Budget
from unfold.downlink.checks import ArrayLike
from unfold.downlink.constraints import ROWS_OF, Constraint, listed, received_power, shortfall
from unfold.downlink.layout import Layout
from unfold.downlink.precision import SnrRange
from unfold.modem import Modem
from unfold.numerics.linalg import energy, or_one, real_dtype
from unfold.utilities import OwnFunction, PowerObjective, RateFunction, Utility


class ChannelSets(NamedTuple):
    """A link of B samples, as B G precoders that serve a set of S channels each."""

    limits: "Link"  # [B G], with each precoder's budgets, weights and serving
    channel: Tensor  # [B G, K, S, N, M]
    noise: Tensor  # [B G, K, S or 1]
    draws: int = 1  # channels in a row that are draws of one subcarrier
    shares: Tensor | None = None  # [B G, K, S], each channel's factor in a user's mean rate
    precoders: int = 1  # G, if they form one problem
    pooled: bool = False  # whether they share the budgets too
    bandwidths: Tensor | None = None  # [B G, 1], of mean 1, if those that share them differ


class Link(ABC):
    """A batch of precoding problems, which slices and moves as a tensor does."""

    channel: Tensor
    noise: Tensor
    weights: Tensor
    power: Tensor
    antenna_power: Tensor
    serving: Tensor | None
    snr_range: SnrRange | None = None
    """As last measured, on this link or one that it was cut from, so it waits for no device."""
    utility: RateFunction | None  # as it was given
    checked_utility: Utility | None
    modem: Modem | None
    constraints: Sequence[Constraint]

    @property
    @abstractmethod
    def batch_shape(self) -> torch.Size: ...

    @property
    @abstractmethod
    def layout(self) -> Layout: ...

    @property
    @abstractmethod
    def precision(self) -> int:
        """The level of `unfold.downlink.precision` that the SNR calls for."""

    @abstractmethod
    def budget(self, per_antenna: bool = False) -> Budget:
        """The limits of `power`, or of `antenna_power`, on a precoder."""

    @abstractmethod
    def rates(self, precoder: ArrayLike) -> Tensor:
        """Each user's rate `[..., K]` in bit/s/Hz."""

    @abstractmethod
    def delivered(self, modem: Modem, precoder: ArrayLike) -> Tensor:
        """`throughput`, for any modem."""

    @abstractmethod
    def constraint_tensors(self) -> dict[str, Tensor]:
        """The constraints' bounds and rows by name; on a band, those of each subcarrier."""

    @abstractmethod
    def on_subcarriers(self, precoder: ArrayLike) -> Tensor:
        """The precoder as `per_subcarrier()` takes it."""

    @abstractmethod
    def map(self, change: Callable[[Tensor], Tensor]) -> Self:
        """The link with `change` applied to each tensor, all of which begin with the batch axes."""

    @abstractmethod
    def reachable(self) -> Tensor:
        """Whether each user `[..., K]` has a channel from an antenna that may send to it."""

    @abstractmethod
    def channel_sets(self) -> ChannelSets:
        """The channels that each precoder serves, for a link with one batch axis."""

    @abstractmethod
    def per_precoder(self) -> "Link":
        """A `Downlink` with one channel for each precoder, as a closed form needs."""

    @abstractmethod
    def per_subcarrier(self) -> "Link":
        """The `Downlink` inside: a band's subcarriers, or a belief's mean."""

    def band_mean(self, values: Tensor) -> Tensor:
        """Values `[..., n]` of `per_subcarrier()`, averaged over a band."""
        return values

    def by_precoder(self, values: Tensor) -> tuple[Tensor, Tensor | float]:
        """A field `[B, *]` of `per_subcarrier()`, for the subcarriers of each precoder.

        That is `[B G, S, *]`, with factors `[B G, S]` that turn a plain mean into the band's.
        """
        return values[:, None], 1.0

    def separate_problems(self) -> "Link | None":
        """The link `[..., F]` of a band whose subcarriers have nothing to share."""
        return None

    @property
    def channels_per_sample(self) -> int:
        """The subcarriers times the draws."""
        return math.prod(self.channel.shape[len(self.batch_shape) : -3])

    @property
    def precoder_shape(self) -> tuple[int, ...]:
        """The axes of one sample's precoder."""
        return self.channel.shape[-1], sum(self.streams)

    @property
    def streams(self) -> tuple[int, ...]:
        return self.layout.streams

    @property
    def user_antennas(self) -> tuple[int, ...]:
        return self.layout.user_antennas

    @property
    def transmitters(self) -> tuple[int, ...] | None:
        return self.layout.transmitters

    def sum_rate(self, precoder: ArrayLike) -> Tensor:
        """The weighted sum `[...]` of the users' rates, in bit/s/Hz."""
        return (self.weights * self.rates(precoder)).sum(-1)

    def throughput(self, precoder: ArrayLike) -> Tensor:
        """What the `modem` delivers to each user, `[..., K]`, in bits per resource element."""
        if self.modem is None:
            raise ValueError(
                "this link has no modem; use link.with_modem(unfold.Modem(qam=256)).throughput(P)"
            )
        return self.delivered(self.modem, precoder)

    def user_values(self, precoder: ArrayLike) -> Tensor:
        """What the objective counts of each user, `[..., K]`: the throughput, or else the rate."""
        return self.rates(precoder) if self.modem is None else self.throughput(precoder)

    @property
    def maximises_sum_rate(self) -> bool:
        """Whether it is the plain problem, with no utility, modem or constraints."""
        return self.checked_utility is None and self.modem is None and not self.constraint_tensors()

    @property
    def has_requirements(self) -> bool:
        """Whether it has constraints, or an objective that sees the power."""
        return isinstance(self.checked_utility, PowerObjective) or bool(self.constraint_tensors())

    def without_requirements(self) -> Self:
        return self.with_utility(None).with_constraints() if self.has_requirements else self

    def transmit_power(self, precoder: ArrayLike) -> Tensor:
        """The power `[...]` that all antennas send; on a band, its mean over the subcarriers."""
        sent = self.on_subcarriers(precoder)
        sent = sent.to(torch.promote_types(sent.dtype, self.channel.dtype))
        power = self.band_mean(energy(sent, (-2, -1))[..., 0])[..., 0]
        return power.to(self.noise.dtype) + self.noise.new_zeros(self.batch_shape)

    def total_budget(self) -> Tensor:
        """The most `transmit_power` that `power` allows, `[...]`."""
        total = self.power.sum(-1) if self.transmitters else self.power
        return self.band_mean(total[..., None])[..., 0]

    def violation(self, precoder: ArrayLike) -> Tensor:
        """The largest share `[...]` of its bound by which a constraint is missed, or 0.

        Up to `unfold.constraints.TOLERANCE` counts as met. It does not look at the budget.
        """
        fields, sent = self.constraint_tensors(), self.on_subcarriers(precoder)
        missed = [0 * self.transmit_power(precoder)]  # NaN for a precoder that is not finite
        if "min_rate" in fields:
            bound = self.band_mean(fields["min_rate"])
            missed.append(shortfall(self.user_values(precoder), bound).amax(-1))
        for name, rows in ROWS_OF.items():
            if name in fields:
                power = self.band_mean(received_power(fields[rows], sent))
                bound = self.band_mean(fields[name])
                share = power / bound - 1 if name == "at_most" else shortfall(power, bound)
                missed.append(share.amax(-1).to(self.noise.dtype))
        return torch.stack(missed).amax(0)

    def objective(self, precoder: ArrayLike) -> Tensor:
        """What the solvers maximise, `[...]`: the `utility` of the rates, or their weighted sum.

        With a modem, throughputs take the place of the rates. Constraints do not enter it.
        """
        if (utility := self.checked_utility) is None:
            return self._weighted_sum(precoder)
        if isinstance(utility, PowerObjective):
            return utility.value(self._weighted_sum(precoder), self.transmit_power(precoder))
        return utility(self.user_values(precoder), self.utility_weights())

    def equivalent_rate(self, precoder: ArrayLike) -> Tensor:
        """The one rate `[...]` that, given to every user, would have the same `objective`.

        It ranks precoders as the objective does, but is in bit/s/Hz, so that ratios make sense.
        """
        if (utility := self.checked_utility) is None:
            return self.objective(precoder) / or_one(self.weights.sum(-1))
        if isinstance(utility, PowerObjective):
            mean = self._weighted_sum(precoder) / or_one(self.weights.sum(-1))
            return utility.equivalent(mean, self.transmit_power(precoder), self.total_budget())
        rates, weights = self.user_values(precoder), self.utility_weights()
        return utility.equivalent_rate(rates.double(), weights.double()).to(rates.dtype)

    def _weighted_sum(self, precoder: ArrayLike) -> Tensor:
        if self.modem is None:
            return self.sum_rate(precoder)
        return (self.weights * self.throughput(precoder)).sum(-1)

    def utility_weights(self) -> Tensor:
        """The weights `[..., K]` that the utility is given; zero for the users it leaves out."""
        weights = self.weights * self.reachable()
        return weights.sign() if isinstance(self.checked_utility, OwnFunction) else weights

    def with_utility(self, utility: RateFunction | None) -> Self:
        """The same problems with another utility; None is the sum rate."""
        link = self.map(lambda tensor: tensor)
        link.utility = utility
        return link

    def with_modem(self, modem: Modem | None) -> Self:
        """The same problems with another modem; None is Shannon's rate, with joint decoding."""
        link = self.map(lambda tensor: tensor)
        link.modem = modem
        return link

    def with_constraints(self, *constraints: Constraint | Sequence[Constraint] | None) -> Self:
        """The same problems with these constraints, or this list of them, in place of its own."""
        link = self.map(lambda tensor: tensor)
        link.constraints = listed(constraints)
        return link

    def scale_to_antenna_power(self, precoder: ArrayLike) -> Tensor:
        """Scale by the one common factor that puts the most loaded antenna at its budget.

        Antennas with a budget of zero are switched off, rather than forcing that factor to zero.
        """
        tensor = self.checked("precoder", precoder).to(torch.complex128)
        return self.budget(True).fill(tensor).to(self.channel.dtype)

    def checked(self, name: str, precoder: ArrayLike) -> Tensor:
        """`precoder` as a tensor beside the channel, or an error that gives the shape it needs."""
        return checks.precoder_tensor(name, precoder, self.channel, sum(self.streams))

    def to(self, *args: Any, **kwargs: Any) -> Self:
        """The same problems on another device or in another precision; takes `Tensor.to`'s call."""
        probe = self.noise.new_empty(0).to(*args, **kwargs)
        dtype = checks.complex_dtype(probe.dtype)
        options = {key: kwargs[key] for key in ("non_blocking", "copy") if key in kwargs}

        def move(tensor: Tensor) -> Tensor:
            kind = real_dtype(dtype) if tensor.is_floating_point() else tensor.dtype
            return tensor.to(probe.device, dtype if tensor.is_complex() else kind, **options)

        return self.map(move)

    def pin_memory(self) -> Self:
        return self.map(lambda tensor: tensor.contiguous().pin_memory())

    def flatten(self) -> Self:
        """The same problems along exactly one batch axis."""
        size, start = math.prod(self.batch_shape), len(self.batch_shape)
        return self.map(lambda tensor: tensor.reshape((size, *tensor.shape[start:])))

    def __getitem__(self, index: Any) -> Self:
        index, axes = index if isinstance(index, tuple) else (index,), len(self.batch_shape)
        return self.map(lambda tensor: tensor[(*index, *[slice(None)] * (tensor.ndim - axes))])

    def __len__(self) -> int:
        if not self.batch_shape:
            name = type(self).__name__
            raise TypeError(f"this {name} has no batch axis; add one with link[None]")
        return self.batch_shape[0]


def check_link(link: object) -> None:
    if not isinstance(link, Link):
        raise TypeError(
            f"link must be a Downlink, Wideband or Uncertain, got {type(link).__name__}; "
            "wrap the channel as unfold.Downlink(channel, noise, power)"
        )


def delegated(owner: str, name: str) -> Any:
    """A field that is read from, and assigned to, the link in the attribute `owner`."""
    return property(
        lambda link: getattr(getattr(link, owner), name),
        lambda link, value: setattr(getattr(link, owner), name, value),
    )
