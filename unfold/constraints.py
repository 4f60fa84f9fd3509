"""What a precoder must achieve besides its budget. Give them to a link as `constraints=`.

Example:
    >>> import unfold
    >>> link = unfold.Downlink(torch.ones(1, 1, 1), noise=1.0, constraints=[MinRate(4.0)])
    >>> link.violation(torch.ones(1, 1))  # the rate is 1
    tensor(0.7500)
"""

import math

import torch
from torch import Tensor

from unfold.downlink import checks
from unfold.downlink.checks import ArrayLike
from unfold.downlink.constraints import (
    MAX_PROBES,
    TOLERANCE,
    IgnoredConstraintsWarning,
    MinRate,
    ReceivedPower,
)

__all__ = ["TOLERANCE", "IgnoredConstraintsWarning", "MinRate", "ReceivedPower", "steering"]


def steering(degrees: ArrayLike, antennas: int, spacing: float = 0.5) -> Tensor:
    """The rows `[..., J, 1, M]` of a uniform linear array towards the angles `[..., J]`.

    Entry m is `exp(2j pi spacing m sin(angle))`, with the `spacing` in wavelengths and zero at
    broadside. So a beam of power p towards an angle is received there with `M p`.

    Example:
        >>> steering([0.0, 30.0], antennas=4).shape
        torch.Size([2, 1, 4])
    """
    checks.check_count("antennas", antennas, 1, checks.MAX_ANTENNAS)
    angles = torch.atleast_1d(checks.as_tensor("degrees", degrees))
    if angles.is_complex():
        raise TypeError(f"degrees must be real, got {angles.dtype}")
    checks.check_count("the number of angles", angles.shape[-1], 1, MAX_PROBES)
    checks.check_finite("degrees", angles)
    if not 0 < spacing < math.inf:
        raise ValueError(f"spacing must be a positive number of wavelengths, got {spacing!r}")
    places = torch.arange(antennas, dtype=torch.float64, device=angles.device)
    phases = 2 * math.pi * spacing * angles.double().deg2rad().sin()[..., None, None] * places
    return torch.complex(phases.cos(), phases.sin())
