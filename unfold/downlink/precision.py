"""How much precision a link's SNR calls for."""

import warnings

import torch
from torch import Tensor

from unfold.numerics import tracing

# What a link needs; each level includes those before it.
SINGLE = 0  # complex64 serves throughout
DOUBLE_RECEIVERS = 1  # each user's small matrices need complex128
DOUBLE = 2  # so do the precoder steps; this is assumed where values cannot be seen
DOUBLE_STEPS_ONLY = 3  # a step in complex64 is no longer even close
DOUBLE_OUTPUT = 4  # rounding the precoder to complex64 loses rate

# The SNR per stream above which each level begins. Gram matrices in single precision are off by
# about 1e-6 of it, relative to the noise; a rounded precoder leaks about 1e-15 of it.
_ONSETS = 2.0**11, 2.0**15, 2.0**20, 2.0**42
_FAINT = 1e-2  # below this, single precision cannot tell a rate's changes from zero


def needed(channel: Tensor, noise: Tensor, power: Tensor, streams: int) -> int:
    """The level for these problems, from the largest `power |H_k|^2 / (N min(D, M) noise)`."""
    if not channel.numel():
        return SINGLE
    channel = channel.detach()
    parts = torch.view_as_real(channel.conj() if channel.is_conj() else channel)
    norm = torch.linalg.vector_norm(parts, dim=(-3, -2, -1))
    snr = (norm.double().square() / noise.detach()).amax(-1) * power.detach()
    share = channel.shape[-2] * min(streams, channel.shape[-1])
    least, most = (value / share for value in torch.stack(snr.aminmax()).tolist())
    return max(sum(not most <= onset for onset in _ONSETS), int(least < _FAINT))


def warn_if_lost(level: int, channel: Tensor, limit: int = DOUBLE_OUTPUT) -> None:
    """Warn where a complex64 link has reached the `limit` of what a computation can carry."""
    if level >= limit and channel.dtype == torch.complex64 and not tracing.symbolic():
        what = "a complex64 precoder" if level == DOUBLE_OUTPUT else "a step in complex64"
        warnings.warn(
            f"the SNR is so high that {what} loses rate; use link.to(torch.complex128), "
            "and check the units of noise and power",
            stacklevel=2,
        )
