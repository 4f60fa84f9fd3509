"""`learn="adaptive"`: controls for each user, from a small network that all users share."""

import torch
from torch import Tensor, nn

from unfold.linalg import or_one
from unfold.solvers.controls import Controller, Controls, Observation

_WIDTH = 48
_FEATURES = 12
# The network's outputs are damped, so that one learning rate suits it and the scalars.
_DAMPING = {"momentum": 0.1, "amplitude": 0.1}


class AdaptiveController(Controller):
    """A recurrent cell that runs once per layer for each user, with a linear head per layer.

    Users meet only through averages, so the network follows their order and fits any number of
    them. It sees ratios and signal-to-noise levels, never a size or a physical unit.
    """

    observes = True

    def __init__(self, layers: int, tunable: tuple[str, ...]) -> None:
        super().__init__(layers, tunable)
        self.names = (*self.scalars, "weight", "amplitude")
        self.stage = nn.Parameter(torch.zeros(layers, _WIDTH))
        self.encode = nn.Linear(_FEATURES + _WIDTH, _WIDTH)
        self.attend = nn.Linear(_WIDTH, _WIDTH, bias=False)
        self.mix = nn.Linear(3 * _WIDTH, 2 * _WIDTH)
        self.update = nn.Linear(2 * _WIDTH, _WIDTH)
        self.heads = nn.Parameter(torch.zeros(layers, _WIDTH + _FEATURES, len(self.names)))

    def forward(
        self, layer: int, seen: Observation | None, memory: Tensor | None
    ) -> tuple[Controls, Tensor | None]:
        assert seen is not None
        features = _features(seen)  # [B, K, F]
        if memory is None:
            memory = features.new_zeros(*features.shape[:2], _WIDTH)
        own = nn.functional.silu(self.encode(torch.cat([features, memory], -1)) + self.stage[layer])
        mean = own.mean(1, keepdim=True)
        focus = (self.attend(own).softmax(1) * own).sum(1, keepdim=True)
        mixed = self.mix(torch.cat(torch.broadcast_tensors(own, mean, focus), -1))
        memory = nn.functional.layer_norm(own + self.update(nn.functional.silu(mixed)), [_WIDTH])
        outputs = (torch.cat([memory, features], -1) @ self.heads[layer]).unbind(-1)
        shared, _ = super().forward(layer, seen, None)
        controls = {
            name: shared.get(name, 0) + _DAMPING.get(name, 0.3) * output
            for name, output in zip(self.names, outputs, strict=True)
        }
        return controls, memory


def _features(seen: Observation) -> Tensor:
    def share(values: Tensor) -> Tensor:
        return values / or_one(values.mean(1, keepdim=True))

    weight, power = (
        share(seen.weight / seen.streams * seen.streams),
        share(seen.power / seen.streams),
    )
    price = share(seen.weight * seen.price / seen.streams)
    level = seen.rate / seen.streams
    mean_power = seen.power.mean(1, keepdim=True)
    logs = torch.stack(
        [
            seen.gain * mean_power + 1e-3,
            weight + 1e-2,
            seen.streams,
            power + 1e-3,
            price + 1e-3,
            (price + 1e-3) / (power + 1e-3),
            level + 1e-2,
            seen.price / seen.streams + 1e-3,
            seen.signal / seen.streams + 1e-2,
            seen.interference + 1e-1,
            (seen.signal + 1e-6) / (seen.gain * seen.power + 1e-6) + 1e-4,
        ],
        -1,
    ).log()
    scale = logs.new_tensor([0.2, 1, 1, 0.5, 0.5, 2, 0.5, 0.5, 0.2, 0.3, 0.5])
    return torch.cat([logs * scale, level[..., None] / 5], -1)
