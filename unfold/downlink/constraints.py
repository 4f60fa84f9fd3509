"""A link's constraints: as the caller states them, as the link's tensors, and their violation."""

from collections.abc import Iterable, Mapping
from dataclasses import KW_ONLY, dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfold.downlink import checks
from unfold.downlink.checks import ArrayLike
from unfold.numerics import tracing
from unfold.numerics.linalg import energy

TOLERANCE = 1e-3
"""A `link.violation` of at most this counts as met."""
MAX_PROBES, MAX_PROBE_ROWS, _MOST_RATE = 1024, 8192, 1e4
ROWS_OF = {"at_most": "upper_rows", "at_least": "lower_rows"}
FIELDS = "min_rate", *ROWS_OF, *ROWS_OF.values()
"""The link's tensors, each of which joins all constraints of its kind."""


class IgnoredConstraintsWarning(UserWarning):
    """A method that knows no constraints was given a link that has some."""


@dataclass(frozen=True, eq=False)
class MinRate:
    """`R_k >= rate` for each user k. With a modem, it bounds the throughput.

    Args:
        rate: in bit/s/Hz, broadcast to `[..., K]`. Zero asks nothing of a user.
    """

    rate: ArrayLike

    def __post_init__(self) -> None:
        _check_bound("MinRate's rate", self.rate, _MOST_RATE, "pass it in bit/s/Hz")


@dataclass(frozen=True, eq=False)
class ReceivedPower:
    """Bounds on the power `|B_j P|^2` that each of J probes receives, over all its L antennas.

    Args:
        rows: the probes' channels `B`, `[..., J, L, M]`, such as those of `steering`.
        at_most: an interference limit, in the units of the noise, broadcast to `[..., J]`.
        at_least: the same from below, as for a beam on a sensing target.
    """

    rows: ArrayLike
    _: KW_ONLY
    at_most: ArrayLike | None = None
    at_least: ArrayLike | None = None

    def __post_init__(self) -> None:
        if self.at_most is None and self.at_least is None:
            raise TypeError("ReceivedPower needs a bound: at_most=, at_least=, or both")
        shape = tuple(checks.as_array("rows", self.rows).shape)
        if len(shape) < 3 or 0 in shape[-3:]:
            raise ValueError(
                "ReceivedPower's rows must have shape [..., J, L, M] (probes, their antennas, "
                f"transmit antennas), got {shape}; for one row each, pass rows[..., None, :]"
            )
        _check_count(*shape[-3:-1])
        for name in ROWS_OF:
            if (bound := getattr(self, name)) is not None:
                _check_bound(name, bound, torch.inf, "pass linear power, not dB")


Constraint = MinRate | ReceivedPower


def listed(given: Iterable[Constraint | Iterable[Constraint] | None]) -> list[Constraint]:
    """One list, from constraints and lists of them."""
    found: list[Constraint] = []
    for each in given:
        if isinstance(each, MinRate | ReceivedPower):
            found.append(each)
        elif isinstance(each, list | tuple):
            found += listed(each)
        elif each is not None:
            raise TypeError(
                "constraints must be instances of unfold.constraints.MinRate or ReceivedPower, "
                f"such as MinRate(2.0); got {each!r:.60}"
            )
    return found


def as_fields(given: list[Constraint], channel: Tensor, check: bool = True) -> dict[str, Tensor]:
    """Those of the `FIELDS` that are `given`, in full shape beside `channel`."""
    batch = channel.shape[:-3]
    fields: dict[str, Tensor] = {}
    for each in given:
        if isinstance(each, MinRate):
            rate = checks.real_tensor("MinRate", each.rate, channel.shape[:-2], channel, check)
            fields["min_rate"] = rate.maximum(fields["min_rate"]) if fields else rate
    for name, rows_name in ROWS_OF.items():
        probes = [x for x in given if isinstance(x, ReceivedPower) and getattr(x, name) is not None]
        if not probes:
            continue
        rows = [_rows(probe.rows, channel, check) for probe in probes]
        bounds = [
            checks.real_tensor(name, getattr(probe, name), (*batch, x.shape[-3]), channel, check)
            for probe, x in zip(probes, rows, strict=True)
        ]
        _check_count(sum(x.shape[-3] for x in rows), max(x.shape[-2] for x in rows))
        fields[rows_name] = joined(rows)
        fields[name] = bounds[0] if len(bounds) == 1 else torch.cat(bounds, -1)
    return fields


def from_fields(fields: Mapping[str, Tensor]) -> tuple[Constraint, ...]:
    """The inverse of `as_fields`. They were checked once, and looking again would stall a GPU."""
    found: list[Constraint] = []
    if "min_rate" in fields:
        found.append(_unchecked(MinRate, rate=fields["min_rate"]))
    for name, rows in ROWS_OF.items():
        if name in fields:
            found.append(_unchecked(ReceivedPower, rows=fields[rows], **{name: fields[name]}))
    return tuple(found)


def over_band(constraint: Constraint, axes: int) -> Constraint:
    """For the link inside a band of so many batch `axes`: with a frequency axis, if it has none."""

    def widened(name: str, value: ArrayLike | None) -> ArrayLike | None:
        if value is None or isinstance(value, int | float):
            return value
        tensor, own = checks.as_tensor(name, value), 3 if name == "rows" else 1
        return tensor.unsqueeze(-own - 1) if own < tensor.ndim <= own + axes else tensor

    values = {name: widened(name, value) for name, value in vars(constraint).items()}
    return _unchecked(type(constraint), **values)


def joined(rows: list[Tensor]) -> Tensor:
    """Several sets of probes `[..., J, L, M]` as one; the smaller ones gain rows of zeros."""
    if len(rows) == 1:
        return rows[0]
    size = max(each.shape[-2] for each in rows)
    return torch.cat([pad(each, (0, 0, 0, size - each.shape[-2])) for each in rows], -3)


def received_power(rows: Tensor, precoder: Tensor) -> Tensor:
    """`|B_j P|^2` `[..., J]`, in double precision, since a deep null cancels."""
    heard = rows.to(torch.complex128).flatten(-3, -2) @ precoder.to(torch.complex128)
    return energy(heard.unflatten(-2, rows.shape[-3:-1]), (-2, -1))[..., 0, 0]


def shortfall(value: Tensor, bound: Tensor) -> Tensor:
    """How far `value` is below `bound`, as a share of it; negative above it. Zero asks nothing."""
    return (1 - value / bound.where(bound > 0, 1)).where(bound > 0, -1)


def _unchecked(kind: type[Constraint], **values: ArrayLike | None) -> Constraint:
    constraint = object.__new__(kind)
    for name, value in values.items():
        object.__setattr__(constraint, name, value)
    return constraint


def _rows(rows: ArrayLike, channel: Tensor, check: bool) -> Tensor:
    tensor, batch, antennas = checks.as_tensor("rows", rows), channel.shape[:-3], channel.shape[-1]
    pairs = zip(reversed(tensor.shape[:-3]), reversed(batch), strict=False)
    fits = tensor.ndim <= channel.ndim and all(given in (1, wanted) for given, wanted in pairs)
    if tensor.shape[-1] != antennas or not fits:
        raise ValueError(
            f"ReceivedPower's rows must have shape [..., J, L, M], with M={antennas} and batch "
            f"axes that broadcast to {tuple(batch)}; got {tuple(tensor.shape)}"
        )
    tensor = tensor.to(channel.device, channel.dtype)
    if check:
        checks.check_finite("rows", tensor)
    return tensor.expand(*batch, *tensor.shape[-3:])


def _check_count(probes: int, size: int) -> None:
    if probes > MAX_PROBES or probes * size > MAX_PROBE_ROWS:
        raise ValueError(
            f"ReceivedPower has J={probes} probes of L={size} rows, past the size limit of "
            f"J <= {MAX_PROBES} and J * L <= {MAX_PROBE_ROWS}; check that the axes are "
            "[..., J, L, M]"
        )


def _check_bound(name: str, bound: ArrayLike, most: float, hint: str) -> None:
    if torch.compiler.is_compiling():
        return
    tensor = checks.as_tensor(name, bound).detach()
    if tensor.is_complex():
        raise TypeError(f"{name} must be real, got {tensor.dtype}")
    if not tensor.numel() or not tracing.readable(tensor):
        return
    checks.check_finite(name, tensor)
    low, high = torch.stack(tensor.double().aminmax()).tolist()
    if low < 0 or high > most:
        allowed = "zero or positive" if low < 0 else f"at most {most:g}"
        raise ValueError(f"{name} must be {allowed}, got {low if low < 0 else high:g}; {hint}")
    if low == 0 and name == "at_most":
        raise ValueError(
            "at_most must be positive, since a violation is a share of its bound; for a null, "
            "pass a power far below the noise"
        )
