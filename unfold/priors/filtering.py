"""The Wiener filter across antennas, with each user's covariance learned from its own band."""

import torch
from torch import Tensor

from unfold.downlink import checks
from unfold.downlink.checks import ArrayLike
from unfold.numerics.linalg import eigh, energy, identity, or_one, safe_sqrt


def wiener(noisy: ArrayLike, variance: ArrayLike) -> tuple[Tensor, Tensor]:
    """Remove white error from a band, in which each user's channel keeps its directions.

    With `R = V diag(lambda) V^H` the mean of `h^H h` over a user's n noisy rows,

        mean = noisy V diag(w) V^H,    w = sqrt((1 - (1 + M/n) v/lambda)^2 - 4 M/n (v/lambda)^2)

    and `w = 0` below `lambda = v (1 + sqrt(M/n))^2`, which noise alone reaches. For many rows this
    is Wiener's `1 - v / lambda`; for few, it allows for the noise in R itself.

    Args:
        noisy: the channel plus error, `[..., F, K, N, M]`.
        variance: v, of each entry of the error; broadcast to `[..., K]`.

    Returns:
        The conditional mean, shaped as `noisy`; and the covariance `E[e^H e]` of a row of its
        error, `[..., K, M, M]`. Both are differentiable.

    Example:
        >>> mean, covariance = wiener(torch.ones(8, 1, 1, 2), variance=0.0)
        >>> mean.real.mean().item(), covariance.abs().max().item()
        (1.0, 0.0)
    """
    shape = tuple(checks.as_array("noisy", noisy).shape)
    if len(shape) < 4 or 0 in shape[-4:]:
        raise ValueError(
            f"noisy must be a band [..., F, K, N, M], got {shape}; without subcarriers, there is "
            "nothing to learn a covariance from: use a MixturePrior"
        )
    channel = checks.channel_tensor(checks.as_tensor("noisy", noisy))[0]
    v = checks.real_tensor("variance", variance, (*shape[:-4], shape[-3]), channel)
    rows, v = channel.to(torch.complex128), v.double()[..., None]
    gram, count = row_covariance(rows), _live_rows(rows)[..., None]
    level = or_one(gram.detach().diagonal(0, -2, -1).real.mean(-1, keepdim=True))
    basis = eigh(gram.detach())[1]
    rotated = basis.mH @ gram @ basis / level[..., None]  # diagonal, unlike its derivative
    eigenvalues, v = rotated.diagonal(0, -2, -1).real.clamp(min=0), v / level
    gain, error = _shrinkage(eigenvalues, v, shape[-1] / count)
    error = error * level
    filters, covariance = (_spectral(basis, rotated, values) for values in (gain, error))
    mean = torch.einsum("...fknm,...kmj->...fknj", rows, filters)
    return mean.to(channel.dtype), ((covariance + covariance.mH) / 2).to(channel.dtype)


def row_covariance(band: Tensor) -> Tensor:
    """The mean `[..., K, M, M]` of `h^H h` over each user's rows in `[..., F, K, N, M]`."""
    rows = band.transpose(-4, -3).flatten(-3, -2)
    return rows.mH @ rows / _live_rows(band)[..., None, None]


def shrunk_covariance(band: Tensor) -> Tensor:
    """`row_covariance`, moved towards white as far as chance explains its directions.

        (1 - s) R + s W,    W = tr(R) I / M,    c = min(1, tr(R)^2 / (n |R - W|^2))

    Chance gives n independent Gaussian rows the share c of `|R - W|^2`. Neighbouring subcarriers
    are alike, so n counts the delay taps that the band resolves, times the user's antennas.
    Ledoit and Wolf take `s = c`, but that blurs the weak directions in which a precoder puts its
    nulls. Here s rises steeply around `c = 2/3`, a shape chosen by the rates on our scenarios.
    """
    gram, antennas = row_covariance(band), (band != 0).any(-1).any(-3).sum(-1).clamp(min=1)
    level = gram.diagonal(0, -2, -1).real.mean(-1)[..., None, None]
    unit, eye = gram / or_one(level), identity(band.shape[-1], gram)
    profile = energy(torch.fft.fft(band, dim=-4), (-2, -1))[..., 0, 0]  # [..., taps, K]
    profile = profile / or_one(profile.sum(-2, keepdim=True))
    doubt = (profile.square().sum(-2) / antennas)[..., None, None] * band.shape[-1] ** 2
    chance = doubt / or_one(torch.maximum(doubt, energy(unit - eye, (-2, -1))))
    share = chance**4 / (chance**4 + (2 - 2 * chance) ** 4)
    return (1 - share) * gram + share * level * eye


def _live_rows(band: Tensor) -> Tensor:
    """`[..., K]`, without the zero rows that pad a smaller user."""
    return (band != 0).any(-1).sum((-3, -1)).clamp(min=1).to(band.real.dtype)


def _shrinkage(eigenvalues: Tensor, v: Tensor, aspect: Tensor) -> tuple[Tensor, Tensor]:
    """The gain and the error along each eigenvector, for `aspect = M / n`."""
    kept = eigenvalues > v * (1 + aspect.sqrt()) ** 2
    ratio = torch.where(kept, v, 0) / torch.where(kept, eigenvalues, 1)
    middle = 1 - (1 + aspect) * ratio
    gain = safe_sqrt((middle**2 - 4 * aspect * ratio**2).clamp(min=0)) * (kept | (v == 0))
    # A direction is learned from noisy rows, so some of its signal is left along the others.
    r = 2 * ratio / (middle + gain)  # v over that signal
    loss = (1 + aspect + 3 * aspect * r - aspect**2 * r**3) / ((1 + r) * (1 + aspect * r))
    missed = ((loss - gain) * kept).mean(-1, keepdim=True)
    # Signal too weak to stand out shows only as power beyond the noise in the rest.
    rest = (~kept).to(gain.dtype)
    share = rest.mean(-1, keepdim=True)
    found = (eigenvalues * rest).mean(-1, keepdim=True) / or_one(share)
    weak = (found - v * (1 - (1 - share) * aspect).clamp(min=0)).clamp(min=0)
    return gain, v * (gain + (1 - gain) * missed) + weak * rest


def _spectral(basis: Tensor, rotated: Tensor, values: Tensor) -> Tensor:
    """`V diag(values) V^H`, differentiated by divided differences: `eigh` fails at ties."""
    eigenvalues, fixed = rotated.detach().diagonal(0, -2, -1).real, values.detach()
    gaps = eigenvalues[..., :, None] - eigenvalues[..., None, :]
    apart = gaps.abs() > 1e-10
    slopes = apart * (fixed[..., :, None] - fixed[..., None, :]) / torch.where(apart, gaps, 1)
    return basis @ (torch.diag_embed(values) + slopes * (rotated - rotated.detach())) @ basis.mH
