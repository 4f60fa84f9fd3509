"""3GPP TR 38.901 urban macro and micro, for one sector, drawn by Sionna.

Sionna draws the users, their large-scale parameters, the rays and each ray's field at one antenna
pair. The arrays' responses are applied here, as a product of matrices: Sionna would form an entry
for every ray and every pair of antennas, which takes most of its time.
"""

import functools
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType
from typing import Any

import numpy as np
import torch
from numpy.random import Generator

from unfold.channels import fading, multipath
from unfold.channels.multipath import Fading, Motion, Sampling
from unfold.channels.urban import polarisations

MODELS = ("uma", "umi")
VERSIONS = ("16.1", "19.2")
_GENERATOR_LOCK = threading.RLock()  # Sionna has one generator for all threads.
_USERS_AT_ONCE = 512  # Bounds the memory.
# The two strongest clusters have three delays (table 7.5-5): each ray's, in cluster delay spreads.
_SUBCLUSTER = np.array([0] * 8 + [1] * 4 + [2] * 4 + [1, 1, 0, 0])
_SUBCLUSTER_DELAY = 1.28


@functools.cache
def sionna() -> ModuleType:
    """`sionna.phy`, whose import would reseed PyTorch's generators."""
    try:
        with torch.random.fork_rng(range(torch.cuda.device_count() * torch.cuda.is_available())):
            import sionna.phy
    except ImportError as error:
        raise ImportError(
            'the models uma and umi need Sionna: pip install "unfold-precoding[sionna]"; '
            "the model urban is alike, and needs nothing"
        ) from error
    return sionna.phy


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Seed Sionna's generator inside the block only, which threads enter in turn."""
    with _GENERATOR_LOCK:
        generator = sionna().config.torch_rng("cpu")
        state = generator.get_state()
        generator.manual_seed(seed)
        try:
            yield
        finally:
            generator.set_state(state)


def draw(
    rng: Generator, sector: "Sector", batch: int, users: int, path_loss: bool, at: Sampling
) -> Fading:
    """Without `path_loss`, each user's drawn channel is scaled to a mean gain of exactly 1."""
    step, parts = max(_USERS_AT_ONCE // users, 1), []
    with seeded(int(rng.integers(2**63))):
        for start in range(0, batch, step):
            part, size = slice(start, start + step), min(step, batch - start)
            motion = at.motion and at.motion._replace(
                phase=at.motion.phase[part], heading=at.motion.heading[part]
            )
            parts.append(sector.draw(size, users, at.frequencies, motion))
    channel = np.concatenate([part.channel for part in parts], 2).astype(complex)
    if not path_loss:
        channel /= np.sqrt(np.mean(abs(channel[0]) ** 2, (0, -2, -1), keepdims=True))
    return Fading(channel, np.concatenate([part.correlation for part in parts]))


class Sector:
    """A base station with 38.901's antenna pattern, and users with omnidirectional antennas."""

    def __init__(
        self,
        model: str,
        user_antennas: int,
        antennas: int,
        array: str,
        carrier: float,
        version: str = "19.2",
    ) -> None:
        self.model, self.carrier, self.version = model, carrier, version
        self.options = {"precision": "single", "device": "cpu"}
        self.library = sionna().channel.tr38901
        self.user, self.user_pair = self._arrays(user_antennas, "linear", "omni")
        self.station, self.station_pair = self._arrays(antennas, array, "38.901")

    def draw(
        self, batch: int, users: int, frequencies: np.ndarray, motion: Motion | None
    ) -> Fading:
        library = self.library
        kind = library.UMaScenario if self.model == "uma" else library.UMiScenario
        options = self.options | {"spec_version": self.version}
        scene = kind(self.carrier, "low", self.user, self.station, "downlink", **options)
        scene.set_topology(*self.topology(batch, users, motion))
        parameters, scatterers = library.LSPGenerator(scene), library.RaysGenerator(scene)
        parameters.topology_updated_callback()
        scatterers.topology_updated_callback()
        large_scale = parameters()
        rays = scatterers(large_scale)
        angles = {
            name: _after_direct(getattr(scene, f"los_{name}").deg2rad(), getattr(rays, name))
            for name in ("aoa", "aod", "zoa", "zod")
        }
        gains = self._gains(scene, large_scale, rays, angles, 1 if motion is None else 2)
        receive = self._response(self.user, scene.ut_orientations, angles["aoa"], angles["zoa"])
        transmit = self._response(self.station, scene.bs_orientations, angles["aod"], angles["zod"])
        spread = scene.get_param("cDS")[:, 0].numpy() * 1e-9
        taps, delays = _taps(gains, receive, transmit, rays, spread)
        channel = multipath.response(taps, delays, frequencies)
        gain = large_scale.sf.double() * 10 ** (-large_scale.pathloss.double() / 10)
        channel = channel * gain[:, 0, :, None, None].sqrt().numpy()
        return Fading(channel, multipath.ray_correlation(gains))

    def topology(self, batch: int, users: int, motion: Motion | None) -> list[torch.Tensor]:
        """Sionna's drop, with velocities that take the users back in one unit of time."""
        drop = sionna().channel.gen_single_sector_topology(batch, users, self.model, **self.options)
        topology = list(drop)
        if motion is not None:
            way = -motion.phase / self._wavenumber * np.exp(1j * motion.heading)
            topology[4] = torch.from_numpy(np.stack([way.real, way.imag, 0 * way.real], -1)).float()
        return topology

    @property
    def _wavenumber(self) -> float:
        return 2 * np.pi * self.carrier / fading.SPEED_OF_LIGHT

    def _arrays(self, antennas: int, array: str, pattern: str) -> list[Any]:
        """The whole array, and its antennas at one place."""
        count = polarisations(antennas)
        kind = ("dual", "cross") if count == 2 else ("single", "V")
        rows = fading.array_rows(antennas // count, array)
        return [
            self.library.PanelArray(*size, *kind, pattern, self.carrier, **self.options)
            for size in ((rows, antennas // count // rows), (1, 1))
        ]

    def _gains(
        self, scene: Any, large_scale: Any, rays: Any, angles: dict[str, torch.Tensor], times: int
    ) -> np.ndarray:
        """`[times, B, K, rays, P, Q]`: each ray is given to Sionna as a cluster of its own."""
        generator = sionna().config.torch_rng("cpu")
        phases = torch.rand((*rays.aoa.shape, 4), generator=generator, dtype=torch.float32)
        phases = torch.nn.functional.pad(phases.flatten(3, 4) * 2 * np.pi - np.pi, (0, 0, 1, 0))
        none = torch.zeros_like(large_scale.sf)
        powers = _after_direct(none, rays.powers[..., None].expand_as(rays.aoa) / len(_SUBCLUSTER))
        single = self.library.Rays(
            delays=torch.arange(powers.shape[-1]).to(powers).expand_as(powers),  # Keeps the order.
            powers=powers,
            xpr=_after_direct(none + 1, rays.xpr)[..., None],
            phases=phases[..., None, :],
            **{name: angle[..., None] for name, angle in angles.items()},
        )
        topology = self.library.Topology(
            velocities=scene.ut_velocities,
            moving_end="rx",
            los=scene.los,
            distance_3d=scene.distance_3d,
            tx_orientations=scene.bs_orientations,
            rx_orientations=scene.ut_orientations,
            **{f"los_{name}": angle[..., 0] for name, angle in angles.items()},
        )
        fields = self.library.ChannelCoefficientsGenerator(
            self.carrier, self.station_pair, self.user_pair, subclustering=False, **self.options
        )
        return (
            fields(times, 1.0, large_scale.k_factor, single, topology)[0][:, 0]
            .movedim(-1, 0)
            .numpy()
        )

    def _response(
        self, array: Any, orientations: torch.Tensor, azimuth: torch.Tensor, zenith: torch.Tensor
    ) -> np.ndarray:
        """`[B, K, rays, places]` of an array turned by `[B, K or 1, 3]` (equation 7.1-4)."""
        from scipy.spatial.transform import Rotation

        turns = Rotation.from_euler("ZYX", orientations.reshape(-1, 3).numpy()).as_matrix()
        places = torch.from_numpy(turns).float() @ array.ant_pos_pol1.T * self._wavenumber
        azimuth, zenith = azimuth[:, 0], zenith[:, 0]
        ways = [zenith.sin() * azimuth.cos(), zenith.sin() * azimuth.sin(), zenith.cos()]
        phase = torch.stack(ways, -1) @ places.unflatten(0, orientations.shape[:2])
        return torch.complex(phase.cos(), phase.sin()).numpy()


def _after_direct(direct: torch.Tensor, scattered: torch.Tensor) -> torch.Tensor:
    """`[B, 1, K, 1 + clusters * rays]`."""
    return torch.cat([direct[..., None], scattered.flatten(3)], -1)


def _taps(
    gains: np.ndarray, receive: np.ndarray, transmit: np.ndarray, rays: Any, spread: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The direct path, the clusters, and the later parts of the two strongest; and their delays."""
    delays, strongest = rays.delays[:, 0].numpy(), rays.strongest_cluster_indices[:, 0].numpy()
    taps = [
        multipath.sum_rays(
            gains[:, :, :, None, :1], receive[:, :, None, :1], transmit[:, :, None, :1]
        )
    ]
    times = [delays.min(-1, keepdims=True)]
    gains = gains[:, :, :, 1:].reshape(len(gains), *delays.shape, -1, *gains.shape[-2:])
    receive, transmit = (
        part[:, :, 1:].reshape(*delays.shape, -1, part.shape[-1]) for part in (receive, transmit)
    )
    strong = (*np.indices(strongest.shape)[:2], strongest)
    split = gains[:, *strong]
    for part in (1, 2):
        own = np.equal(_SUBCLUSTER, part)[:, None, None]
        taps.append(multipath.sum_rays(split * own, receive[strong], transmit[strong]))
        times.append(delays[strong] + part * _SUBCLUSTER_DELAY * spread[..., None])
    gains = gains.copy()
    gains[:, *strong] = split * (_SUBCLUSTER == 0)[:, None, None]
    taps.append(multipath.sum_rays(gains, receive, transmit))
    return np.concatenate(taps, 3), np.concatenate([*times, delays], 2)
