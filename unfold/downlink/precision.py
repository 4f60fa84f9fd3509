"""Every choice between single and double precision. docs/algorithms.md has them as a table."""

import math
import warnings
from typing import NamedTuple

import torch
from torch import Tensor

from unfold.numerics import tracing
from unfold.numerics.linalg import energy
from unfold.numerics.matmul import tf32_allowed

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

# Past this ratio of |G|^2 to eta, single precision in `G^H G` would swamp the weak users.
_EIGH_RANGE = 2e4
DUAL_RANGE = 2.0**18
"""In single precision, no antenna's term `|g_m|^2 / lambda_m` may exceed eta by more than this."""


class SnrRange(NamedTuple):
    """Over the samples, in dB, of the users' geometric mean of `power |H_k|^2 / (N noise)`."""

    least: float
    mean: float
    most: float


def measure(
    channel: Tensor, noise: Tensor, power: Tensor, streams: int
) -> tuple[int, SnrRange | None]:
    """The level, from the largest `power |H_k|^2 / (N min(D, M) noise)`; and the SNRs."""
    if not channel.numel():
        return SINGLE, None
    channel = channel.detach()
    parts = torch.view_as_real(channel.conj() if channel.is_conj() else channel)
    norm = torch.linalg.vector_norm(parts, dim=(-3, -2, -1))
    snr = norm.double().square() / noise.detach() * (power.detach() / channel.shape[-2])[..., None]
    logs = snr.log10().nan_to_num(math.nan, neginf=math.nan).nanmean(-1)  # without silent users
    mean = logs.nanmean()
    ends = logs.where(~logs.isnan(), mean).aminmax()  # nor silent samples and unused subcarriers
    found = torch.stack([*snr.amax(-1).aminmax(), ends.min, mean, ends.max]).tolist()
    least, most = (value / min(streams, channel.shape[-1]) for value in found[:2])
    level = max(sum(not most <= onset for onset in _ONSETS), int(least < _FAINT))
    return level, SnrRange(*(10 * value for value in found[2:]))


def of_call(level: int, channel: Tensor) -> int:
    """The level of a solver's call. A compiled graph cannot turn TF32 off, so it takes double."""
    exposed = channel.is_cuda and torch.compiler.is_compiling() and tf32_allowed()
    return max(level, DOUBLE) if exposed else level


def of_channel(level: int, dtype: torch.dtype) -> torch.dtype:
    """The type of the normalised channel, and so of a step that follows its tensors."""
    return torch.complex128 if level >= DOUBLE else dtype


def receivers_need_double(level: int, dtype: torch.dtype) -> bool:
    """This is `Problem.precise`, which `solve` also sets for its stopping rule."""
    return level > SINGLE or dtype == torch.complex128


def of_sums(dtype: torch.dtype, precise: bool) -> torch.dtype:
    """For what adds up strong and weak users: the receivers, `G^H G` and the dual uplink."""
    return torch.complex128 if precise else dtype


def of_multipliers(dtype: torch.dtype, precise: bool, slack: bool) -> torch.dtype:
    """For steps with several budgets. A `slack` one's tiny multiplier would drown the others."""
    return of_sums(dtype, precise or slack)


def of_eigh(gain: Tensor, eta: Tensor, precise: bool) -> torch.dtype:
    """For WMMSE's step. CUDA's batched `eigh` gives wrong vectors in single precision."""
    if gain.dtype == torch.complex128 or not gain.is_cpu:
        return torch.complex128
    if tracing.readable(gain):
        precise = bool((energy(gain, (1, 2))[:, 0] / eta > _EIGH_RANGE).any())
    return of_sums(gain.dtype, precise)


def warn_if_step_loses(level: int, channel: Tensor, dtype: torch.dtype) -> None:
    """Warn where steps of this `dtype` cannot carry the SNR."""
    warn_if_lost(level, channel, DOUBLE_STEPS_ONLY if dtype == torch.complex64 else DOUBLE_OUTPUT)


def warn_if_lost(level: int, channel: Tensor, limit: int = DOUBLE_OUTPUT) -> None:
    """Warn where a complex64 link has reached the `limit` of what a computation can carry."""
    if level >= limit and channel.dtype == torch.complex64 and not tracing.symbolic():
        what = "a complex64 precoder" if level == DOUBLE_OUTPUT else "a step in complex64"
        warnings.warn(
            f"the SNR is so high that {what} loses rate; use link.to(torch.complex128), "
            "and check the units of noise and power",
            stacklevel=2,
        )
