"""The kernel of `unfold.numerics.eigenmodes.strongest_modes`."""

from torch import Tensor

from unfold.solvers.fused.switch import or_torch, usable


@or_torch
def strongest_modes(channel: Tensor, count: int) -> Tensor | None:
    if not usable(channel):
        return None
    from unfold.kernels import modes

    return modes.strongest_modes(channel, count)
