"""A file's channels, split into those to train, validate and test on."""

import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfold.channels import Batch, Split, generator, with_estimation_error
from unfold.io.channel_file import ChannelFile

__all__ = ["ChannelFile", "SplitFile"]


class SplitFile:
    """Whole draws are held out, since the subcarriers of one draw are nearly the same channel."""

    def __init__(self, file: ChannelFile, seed: int, band: bool) -> None:
        self.file, self.seed, self.band = file, seed, band
        contents = file.contents(seed, band)
        batch = file.problems(contents, seed, band)
        shape = batch.link.batch_shape[: -1 if band else None]
        if not shape or shape[0] < 3:
            raise ValueError(f"{file.path} needs at least 3 samples along its first sample axis")
        if contents.one_draw:
            warnings.warn(
                f"{file.path} holds the subcarriers of one sample, so the test channels are nearly "
                "those of training, and get no interval; give a file with a sample axis",
                stacklevel=3,
            )
        order = np.random.default_rng(seed).permutation(shape[0])
        count = min(max(round(file.held_out * len(order)), 1), (len(order) - 1) // 2)
        numbers = np.arange(shape.numel()).reshape(len(order), -1)
        parts = zip(
            ("test", "validation", "train"),
            np.split(numbers[order], [count, 2 * count]),
            strict=True,
        )
        self.samples = {split: part.T.flatten() for split, part in parts}
        self.held_out_draws = 1 if contents.one_draw else count

        def joined(part: Any) -> Any:
            return part.flatten(0, len(shape) - 1) if isinstance(part, Tensor) else part.map(joined)

        self.pool = batch.map(joined)

    def draw(
        self, size: int, split: Split, step: int, rank: int, first: int, dtype: torch.dtype
    ) -> Batch:
        """Training samples at random; held-out ones in order, from the `first`."""
        rng, samples, file = generator(self.seed, split, step, rank), self.samples[split], self.file
        if split == "train":
            chosen = rng.choice(samples, size, replace=size > len(samples))
        else:
            chosen = samples[first:][:size]
        batch = self.pool.map(lambda part: part[torch.from_numpy(chosen)].to(dtype.to_real()))
        if file.estimation_error_db is not None:
            batch = with_estimation_error(batch.link, file.estimation_error_db, rng, self.band)
            batch = batch.serve(file.serving)  # anew, from what is now known
        if file.snr_db is not None:
            low, high = np.broadcast_to(file.snr_db, 2)
            batch = batch.at_snr(torch.from_numpy(rng.uniform(low, high, size)), self.band)
        return batch
