"""Rules for which transmitters serve a user: "all", "own", "strongest" or "strongest:N"."""

import re
from collections.abc import Sequence

import torch
from torch import Tensor

from unfold.downlink import Downlink

RULES = "all, own, strongest or strongest:N"
_CHUNK_ENTRIES = 2**19


def parse_rule(rule: object) -> tuple[str, int]:
    """The rule's name, and its N."""
    match = re.fullmatch(
        r"(all|own)|strongest(?::\s*([1-9][0-9]{0,5}))?", str(rule).strip().lower()
    )
    if not match:
        raise ValueError(f"serving must be {RULES}, as strongest:4; got {rule!r}")
    return match[1] or "strongest", int(match[2] or 1)


def home_cells(users: int, transmitters: int) -> Tensor:
    """Users `[K]` dealt to the transmitters in order, as evenly as possible."""
    return torch.arange(users) * transmitters // users


def row_energies(channel: Tensor, transmitters: Sequence[int] | None) -> Tensor:
    """The energy `[..., K, N, T]` that each user antenna gets from each transmitter, in double."""
    sizes = list(transmitters or channel.shape[-1:])
    rows = channel.reshape(-1, channel.shape[-1])
    energies = rows.new_empty(len(rows), len(sizes), dtype=torch.float64)
    step = max(_CHUNK_ENTRIES // rows.shape[-1], 1)  # A whole copy in double would be large.
    for start in range(0, len(rows), step):
        chunk = rows[start : start + step].to(torch.complex128).resolve_conj()
        parts = torch.view_as_real(chunk).square().split(sizes, -2)
        energies[start : start + step] = torch.stack([part.sum((-2, -1)) for part in parts], -1)
    return energies.reshape(*channel.shape[:-1], len(sizes))


def serve(link: Downlink, serving: str | Sequence[int] | None) -> Downlink:
    """The same link, served by a rule or by each user's transmitter, as `"0,0,1"` or a list.

    "own" deals the users out in order. "strongest" goes by the channel's energy over all batch
    axes but the first, so that the subcarriers of one draw share their association.
    """
    if serving is None:
        return link
    if not link.transmitters:
        raise ValueError("serving needs several transmitters; name a bs axis, as user,bs,tx")
    users, count = link.channel.shape[-3], len(link.transmitters)
    link = link[...]
    if not isinstance(serving, str) or re.fullmatch(r"[\d\s,\[\]]+", serving):
        listed = list(
            map(int, re.findall(r"\d+", serving)) if isinstance(serving, str) else serving
        )
        if len(listed) != users or not all(0 <= index < count for index in listed):
            raise ValueError(
                f"serving must be {RULES}, or list for each of the {users} users a transmitter "
                f"from 0 to {count - 1}; got {serving!r}"
            )
        link.serving = torch.tensor(listed)
        return link
    name, most = parse_rule(serving)
    if name == "own" and users % count:
        raise ValueError(
            f"serving own deals {users} users to {count} transmitters unevenly; list each "
            "user's transmitter instead, as 0,0,1"
        )
    if name == "own":
        link.serving = home_cells(users, count)
    elif name == "strongest":
        gains = row_energies(link.channel.detach(), link.transmitters).sum(-2)
        for axis in range(1, len(link.batch_shape)):
            gains = gains.sum(axis, keepdim=True)
        link.serving = gains.argsort(dim=-1, descending=True, stable=True).argsort() < most
    elif link.serving is not None:
        link.serving = torch.ones_like(link.serving)
    return link
