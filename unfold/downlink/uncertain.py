"""Imperfect CSI: a belief about the channel, as draws that share one precoder."""

import functools
from collections.abc import Callable
from typing import Self

import torch
from torch import Tensor

from unfold.downlink import checks
from unfold.downlink.base import ChannelSets, Link, delegated
from unfold.downlink.budget import Budget
from unfold.downlink.checks import ArrayLike
from unfold.downlink.layout import Layout
from unfold.downlink.link import Downlink
from unfold.downlink.wideband import Wideband, band_throughput, check_entries
from unfold.modem import Modem
from unfold.numerics import tracing
from unfold.numerics.linalg import identity, or_one, safe_sqrt

MAX_DRAWS = 2**16
_RATE_CHUNK = 2**21  # entries of the draws that `rates` holds at a time


class Uncertain(Link):
    """Maximise the mean rate over draws `H = estimate + E` of a channel that is not known.

    Precoders are shaped as for the estimate. The rates here are means over the very draws that a
    solver has fitted, and so are optimistic: report `truth.sum_rate(precoder)`.

    Args:
        estimate: a `Downlink` or a `Wideband` that holds the channel's conditional mean.
        variance: of each entry of `E`, broadcast to `[..., K]`.
        covariance: instead, `E[e^H e]` of each row `e` of `E`, broadcast to `[..., K, M, M]`.
        draws: how many. They are differentiable. The mean of two or more is the estimate, and
            their covariance is exactly the stated one if `(draws - 1) N >= M`.
        seed: of the standard normal numbers, which all samples share, whatever their batch.

    Example:
        >>> link = Downlink(torch.ones(1, 1, 1), noise=1.0)
        >>> Uncertain(link, variance=0.0).sum_rate(torch.ones(1, 1))
        tensor(1.)
    """

    channel: Tensor = delegated("estimate", "channel")
    noise: Tensor = delegated("estimate", "noise")
    weights: Tensor = delegated("estimate", "weights")
    power: Tensor = delegated("estimate", "power")
    antenna_power: Tensor = delegated("estimate", "antenna_power")
    serving: Tensor | None = delegated("estimate", "serving")
    snr_range = delegated("estimate", "snr_range")
    utility = delegated("estimate", "utility")
    checked_utility = delegated("estimate", "checked_utility")
    modem = delegated("estimate", "modem")
    constraints = delegated("estimate", "constraints")
    _level: int | None

    def __init__(
        self,
        estimate: Downlink | Wideband,
        variance: ArrayLike | None = None,
        *,
        covariance: ArrayLike | None = None,
        draws: int = 32,
        seed: int = 0,
    ) -> None:
        _check_kind("estimate", estimate)
        if variance is not None and covariance is None:
            shape = *estimate.batch_shape, len(estimate.streams)
            errors = {"variance": checks.real_tensor("variance", variance, shape, estimate.channel)}
        elif covariance is not None and variance is None:
            errors = {"covariance": _checked_covariance(covariance, estimate)}
        else:
            raise TypeError(
                "give the error as either variance= or covariance=; for draws of your own, use "
                "Uncertain.from_draws(link)"
            )
        draws = checks.check_count("draws", draws, 1, MAX_DRAWS)
        check_entries(estimate, draws * estimate.channels_per_sample, "drawn channels")
        self._reset(estimate, errors, draws, checks.check_count("seed", seed, 0, 2**63 - 1))
        self._level = self._measure()

    @classmethod
    def from_draws(cls, link: Downlink | Wideband) -> Self:
        """A belief from draws of your own, along the last of `link.batch_shape`.

        The channel is `[..., S, K, N, M]`, or for a band `[..., S, F, K, N, M]`.
        """
        _check_kind("link", link)
        if not link.batch_shape or not link.batch_shape[-1]:
            raise ValueError(
                "the draws must be the link's last batch axis, as in [..., S, K, N, M] or a "
                f"band's [..., S, F, K, N, M]; got a channel {tuple(link.channel.shape)}"
            )
        axis, flat = len(link.batch_shape) - 1, link.per_subcarrier()
        tensors, count = flat.tensors(), link.batch_shape[-1]
        check_entries(link, flat.batch_shape[axis:].numel(), "drawn channels")
        channel = tensors.pop("channel")
        for name, tensor in tensors.items():
            varies = tensor.stride(axis) and tracing.readable(tensor)
            if varies and (tensor != tensor.narrow(axis, 0, 1)).any():
                raise ValueError(
                    f"{name} differs among the draws, which are draws of the channel alone; give "
                    "it an axis of length 1 there"
                )
        mean = channel.mean(axis)
        first = {name: tensor.select(axis, 0) for name, tensor in tensors.items()}
        estimate: Downlink | Wideband = flat.with_tensors({"channel": mean, **first})
        if isinstance(link, Wideband):
            estimate = Wideband.assemble(estimate.per_subcarrier(), link.group, link.pooled)
        errors = {"deviations": (channel - mean.unsqueeze(axis)).movedim(axis, -4)}
        return cls.assemble(estimate, errors, count, 0, link.precision)

    @classmethod
    def assemble(
        cls,
        estimate: Downlink | Wideband,
        errors: dict[str, Tensor],
        draws: int,
        seed: int,
        level: int | None = None,
    ) -> Self:
        """A belief from the parts of others, unchecked."""
        belief = object.__new__(cls)
        belief._reset(estimate, errors, draws, seed)
        belief._level = level
        return belief

    @property
    def batch_shape(self) -> torch.Size:
        return self.estimate.batch_shape

    @property
    def precoder_shape(self) -> tuple[int, ...]:
        return self.estimate.precoder_shape

    @property
    def layout(self) -> Layout:
        return self.estimate.layout

    @property
    def precision(self) -> int:
        if self._level is None:
            self._level = self._measure()
        return max(self._level, self.estimate.precision)

    @property
    def variance(self) -> Tensor | None:
        return self.errors.get("variance")

    @property
    def covariance(self) -> Tensor | None:
        return self.errors.get("covariance")

    @property
    def deviations(self) -> Tensor | None:
        """Of draws that were given, from their mean."""
        return self.errors.get("deviations")

    def budget(self, per_antenna: bool = False) -> Budget:
        return self.estimate.budget(per_antenna)

    def constraint_tensors(self) -> dict[str, Tensor]:
        return self.estimate.constraint_tensors()

    def on_subcarriers(self, precoder: ArrayLike) -> Tensor:
        return self.estimate.on_subcarriers(precoder)

    def band_mean(self, values: Tensor) -> Tensor:
        return self.estimate.band_mean(values)

    def by_precoder(self, values: Tensor) -> tuple[Tensor, Tensor | float]:
        return self.estimate.by_precoder(values)

    def channel_sets(self) -> ChannelSets:
        return self.estimate.channel_sets(self.sample())

    def per_precoder(self) -> Downlink:
        return self.estimate.per_precoder()

    def per_subcarrier(self) -> Downlink:
        return self.estimate.per_subcarrier()

    @property
    def channels_per_sample(self) -> int:
        return self.draws * self.estimate.channels_per_sample

    def checked(self, name: str, precoder: ArrayLike) -> Tensor:
        return self.estimate.checked(name, precoder)

    def sample(self) -> Tensor:
        """The drawn channels, `[..., S, K, N, M]` or for a band `[..., F, S, K, N, M]`."""
        errors, mean = self.errors, self.channel.unsqueeze(-4)
        if "deviations" in errors:
            return mean + errors["deviations"]
        normal, over_band = self._normal, isinstance(self.estimate, Wideband)
        assert normal is not None
        if "variance" in errors:
            spread = safe_sqrt(errors["variance"])[..., None, :, None, None]
            return torch.addcmul(mean, normal, spread.unsqueeze(-5) if over_band else spread)
        rows = normal.movedim(-3, 0)  # by user, so that each root meets all its rows at once
        error = rows.flatten(1, -2) @ _root(errors["covariance"]).mH
        return mean + error.unflatten(-2, rows.shape[1:-1]).movedim(-rows.ndim, -3)

    def rates(self, precoder: ArrayLike) -> Tensor:
        """Each user's mean rate over the draws, `[..., K]`."""
        found = self._mean_over_draws(self.checked("precoder", precoder))
        return found.mean(-2) if isinstance(self.estimate, Wideband) else found

    def sum_rate(self, precoder: ArrayLike) -> Tensor:
        """The mean `[...]` over the draws of the weighted sum rate."""
        found = self._mean_over_draws(self.checked("precoder", precoder))
        found = (self.per_subcarrier().weights * found).sum(-1)
        return found.mean(-1) if isinstance(self.estimate, Wideband) else found

    def delivered(self, modem: Modem, precoder: ArrayLike) -> Tensor:
        return self._mean_over_draws(self.checked("precoder", precoder), modem)

    def reachable(self) -> Tensor:
        over_band = isinstance(self.estimate, Wideband)
        if self.deviations is not None:
            spread = (self.deviations != 0).any(-2).any(-3)
        else:
            ((name, error),) = self.errors.items()
            spread = (error[..., None] if name == "variance" else error.diagonal(0, -2, -1)) != 0
            spread = spread.unsqueeze(-3) if over_band else spread
        found = self.per_subcarrier().reachable((self.channel != 0).any(-2) | spread)
        return found.any(-2) if over_band else found

    def map(self, change: Callable[[Tensor], Tensor]) -> Self:
        errors = {name: change(tensor) for name, tensor in self.errors.items()}
        estimate, belief = self.estimate.map(change), object.__new__(type(self))
        old, new = self.channel, estimate.channel
        same = (old.dtype, old.device) == (new.dtype, new.device)
        belief._reset(estimate, errors, self.draws, self.seed, self._normal if same else None)
        belief._level = self.precision
        return belief

    def __repr__(self) -> str:
        return f"Uncertain({self.estimate}, {', '.join(self.errors)}, draws={self.draws})"

    def _reset(
        self,
        estimate: Downlink | Wideband,
        errors: dict[str, Tensor],
        draws: int,
        seed: int,
        normal: Tensor | None = None,
    ) -> None:
        self.estimate, self.errors, self.draws, self.seed = estimate, errors, draws, seed
        channel, self._normal = estimate.channel, normal
        self._level = None
        if normal is None and "deviations" not in errors and isinstance(channel, Tensor):
            band = channel.shape[-4:-3] if isinstance(estimate, Wideband) else ()
            shape = *map(int, band), draws, *map(int, channel.shape[-3:])
            self._normal = _normal(
                shape, estimate.user_antennas, seed, channel.dtype, channel.device
            )

    def _measure(self) -> int:
        """An error that exceeds its estimate raises the SNR of the draws."""
        first = self.errors
        normal = None if self._normal is None else self._normal[..., :1, :, :, :]
        if normal is None:
            first = {"deviations": first["deviations"][..., :1, :, :, :]}
        belief = object.__new__(type(self))
        belief._reset(self.estimate, first, 1, self.seed, normal)
        flat = self.per_subcarrier()
        with torch.no_grad():
            tensors = flat.tensors() | {"channel": belief.sample().squeeze(-4)}
        return Downlink.assemble(tensors, flat.layout).precision

    def _mean_over_draws(self, precoder: Tensor, modem: Modem | None = None) -> Tensor:
        """Of the rates, `[..., K]` or `[..., F, K]`; or of what a `modem` delivers, `[..., K]`."""
        batch, axes = self.batch_shape, len(self.precoder_shape)
        count = min(self.channel.numel() * self.draws // _RATE_CHUNK, batch.numel())
        if count > 1 and not tracing.tracked(self.channel, precoder, *self.errors.values()):
            leading = precoder.shape[: max(precoder.ndim - axes - len(batch), 0)]
            whole = precoder.expand(*leading, *batch, *self.precoder_shape)
            if whole.numel() >= precoder.numel():
                flat, size = self.flatten(), -(-batch.numel() // count)
                parts = whole.flatten(len(leading), -axes - 1).split(size, len(leading))
                found = [
                    flat[i * size : (i + 1) * size]._drawn_rates(p, modem)
                    for i, p in enumerate(parts)
                ]
                return torch.cat(found, len(leading)).unflatten(len(leading), batch)
        return self._drawn_rates(precoder, modem)

    def _drawn_rates(self, precoder: Tensor, modem: Modem | None) -> Tensor:
        estimate, channel = self.estimate, self.sample()
        flat = estimate.per_subcarrier()
        precoder = estimate.expand(precoder) if isinstance(estimate, Wideband) else precoder
        axis = len(flat.batch_shape)
        tensors = {
            name: x.unsqueeze(axis).expand(*channel.shape[:-3], *x.shape[axis:])
            for name, x in flat.tensors().items()
        }
        drawn = Downlink.assemble(tensors | {"channel": channel}, flat.layout, self.precision)
        precoder = precoder.unsqueeze(-3)
        if modem is None:
            return drawn.rates(precoder).mean(-2)
        if flat is estimate:
            return drawn.delivered(modem, precoder).mean(-2)
        return band_throughput(modem, drawn, precoder, axis=-2).mean(-2)


def _check_kind(name: str, link: object) -> None:
    if not isinstance(link, Downlink | Wideband):
        raise TypeError(
            f"{name} must be a Downlink or a Wideband, got {type(link).__name__}; wrap the "
            "channel as unfold.Downlink(channel, noise, power)"
        )


def _checked_covariance(covariance: ArrayLike, estimate: Link) -> Tensor:
    channel = estimate.channel
    given = checks.as_tensor("covariance", covariance)
    shape = *estimate.batch_shape, channel.shape[-3], channel.shape[-1], channel.shape[-1]
    pairs = zip(reversed(given.shape), reversed(shape), strict=False)
    if (
        given.shape[-2:] != shape[-2:]
        or given.ndim > len(shape)
        or any(a not in (1, b) for a, b in pairs)
    ):
        raise ValueError(
            f"covariance has shape {tuple(given.shape)}, which does not broadcast to "
            f"[..., K, M, M] = {shape}; for white errors pass variance="
        )
    checks.check_finite("covariance", given)
    if tracing.readable(given):
        matrix = given.detach().to(torch.complex128)
        matrix = matrix / or_one(matrix.abs().amax((-2, -1), keepdim=True))
        slack = 1e-5 * shape[-1] ** 0.5  # what single precision leaves of a zero eigenvalue
        if ((matrix - matrix.mH).abs() > slack).any():
            raise ValueError("covariance must be Hermitian; form it as e.mH @ e from rows e")
        failed = torch.linalg.cholesky_ex(matrix + slack * identity(shape[-1], matrix)).info > 0
        if failed.any():
            raise ValueError(
                "covariance must be positive semidefinite, but has a negative eigenvalue at index "
                f"{tuple(failed.nonzero()[0].tolist())}; clamp its eigenvalues at zero"
            )
    return given.to(channel.device, channel.dtype).expand(shape)


def _root(covariance: Tensor) -> Tensor:
    """`L` with `L L^H = covariance`, which may be singular, and indefinite by rounding."""
    wide = covariance.to(torch.complex128)
    size, variances = wide.shape[-1], wide.diagonal(0, -2, -1).real.clamp(min=0)
    level = variances.amax(-1, keepdim=True)
    wide, shares = (wide + wide.mH) / (2 * or_one(level)[..., None]), variances / or_one(level)
    least = 4 * torch.finfo(covariance.dtype).eps * size
    # Each antenna is loaded in proportion to its own variance, so that a weak link keeps its
    # error; and in proportion to the largest only where rounding calls for that.
    loading = torch.where(shares > 0, least * shares.detach(), 1)
    for more in (least, least + 2e-5 * size**0.5):
        failed = torch.linalg.cholesky_ex(wide.detach() + loading.diag_embed()).info > 0
        loading = loading.masked_fill(failed[..., None], more)
    root = torch.linalg.cholesky_ex(wide + loading.diag_embed()).L
    return (root * (safe_sqrt(level) * (shares > 0))[..., None]).to(covariance.dtype)


def _normal(
    shape: tuple[int, ...],
    user_antennas: tuple[int, ...],
    seed: int,
    dtype: torch.dtype,
    device: torch.device,
) -> Tensor:
    """Standard normal numbers `[..., S, K, N, M]`; a user's spare rows have none."""
    with torch.inference_mode(False), torch._C._DisableFuncTorch():
        draw = _standard_normal.__wrapped__ if tracing.symbolic() else _standard_normal
        normal = draw(shape, user_antennas, seed).to(dtype)
    return normal.to(device, non_blocking=True)


# What `torch.compiler.assume_constant_result` does, without importing the compiler.
_normal._dynamo_marked_constant = True  # type: ignore[attr-defined]


@functools.lru_cache(2)
def _standard_normal(shape: tuple[int, ...], user_antennas: tuple[int, ...], seed: int) -> Tensor:
    generator = torch.Generator().manual_seed(seed)
    normal = torch.randn(shape, dtype=torch.complex128, generator=generator, device="cpu")
    for user, size in zip(normal.unbind(-3), user_antennas, strict=True):
        user[..., size:, :] = 0
        if shape[-4] > 1:
            user[..., :size, :] = _matched(user[..., 1:, :size, :])
    return normal


def _matched(normal: Tensor) -> Tensor:
    """From S - 1 normal draws `[..., S - 1, N, M]`, S with zero mean and a white sample covariance.

    With fewer rows than antennas, it is white within their span. A solver then finds no direction
    in which the error is small by chance, and needs fewer draws.
    """
    draws, size, antennas = normal.shape[-3] + 1, *normal.shape[-2:]
    rows = normal.flatten(-3, -2)
    wide = rows.shape[-2] < antennas
    Q, R = torch.linalg.qr(rows.mT if wide else rows)
    Q = Q * R.diagonal(0, -2, -1).sgn()[..., None, :]  # which makes Q uniformly distributed
    rows = (Q.mT if wide else Q) * (draws * size * antennas / Q.shape[-1]) ** 0.5
    # The reflection that takes a further draw of zeros to the mean of all S.
    rest = rows.unflatten(-2, (draws - 1, size))
    first = rest.sum(-3, keepdim=True) / draws**0.5
    return torch.cat([first, rest - first / (draws**0.5 - 1)], -3)
