"""Where transmitters and users stand. A place is a complex number, `x + iy` in metres."""

import functools
import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

LAYOUTS = ("hexagonal", "scattered", "equal")
HEIGHT_M = 25.0  # of the transmitters over the users, which keeps the path loss finite
_TURN = complex(0.5, math.sqrt(3) / 2)  # With 1, it spans the hexagonal grid.

Periods = tuple[complex, complex]


class Positions(NamedTuple):
    """A drawn layout, as complex numbers `x + iy` in metres."""

    transmitters: np.ndarray  # [B, T]
    users: np.ndarray  # [B, K]
    periods: Periods  # The plane repeats after each of these two shifts.

    def offsets(self) -> np.ndarray:
        """The shortest way `[B, K, T]` from each transmitter to each user, around the edges."""
        return _wrap(self.users[:, :, None] - self.transmitters[:, None], self.periods)


def hexagonal(
    rng: Generator, batch: int, home: np.ndarray, cells: int, spacing: float
) -> Positions:
    """Each user is uniform in the hexagon of its `home` cell."""
    sites, (first, second) = _cluster(cells)
    inside = _wrap(rng.random((batch, len(home), 2)) @ np.array([1, _TURN]), (1, _TURN))
    transmitters, users = np.tile(sites, (batch, 1)), sites[home] + inside
    return Positions(spacing * transmitters, spacing * users, (spacing * first, spacing * second))


def scattered(
    rng: Generator, batch: int, users: int, transmitters: int, spacing: float
) -> Positions:
    """All are uniform in a square, which has an area of `spacing^2` for each transmitter."""
    side = spacing * math.sqrt(transmitters)
    places = side * (rng.random((batch, transmitters + users, 2)) - 0.5) @ np.array([1, 1j])
    return Positions(places[:, :transmitters], places[:, transmitters:], (side, 1j * side))


def _wrap(places: np.ndarray, periods: Periods) -> np.ndarray:
    """Of each place's repetitions, the one nearest to the origin."""
    first, second = periods
    places = places - second * np.round((places / first).imag / (second / first).imag)
    places = places - first * np.round((places / first).real)
    nearest = places
    for shift in (i * first + j * second for i in (-1, 0, 1) for j in (-1, 0, 1)):
        nearest = np.where(abs(places + shift) < abs(nearest) * (1 - 1e-9), places + shift, nearest)
    return nearest


@functools.cache
def _cluster(cells: int) -> tuple[np.ndarray, Periods]:
    """Sites that tile the grid, and the shifts that keep a cell farthest from its repetitions.

    Any number of cells tiles it; 3, 4, 7, 9, 12, 13, 19, ... give the usual symmetric clusters.
    """
    tilings = [
        (width, _shortest(width, skew + cells // width * _TURN))
        for width in range(1, cells + 1)
        if cells % width == 0
        for skew in range(width)
    ]
    width, periods = max(tilings, key=lambda tiling: round(abs(tiling[1][0]), 9))
    row, column = np.divmod(np.arange(cells), width)
    sites = _wrap(column + row * _TURN, periods)
    return sites[np.lexsort((np.angle(sites), abs(sites).round(9)))], periods


def _shortest(first: complex, second: complex) -> Periods:
    """The two shortest shifts that give the same repetitions, by Gauss's reduction."""
    while True:
        second -= round((second / first).real) * first
        if abs(second) > abs(first) - 1e-9:
            return first, second
        first, second = second, first
