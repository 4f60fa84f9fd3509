"""A trained model warns on problems that are unlike those of its training."""

import math
import warnings
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from unfold.downlink import Link
from unfold.downlink.normalised import Problem
from unfold.modem import describe as describe_modem
from unfold.numerics import tracing
from unfold.utilities import describe

_MARGIN_DB = 5


def warn_if_foreign(solver: Any, problem: Problem) -> None:
    foreign = solver.controller is not None and solver.trained_on_networks is False
    if foreign and problem.networked and not torch.compiler.is_compiling():
        warnings.warn(
            f"this {type(solver).__name__} was trained for one transmitter, and has never seen a "
            "budget for each. On a network it stays feasible but may fall behind "
            "model.untrained(); compare the two, or train on networks (--config cells)",
            stacklevel=2,
        )


def warn_if_other_objective(model: object, link: Link) -> None:
    """A solver's learned layers still follow the link's utility; other modules do not even that."""
    known = getattr(model, "trained_for", None)
    if link.maximises_sum_rate or torch.compiler.is_compiling():
        return
    # A range of SNRs marks a trained model from a file that records no objective.
    if (
        link.modem is not None
        and (known or trained_range(model))
        and not (known or {}).get("modem")
    ):
        warnings.warn(
            f"this {type(model).__name__} was trained without a modem, and may waste power on "
            "streams that are at the highest modulation; compare it with an untrained solver, or "
            f"train it with --data.modem={describe_modem(link.modem)}",
            stacklevel=2,
        )
    if (
        link.utility is not None
        and known
        and known["objective"] != (name := describe(link.utility))
    ):
        effect = "may fall behind model.untrained()" if _is_solver(model) else "does not pursue it"
        warnings.warn(
            f"this {type(model).__name__} was trained for {known['objective']}. It is run for "
            f"{name}, and {effect}; train it for that (--data.utility)",
            stacklevel=2,
        )


class OutsideRangeWarning(UserWarning):
    """A trained model is used far from the SNRs that it was trained on."""


def snr_db(link: Link) -> Tensor:
    """Each sample's geometric mean of `power |H_k|^2 / (N noise)` in dB; NaN if it is silent.

    Unlike the paper's SNR it includes the power, of all transmitters, so no unit changes it.
    """
    with torch.no_grad():
        parts = torch.view_as_real(link.channel.resolve_conj())
        gain = torch.linalg.vector_norm(parts, dim=(-3, -2, -1)).log10() * 2 - link.noise.log10()
        power = link.power.sum(-1) if link.transmitters else link.power
        level = gain + (power / link.channel.shape[-2]).log10()[..., None]
        return 10 * level.masked_fill(~level.isfinite(), torch.nan).nanmean(-1).flatten()


def widened(known: Tensor, link: Link) -> Tensor:
    """The range `[low, high]` that also holds this link, found without waiting for its device."""
    found = snr_db(link).to(known)
    least, most = found.nan_to_num(math.inf).min(), found.nan_to_num(-math.inf).max()
    return torch.stack([known[0].minimum(least), known[1].maximum(most)])


def as_range(ends: Sequence[float] | None) -> tuple[float, float] | None:
    return (round(ends[0], 1), round(ends[1], 1)) if ends and ends[0] <= ends[1] else None


def trained_range(model: object) -> tuple[float, float] | None:
    return getattr(model, "trained_snr_db", None)


def set_range(model: nn.Module, ends: Sequence[float] | None) -> None:
    """Have any module warn outside this range of `snr_db`. A solver asks for itself."""
    model.trained_snr_db = as_range(ends)  # type: ignore[assignment]
    asks = _is_solver(model) or _before_call in model._forward_pre_hooks.values()
    if (trained_range(model) or getattr(model, "trained_for", None)) and not asks:
        model.register_forward_pre_hook(_before_call)


def _is_solver(model: object) -> bool:
    return hasattr(model, "make_iteration")


def _before_call(model: nn.Module, arguments: tuple) -> None:
    if arguments and isinstance(arguments[0], Link):
        warn_outside_range(model, arguments[0])
        warn_if_other_objective(model, arguments[0])


def warn_outside_range(model: object, link: Link) -> None:
    """Warn if half the samples, or on a GPU their mean, lie over `_MARGIN_DB` outside it."""
    if tracing.symbolic() or (known := trained_range(model)) is None:
        return
    low, high, measured = known[0] - _MARGIN_DB, known[1] + _MARGIN_DB, link.snr_range
    if measured is not None and low <= measured.least and measured.most <= high:
        return
    found = [] if measured is None else [measured.mean]
    found = snr_db(link).tolist() if tracing.visible(link.channel) else found
    below, above = sum(snr < low for snr in found), sum(snr > high for snr in found)
    if 2 * (below + above) >= len(found) > 0:
        warnings.warn(
            f"this {type(model).__name__} was trained at an SNR of {known[0]:.0f} to "
            f"{known[1]:.0f} dB (power |H_k|^2 / (N noise); a Scenario's snr_db + 10 at its 10 W). "
            f"These channels lie {'below' if below > above else 'above'} that range, where it may "
            "fall behind untrained methods; compare it with them, or train it at this SNR",
            OutsideRangeWarning,
            stacklevel=2,
        )
