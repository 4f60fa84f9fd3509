"""Dividing a large batch, so that `solve` needs a bounded amount of memory."""

import torch
from torch import Tensor

from unfold.downlink import Link
from unfold.solvers.multicell.footprint import network_footprint

# Matrix entries that one chunk may hold: few for CPU caches, many to fill a GPU.
CPU_ENTRIES, GPU_ENTRIES = 2**22, 2**26
_BYTES_PER_ENTRY = 160  # at the peak, in double precision
_ASSUMED_FREE = 2**31  # bytes, on a device that does not tell


def chunks(
    link: Link, init: Tensor | None, entries: int
) -> list[tuple[slice, Link, Tensor | None]]:
    """Parts of a link with one batch axis, whose samples need so many `entries` each."""
    device = link.channel.device
    if device.type == "cpu":
        size = max(CPU_ENTRIES // entries, torch.get_num_threads())
    else:
        size = max(min(GPU_ENTRIES, _free_bytes(device) // 2 // _BYTES_PER_ENTRY) // entries, 1)
    places = (slice(first, first + size) for first in range(0, len(link), size))
    return [(place, link[place], None if init is None else init[place]) for place in places]


def footprint(link: Link) -> int:
    """About how many matrix entries the WMMSE family needs for one sample."""
    users, size, antennas = link.channel.shape[-3:]
    channels = link.channels_per_sample
    return channels * (users * size * (users * size + antennas) + network_footprint(link))


def _free_bytes(device: torch.device) -> int:
    try:
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    except (AssertionError, RuntimeError, ValueError):  # not CUDA, or a build without it
        return _ASSUMED_FREE
