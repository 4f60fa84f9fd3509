"""SINRs and the modem's curve, written plainly from docs/modem.md."""

import torch


def sinrs(received, column):
    """Of one stream behind a linear MMSE receiver, from `H_k P` `[..., N, D]` at unit noise."""
    own = received[..., column, None]
    others = torch.cat([received[..., :column], received[..., column + 1 :]], -1)
    covariance = torch.eye(received.shape[-2]) + others @ others.mH
    return (own.mH @ torch.linalg.solve(covariance, own))[..., 0, 0].real


def delivered(sinr):
    """By 256-QAM to one user, from its SINRs `[..., d, F]`."""
    bits = 0.855 * (1 + sinr / 10**0.055).log2()
    carried = -0.216 * torch.logaddexp(-bits / 0.216, torch.full_like(bits, -7.2 / 0.216))
    terms = (-0.18 * carried).exp().mean(-1).sort(-1).values
    ranks = range(1, sinr.shape[-2] + 1)
    levels = [-terms[..., :n].mean(-1).log() / 0.18 for n in ranks]
    values = [n * e * (1 - 0.99 / (1 + (e / 0.52) ** 4)) for n, e in enumerate(levels, 1)]
    return torch.stack(values).amax(0)


def throughputs(received, streams):
    """`[..., K]`, from `[..., F, K, N, D]`."""
    columns = torch.arange(sum(streams)).split(list(streams))
    by_user = ([sinrs(received[..., k, :, :], c) for c in own] for k, own in enumerate(columns))
    return torch.stack([delivered(torch.stack(each, -2)) for each in by_user], -1)
