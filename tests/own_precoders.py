"""Precoders as a researcher would write them."""

import torch
from torch import nn

import unfold
from unfold.solvers import State


class Network(nn.Module):
    """Learns each stream's share of the power. It keeps neither `width` nor `dropout`."""

    def __init__(self, layers: int = 4, width: int = 8, dropout: float = 0.0):
        super().__init__()
        self.layers = layers
        self.mlp = nn.Sequential(nn.Linear(1, width), nn.Dropout(dropout), nn.Linear(width, 1))

    def forward(self, link):
        precoder = unfold.rzf(link)
        shares = precoder.abs().square().sum(-2)[..., None] / link.power[..., None, None]
        return link.budget().project(precoder * self.mlp(shares).mT.exp())


class Mixing(nn.Module):
    """Has a complex parameter, its layers in a list, and real precoders."""

    def __init__(self, layers=2):
        super().__init__()
        self.layers = nn.ParameterList(torch.ones((), dtype=torch.cfloat) for _ in range(layers))

    def forward(self, link):
        precoder = unfold.rzf(link)
        for factor in self.layers:
            precoder = precoder @ factor.expand(precoder.shape[-1]).diag()
        return link.budget().project(precoder).real


class Lazy(Network):
    def __init__(self):
        super().__init__()
        self.mlp = nn.LazyLinear(1)


class Gradient(unfold.Solver):
    """One short gradient step per layer."""

    def __init__(self, layers: int = 3, learn: str | None = None):
        super().__init__(layers, learn)

    def step(self, fit, state):
        slope = fit.gain.mH @ (fit.target - fit.gain @ state.precoder)
        curvature = fit.gain.abs().square().sum((1, 2), keepdim=True)
        return State(self.project(state.precoder + slope / curvature))


class Loud(Gradient):
    """Sends four times its budget."""

    def step(self, fit, state):
        precoder = super().step(fit, state).precoder
        return State(2 * precoder / torch.linalg.matrix_norm(precoder, keepdim=True))
