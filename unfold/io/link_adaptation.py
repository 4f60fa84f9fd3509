"""What 5G NR delivers, by Sionna's link adaptation and its tables of block error rates."""

import functools
import math
from typing import Any

import torch
from torch import Tensor

from unfold.channels import tr38901
from unfold.downlink import Downlink, Wideband
from unfold.downlink.checks import ArrayLike
from unfold.downlink.wideband import is_used
from unfold.modem import Modem

_TABLES = {Modem(qam=64): 1, Modem(qam=256): 2}  # the MCS tables of TS 38.214
_DOWNLINK, _BLOCK_ERRORS = 1, 0.1
_SYMBOLS, _LEAST_SUBCARRIERS = 12, 48  # of a codeword, whose length decides its error rate
_SINRS = 1e-6, 1e5  # Sionna takes zero for a resource element that is not allocated
_CHUNK = 2**17  # SINRs in one call, which copies them for every MCS


@torch.no_grad()
def coded_throughput(link: Downlink | Wideband, precoder: ArrayLike) -> Tensor:
    """The bits per resource element `[..., K]` that Sionna's link adaptation gives each user.

    Receivers are linear MMSE. A user's best streams form one codeword, as many as deliver most,
    with the highest MCS that keeps block errors below 10%. The other streams still interfere.
    On a band the codeword spans the used subcarriers, and the result is a mean over all F.

    This is the measure that `link.throughput` approximates. It has no gradient, it runs on the
    CPU for a link on any device, and it needs `pip install "unfold-precoding[sionna]"`.

    Args:
        link: with `Modem(qam=64)`, with `Modem(qam=256)`, or without a modem, which means 256-QAM.
        precoder: as for `link.rates`. Its streams are sent as they are, without a rotation.
    """
    if not isinstance(link, Downlink | Wideband):
        raise TypeError(
            f"coded_throughput takes a Downlink or a Wideband, got {type(link).__name__}; link "
            "adaptation needs the true channel, so pass that link in place of a belief"
        )
    if (table := _TABLES.get(link.modem or Modem(qam=256))) is None:
        raise ValueError(
            f"Sionna has no tables for {link.modem}; use link.throughput, or "
            "link.with_modem(unfold.Modem(qam=256)) or qam=64"
        )
    flat = link.per_subcarrier().to("cpu", torch.complex128)
    band = isinstance(link, Wideband)
    sent = (
        link.expand(precoder) if isinstance(link, Wideband) else link.checked("precoder", precoder)
    )
    sinr = (flat.stream_rates(sent.to(flat.channel)) * math.log(2)).expm1()
    if not sinr.isfinite().all():
        raise ValueError("an SINR is NaN or infinite; check the precoder, and the noise's units")
    used = is_used(flat.channel).expand(sinr.shape[:-2])
    sinr, used = (sinr, used) if band else (sinr.unsqueeze(-3), used[..., None])
    batch, (subcarriers, users, width) = sinr.shape[:-3], sinr.shape[-3:]
    sinr, used = sinr.reshape(-1, subcarriers, users, width), used.reshape(-1, subcarriers)
    found, counts = sinr.new_zeros(len(sinr), users), used.sum(1)
    _adaptation()  # so that a missing Sionna shows on any input
    with torch.device("cpu"), tr38901.seeded(0):  # Sionna draws acknowledgements, which we ignore
        for count in counts[counts > 0].unique().tolist():
            size = max(_CHUNK // (_SYMBOLS * max(count, _LEAST_SUBCARRIERS) * users * width), 1)
            for part in (counts == count).nonzero()[:, 0].split(size):
                own = sinr[part][used[part]].unflatten(0, (len(part), count))
                found[part] = _at_best_rank(own, link.streams, table) * count / subcarriers
    return found.reshape(*batch, users).to(link.noise)


def _at_best_rank(sinr: Tensor, streams: tuple[int, ...], table: int) -> Tensor:
    """The throughput `[B, K]`, from the SINRs `[B, F, K, d]` of the used subcarriers."""
    order = sinr.log1p().sum(1, keepdim=True).argsort(descending=True, stable=True)
    sinr = sinr.take_along_dim(order, -1).clamp(*_SINRS).float()
    sinr = sinr.repeat_interleave(math.ceil(_LEAST_SUBCARRIERS / sinr.shape[1]), 1)
    slot = sinr[:, None].expand(-1, _SYMBOLS, -1, -1, -1)
    (adaptation, decode), best = _adaptation(), sinr.new_zeros(())
    for rank in range(1, max(streams) + 1):
        given = {"sinr": slot[..., :rank], "mcs_table_index": table, "mcs_category": _DOWNLINK}
        mcs = adaptation(**given)
        *_, errors, _ = adaptation.phy_abstraction(mcs, **given)
        bits, code_rate = decode(mcs, table_index=table, is_pusch=False, device="cpu")
        delivered = rank * bits * code_rate * (1 - errors.clamp(0, 1))
        best = best.maximum(delivered * (torch.tensor(streams) >= rank))
    return best.double()


@functools.cache
def _adaptation() -> tuple[Any, Any]:
    """Sionna's block, whose tables take a while to interpolate, and its reader of an MCS."""
    try:
        tr38901.sionna()
    except ImportError as error:
        raise ImportError(
            'coded_throughput needs Sionna: pip install "unfold-precoding[sionna]"; '
            "link.throughput approximates it, and needs nothing"
        ) from error
    from sionna.phy.nr.utils import decode_mcs_index
    from sionna.sys import InnerLoopLinkAdaptation, PHYAbstraction

    where = {"precision": "single", "device": "cpu"}
    with torch.device("cpu"):
        block = InnerLoopLinkAdaptation(PHYAbstraction(**where), _BLOCK_ERRORS, **where)
    return block, decode_mcs_index
