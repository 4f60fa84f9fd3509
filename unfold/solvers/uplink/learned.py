"""What a learned layer changes in a step of the ascent."""

import torch
from torch import Tensor

from unfold.downlink.normalised import Problem
from unfold.learning.controller import Controls, control_factor
from unfold.learning.layers import Layer
from unfold.numerics.ascent_rules import RULES
from unfold.numerics.linalg import energy, or_one
from unfold.solvers.uplink.ascent import AscentState
from unfold.solvers.uplink.duality import Assumptions


def apply_controls(
    problem: Problem, state: AscentState, trial: Tensor, controls: Controls
) -> AscentState:
    """`state` with a learned layer's `trial`, which may lower the rate: the more it acts, the more.

    Two further controls act on single streams. With `p` and `p+` a stream's power before and in the
    trial, and `m+` the mean of its user's, its amplitude's logarithm grows by

        haste (p+ - p) / (p+ + p) + focus (p+ - m+) / (p+ + m+).
    """
    batch, users = problem.weights.shape
    controls = {name: values.expand(batch, users) for name, values in controls.items()}
    if "haste" in controls or "focus" in controls:
        old, new = (_stream_powers(filters, users) for filters in (state.filters, trial))
        logs = torch.zeros_like(new)
        for name, other in (("haste", old), ("focus", new.mean(2, keepdim=True))):
            if name in controls:
                logs = logs + controls[name][..., None] * (new - other) / (new + other + 1e-6)
        trial = trial * control_factor(logs).flatten(1)[:, None]
    rate = state.search.rate
    squares = (values.detach().square().mean(1) for values in controls.values())
    action = problem.band_mean(sum(squares, torch.zeros_like(rate)))
    search = state.search._replace(rate=rate.minimum(rate * (1 - RULES.dip * action).clamp(min=0)))
    return state._replace(trial=trial, search=search)


def assumptions(problem: Problem, layer: Layer, real: torch.dtype) -> Assumptions | None:
    """All users share the uplink's receivers, and so one noise power: the geometric mean."""
    if layer.noise is None and layer.weights is problem.weights:
        return None
    noise = torch.ones_like(layer.weights) if layer.noise is None else layer.noise
    noise = noise.log().mean(1, keepdim=True).exp()
    return Assumptions(weights=layer.weights.to(real), noise=noise.to(real))


def multiplier_step(problem: Problem, layer: Layer) -> Tensor | float:
    """The factor on the multipliers' exponents, which the subcarriers of a band share."""
    factor = layer.tuning[0] if layer.tuning else 1.0
    return problem.band_mean(factor) if isinstance(factor, Tensor) else factor


def _stream_powers(filters: Tensor, users: int) -> Tensor:
    """`[B, K, d]`, over their mean."""
    powers = energy(filters, 1)[:, 0].unflatten(1, (users, filters.shape[2] // users))
    return powers / or_one(powers.mean((1, 2), keepdim=True))
