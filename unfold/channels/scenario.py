"""A distribution of downlinks, and how to draw from it."""

import math
from dataclasses import dataclass, fields
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from unfold.channels import fading, layouts, multipath, tr38901, urban
from unfold.channels.batch import Batch, changed, noise_for_snr, observed, with_estimation_error
from unfold.channels.layouts import Positions
from unfold.channels.multipath import Fading, Motion, Sampling
from unfold.channels.observation import random_pilots
from unfold.channels.serving import home_cells, parse_rule, row_energies
from unfold.downlink import Downlink, checks

Split = Literal["train", "validation", "test"]
Model = Literal["paper", "rayleigh", "correlated", "clustered", "urban", "uma", "umi"]
Array = Literal["linear", "planar", "panel"]
Layout = Literal["hexagonal", "scattered", "equal"]
Range = float | tuple[float, float]

_SPLITS = ("train", "validation", "test")
_MOST_BAND_ENTRIES = 2**28  # of one draw, which is made in double precision


class _Choice(NamedTuple):
    """What is settled once per batch."""

    batch: int
    model: Model
    array: Array
    users: int
    user_antennas: int
    antennas: int
    streams: int
    transmitters: int
    layout: Layout | None
    serving: str
    users_per_cell: int | None
    subcarriers: int | None
    subcarrier_spacing_khz: float
    path_loss: bool
    pilots: int | None


@dataclass
class Scenario:
    """A distribution of downlinks. The defaults are the paper's first setting, at 20 dB.

    A list is a choice, made once per batch. A pair `[low, high]` is a uniform range, drawn per
    sample.

    Args:
        model: "paper" (Rayleigh fading with path loss at 0.1 to 0.3 km), "rayleigh" (i.i.d.,
            unit variance), "correlated" (Kronecker), "clustered" (multipath), "urban" (multipath
            after the pattern of 3GPP), or "uma" and "umi" (3GPP TR 38.901, which need Sionna).
        antennas: transmit antennas M; in a network, those of each transmitter.
        users: number of users K.
        user_antennas: antennas per user N.
        streams: streams per user. Where `user_antennas` is a list, it is cut to N.
        snr_db: the paper's SNR, `geometric mean of |H_k|^2 / N` over the noise.
            In a network, `H_k` is the channel from the user's strongest transmitter.
        power: each transmitter's total power in watts. The paper's SNR does not include it.
        shadowing_db: standard deviation of log-normal shadowing.
        gain_spread_db: width of a further uniform spread of the users' gains.
        weight_spread: the weights are log-uniform over this ratio, with mean 1.
        correlation: between neighbouring antennas, for "correlated".
        array: "linear", "planar" (square) or "panel" (wide), at the base station.
        clusters: scattering clusters per user, for "clustered".
        angle_spread_deg: spread of the clusters around the user's direction, for "clustered".
        line_of_sight: share of users with a direct path, for "correlated", "clustered" and "urban".
        rician_db: power of the direct path over the scattered power.
        estimation_error_db: power of the channel estimation error, relative to each user's
            channel. Default: the channel is known perfectly.
        noise: a fixed noise power in watts, in place of `snr_db`.
        transmitters: their number T.
        layout: "hexagonal" (cells with wrap-around; the default for several transmitters),
            "scattered" (at random in a square, with wrap-around) or "equal" (unit mean gains).
            It replaces the path loss of `model`.
        serving: "own" (the user's cell; where scattered, the nearest transmitter), "strongest:N"
            (by mean gain, and among equals by the estimate) or "all". Default: "all" where
            scattered, else "own".
        users_per_cell: makes K this many times T, in place of `users`.
        cross_gain_db: further gain of each link but that from the user's own transmitter.
        spacing_m: distance between neighbouring cells; where scattered, the square root of the
            area per transmitter.
        subcarriers: their number F, which makes the batch axes `[B, F]`. The noise and the
            estimation error are the same on all of them.
        subcarrier_spacing_khz: between those that are drawn. Default: a resource block at 30 kHz.
        delay_spread_ns: RMS delay spread; for "urban", the users' median.
        path_loss: False gives every link a mean gain of 1, before `shadowing_db` and the like.
            For "uma" and "umi" it scales each user's drawn channel to exactly that gain.
        speed_kmh: the users' speed; a range is drawn per user. It needs `delay_ms`.
        delay_ms: the time from measuring a channel to using it.
        carrier_ghz: for the Doppler shift, "uma" and "umi".
        pilots: measure only this many combinations of the antennas, with `estimation_error_db`.
        spec_version: of TR 38.901, for "uma" and "umi": 19.2 or 16.1, whose angles spread more.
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
    noise: float | None = None
    transmitters: int | list[int] = 1
    layout: Layout | list[Layout] | None = None
    serving: str | list[str] | None = None
    users_per_cell: int | list[int] | None = None
    cross_gain_db: Range = 0.0
    spacing_m: float = 500.0
    subcarriers: int | list[int] | None = None
    subcarrier_spacing_khz: float | list[float] = 360.0
    delay_spread_ns: Range = 300.0
    path_loss: bool | list[bool] = True
    speed_kmh: Range | None = None
    delay_ms: Range | None = None
    carrier_ghz: float = 3.5
    pilots: int | list[int] | None = None
    spec_version: str | float = "19.2"

    def __post_init__(self) -> None:
        self.spec_version = str(self.spec_version)  # which YAML reads as a number
        for name, most in _COUNTS.items():
            for value in self._options(name):
                checks.check_count(name, value, 1, most)
        for name, known in _NAMES.items():
            if not all(value in known for value in self._options(name)):
                raise ValueError(f"{name} must be among {known}, got {getattr(self, name)!r}")
        for rule in self._options("serving"):
            parse_rule(rule)
        for name, (least, most) in _BOUNDS.items():
            values = self._options(name)
            if not all(isinstance(v, int | float) and least <= v <= most for v in values):
                raise ValueError(f"{name} must lie in [{least:g}, {most:g}], got {values}")
            if name in ("power", "noise", "spacing_m", "carrier_ghz") and len(values) > 1:
                raise ValueError(f"{name} must be one number, got {values}")
            if name not in _CHOICES and (len(values) > 2 or values != sorted(values)):
                raise ValueError(f"{name} must be a number or a range [low, high], got {values}")
        checks.check_size(*self.largest_shape())
        if min(self._options("streams")) > max(self._options("user_antennas")):
            raise ValueError(
                f"streams ({self.streams}) must not exceed user_antennas ({self.user_antennas})"
            )
        self._check_combinations()

    def _check_combinations(self) -> None:
        several = max(self._options("transmitters")) > 1
        if (self.speed_kmh is None) != (self.delay_ms is None):
            raise ValueError("aging needs both speed_kmh and delay_ms; give both, or neither")
        if self.pilots is not None and several:
            raise ValueError("pilots needs a single transmitter; use estimation_error_db alone")
        if max(self._options("pilots"), default=0) > min(self._options("antennas")):
            raise ValueError(f"pilots ({self.pilots}) must not exceed antennas ({self.antennas})")
        if self.standard:
            if several or self.layout is not None:
                raise ValueError(
                    "the models uma and umi have one transmitter and their own layout; "
                    "for several transmitters, use the model urban"
                )
            if not 0.5 <= self.carrier_ghz <= 100:
                raise ValueError("carrier_ghz must lie in [0.5, 100] for the models uma and umi")
            tr38901.sionna()

    @property
    def mixed(self) -> bool:
        """Whether a list is chosen from, so that the samples of one batch are not independent."""
        lists = (field.name for field in fields(self) if "list[" in str(field.type))
        return any(len(set(self._options(name))) > 1 for name in lists)

    @property
    def standard(self) -> str | None:
        """The document and version that define the model, if there is one."""
        used = set(self._options("model")) & set(tr38901.MODELS)
        return f"TR 38.901 V{self.spec_version}" if used else None

    def largest_shape(self) -> tuple[int, int, int]:
        """The largest K, N and M that a draw can have."""
        most = {name: max(self._options(name), default=0) for name in _COUNTS}
        users = most["users_per_cell"] * most["transmitters"] or most["users"]
        return users, most["user_antennas"], most["antennas"] * most["transmitters"]

    def largest_entries(self) -> int:
        """The most channel entries that one sample can have."""
        return math.prod(self.largest_shape()) * max(self._options("subcarriers"), default=1)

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
        with torch.device("cpu"):
            return self._draw(generator(seed, split, step, rank), batch, dtype)

    def _draw(self, rng: np.random.Generator, batch: int, dtype: torch.dtype) -> Batch:
        choice = self._settle(rng, batch)
        users, count, band = choice.users, choice.transmitters, choice.subcarriers is not None
        positions = self._place(rng, choice)
        channel, correlation = self._fade(rng, choice, positions, self._sampling(rng, choice))
        gain_db, own = self._gains(rng, choice, positions)
        channel = channel.reshape(*channel.shape[:3], users, count, *channel.shape[-2:])
        channel = channel * 10 ** (gain_db[..., None, None] / 20)  # [times, F, B, K, T, N, M]
        times = torch.from_numpy(channel).to(dtype).permute(0, 2, 1, 3, 5, 4, 6).flatten(-2)
        times = times if band else times[:, :, 0]
        tensor = times[0].contiguous()
        each = (slice(None), None) if band else slice(None)  # A sample's value, on all subcarriers.
        weights = _choose(rng, self.weight_spread) ** rng.random((batch, users))
        sizes = [choice.antennas] * count if count > 1 else None
        snr_db = torch.from_numpy(_uniform(rng, self.snr_db, batch)[:, 0])
        rule, most = parse_rule(choice.serving if sizes else "all")
        link = Downlink(
            tensor,
            noise_for_snr(tensor, snr_db, sizes, band) if self.noise is None else self.noise,
            self.power,
            streams=min(choice.streams, choice.user_antennas),
            weights=(weights / weights.mean(1, keepdims=True))[each],
            transmitters=sizes,
            serving=own[each] if rule == "own" else None,
        )
        rho = torch.from_numpy(correlation.reshape(gain_db.shape)[each]).to(link.channel.dtype)
        drawn = self._estimated(rng, choice, link, times[-1], rho)
        if rule != "strongest":
            return drawn
        serving = _strongest(most, gain_db, drawn.estimate)[each]
        return drawn.with_links(lambda link: changed(link, serving=serving))

    def _estimated(
        self, rng: np.random.Generator, choice: _Choice, link: Downlink, old: Tensor, rho: Tensor
    ) -> Batch:
        """`link` with what is known of it; `rho` is its correlation with its `old` channel."""
        error_db: np.ndarray | float = -math.inf
        pilots, band = None, choice.subcarriers is not None
        if self.estimation_error_db is not None:
            error_db = _uniform(rng, self.estimation_error_db, choice.batch)
            error_db = error_db[:, None] if band else error_db
        if self.speed_kmh is None and choice.pilots is None:
            exact = self.estimation_error_db is None
            return Batch(link, link) if exact else with_estimation_error(link, error_db, rng, band)
        if choice.pilots is not None:
            pilots = torch.tensor(random_pilots(choice.antennas, choice.pilots), dtype=rho.dtype)
        return observed(link, old, rho, pilots, error_db, rng, band)

    def positions(
        self, batch: int, *, seed: int = 0, split: Split = "test", step: int = 0, rank: int = 0
    ) -> Positions:
        """Where the transmitters and users stand that `draw` gives for the same arguments."""
        rng = generator(seed, split, step, rank)
        with torch.device("cpu"):
            positions = self._place(rng, self._settle(rng, batch))
        if positions is None:
            raise ValueError('only layout="hexagonal" and layout="scattered" have positions')
        return positions

    def _settle(self, rng: np.random.Generator, batch: int) -> _Choice:
        # Released seeds depend on this order, and on nothing being drawn without a list.
        checks.check_count("batch", batch, 1)
        if self.subcarriers is not None and batch * self.largest_entries() > _MOST_BAND_ENTRIES:
            raise ValueError(
                f"{batch} samples of {self.largest_entries()} entries are past the limit of "
                f"{_MOST_BAND_ENTRIES} in one draw; use fewer samples or subcarriers"
            )
        choice = _Choice(
            batch, *(_choose(rng, getattr(self, name)) for name in _Choice._fields[1:])
        )
        several = max(self._options("transmitters")) > 1
        layout = choice.layout or ("hexagonal" if several else None)
        return choice._replace(
            users=(choice.users_per_cell or 0) * choice.transmitters or choice.users,
            layout=layout,
            serving=choice.serving or ("all" if layout == "scattered" else "own"),
        )

    def _place(self, rng: np.random.Generator, choice: _Choice) -> Positions | None:
        batch, users, count = choice.batch, choice.users, choice.transmitters
        if choice.layout == "hexagonal":
            home = home_cells(users, count).numpy()
            return layouts.hexagonal(rng, batch, home, count, self.spacing_m)
        if choice.layout == "scattered":
            return layouts.scattered(rng, batch, users, count, self.spacing_m)
        return None

    def _sampling(self, rng: np.random.Generator, choice: _Choice) -> Sampling:
        # Streams of their own leave the other draws as they are, so that sweeps are paired.
        delays, aging = rng.spawn(2)
        count, shape = choice.subcarriers or 1, (choice.batch, choice.users)
        frequencies = (np.arange(count) - (count - 1) / 2) * choice.subcarrier_spacing_khz * 1e3
        motion = None
        if self.speed_kmh is not None and self.delay_ms is not None:
            low, high = np.broadcast_to(self.speed_kmh, 2) / 3.6
            metres = (
                aging.uniform(low, high, shape) * _uniform(aging, self.delay_ms, shape[0]) / 1e3
            )
            phase = 2 * np.pi * metres * self.carrier_ghz * 1e9 / fading.SPEED_OF_LIGHT
            phase = phase.repeat(choice.transmitters, 1)
            motion = Motion(phase, aging.uniform(-np.pi, np.pi, phase.shape), aging)
        spread = _uniform(delays, self.delay_spread_ns, choice.batch) * 1e-9
        return Sampling(frequencies, spread, delays, motion)

    def _fade(
        self, rng: np.random.Generator, choice: _Choice, positions: Positions | None, at: Sampling
    ) -> Fading:
        """The K T links, independent; of unit mean power unless the model has its own path loss."""
        model, batch, links = choice.model, choice.batch, choice.users * choice.transmitters
        shape = (batch, links, choice.user_antennas, choice.antennas)
        if model in ("paper", "rayleigh"):
            return multipath.gaussian(rng, lambda rng: fading.rayleigh(rng, shape), at)
        if model in tr38901.MODELS:
            carrier, version = self.carrier_ghz * 1e9, str(self.spec_version)
            sector = tr38901.Sector(model, *shape[2:], choice.array, carrier, version)
            return tr38901.draw(rng, sector, batch, links, choice.path_loss, at)
        sides = (1, 1)
        if model == "urban":
            sides = urban.polarisations(shape[2]), urban.polarisations(shape[3])
        places = (batch, links, shape[2] // sides[0], shape[3] // sides[1])
        geometry = fading.Geometry.draw(rng, places, choice.array)
        if positions is not None:
            way = positions.offsets().reshape(batch, links)
            elevation = -np.arctan2(layouts.HEIGHT_M, abs(way))
            geometry = geometry._replace(azimuth=np.angle(way), elevation=elevation)

        def rician() -> np.ndarray:
            direct = rng.random((batch, links)) < _uniform(rng, self.line_of_sight, batch)
            return direct * 10 ** (_uniform(rng, self.rician_db, batch) / 10)

        if model == "urban":
            return urban.urban(rng, geometry, sides, rician(), at)
        if model == "correlated":
            rho = _uniform(rng, self.correlation, batch)
            faded = multipath.gaussian(rng, lambda rng: fading.correlated(rng, geometry, rho), at)
        else:
            spread = np.radians(_uniform(rng, self.angle_spread_deg, batch))
            faded = multipath.clustered(rng, geometry, _choose(rng, self.clusters), spread, at)
        return multipath.add_line_of_sight(rng, geometry, faded, rician(), at)

    def _gains(
        self, rng: np.random.Generator, choice: _Choice, positions: Positions | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each link's mean gain in dB, and whether it is the user's own; both `[B, K, T]`."""
        batch, users, count = shape = (choice.batch, choice.users, choice.transmitters)

        def per_sample(value: Range) -> np.ndarray:
            return _uniform(rng, value, batch)[..., None]

        gain_db = per_sample(self.shadowing_db) * rng.standard_normal(shape)
        gain_db += per_sample(self.gain_spread_db) * rng.uniform(-0.5, 0.5, (batch, users, 1))
        home = home_cells(users, count).numpy()
        if positions is not None:
            distance = abs(positions.offsets())
            gain_db -= choice.path_loss * _path_loss_db(np.hypot(distance, layouts.HEIGHT_M) / 1000)
            home = distance.argmin(-1) if choice.layout == "scattered" else home
        elif choice.layout is None and choice.model not in ("rayleigh", *tr38901.MODELS):
            gain_db -= choice.path_loss * _path_loss_db(rng.uniform(0.1, 0.3, shape))
        own = np.broadcast_to(home[..., None] == np.arange(count), shape)
        if count > 1:
            gain_db += per_sample(self.cross_gain_db) * ~own
        return gain_db, own

    def _options(self, name: str) -> list:
        value = getattr(self, name)
        if value is None and getattr(Scenario, name) is None:
            return []
        options = list(value) if isinstance(value, list | tuple) else [value]
        if not options:
            raise ValueError(f"{name} must not be an empty list")
        return options


_COUNTS = {
    "antennas": math.inf,
    "users": math.inf,
    "user_antennas": math.inf,
    "streams": math.inf,
    "clusters": 1024,
    "transmitters": checks.MAX_TRANSMITTERS,
    "users_per_cell": math.inf,
    "subcarriers": 2**16,
    "pilots": math.inf,
}
_NAMES = {
    "model": fading.MODELS + tr38901.MODELS,
    "array": fading.ARRAYS,
    "layout": layouts.LAYOUTS,
    "path_loss": (True, False),
    "spec_version": tr38901.VERSIONS,
}
_CHOICES = ("weight_spread", "subcarrier_spacing_khz")  # Their lists are no ranges.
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
    "noise": (1e-30, 1e30),
    "cross_gain_db": (-150, 150),
    "spacing_m": (1, 1e5),
    "subcarrier_spacing_khz": (0.1, 1e5),
    "delay_spread_ns": (0, 1e5),
    "speed_kmh": (0, 3e4),
    "delay_ms": (0, 1e4),
    "carrier_ghz": (0.01, 1e3),
}


def generator(seed: int, split: Split, step: int = 0, rank: int = 0) -> np.random.Generator:
    """Independent random streams, so that splits, steps and ranks never share channels."""
    if split not in _SPLITS:
        raise ValueError(f"split must be one of {_SPLITS}, got {split!r}")
    for name, value in (("seed", seed), ("step", step), ("rank", rank)):
        checks.check_count(name, value, 0)
    key = (_SPLITS.index(split), step, rank)
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))


def _path_loss_db(kilometres: np.ndarray) -> np.ndarray:
    return 128.1 + 37.6 * np.log10(kilometres)


def _strongest(count: int, gain_db: np.ndarray, estimate: Downlink) -> np.ndarray:
    """Who serves whom, `[B, K, T]`. Among equal mean gains, the estimated fading decides."""
    norms = row_energies(estimate.channel, estimate.transmitters).sum(-2).sqrt().numpy()
    order = np.lexsort((-(norms.sum(1) if norms.ndim > 3 else norms), -gain_db))
    return order.argsort() < count


def _uniform(rng: np.random.Generator, value: Range, batch: int) -> np.ndarray:
    low, high = np.broadcast_to(value, 2)
    return rng.uniform(low, high, (batch, 1))


def _choose(rng: np.random.Generator, options: Any) -> Any:
    return options[rng.integers(len(options))] if isinstance(options, list | tuple) else options
