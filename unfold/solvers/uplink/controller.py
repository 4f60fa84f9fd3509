"""`learn="adaptive"` for `UplinkAscent`, whose steps are too cheap for a large controller."""

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from unfold.solvers.controls import Controller, Controls, Move, Observation

_WIDTH, _FEATURES = 32, 7
_DAMPING = 0.2  # so that the network's outputs start to grow as gently as the scalars


class LightController(Controller):
    """One small recurrent cell per user, which looks at each step once it is known.

    Users meet only through an average, so the network follows their order and fits any number of
    them. It sees ratios and each user's rate per stream, never a size or a physical unit.
    """

    observes = True

    def __init__(self, layers: int, tunable: tuple[str, ...]) -> None:
        super().__init__(layers, tunable)
        self.stage = nn.Parameter(torch.zeros(layers, _WIDTH))
        self.encode = nn.Linear(_FEATURES + _WIDTH, _WIDTH, bias=False)
        self.mix, self.pool = nn.Linear(_WIDTH, _WIDTH), nn.Linear(_WIDTH, _WIDTH, bias=False)
        self.heads = nn.Parameter(torch.zeros(layers, _WIDTH, 4))

    def forward(
        self, layer: int, seen: Observation | None, memory: Tensor | None
    ) -> tuple[Controls, Tensor | None]:
        """The scalars; what is seen waits in `memory` for `revise`."""
        assert seen is not None
        if memory is None:
            memory = seen.rate.new_zeros(*seen.rate.shape, _WIDTH)
        level = (seen.rate / seen.streams + 0.05).log()
        return super().forward(layer, seen, torch.cat([memory, level[..., None]], -1))

    def revise(
        self, layer: int, controls: Controls, move: Move, memory: Tensor | None
    ) -> tuple[Controls, Tensor | None]:
        assert memory is not None
        mean = move.power.mean(1, keepdim=True) + 1e-12
        power = move.power + 1e-6 * mean
        step, growth, velocity, agreement = (torch.stack(move[1:]) / power).unbind()
        step, velocity = step + 1e-9, velocity + 1e-9
        logs = torch.stack([step, velocity, power / mean], -1).log() / 5 + 1
        angles = (
            (30 * growth).asinh() / 2,
            growth * step.rsqrt(),
            agreement * (step * velocity).rsqrt(),
        )
        inputs = torch.cat([memory, logs, torch.stack(angles, -1)], -1)
        own = silu(self.encode(inputs) + self.stage[layer])
        memory = silu(self.mix(own) + self.pool(own.mean(1, keepdim=True)))
        longer, momentum, radial, louder = (memory @ self.heads[layer] * _DAMPING).unbind(-1)
        revised = {
            "step": controls["step"] + longer,
            "momentum": controls["momentum"] + momentum,
            # Lengthening only the part of the step that changes the power is the finer handle.
            "amplitude": radial * growth.tanh() + _DAMPING * louder,
        }
        return controls | revised, memory
