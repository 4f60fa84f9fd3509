"""`learn="streams"`: controls for each stream, from what the WMMSE step has computed anyway.

Where channels share a precoder, most of what is left to gain lies in each stream's power, and in
switching off those that suit only a part of the group. The network runs once in a layer, after the
exact step. It shapes that step's move, and sets the weights and the noise of the next one.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from unfold.downlink.normalised import Problem
from unfold.learning.controller import (
    Controller,
    Controls,
    Move,
    Observation,
    StreamLevels,
    column_products,
)
from unfold.numerics.linalg import real_dtype

_WIDTH, _FIXED, _FEATURES = 32, 8, 12
DAMPING = 0.2  # so that the network's outputs start to grow as gently as the scalars
_MOST_SNR = 1e15  # so that it fits in single precision


class Memory(NamedTuple):
    """What the network keeps of each stream; `[B, K, d, width]` unless noted."""

    hidden: Tensor
    context: Tensor  # of what never changes
    live: Tensor | None  # [K, d, 1], 0 for padding; None if there is none
    columns: int  # D
    levels: StreamLevels | None = None  # of the last step's receivers; the layers fill it in


class StreamController(Controller):
    """A small recurrent network that all streams share.

    Streams meet only through averages over their user and over all, so it fits any number of them.
    """

    by_stream = True

    def __init__(self, layers: int, tunable: tuple[str, ...]) -> None:
        super().__init__(layers, tunable)
        self.tunable = tunable
        self.scalars["relaxation"] = torch.zeros(layers)
        self.stages = nn.Parameter(torch.zeros(layers, 2, _WIDTH))  # the biases
        self.embed = nn.Linear(_FIXED, 2 * _WIDTH)
        self.encode = nn.Linear(_WIDTH + _FEATURES, _WIDTH, bias=False)
        self.own = nn.Linear(_WIDTH, _WIDTH, bias=False)
        self.user = nn.Linear(_WIDTH, _WIDTH, bias=False)
        self.everyone = nn.Linear(_WIDTH, _WIDTH, bias=False)
        self.step_heads = nn.Parameter(torch.zeros(layers, _WIDTH, 3 + len(tunable)))
        self.move_heads = nn.Parameter(torch.zeros(layers, _WIDTH, 5))

    def first_memory(self, problem: Problem, start: Tensor) -> Memory:
        layout, real = problem.layout, real_dtype(problem.dtype)
        live = None if layout.in_use is None else layout.in_use.to(real)[..., None]
        count, powers = sum(layout.streams), column_products(start, start, len(layout.streams))
        fixed = _fixed_features(problem, count * powers).to(real)
        hidden, context = self.embed(fixed).split(_WIDTH, -1)
        return Memory(self._mix(hidden.relu(), live, 0.0), context, live, count)

    def forward(
        self, layer: int, seen: Observation | None, memory: Memory
    ) -> tuple[Controls, Memory]:
        """The controls of each user, and each stream's `weight` and `relaxation`."""
        outputs = DAMPING * (memory.hidden @ self.step_heads[layer])
        controls, _ = super().forward(layer, seen, None)
        by_user = _mean(outputs[..., 2:], memory.live, (2,))[:, :, 0].unbind(-1)
        for name, output in zip(("noise", *self.tunable), by_user, strict=True):
            controls[name] = controls[name] + output
        relaxation = 2 * (controls["relaxation"] + outputs[..., 1])
        return controls | {"weight": outputs[..., 0], "relaxation": relaxation}, memory

    def revise(
        self, layer: int, controls: Controls, move: Move, memory: Memory
    ) -> tuple[Controls, Memory]:
        """Each stream's `step`, `momentum` and `amplitude`."""
        assert memory.levels is not None
        moves = torch.stack([move.power, move.step, move.velocity, move.growth, move.agreement])
        features = _step_features(memory.columns * moves, memory.levels).to(memory.hidden.dtype)
        first, second = self.stages[layer]
        own = self.encode(torch.cat([memory.hidden, features], -1)) + memory.context + first
        hidden = self._mix(own.relu(), memory.live, second)
        step, momentum, *louder = (DAMPING * (hidden @ self.move_heads[layer])).unbind(-1)
        # Lengthening only the part of the step that changes the power is the finer handle.
        amplitude = (
            DAMPING * louder[0] + louder[1] * features[..., 0] + louder[2] * features[..., 1]
        )
        revised = {
            "step": controls["step"] + step,
            "momentum": controls["momentum"] + momentum,
            "amplitude": amplitude,
        }
        return controls | revised, memory._replace(hidden=hidden)

    def _mix(self, own: Tensor, live: Tensor | None, bias: Tensor | float) -> Tensor:
        others = self.everyone(_mean(own, live, (1, 2))) + bias + self.user(_mean(own, live, (2,)))
        return (self.own(own) + others).relu() + own


def _mean(values: Tensor, live: Tensor | None, axes: tuple[int, ...]) -> Tensor:
    """Over those of the streams `[B, K, d, *]` that are in use."""
    if live is None:
        return values.mean(axes, keepdim=True)
    return (values * live).sum(axes, keepdim=True) / live[None].sum(axes, keepdim=True)


def _fixed_features(problem: Problem, power: Tensor) -> Tensor:
    """Ratios and signal-to-noise levels, `[B, K, d, _FIXED]`; `power` has the mean 1."""
    layout, antennas = problem.layout, problem.channel.shape[3]
    count, streams = sum(layout.streams), problem.streams[..., None]
    snr = (problem.gains[..., None] / count).clamp(max=_MOST_SNR)
    features = [
        (snr + 0.01).log() / 4 - 1,
        (power + 0.01).log() / 2,
        (problem.weights[..., None] + 0.01).log() / 2,
        1 / streams,
        torch.arange(layout.width, device=power.device) / streams,
        power.new_full((), problem.channels**-0.5),
        power.new_full(
            (), min(count / min(antennas, problem.channels * sum(layout.user_antennas)), 2)
        ),
        power.new_full((), count**-0.5),
    ]
    return torch.stack(torch.broadcast_tensors(*features), -1)


def _step_features(moves: Tensor, levels: StreamLevels) -> Tensor:
    """`[B, K, d, _FEATURES]`. The first two follow the growth of the stream's power."""
    power, level = moves[0] + 1e-6, levels.level.clamp(min=0, max=20)
    relative = moves[1:] / power
    sizes, growth = relative[:2] + 1e-9, relative[2]
    (step, velocity), sinr = sizes.rsqrt(), level.exp()
    # The WMMSE step changes a strong stream's power by only 1 / SINR of what it should.
    wanted = growth * sinr
    logs = torch.stack([power + 0.001, level + 0.02, levels.price + 0.001]).log() / 2
    features = [
        growth / (growth.abs() + 0.1),
        wanted / (wanted.abs() + 1),
        growth / (growth.abs() + 0.01),
        growth * step,
        relative[3] * step * velocity,
        level / 3 - 1,
        (levels.variance + 1e-3).sqrt(),
    ]
    return torch.cat([torch.stack(features), logs, sizes.log() / 4 + 1]).movedim(0, -1)
