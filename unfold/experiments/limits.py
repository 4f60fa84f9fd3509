"""Refusing at once a number of channels that would not end, or not fit in memory."""

import math
import re
from contextlib import suppress
from pathlib import Path

from unfold.channels import Batch, Scenario
from unfold.experiments.knowledge import Posing

MOST_SAMPLES, MOST_ENTRIES = 10**6, 2**30
_DRAWING_BYTES = 48  # for each channel entry, while a batch is drawn in double precision
# Measured peaks, in numbers of the channel's type for each entry: while a solver works on draws,
# while a prior makes them, and while a covariance is formed.
_SOLVING, _SAMPLING, _FORMING = 10, 6, 12
# Each limit on this process's memory, and what is in use of it: a file, a pattern and a unit.
_LIMITS = (
    (("/proc/meminfo", r"MemAvailable:\s*(\d+)", 1024), None),
    (("/sys/fs/cgroup/memory.max", r"(\d+)", 1), ("/proc/self/status", r"RssAnon:\s*(\d+)", 1024)),
    (
        ("/proc/self/limits", r"Max address space\s*(\d+)", 1),
        ("/proc/self/status", r"VmSize:\s*(\d+)", 1024),
    ),
)


def check_samples(
    name: str, count: int, scenario: Scenario | None, entry_bytes: int = _DRAWING_BYTES
) -> None:
    entries = scenario.largest_entries() if scenario else 1
    most = min(MOST_SAMPLES, MOST_ENTRIES // entries)
    if count > most:
        raise ValueError(
            f"{name} is {count}, past the limit of {MOST_SAMPLES} channels and {MOST_ENTRIES} "
            f"channel entries; use at most {most}"
        )
    if (needed := count * entries * entry_bytes) > (free := free_memory()):
        raise ValueError(
            f"{name} is {count}, which needs about {needed / 1e9:.1f} GB of memory where "
            f"{free / 1e9:.1f} GB is free; use at most {int(count * free / needed)}"
        )


def check_beliefs(
    names: str,
    batch: Batch,
    posing: Posing,
    prior: bool,
    *,
    made: int | None = None,
    solved: int = 1,
    kept: int = 0,
) -> None:
    """Refuse beliefs that would not fit in memory; `names` are the options that make them smaller.

    For so many problems like those of `batch` (default: all), beliefs are `made` at once, `solved`
    together, and `kept` meanwhile.
    """
    link = batch.estimate
    count = link.batch_shape[: -1 if posing.group else None].numel()
    if not posing.draws or not count:
        return
    users, _, antennas = link.channel.shape[-3:]
    drawn = posing.draws * link.channel.numel() // count
    pilots = batch.observation is not None and batch.observation.pilots is not None
    covariances = users * antennas**2 * bool(posing.group or link.transmitters or pilots)
    held, peak = (drawn, _SAMPLING) if prior else (covariances, _FORMING)
    entries = drawn * solved * _SOLVING + held * ((made or count) * peak + kept)
    if (needed := entries * link.channel.element_size()) > (free := free_memory()):
        raise ValueError(
            f"beliefs of {posing.draws} draws{' and their covariances' * bool(covariances)} need "
            f"about {needed / 1e9:.1f} GB of memory where {free / 1e9:.1f} GB is free; "
            f"lower {names}"
        )


def free_memory() -> float:
    """The bytes that Linux would still give this process; infinite where that is not known."""
    found = [math.inf]
    for limit, used in _LIMITS:
        with suppress(OSError, IndexError):  # absent, or unlimited
            found.append(_read(*limit) - (_read(*used) if used else 0))
    return max(min(found), 0)


def _read(path: str, pattern: str, unit: int) -> int:
    return unit * int(re.findall(pattern, Path(path).read_text())[0])
