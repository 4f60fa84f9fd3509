"""The users' rates for a precoder."""

import torch
from torch import Tensor

from unfold.numerics import tracing
from unfold.numerics.linalg import gram_factor, identity, lifted, real_dtype

# Where Cholesky cancels more than this factor of a covariance, single precision is not trusted.
_MOST_CANCELLATION = 64


def user_rates(channel: Tensor, noise: Tensor, precoder: Tensor, single: bool) -> Tensor:
    """`log2 det(I + S^H F^-1 S)` `[..., K]`, for a precoder with equally many columns per user.

    It is evaluated in double precision, except for the products where `single` allows them.
    """
    users, size = channel.shape[-3:-1]
    streams = precoder.shape[-1] // users
    # Interference that cannot fill a user's antennas leaves its covariance ill-conditioned.
    single = single and (size == 1 or (users - 1) * streams >= size)
    dtype = torch.complex64 if single else torch.complex128
    heard = channel.to(dtype).flatten(-3, -2) @ precoder.to(dtype)
    heard = (
        heard.unflatten(-2, (users, size)) * noise.to(real_dtype(dtype)).rsqrt()[..., None, None]
    )
    signal = heard.unflatten(-1, (users, streams)).diagonal(0, -4, -2).movedim(-1, -3)
    others = (1 - identity(users, noise)).repeat_interleave(streams, -1)[:, None]
    interference = heard * others  # [..., K, N, K d]
    covariance = lifted(interference @ interference.mH, 1.0)
    factor = torch.linalg.cholesky_ex(covariance).L
    if single and factor.is_cpu and tracing.readable(factor):  # looking is free on a CPU
        power, pivots = (
            matrix.detach().diagonal(0, -2, -1).real for matrix in (covariance, factor)
        )
        if not (power / pivots.square() < _MOST_CANCELLATION).all():
            return user_rates(channel, noise, precoder, single=False)
    whitened = torch.linalg.solve_triangular(factor, signal, upper=False).to(torch.complex128)
    return 2 * gram_factor(whitened.mH, 1.0).diagonal(0, -2, -1).real.log2().sum(-1)
