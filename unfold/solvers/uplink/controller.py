"""`learn="adaptive"` for `UplinkAscent`, whose steps are too cheap for a large controller."""

import torch
from torch import Tensor, nn

from unfold.solvers.controls import Controller, Controls, Move, Observation

WIDTH, SEEN, MOVED = 32, 3, 6
DAMPING = 0.2  # so that the network's outputs start to grow as gently as the scalars


class LightController(Controller):
    """One small recurrent cell per user, which looks at each step once it is known.

    Users meet only through an average, so the network follows their order and fits any number of
    them. It sees ratios and signal-to-noise levels, never a size or a physical unit.
    """

    observes = True

    def __init__(self, layers: int, tunable: tuple[str, ...]) -> None:
        super().__init__(layers, tunable)
        self.stage = nn.Parameter(torch.zeros(layers, WIDTH))
        self.encode = nn.Linear(WIDTH + SEEN + MOVED, WIDTH, bias=False)
        self.mix, self.pool = nn.Linear(WIDTH, WIDTH), nn.Linear(WIDTH, WIDTH, bias=False)
        self.noise_heads = nn.Parameter(torch.zeros(layers, WIDTH + SEEN))
        self.heads = nn.Parameter(torch.zeros(layers, WIDTH, 4))

    def forward(
        self, layer: int, seen: Observation | None, memory: Tensor | None
    ) -> tuple[Controls, Tensor | None]:
        """Sets the noise; what is seen waits in `memory` for `revise`."""
        assert seen is not None
        if memory is None:
            memory = seen.rate.new_zeros(*seen.rate.shape, WIDTH)
        levels = torch.stack([seen.rate, seen.signal, seen.interference], -1)
        memory = torch.cat([memory, (levels / seen.streams[..., None] + 0.05).log() / 3], -1)
        controls, _ = super().forward(layer, seen, None)
        noise = controls["noise"] + DAMPING * memory @ self.noise_heads[layer]
        return controls | {"noise": noise}, memory

    def revise(
        self, layer: int, controls: Controls, move: Move, memory: Tensor | None
    ) -> tuple[Controls, Tensor | None]:
        assert memory is not None
        mean = move.power.mean(1, keepdim=True) + 1e-12
        power = move.power + 1e-6 * mean
        step, growth, velocity, agreement = (torch.stack(move[1:]) / power).unbind()
        step, velocity = step + 1e-9, velocity + 1e-9
        sizes = torch.stack([step, velocity, power / mean], -1).log() / 5 + 1
        cosines = growth * step.rsqrt(), agreement * (step * velocity).rsqrt()
        inputs = torch.cat(
            [memory, sizes, torch.stack([(30 * growth).asinh() / 2, *cosines], -1)], -1
        )
        own = (self.encode(inputs) + self.stage[layer]).relu()
        memory = (self.mix(own) + self.pool(own.mean(1, keepdim=True))).relu()
        longer, momentum, radial, louder = (DAMPING * memory @ self.heads[layer]).unbind(-1)
        revised = {
            "step": controls["step"] + longer,
            "momentum": controls["momentum"] + momentum,
            # Lengthening only the part of the step that changes the power is the finer handle.
            "amplitude": radial * growth.tanh() + DAMPING * louder,
        }
        return controls | revised, memory
