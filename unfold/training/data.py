"""Where the channels of a run come from. A batch depends only on (seed, split, step, rank)."""

import copy
import math
import operator
import os
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, DistributedSampler

from unfold import utilities
from unfold.channels import Batch, Scenario, Split
from unfold.downlink import Downlink, Link, Uncertain, checks
from unfold.experiments.bounds import Bounds
from unfold.experiments.knowledge import DRAWS, Posing, paired
from unfold.experiments.limits import check_beliefs, check_samples
from unfold.io import models
from unfold.modem import Modem
from unfold.modem import describe as describe_modem
from unfold.modem import parse as parse_modem
from unfold.priors import MixturePrior
from unfold.training.channel_file import ChannelFile, SplitFile

# Held-out channels come in groups. Those of a group share a mixed scenario's choices, so its test
# has at least this many groups, which its intervals count as the independent draws.
_GROUP, _LEAST_GROUPS = 32, 32
_EPOCH_STEPS = 25
_PRIOR_ROWS, _PRIOR_RANK = 20_000, 2**31  # a prior is fitted to a stream that no process trains on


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
        seed: seeds all channels, the test set too, and the split of a file.
        num_workers: processes that prefetch the training batches.
        training_seed: varies the training batches alone. Default: that of `seed_everything`.
        group: subcarriers to a precoder; the problems become a `Wideband`. A list is taken in
            turn by the training batches; the others have its first.
        utility: proportional-fair, max-min, alpha-fair:2, min-power, energy-efficiency:STATIC,
            or a function of the users' rates.
        draws: give the precoder a belief of this many draws, rather than the estimate.
        prior: for those draws, a saved `MixturePrior`, or how many Gaussians to fit to training
            channels.
        modem: 256qam or 64qam; its throughput then takes the place of the rate.
        min_rate: that each user must get, in bit/s/Hz; one value, or one for each user.
        victims: probes whose received power is limited: angles of a linear array in degrees, or a
            file of their rows.
        at_most: that limit in watts; one value, or one for each probe.
        targets: probes that must receive some power, as for sensing; given as the victims are.
        at_least: that power in watts.
    """

    def __init__(
        self,
        scenario: Scenario = Scenario(),  # noqa: B008
        file: ChannelFile = ChannelFile(),  # noqa: B008
        batch_size: int = 8,
        batch_entries: int | None = None,
        validation_size: int = 128,
        test_size: int = 512,
        seed: int = 0,
        num_workers: int = 0,
        training_seed: int | None = None,
        group: int | list[int] | None = None,
        utility: str | Callable[[Tensor], Tensor] | None = None,
        draws: int | None = None,
        prior: int | str | None = None,
        modem: str | Modem | None = None,
        min_rate: float | str | list[float | str] | None = None,
        victims: float | str | list[float | str] | None = None,
        at_most: float | str | list[float | str] | None = None,
        targets: float | str | list[float | str] | None = None,
        at_least: float | str | list[float | str] | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(scenario, Scenario) or not isinstance(file, ChannelFile):
            raise TypeError(
                "Channels takes a Scenario, or file=ChannelFile(...); to train on a Downlink, "
                "pass DataLoader(link, batch_size=8) to the trainer"
            )
        self.scenario, self.file, self.dtype = scenario, file, torch.complex64
        self.seed = checks.check_count("data.seed", seed, 0)
        self.training_seed = training_seed
        self._stream = checks.check_count("data.training_seed", training_seed or 0, 0)
        self.batch_size = checks.check_count("data.batch_size", batch_size, 1)
        self.batch_entries, self._resumed_step = batch_entries, 0
        checks.check_count("data.batch_entries", batch_entries or 0, 0)
        self.num_workers = check_processes("data.num_workers", num_workers, 0)
        self.sizes = {
            "validation": checks.check_count("data.validation_size", validation_size, 1),
            "test": checks.check_count("data.test_size", test_size, 1),
        }
        for name, size in (self.sizes | {"batch": batch_size}).items():
            stored = {} if name == "batch" else {"entry_bytes": 8 * (name == "test")}
            check_samples(f"data.{name}_size", size, None if file.path else scenario, **stored)
        self.group_sizes = group if isinstance(group, list) else [group]
        group = self.group_sizes[0] if self.group_sizes else 0
        for name, value in [*(("group", n) for n in (group, *self.group_sizes)), ("draws", draws)]:
            checks.check_count(f"data.{name}", 1 if value is None else value, 1)
        self._split = None if file == ChannelFile() else SplitFile(file, seed, group is not None)
        if self._split is not None:
            self.samples = self._split.samples
            self.sizes = {k: min(size, len(self.samples[k])) for k, size in self.sizes.items()}
        elif group and not scenario.subcarriers:
            raise ValueError("data.group needs a band; set data.scenario.subcarriers, or a file")
        utility = utilities.parse(utility) if isinstance(utility, str) else utility
        modem = parse_modem(modem) if isinstance(modem, str) else modem
        bounds = Bounds(min_rate, victims, at_most, targets, at_least, file.conjugate)
        self.posing = Posing(
            group, utility, draws or (DRAWS if prior else None), None, modem, bounds
        )
        first = self._raw("train", 0, 0, 1)
        if first.estimate is not first.link:
            self._check_memory(first, bool(prior))
        self.posing(first)  # so that a mistake shows at once
        self.posing = self.posing._replace(prior=None if prior is None else self._prior(prior))

    @property
    def pool(self) -> Downlink | None:
        """The file's true channels."""
        return None if self._split is None else self._split.pool.link

    def setup(self, stage: str) -> None:
        assert self.trainer is not None
        self.dtype = torch.complex128 if self.trainer.precision == "64-true" else torch.complex64
        self._resumed_step = 0
        if self.training_seed is None:  # as Lightning's `seed_everything` leaves it
            self._stream = int(os.environ.get("PL_GLOBAL_SEED", 0))

    def state_dict(self) -> dict[str, int]:
        return {"step": self.trainer.global_step if self.trainer else 0, "seed": self._stream}

    def load_state_dict(self, state_dict: dict[str, int]) -> None:
        self._resumed_step = state_dict["step"]  # workers may start before the trainer knows it
        self._stream = state_dict.get("seed", 0)  # before format 3, no seed changed the batches

    def train_dataloader(self) -> DataLoader:
        """Fresh batches without end, so an epoch is only the stretch between validations."""
        length, trainer = _EPOCH_STEPS, self.trainer
        if trainer is not None:
            parts = trainer.accumulate_grad_batches
            interval = getattr(trainer, "val_check_interval", None)  # unset if it is a time
            if trainer.check_val_every_n_epoch is None and trainer.max_steps > 0:
                length = trainer.max_steps * parts
            else:
                unit = math.lcm(parts, interval if isinstance(interval, int) else 1)
                length = unit * math.ceil(length * parts / unit)
        return _loader(self, "train", length, self.num_workers)

    def val_dataloader(self) -> DataLoader:
        return _loader(self, "validation", self._groups("validation"))

    def test_dataloader(self) -> DataLoader:
        return _loader(self, "test", self._groups("test"))

    def predict_dataloader(self) -> DataLoader:
        return self.test_dataloader()

    def transfer_batch_to_device(
        self, batch: Any, device: torch.device, dataloader_idx: int
    ) -> Any:
        if isinstance(batch, Batch):
            return moved(batch, device)
        return super().transfer_batch_to_device(batch, device, dataloader_idx)

    def next_batch_number(self) -> int:
        if self.trainer is None:
            return 0
        step = max(self.trainer.global_step, self._resumed_step)
        return step * self.trainer.accumulate_grad_batches

    def training_batch(self, step: int, rank: int) -> Batch:
        rank += self._stream << 32  # each seed has its own ranks
        return self._draw("train", step, rank, self._batch_size(step, rank))

    def held_out_batch(self, split: Split, number: int) -> Batch:
        size = self._group_size(split)
        return self._draw(split, number, 0, min(size, self.sizes[split] - number * size))

    def held_out(self, split: Split) -> list[Batch]:
        return [self.held_out_batch(split, n) for n in range(self._groups(split))]

    def draws(self, split: Split) -> Tensor:
        """For each held-out sample, the number of the independent draw that it belongs to."""
        numbers = torch.arange(self.sizes[split])
        if self._split is not None:
            return numbers % self._split.held_out_draws
        return numbers // self._group_size(split) if self.scenario.mixed else numbers

    def __str__(self) -> str:
        source = self.scenario if self.file.path is None else self.file
        level = f"noise {source.noise}"
        if source.noise is None:
            level = " to ".join(f"{snr:g}" for snr in np.ravel(source.snr_db or 0)) + " dB"
        group, _, draws, prior, modem, bounds = self.posing
        level += f", groups of {group}" * bool(group) + f", {draws} draws" * bool(draws)
        level += " from a learned prior" * bool(prior) + f", {describe_modem(modem)}" * bool(modem)
        level += f", {bounds}" * bool(bounds)
        if self.file.path is not None:
            return f"{self.file.path}, {level}"
        standard = [self.scenario.standard] if self.scenario.standard else []
        if self.scenario.mixed:
            return ", ".join(["mixed channels", *standard, level])
        usual, given = vars(Scenario()), dict(vars(self.scenario))
        sizes = "{model} M={antennas} K={users} N={user_antennas} d={streams}"
        shown = sizes + "{snr_db}{noise}{spec_version}"
        rest = [k for k in given if given[k] != usual[k] and f"{{{k}}}" not in shown]
        rest = rest if len(rest) <= 4 else [k for k in rest if k in ("transmitters", "subcarriers")]
        given["users"], _, given["antennas"] = self.scenario.largest_shape()
        keys = (f"{k}={given[k]}" for k in rest)
        return ", ".join([sizes.format(**given), *standard, level, *keys])

    def _check_memory(self, first: Batch, prior: bool) -> None:
        each = 1 if self.posing.group else first.link.batch_shape.numel()  # problems of a sample
        size, test = each * self._batch_size(0, 0), each * self.sizes["test"]
        names = "data.draws or data.batch_size"
        check_beliefs(names, first, self.posing, prior, made=size, solved=size)
        # The report has rows on draws in any case, but keeps only those that the model is given.
        most = self.posing._replace(draws=max(self.posing.draws or 0, DRAWS))
        made, kept = min(each * self._group_size("test"), test), test * bool(self.posing.draws)
        check_beliefs("data.draws or data.test_size", first, most, prior, made=made, kept=kept)

    def _batch_size(self, step: int, rank: int) -> int:
        if self.batch_entries is None:
            return self.batch_size
        entries = self._raw("train", step, rank, 1).link.channel.numel()  # whatever the batch
        return min(self.batch_size, max(self.batch_entries // entries, 4))

    def _group_size(self, split: Split) -> int:
        if split == "test" and self._split is None and self.scenario.mixed:
            return min(max(self.sizes[split] // _LEAST_GROUPS, 1), _GROUP)
        return _GROUP

    def _groups(self, split: Split) -> int:
        return math.ceil(self.sizes[split] / self._group_size(split))

    def _prior(self, prior: int | str) -> MixturePrior:
        if isinstance(prior, str):
            if not isinstance(found := models.load(prior), MixturePrior):
                raise ValueError(
                    f"data.prior must hold a MixturePrior, not a {type(found).__name__}"
                )
            return found
        if self.pool is not None:
            channel = self.pool.channel[self.samples["train"]]
        elif self.scenario.mixed:
            raise ValueError("a prior describes one site; leave the lists out of data.scenario")
        else:
            count = (
                _PRIOR_ROWS * self.scenario.largest_shape()[2] // self.scenario.largest_entries()
            )
            channel = self._raw("train", 0, _PRIOR_RANK, max(count, 1)).link.channel
        rows = channel.flatten(0, -2)
        rows = rows[rows.any(-1)]
        return MixturePrior(rows.shape[-1], prior).fit(rows[:: max(len(rows) // _PRIOR_ROWS, 1)])

    def _draw(self, split: Split, step: int, rank: int, size: int) -> Batch:
        # A belief's draws change with each step, so that a model cannot fit them.
        turn = step if split == "train" else 0
        posing = self.posing._replace(group=self.group_sizes[turn % len(self.group_sizes)])
        return posing(self._raw(split, step, rank, size), turn)

    def _raw(self, split: Split, step: int, rank: int, size: int) -> Batch:
        if self._split is not None:
            return self._split.draw(size, split, step, rank, step * _GROUP, self.dtype)
        return self.scenario.draw(
            size, seed=self.seed, split=split, step=step, rank=rank, dtype=self.dtype
        )


class _Batches(Dataset):
    """One process's batches of a split. Each process takes its share of every held-out batch."""

    def __init__(self, channels: Channels, split: Split, length: int) -> None:
        trainer = channels.trainer
        self.rank, self.ranks = (trainer.global_rank, trainer.world_size) if trainer else (0, 1)
        self.channels, self.split, self.length = copy.copy(channels), split, length
        self.channels.trainer = None  # workers need no copy of it

    def __len__(self) -> int:
        return self.length

    def __getitem__(self, number: int) -> Batch:
        if self.split == "train":
            return self.channels.training_batch(number, self.rank)
        batch = self.channels.held_out_batch(self.split, number)
        return batch.map(lambda part: part[self.rank :: self.ranks])


class _Numbers(DistributedSampler):
    """Counts batches on from the trainer's step. Its class tells Lightning to leave it in place."""

    def __init__(self, batches: _Batches, channels: Channels) -> None:
        super().__init__(batches, num_replicas=1, rank=0, shuffle=False)
        self.channels = channels if batches.split == "train" else None

    def __iter__(self) -> Iterator[int]:
        first = self.channels.next_batch_number() if self.channels else 0
        return iter(range(first, first + len(self)))


class _Resumable(DataLoader):
    """Tells Lightning that it resumes exactly; the trainer's step is all the state there is."""

    def state_dict(self) -> dict[str, Any]:
        return {}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        pass


def _loader(channels: Channels, split: Split, length: int, workers: int = 0) -> DataLoader:
    batches = _Batches(channels, split, length)
    return (_Resumable if split == "train" else DataLoader)(
        batches,
        batch_size=1,
        sampler=_Numbers(batches, channels),
        collate_fn=operator.itemgetter(0),  # an item is a whole batch
        num_workers=workers,
        persistent_workers=workers > 0,
        generator=torch.Generator(),  # leaves the global random numbers to the model
    )


def check_processes(name: str, count: int, least: int) -> int:
    """Refuse a number of processes that would fill the memory: each holds a copy of PyTorch."""
    return checks.check_count(name, count, least, max(4 * (os.cpu_count() or 1), 8))


def as_batch(batch: Any, precision: str) -> Batch:
    """What a loader gave, as true and estimated links, in double if the trainer's precision is."""
    pair = isinstance(batch, tuple | list) and [isinstance(x, Link) for x in batch] == [True] * 2
    if not isinstance(batch, Batch | Link) and not pair:
        raise TypeError(
            "a loader must yield a Downlink, a Wideband, a Batch or a pair (estimate, truth), got "
            f"{type(batch).__name__}; use DataLoader(unfold.Downlink(channel, noise), batch_size=8)"
        )
    if isinstance(batch, Link) and not isinstance(batch, Uncertain):
        batch = Batch(batch, batch)
    elif not isinstance(batch, Batch):
        batch = paired(*(batch if pair else [batch] * 2))
    return batch.map(lambda part: part.to(torch.float64)) if precision == "64-true" else batch


def moved(batch: Batch, device: torch.device) -> Batch:
    """The batch on `device`, with one copy of each link, and without waiting for a GPU."""
    if device.type == "cuda" and batch.link.channel.is_cpu:
        return batch.pin_memory().map(lambda part: part.to(device, non_blocking=True))
    return batch.to(device)
