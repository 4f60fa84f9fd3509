"""The users' rates for a precoder."""

import torch
from torch import Tensor

from unfold.numerics import tracing
from unfold.numerics.linalg import (
    adjoint,
    cholesky,
    energy,
    gram_factor,
    identity,
    own_columns,
    real_dtype,
)

# Where Cholesky cancels more than this factor of a covariance, single precision is not trusted.
_MOST_CANCELLATION = 2.0**11
_SHIFT = 2.0**-15  # of a covariance's diagonal; far above its rounding


def user_rates(channel: Tensor, noise: Tensor, precoder: Tensor, single: bool) -> Tensor:
    """`log2 det(I + S^H F^-1 S)` `[..., K]`, for a precoder with equally many columns per user.

    It is evaluated in double precision, except for the products where `single` allows them.
    """
    root = gram_factor(_whitened_signal(channel, noise, precoder, single).mH, 1.0)
    return 2 * root.diagonal(0, -2, -1).real.log2().sum(-1)


def stream_rates(channel: Tensor, noise: Tensor, precoder: Tensor, single: bool) -> Tensor:
    """Each stream's `log2(1 + SINR)` `[..., K d]` behind a linear MMSE receiver.

    Its MSE, `1 / (1 + SINR)`, is on the diagonal of `(I + S^H F^-1 S)^-1`.
    """
    root = gram_factor(_whitened_signal(channel, noise, precoder, single).mH, 1.0)
    inverse = torch.linalg.solve_triangular(root, identity(root.shape[-1], root), upper=False)
    return -energy(inverse, -2).flatten(-3).log2()


def _whitened_signal(channel: Tensor, noise: Tensor, precoder: Tensor, single: bool) -> Tensor:
    """`F^-1/2 S`, `[..., K, N, d]`."""
    users, size = channel.shape[-3:-1]
    streams = precoder.shape[-1] // users
    dtype = torch.complex64 if single else torch.complex128
    received = (channel.to(dtype).flatten(-3, -2) @ precoder.to(dtype)).unflatten(-2, (users, size))
    scale = noise.to(real_dtype(dtype)).rsqrt()[..., None, None]
    signal = own_columns(received) * scale
    others = (1 - identity(users, noise)).repeat_interleave(streams, -1)[:, None]
    interference = received * (others * scale).to(dtype)  # [..., K, N, K d]
    # Interference that cannot fill a user's antennas leaves its covariance ill-conditioned.
    whitened = _whitened(signal, interference, single and (users - 1) * streams >= size)
    return whitened.to(torch.complex128)


def _whitened(signal: Tensor, interference: Tensor, single: bool) -> Tensor:
    """`L^-1 signal`, where `L L^H` is the covariance of interference and noise."""
    if single and not signal.is_cpu:
        return _whitened_in_passes(signal, interference)
    factor = _single_factor(interference) if single and tracing.readable(signal) else None
    if factor is None:
        factor = gram_factor(interference.to(torch.complex128), 1.0)
    return torch.linalg.solve_triangular(factor, signal.to(factor.dtype), upper=False)


def _whitened_in_passes(signal: Tensor, interference: Tensor) -> Tensor:
    """Shifted Cholesky QR, for a GPU, which would wait to check a factor and is slow in double.

    The shifted passes cannot break down, and each leaves the next a better conditioned covariance.
    The rate does not depend on their factors, so these need no derivative.
    """
    streams, size = signal.shape[-1], signal.shape[-2]
    noise = identity(size, signal).expand(*signal.shape[:-1], size)
    rows = torch.cat([signal, interference, noise], -1)
    for _ in range(2):
        unwanted = rows.detach()[..., streams:]
        gram = unwanted @ unwanted.mH
        factor = cholesky(gram, _SHIFT * gram.diagonal(0, -2, -1))
        rows = torch.linalg.solve_triangular(factor, rows, upper=False)
    factor = gram_factor(rows[..., streams:], 0.0)
    return torch.linalg.solve_triangular(factor, rows[..., :streams], upper=False)


def _single_factor(interference: Tensor) -> Tensor | None:
    """The covariance's Cholesky factor, unless rounding has spoiled it."""
    covariance = interference @ adjoint(interference) + identity(
        interference.shape[-2], interference
    )
    factor, failed = torch.linalg.cholesky_ex(covariance)
    power, pivots = (matrix.detach().diagonal(0, -2, -1).real for matrix in (covariance, factor))
    return factor if not failed.any() and (power < _MOST_CANCELLATION * pivots**2).all() else None
