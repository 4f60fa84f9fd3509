"""A batch of downlinks, and the rates that a precoder achieves on them."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any, Self, cast

import torch
from torch import Tensor

from unfold.downlink import checks, constraints, precision
from unfold.downlink.base import ChannelSets, Link, check_link
from unfold.downlink.budget import Budget
from unfold.downlink.checks import ArrayLike
from unfold.downlink.constraints import Constraint, IgnoredConstraintsWarning
from unfold.downlink.layout import ClusterSizes, Layout
from unfold.downlink.rates import stream_rates, user_rates
from unfold.modem import Modem
from unfold.modem import checked as checked_modem
from unfold.modem import describe as describe_modem
from unfold.numerics import tracing
from unfold.numerics.matmul import full_precision, with_full_precision_gradient
from unfold.utilities import MinPower, OwnFunction, RateFunction, Utility, checked, describe

# Channel entries that `rates` works on at a time, unless a derivative keeps them all anyway.
_RATE_CHUNK = 2**21


def _field(name: str) -> Any:
    return property(lambda link: link._get(name), lambda link, value: link._assign(name, value))


def _constraint_field(name: str) -> Any:
    return property(lambda link: link.constraint_tensors().get(name))


def _check_lower_bound(utility: RateFunction | None, fields: dict[str, Tensor]) -> None:
    if isinstance(utility, MinPower) and "min_rate" not in fields and "at_least" not in fields:
        raise ValueError(
            "MinPower needs a lower bound, or the answer is to send nothing; first give the link "
            "constraints with a MinRate or a ReceivedPower(at_least=...)"
        )


def _version(tensor: Tensor) -> int:
    return 0 if tensor.is_inference() else tensor._version


class Downlink(Link):
    """One batch of problems: user k receives `H_k x` plus noise, from M transmit antennas.

    Args:
        channel: `[..., K, N, M]`, or a list of K arrays `[..., N_k, M]`. It sets the device and
            the precision of everything else.
        noise: linear noise power, a number or `[..., K]`.
        power: total budget, a number or `[...]`; with `transmitters`, each one's, `[..., T]`.
            Default: the sum of `antenna_power`, else 1.
        streams: one number, or one per user. Default: `min(N_k, M)`.
        weights: the users' priorities, `[..., K]`. Default: 1.
        antenna_power: budgets for the per-antenna solvers, `[..., M]`. Default: equal shares of
            `power`.
        transmitters: T, or each one's number of antennas; they follow one another along M.
        serving: each user's transmitter `[..., K]`, or booleans `[..., K, T]`. Default: all
            serve everyone jointly.
        utility: what solvers maximise: one of `unfold.utilities`, or a smooth, concave, increasing
            function of the rates, `[..., K] -> [...]`. Default: the weighted sum rate.
        modem: an `unfold.Modem`, whose throughputs then take the place of the rates in that.
        constraints: a list of `unfold.constraints`, which a precoder must meet besides its budget.

    Example:
        >>> Downlink(torch.ones(1, 1, 1), noise=1.0).sum_rate(torch.ones(1, 1))
        tensor(1.)
    """

    channel: Tensor = _field("channel")
    noise: Tensor = _field("noise")
    weights: Tensor = _field("weights")
    power: Tensor = _field("power")
    antenna_power: Tensor = _field("antenna_power")
    serving: Tensor | None = _field("serving")
    min_rate: Tensor | None = _constraint_field("min_rate")
    upper_rows: Tensor | None = _constraint_field("upper_rows")
    at_most: Tensor | None = _constraint_field("at_most")
    lower_rows: Tensor | None = _constraint_field("lower_rows")
    at_least: Tensor | None = _constraint_field("at_least")
    checked_utility: Utility | None = None
    _modem: Modem | None = None
    _tensors: dict[str, Any]
    _learned: dict[str, Any]

    def __init__(
        self,
        channel: ArrayLike,
        noise: ArrayLike,
        power: ArrayLike | None = None,
        *,
        streams: int | ArrayLike | None = None,
        weights: ArrayLike | None = None,
        antenna_power: ArrayLike | None = None,
        transmitters: int | ArrayLike | None = None,
        serving: ArrayLike | None = None,
        utility: RateFunction | None = None,
        modem: Modem | None = None,
        constraints: Sequence[Constraint] | None = None,
    ) -> None:
        tensor, user_antennas = checks.channel_tensor(channel)
        antennas = tensor.shape[-1]
        counts = checks.stream_counts(streams, user_antennas, antennas)
        arrays = checks.transmitter_sizes(transmitters, antennas)
        self._reset({}, Layout(counts, user_antennas, arrays, tensor.device))
        self._store("channel", tensor, channel)
        self._set("noise", noise)
        self._set("weights", 1.0 if weights is None else weights)
        self._set("power", 1.0 if power is None and antenna_power is None else power)
        self._set("antenna_power", antenna_power)
        self._set("serving", serving)
        if constraints is not None:
            self.constraints = constraints
        self.utility, self.modem = utility, modem
        self._measure()

    @classmethod
    def assemble(
        cls,
        tensors: dict[str, Any],
        layout: Layout | tuple,
        level: int | None = None,
        utility: Utility | None = None,
        modem: Modem | None = None,
    ) -> Self:
        """A link from the `tensors()` of others, unchecked; `layout` may be a plain tuple."""
        link, channel = object.__new__(cls), tensors["channel"]
        device = channel.device if isinstance(channel, Tensor) else torch.device("cpu")
        if not isinstance(layout, Layout):
            streams, sizes, arrays, cellular = layout
            layout = Layout(streams, sizes, arrays, device, cellular)
        link._reset(tensors, layout.on(device))
        link.checked_utility, link._modem = utility, modem
        if level is not None:
            link._level, link._measured = level, None if tracing.symbolic() else link._versions()
            link._surveyed = link._serving_version()
        return link

    def tensors(self) -> dict[str, Tensor]:
        """The fields that were given, in full shape; the others follow from these."""
        return {name: self._get(name) for name in self._tensors}

    @property
    def batch_shape(self) -> torch.Size:
        return self.channel.shape[:-3]

    @property
    def utility(self) -> RateFunction | None:
        utility = self.checked_utility
        return utility.function if isinstance(utility, OwnFunction) else utility

    @utility.setter
    def utility(self, utility: RateFunction | None) -> None:
        _check_lower_bound(utility, self._tensors)
        self.checked_utility = None if utility is None else checked(utility, self.weights)

    @property
    def constraints(self) -> Sequence[Constraint]:
        """In full shape, with those of each kind joined into one."""
        return constraints.from_fields(self.constraint_tensors())

    @constraints.setter
    def constraints(self, given: Sequence[Constraint] | None) -> None:
        given = constraints.listed([given])
        fields = constraints.as_fields(given, self.channel)
        _check_lower_bound(self.utility, fields)
        kept = {n: x for n, x in self._tensors.items() if n not in constraints.FIELDS}
        learned = {n: x for n, x in self._learned.items() if n in kept}
        # They may be copies, which would miss an optimiser's steps.
        learned |= {name: given for name, tensor in fields.items() if tensor.requires_grad}
        self._tensors, self._learned = kept | fields, learned

    def constraint_tensors(self) -> dict[str, Tensor]:
        """Those of `tensors()` that hold the constraints."""
        return {name: self._get(name) for name in constraints.FIELDS if name in self._tensors}

    def on_subcarriers(self, precoder: ArrayLike) -> Tensor:
        return self.checked("precoder", precoder)

    @property
    def modem(self) -> Modem | None:
        return self._modem

    @modem.setter
    def modem(self, modem: Modem | None) -> None:
        self._modem = checked_modem(modem)

    @property
    def layout(self) -> Layout:
        """The sizes; those of the clusters are read again only once `serving` has changed."""
        version, layout = self._serving_version(), self._layout
        if version is not None and (version != self._surveyed or layout.known_sizes is None):
            self._survey(layout.cellular and self._surveyed in (None, version))
        return self._layout

    @property
    def streams(self) -> tuple[int, ...]:
        return self._layout.streams

    @property
    def transmitters(self) -> tuple[int, ...] | None:
        return self._layout.transmitters

    @property
    def precision(self) -> int:
        """What the SNR calls for; it is measured again only once a tensor has changed.

        While a CUDA graph is captured nothing can be measured, and the last level stands.
        """
        if not tracing.symbolic() and self._measured != self._versions():
            self._measure()
        return self._level

    def budget(self, per_antenna: bool = False) -> Budget:
        """The limits of `power`, or of `antenna_power`, on a precoder `[..., M, D]`."""
        antennas, served = self.channel.shape[-1], None
        if self.serving is not None:
            served = self._arrays().spread(self.serving, antennas).mT
            served = served.expand(*self.batch_shape, antennas, len(self.streams))
            served = self.layout.unpad(served.repeat_interleave(self.layout.width, -1))
        if per_antenna:
            return Budget(antennas, self.antenna_power, served=served)
        arrays = self._arrays()
        limit = self.power if self.transmitters else self.power[..., None]
        return Budget(arrays.groups, limit, arrays.owner, served, sum_power=arrays.groups == 1)

    def rates(self, precoder: ArrayLike) -> Tensor:
        """Each user's rate `[..., K]` in bit/s/Hz, for a precoder `[..., M, D]`.

        The rate is `log2 det(I + S^H F^-1 S)`, with `S = H_k P_k` and `F` the covariance of
        interference and noise. The precoder may have further leading axes, as a trajectory does.
        """
        return self._in_chunks(user_rates, precoder)

    def stream_rates(self, precoder: ArrayLike) -> Tensor:
        """`log2(1 + SINR)` `[..., K, d]` behind linear MMSE receivers; zero for a spare stream."""
        return self._in_chunks(stream_rates, precoder).unflatten(-1, (len(self.streams), -1))

    def delivered(self, modem: Modem, precoder: ArrayLike) -> Tensor:
        return modem.throughput(self.stream_rates(precoder)[..., None])

    def _in_chunks(self, measure: Callable[..., Tensor], precoder: ArrayLike) -> Tensor:
        channel, noise = self.channel, self.noise
        tensor = self.checked("precoder", precoder)
        batch, count = self.batch_shape, channel.numel() // _RATE_CHUNK
        large = not tracing.tracked(channel, noise, tensor) and count > 1 and batch.numel() > 1
        if large and tensor.shape[:-2][-len(batch) :] == batch:
            parts = zip(
                *(x.tensor_split(count, axis) for x, axis in self._rows(tensor)), strict=True
            )
            found = [self._rates(measure, *part) for part in parts if len(part[0])]
            return torch.cat(found, -2).unflatten(-2, batch)
        return self._rates(measure, channel, noise, tensor)

    def reachable(self, heard: Tensor | None = None) -> Tensor:
        """`heard` `[..., K, M]` stands in for where the channel is not zero."""
        heard = (self.channel != 0).any(-2) if heard is None else heard
        arrays, power = self._arrays(), self.power if self.transmitters else self.power[..., None]
        sends = (power > 0)[..., None, :]
        sends = sends if self.serving is None else sends & self.serving
        sends = arrays.spread(sends, heard.shape[-1]) & (self.antenna_power > 0)[..., None, :]
        return (heard & sends).any(-1)

    def channel_sets(self, draws: Tensor | None = None) -> ChannelSets:
        """`draws` `[B, S, K, N, M]` stand in for the channel."""
        channel = self.channel[:, :, None] if draws is None else draws.transpose(1, 2)
        return ChannelSets(self, channel, self.noise[..., None], channel.shape[2])

    def per_precoder(self) -> Self:
        return self

    def per_subcarrier(self) -> Self:
        return self

    def __repr__(self) -> str:
        if not isinstance(channel := self.channel, Tensor) or channel.ndim < 3:  # a mapped pytree
            return f"Downlink({self._tensors})"
        users, user_antennas, antennas = channel.shape[-3:]
        network = f"T={len(self.transmitters)}, " if self.transmitters else ""
        utility = "" if self.utility is None else f"{describe(self.utility)}, "
        utility += "" if self.modem is None else f"{describe_modem(self.modem)}, "
        utility += "".join(f"{type(each).__name__}, " for each in self.constraints)
        return (
            f"Downlink(batch={tuple(self.batch_shape)}, K={users}, N={user_antennas}, "
            f"M={antennas}, {network}D={sum(self.streams)}, {utility}"
            f"{channel.dtype}, {channel.device})"
        )

    def map(self, change: Callable[[Tensor], Tensor]) -> Self:
        tensors = self.tensors()
        if self._derived is not None and not tracing.symbolic():
            name, _, derived = self._derived
            if derived.requires_grad or _version(derived):  # the caller has taken it over
                tensors[name] = self._get(name)
        return self.with_tensors({name: change(tensor) for name, tensor in tensors.items()})

    def with_tensors(self, tensors: dict[str, Tensor]) -> Self:
        """A link like this one, unchecked, from `tensors` of no higher SNR than its own."""
        link = self.assemble(tensors, self.layout, self.precision, self.checked_utility, self.modem)
        link.snr_range = None if tracing.symbolic() else self.snr_range
        return link

    def _rows(self, precoder: Tensor) -> list[tuple[Tensor, int]]:
        flat, axes = self.flatten(), len(self.batch_shape)
        return [(flat.channel, 0), (flat.noise, 0), (precoder.flatten(-2 - axes, -3), -3)]

    def _rates(
        self, measure: Callable[..., Tensor], channel: Tensor, noise: Tensor, precoder: Tensor
    ) -> Tensor:
        narrow = channel.dtype == torch.complex64 == checks.complex_dtype(precoder.dtype)
        single = narrow and self.precision == precision.SINGLE
        with full_precision(channel.device):
            found = measure(channel, noise, self.layout.pad(precoder), single)
        return with_full_precision_gradient(found.to(noise.dtype))

    def _arrays(self) -> Budget:
        return Budget(len(self.transmitters or [1]), 1.0, self._layout.owner)

    def _reset(self, tensors: dict[str, Any], layout: Layout) -> None:
        self._tensors, self._layout = tensors, layout
        self._learned = {}
        self._derived: tuple[str, Any, Tensor] | None = None
        self._measured: list[int] | None = None
        self._surveyed: int | None = None
        self._level = precision.DOUBLE

    def _get(self, name: str) -> Any:
        if name in self._learned:
            return self._shaped(name, self._learned[name], check=False)
        if name in self._tensors or name == "serving":
            return self._tensors.get(name)
        # The budget that was not given follows the other, through assignments and optimiser steps.
        source = self.antenna_power if name == "power" else self.power
        stamp = None if tracing.symbolic() or source.requires_grad else self._versions()
        if stamp is not None and self._derived is not None and self._derived[1] == stamp:
            return self._derived[2]
        arrays, antennas = self._arrays(), self.channel.shape[-1]
        if name == "power":
            derived = arrays.total(source) if self.transmitters else source.sum(-1)
        else:
            share = (source if self.transmitters else source[..., None]) / arrays.total(
                source.new_ones(antennas)
            )
            derived = arrays.spread(share, antennas).expand(*self.batch_shape, antennas)
        if stamp is not None:
            self._derived = name, stamp, derived
        return derived

    def _shaped(self, name: str, value: ArrayLike, check: bool = True) -> Tensor:
        channel, count = self._tensors["channel"], len(self.transmitters or ())
        if name == "channel":
            return checks.channel_beside(value, channel, check)
        if name in constraints.FIELDS:
            return constraints.as_fields(cast(list, value), channel, check)[name]
        if name == "serving":
            return checks.serving_mask(value, count, channel)
        sizes = {"power": (count,) if count else (), "antenna_power": channel.shape[-1:]}
        shape = (*channel.shape[:-3], *sizes.get(name, channel.shape[-3:-2]))
        return checks.real_tensor(name, value, shape, channel, check)

    def _set(self, name: str, value: ArrayLike | None) -> None:
        if value is not None or name not in ("power", "antenna_power", "serving"):
            self._store(name, self._shaped(name, value), value)  # type: ignore[arg-type]

    def _store(self, name: str, tensor: Tensor, given: ArrayLike) -> None:
        # The dictionaries are replaced, not changed, since a shallow copy shares them.
        self._tensors = self._tensors | {name: tensor}
        self._learned = {key: value for key, value in self._learned.items() if key != name}
        if name == "serving":
            self._survey(checks.is_cellular(given))
        if tensor.requires_grad and checks.is_copy(tensor, given):
            self._learned[name] = given  # the copy would miss an optimiser's steps

    def _assign(self, name: str, value: ArrayLike) -> None:
        tensor, old = self._shaped(name, value), self._tensors["channel"]
        if name == "channel" and (tensor.shape, tensor.dtype) != (old.shape, old.dtype):
            raise ValueError(
                f"channel must stay {tuple(old.shape)} and {old.dtype}, got {tuple(tensor.shape)} "
                f"and {tensor.dtype}; use link.to(...) or link[...], or make a new Downlink"
            )
        self._store(name, tensor, value)
        self._derived = None
        if tracing.symbolic():
            self._level = precision.DOUBLE
        self._measure()

    def _versions(self) -> list[int]:
        learned = (x for v in self._learned.values() for x in (v if isinstance(v, list) else [v]))
        held = (x for name, x in self._tensors.items() if name not in constraints.FIELDS)
        tensors = [*held, *(x for x in learned if isinstance(x, Tensor))]
        return [_version(tensor) for tensor in tensors]

    def _measure(self) -> None:
        self._measured = None
        if tracing.readable(self.channel):
            given = [
                self._get(name) for name in ("power", "antenna_power") if name in self._tensors
            ]
            totals = [x.sum(-1) if x.ndim > len(self.batch_shape) else x for x in given]
            power = totals[0] if len(totals) == 1 else torch.maximum(*totals)
            streams = sum(self.streams)
            self._level, self.snr_range = precision.measure(
                self.channel, self.noise, power, streams
            )
            self._measured = self._versions()

    def _serving_version(self) -> int | None:
        serving = self._tensors.get("serving")
        if torch.compiler.is_compiling() or not isinstance(serving, Tensor):
            return None
        return _version(serving)

    def _survey(self, cellular: bool) -> None:
        """Read the sizes of the clusters; where that cannot be done, take `cellular` on trust."""
        serving = self._tensors["serving"]
        readable = serving.dtype == torch.bool and serving.ndim > 1 and tracing.readable(serving)
        known = ClusterSizes.of(serving) if readable else None
        self._layout = self._layout.with_serving(known, cellular)
        self._surveyed = self._serving_version()


def per_precoder(link: Link) -> Downlink:
    """`link.per_precoder()`, of what a caller passed to a method that knows no constraints."""
    check_link(link)
    if link.has_requirements and not torch.compiler.is_compiling():
        warnings.warn(
            "a closed form or a graph network ignores the link's constraints, MinPower and "
            "EnergyEfficiency; check link.violation(precoder), or use RWMMSE, which pursues them",
            IgnoredConstraintsWarning,
            stacklevel=3,
        )
    return cast(Downlink, link.without_requirements().per_precoder())
