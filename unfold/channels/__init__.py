"""Synthetic channels, drawn on the fly from a seed."""

from unfold.channels.scenario import (
    Batch,
    Model,
    Range,
    Scenario,
    Split,
    error_as_noise,
    generator,
    noise_for_snr,
    with_estimation_error,
)

__all__ = [
    "Batch",
    "Model",
    "Range",
    "Scenario",
    "Split",
    "error_as_noise",
    "generator",
    "noise_for_snr",
    "with_estimation_error",
]
