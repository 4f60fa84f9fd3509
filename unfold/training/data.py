"""Where the channels of a run come from. A batch depends only on (seed, split, step, rank)."""

from dataclasses import dataclass

import numpy as np
import torch
from lightning.pytorch import LightningDataModule

from unfold.channels import Batch, Range, Scenario, Split, generator, with_estimation_error
from unfold.downlink import Downlink, checks
from unfold.io.channels import read_channels, warn_if_absurd_snr
from unfold.io.units import parse_power

# Held-out channels come in groups, so that a mixed scenario shows many sizes.
_GROUP = 32


@dataclass
class ChannelFile:
    """Train on a file instead of the scenario.

    Args:
        path: a .mat, .npy, .npz, .h5 or .pt file.
        axes: its axes, as for `read_channels`. The first sample axis is split.
        variable: which array to read, if the file holds several.
        users: draw the file's pool of users into groups of this size.
        noise: in watts, or with a unit, as -100dBm. Give this or `snr_db`.
        snr_db: the paper's SNR, a number or a range [low, high].
        power: total power in watts, or with a unit. Default: the antennas' sum, else 1.
        antenna_power: budgets for the per-antenna solvers. Default: power / M.
        streams: one number, or one per user. Default: as many as fit.
        weights: one priority per user.
        estimation_error_db: error added to what the precoder sees, relative to the channel.
        held_out: the share of samples for validation, and again for the test.
    """

    path: str | None = None
    axes: str | None = None
    variable: str | None = None
    users: int | None = None
    noise: float | str | None = None
    snr_db: Range | None = None
    power: float | str | None = None
    antenna_power: float | str | list[float | str] | None = None
    streams: int | list[int] | None = None
    weights: list[float] | None = None
    estimation_error_db: float | None = None
    held_out: float = 0.1

    def read(self, seed: int) -> Downlink:
        if self.path is None or (self.noise is None) == (self.snr_db is None):
            raise ValueError("data.file needs a path, and either noise or snr_db")
        if not 0 < self.held_out < 0.5:
            raise ValueError(f"data.file.held_out must be between 0 and 0.5, got {self.held_out}")
        watts = np.vectorize(lambda value: parse_power(str(value)))
        link = Downlink(
            read_channels(self.path, self.axes, self.variable, users=self.users, seed=seed),
            1.0 if self.noise is None else watts(self.noise),
            None if self.power is None else watts(self.power),
            streams=self.streams,
            weights=self.weights,
            antenna_power=None
            if self.antenna_power is None
            else watts(np.array(self.antenna_power)),
        )
        if not link.batch_shape or len(link) < 3:
            raise ValueError(f"{self.path} needs at least 3 samples along its first sample axis")
        if self.noise is not None:
            warn_if_absurd_snr(link)
        return link


class Channels(LightningDataModule):
    """The channels to train, validate and test on; the three never overlap.

    Args:
        scenario: synthetic channels.
        file: channels from a file.
        batch_size: channels per step and device.
        batch_entries: make the batches of large problems smaller, down to 4 channels, so that
            they hold about this many channel entries.
        validation_size: channels that choose the best checkpoint.
        test_size: channels for the final table.
        seed: seeds the channels, and the split of a file.
    """

    def __init__(
        self,
        scenario: Scenario,
        file: ChannelFile,
        batch_size: int = 8,
        batch_entries: int | None = None,
        validation_size: int = 128,
        test_size: int = 512,
        seed: int = 0,
    ) -> None:
        super().__init__()
        self.scenario, self.file, self.dtype = scenario, file, torch.complex64
        self.seed = checks.check_count("data.seed", seed, 0)
        self.batch_size = checks.check_count("data.batch_size", batch_size, 1)
        self.batch_entries = batch_entries
        self.sizes = {
            "validation": checks.check_count("data.validation_size", validation_size, 1),
            "test": checks.check_count("data.test_size", test_size, 1),
        }
        self.pool = None if file == ChannelFile() else file.read(seed)
        if self.pool is not None:
            # Whole draws are held out: the subcarriers of one draw are nearly the same channel.
            order = np.random.default_rng(seed).permutation(len(self.pool))
            count = min(max(round(file.held_out * len(order)), 1), (len(order) - 1) // 2)
            numbers = np.arange(self.pool.batch_shape.numel()).reshape(len(order), -1)
            parts = np.split(numbers[order], [count, 2 * count])
            names = ("test", "validation", "train")
            self.samples = {name: part.T.flatten() for name, part in zip(names, parts, strict=True)}
            self.pool = self.pool.flatten()

    def train_dataloader(self) -> range:
        """Only counts: the task draws each batch from its step, so resuming needs no state."""
        assert self.trainer is not None
        return range(max(self.trainer.max_steps, 1) * self.trainer.accumulate_grad_batches)

    def training_batch(self, step: int, rank: int) -> Batch:
        size = self.batch_size
        if self.batch_entries is not None:  # a step's problem size does not depend on its batch
            entries = self._draw("train", step, rank, 1).link.channel.numel()
            size = min(size, max(self.batch_entries // entries, 4))
        return self._draw("train", step, rank, size)

    def held_out(self, split: Split) -> list[Batch]:
        size = self.sizes[split]
        if self.pool is not None:
            size = min(size, len(self.samples[split]))
        firsts = enumerate(range(0, size, _GROUP))
        return [self._draw(split, step, 0, min(_GROUP, size - first)) for step, first in firsts]

    def _draw(self, split: Split, step: int, rank: int, size: int) -> Batch:
        if self.pool is None:
            return self.scenario.draw(
                size, seed=self.seed, split=split, step=step, rank=rank, dtype=self.dtype
            )
        rng, samples = generator(self.seed, split, step, rank), self.samples[split]
        if split == "train":
            chosen = rng.choice(samples, size, replace=size > len(samples))
        else:
            chosen = samples[step * _GROUP :][:size]
        link = self.pool[torch.from_numpy(chosen)].to(self.dtype)
        batch = Batch(link, link)
        if self.file.estimation_error_db is not None:
            batch = with_estimation_error(link, self.file.estimation_error_db, rng)
        if self.file.snr_db is not None:
            low, high = np.broadcast_to(self.file.snr_db, 2)
            batch = batch.at_snr(torch.from_numpy(rng.uniform(low, high, size)))
        return batch
