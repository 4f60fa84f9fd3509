"""From a file and its settings to problems, for `solve`, `compare` and training alike."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from unfold.channels import Batch, Range, Scenario
from unfold.channels.batch import with_estimate
from unfold.downlink import Downlink
from unfold.io.channels import Contents, read_contents, warn_if_absurd_snr
from unfold.io.units import parse_power


@dataclass
class ChannelFile:
    """Train on a file instead of the scenario.

    Args:
        path: any file that `read_channels` opens.
        axes: its axes, as for `read_channels`. The first sample axis is split.
        variable: which array to read, if the file holds several; or its real and imaginary parts.
        users: draw the file's pool of users into groups of this size.
        noise: in watts, or with a unit, as -100dBm. Give this or `snr_db`.
        snr_db: the paper's SNR, a number or a range [low, high].
        power: total power in watts, or with a unit; or one per transmitter.
            Default: the antennas' sum, else 1.
        antenna_power: budgets for the per-antenna solvers. Default: power / M.
        streams: one number, or one per user. Default: as many as fit.
        weights: one priority per user.
        estimation_error_db: error added to what the precoder sees, relative to the channel.
        held_out: the share of samples for validation, and again for the test.
        conjugate: for a file in which user k receives `h^H x`.
        serving: all, own, strongest or strongest:N; or each user's transmitter. Default: all.
        transmitters: for a file without a `bs` axis, each one's antennas, or their number.
        estimate: a file laid out as `path`, on which the precoder works; it is scored on `path`.
        estimate_variable: the estimate's array, in that file or else in `path`.
        error_variance: of each entry of that estimate's error: one value, or one per user.
        error_db: instead, that error relative to each link's channel.
        unused: subcarriers to drop, as 0:3,16; they count from 0, and a range includes its end.
    """

    path: str | None = None
    axes: str | None = None
    variable: str | list[str] | None = None
    users: int | None = None
    noise: float | str | list[float | str] | None = None
    snr_db: Range | None = None
    power: float | str | list[float | str] | None = None
    antenna_power: float | str | list[float | str] | None = None
    streams: int | list[int] | None = None
    weights: list[float] | None = None
    estimation_error_db: float | None = None
    held_out: float = 0.1
    conjugate: bool = False
    serving: str | list[int] | None = None
    transmitters: int | list[int] | None = None
    estimate: str | None = None
    estimate_variable: str | list[str] | None = None
    error_variance: float | list[float] | None = None
    error_db: float | None = None
    unused: str | list[int] | None = None

    def read(self, seed: int, band: bool = False) -> Downlink:
        """The file's problems; with the batch axes `[samples, ..., F]` if `band`."""
        return self.read_batch(seed, band).link

    def read_batch(self, seed: int, band: bool = False) -> Batch:
        """The same, together with their estimate."""
        return self.problems(self.contents(seed, band), seed, band)

    def contents(self, seed: int, band: bool) -> Contents:
        """The true channels, once the settings are known to fit together."""
        if self.path is None or (self.noise is None) == (self.snr_db is None):
            raise ValueError("data.file needs a path, and either noise or snr_db")
        if not 0 < self.held_out < 0.5:
            raise ValueError(f"data.file.held_out must be between 0 and 0.5, got {self.held_out}")
        # The same bounds hold for a file as for a scenario.
        Scenario(snr_db=self.snr_db or 0, estimation_error_db=self.estimation_error_db)
        if self._estimated and self.estimation_error_db is not None:
            raise ValueError("data.file.estimation_error_db adds an error; error_db states one")
        if not self._estimated and (self.error_variance, self.error_db) != (None, None):
            raise ValueError(
                "an error's variance or its level in dB describes an estimate; give --estimate, "
                "or in training data.file.estimate"
            )
        return read_contents(self.path, variable=self.variable, **self._reading(seed, band))

    def problems(self, truth: Contents, seed: int, band: bool) -> Batch:
        """The links of `truth` and of its estimate. The caller applies `snr_db`."""
        check_powers(self.power, truth.transmitters)
        link = Downlink(
            truth.channel,
            1.0 if self.noise is None else _watts(self.noise),
            _watts(self.power),
            streams=self.streams,
            weights=self.weights,
            transmitters=truth.transmitters,
            antenna_power=_watts(self.antenna_power),
        )
        if self.noise is not None:
            warn_if_absurd_snr(link)
        batch = Batch(link, link)
        if self._estimated:
            estimate = self._estimate(truth, seed, band).channel
            batch = with_estimate(link, estimate, self.error_variance, self.error_db, band)
        return truth.serve(batch, self.serving)

    @property
    def _estimated(self) -> bool:
        return bool(self.estimate or self.estimate_variable)

    def _reading(self, seed: int, band: bool) -> dict[str, Any]:
        shared = "axes", "users", "conjugate", "transmitters", "unused"
        return {key: vars(self)[key] for key in shared} | {"seed": seed, "band": band}

    def _estimate(self, truth: Contents, seed: int, band: bool) -> Contents:
        """Without a variable of its own it has the truth's, or is the only array of its file."""
        file, own, failure = str(self.estimate or self.path), self.estimate_variable, None
        if not own and os.path.exists(file) and os.path.samefile(file, str(self.path)):
            raise ValueError(
                f"{file} holds the true channel too, so name the estimate's variable "
                "(--estimate-variable, or data.file.estimate_variable)"
            )
        for name in [own] if own or not self.variable else [self.variable, None]:
            try:
                return read_contents(file, variable=name, like=truth, **self._reading(seed, band))
            except ValueError as error:
                failure = failure if name is None and "true channel" not in str(error) else None
                failure = failure or error
        raise ValueError(f"the estimate cannot be used: {failure}")


def check_powers(power: object, transmitters: Sequence[int] | None) -> None:
    """Refuse a list that would broadcast to the samples, rather than to the transmitters."""
    if isinstance(power, list) and len(power) != (count := len(transmitters or [1])):
        raise ValueError(
            f"--power (data.file.power) has {len(power)} values for {count} transmitters; give "
            "one, or one for each of a bs axis or of --transmitters. --antenna-power takes one "
            "per antenna"
        )


def _watts(value: Any) -> Any:
    return None if value is None else np.vectorize(lambda x: parse_power(str(x)))(value)
