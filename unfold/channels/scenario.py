"""A distribution of downlinks, and the batches drawn from it."""

import math
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from unfold.channels import fading
from unfold.downlink import Downlink, checks

Split = Literal["train", "validation", "test"]
Model = Literal["paper", "rayleigh", "correlated", "clustered"]
Array = Literal["linear", "planar"]
Range = float | tuple[float, float]

_SPLITS = ("train", "validation", "test")


class Batch(NamedTuple):
    """The true problems, and what the precoder is told of them."""

    link: Downlink
    estimate: Downlink  # `link` itself, when the channel is known perfectly
    error_power: Tensor | None = None  # [B, K], the variance of each entry of the error

    def at_snr(self, snr_db: Tensor | float) -> "Batch":
        """The same channels, with the noise set by the paper's SNR."""
        noise = noise_for_snr(self.link.channel, snr_db).expand_as(self.link.noise)
        link, estimate = self.link[...], self.estimate[...]
        link.noise = estimate.noise = noise
        return Batch(link, estimate, self.error_power)

    def to(self, device: torch.device) -> "Batch":
        error_power = None if self.error_power is None else self.error_power.to(device)
        return Batch(self.link.to(device), self.estimate.to(device), error_power)


@dataclass
class Scenario:
    """A distribution of downlinks. The defaults are the paper's first setting, at 20 dB.

    A list is a choice, made once per batch. A pair `[low, high]` is a uniform range, drawn per
    sample.

    Args:
        model: "paper" (Rayleigh fading with path loss at 0.1 to 0.3 km), "rayleigh" (i.i.d.,
            unit variance), "correlated" (Kronecker) or "clustered" (multipath).
        antennas: transmit antennas M.
        users: number of users K.
        user_antennas: antennas per user N.
        streams: streams per user. Where `user_antennas` is a list, it is cut to N.
        snr_db: the paper's SNR, `geometric mean of |H_k|^2 / N` over the noise.
        power: total power in watts. The paper's SNR does not include it.
        shadowing_db: standard deviation of log-normal shadowing.
        gain_spread_db: width of a further uniform spread of the users' gains.
        weight_spread: the weights are log-uniform over this ratio, with mean 1.
        correlation: between neighbouring antennas, for "correlated".
        array: the geometry at the base station, for "correlated" and "clustered".
        clusters: scattering clusters per user, for "clustered".
        angle_spread_deg: spread of the clusters around the user's direction, for "clustered".
        line_of_sight: share of users with a direct path, for "correlated" and "clustered".
        rician_db: power of the direct path over the scattered power.
        estimation_error_db: power of the channel estimation error, relative to each user's
            channel. Default: the channel is known perfectly.
    """

    model: Model | list[Model] = "paper"
    antennas: int | list[int] = 64
    users: int | list[int] = 12
    user_antennas: int | list[int] = 4
    streams: int | list[int] = 2
    snr_db: Range = 20.0
    power: float = 10.0
    shadowing_db: Range = 0.0
    gain_spread_db: Range = 0.0
    weight_spread: float | list[float] = 1.0
    correlation: Range = 0.7
    array: Array | list[Array] = "linear"
    clusters: int | list[int] = 4
    angle_spread_deg: Range = 10.0
    line_of_sight: Range = 0.0
    rician_db: Range = 9.0
    estimation_error_db: Range | None = None

    def __post_init__(self) -> None:
        for name in ("antennas", "users", "user_antennas", "streams", "clusters"):
            for value in self._options(name):
                checks.check_count(name, value, 1)
        for name, known in (("model", fading.MODELS), ("array", ("linear", "planar"))):
            if not set(self._options(name)) <= set(known):
                raise ValueError(f"{name} must be among {known}, got {getattr(self, name)!r}")
        for name, (least, most) in _BOUNDS.items():
            if getattr(self, name) is None and name == "estimation_error_db":
                continue
            values = self._options(name)
            if not all(isinstance(v, int | float) and least <= v <= most for v in values):
                raise ValueError(f"{name} must lie in [{least:g}, {most:g}], got {values}")
            if name != "weight_spread" and (len(values) > 2 or values[0] > values[-1]):
                raise ValueError(f"{name} must be a number or a range [low, high], got {values}")
        sizes = (max(self._options(name)) for name in ("users", "user_antennas", "antennas"))
        checks.check_size(*sizes)
        if min(self._options("streams")) > max(self._options("user_antennas")):
            raise ValueError(
                f"streams ({self.streams}) must not exceed user_antennas ({self.user_antennas})"
            )

    def draw(
        self,
        batch: int,
        *,
        seed: int = 0,
        split: Split = "test",
        step: int = 0,
        rank: int = 0,
        dtype: torch.dtype = torch.complex64,
    ) -> Batch:
        """Draw `batch` problems on the CPU. Each (seed, split, step, rank) is its own stream."""
        rng = generator(seed, split, step, rank)
        checks.check_count("batch", batch, 1)
        model, array = _choose(rng, self.model), _choose(rng, self.array)
        users, user_antennas = _choose(rng, self.users), _choose(rng, self.user_antennas)
        antennas, streams = _choose(rng, self.antennas), _choose(rng, self.streams)
        shape = (batch, users, user_antennas, antennas)

        def uniform(value: Range) -> np.ndarray:
            low, high = np.broadcast_to(value, 2)
            return rng.uniform(low, high, (batch, 1))

        if model in ("paper", "rayleigh"):
            channel = fading.rayleigh(rng, shape)
        else:
            geometry = fading.Geometry.draw(rng, shape, array)
            if model == "correlated":
                channel = fading.correlated(rng, geometry, uniform(self.correlation))
            else:
                spread = np.radians(uniform(self.angle_spread_deg))
                channel = fading.clustered(rng, geometry, _choose(rng, self.clusters), spread)
            direct = rng.random((batch, users)) < uniform(self.line_of_sight)
            rician = direct * 10 ** (uniform(self.rician_db) / 10)
            channel = fading.add_line_of_sight(rng, geometry, channel, rician)
        gain_db = uniform(self.shadowing_db) * rng.standard_normal((batch, users))
        gain_db += uniform(self.gain_spread_db) * rng.uniform(-0.5, 0.5, (batch, users))
        if model != "rayleigh":
            gain_db -= 128.1 + 37.6 * np.log10(rng.uniform(0.1, 0.3, (batch, users)))
        tensor = torch.from_numpy(channel * 10 ** (gain_db[..., None, None] / 20)).to(dtype)
        weights = _choose(rng, self.weight_spread) ** rng.random((batch, users))
        link = Downlink(
            tensor,
            noise_for_snr(tensor, torch.from_numpy(uniform(self.snr_db)[:, 0])),
            self.power,
            streams=min(streams, user_antennas),
            weights=weights / weights.mean(1, keepdims=True),
        )
        if self.estimation_error_db is None:
            return Batch(link, link)
        return with_estimation_error(link, uniform(self.estimation_error_db), rng)

    def _options(self, name: str) -> list:
        value = getattr(self, name)
        options = list(value) if isinstance(value, list | tuple) else [value]
        if not options:
            raise ValueError(f"{name} must not be an empty list")
        return options


_BOUNDS = {
    "snr_db": (-150, 150),
    "power": (1e-30, 1e30),
    "shadowing_db": (0, 40),
    "gain_spread_db": (0, 150),
    "weight_spread": (1, 1e12),
    "correlation": (0, 1),
    "angle_spread_deg": (0, 180),
    "line_of_sight": (0, 1),
    "rician_db": (-100, 100),
    "estimation_error_db": (-150, 30),
}


def generator(seed: int, split: Split, step: int = 0, rank: int = 0) -> np.random.Generator:
    """Independent random streams, so that splits, steps and ranks never share channels."""
    if split not in _SPLITS:
        raise ValueError(f"split must be one of {_SPLITS}, got {split!r}")
    for name, value in (("seed", seed), ("step", step), ("rank", rank)):
        checks.check_count(name, value, 0)
    key = (_SPLITS.index(split), step, rank)
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))


def noise_for_snr(channel: Tensor, snr_db: Tensor | float) -> Tensor:
    """The paper's noise power `[..., 1]`: the geometric mean of `|H_k|^2 / N_k`, over the SNR.

    All-zero users, and the zero rows that pad a smaller user, are left out.
    """
    rows = torch.view_as_real(channel.to(torch.complex128).resolve_conj()).square().sum((-2, -1))
    gains = rows.sum(-1) / (rows > 0).sum(-1).clamp(min=1)
    live = gains > 0
    level = gains.masked_fill(~live, 1).log().sum(-1) / live.sum(-1).clamp(min=1)
    return (level - snr_db * math.log(10) / 10).exp()[..., None].to(channel.dtype.to_real())


def with_estimation_error(
    link: Downlink, error_db: np.ndarray | float, rng: np.random.Generator
) -> Batch:
    """Add white Gaussian error, `error_db` relative to the mean entry of each user's channel."""
    channel = link.channel
    counts = torch.tensor(link.user_antennas, device=channel.device)
    level = channel.abs().square().sum((-2, -1)) / (counts * channel.shape[-1])
    error_power = level * torch.as_tensor(10 ** (error_db / 10)).to(level)
    real_rows = torch.arange(channel.shape[-2], device=channel.device) < counts[:, None]
    error = torch.from_numpy(fading.rayleigh(rng, channel.shape)).to(channel) * real_rows[..., None]
    estimate = link[...]
    estimate.channel = channel + error * error_power.sqrt()[..., None, None]
    return Batch(link, estimate, error_power)


def error_as_noise(batch: Batch) -> Downlink:
    """The classic remedy for imperfect knowledge: the estimate, with its error counted as noise."""
    link = batch.estimate[...]
    if batch.error_power is not None:
        link.noise = link.noise + batch.error_power * link.power[..., None]
    return link


def _choose(rng: np.random.Generator, options: Any) -> Any:
    return options[rng.integers(len(options))] if isinstance(options, list | tuple) else options
