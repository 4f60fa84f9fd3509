"""Solvers and controllers as a user of the first release wrote them."""

import torch

import unfold
from unfold.solvers import Controller, Solver, State


class ProjectedGradient(Solver):
    """A few projected gradient steps on |G P - T|^2, under per-antenna budgets."""

    per_antenna = True
    tunable = ("length",)  # a learnable factor, handed over in fit.tuning

    def __init__(self, layers: int = 6, learn: str | None = None, inner: int = 3):
        super().__init__(layers, learn)
        self.inner = inner

    def step(self, fit, state):
        curvature = fit.gain.abs().square().sum((1, 2))[:, None] + 1e-12
        length = (fit.tuning[0] / curvature)[..., None]
        precoder = state.precoder
        for _ in range(self.inner):
            slope = fit.gain.mH @ (fit.target - fit.gain @ precoder)
            precoder = self.project(precoder + length * slope)
        return State(precoder)


class RateAware(Controller):
    """Lets the noise that each receiver assumes grow with that user's rate."""

    observes = True

    def __init__(self, layers, tunable):
        super().__init__(layers, tunable)
        self.slope = torch.nn.Parameter(torch.zeros(layers))

    def forward(self, layer, seen, memory):
        controls, memory = super().forward(layer, seen, memory)
        controls["noise"] = controls["noise"] + self.slope[layer] * seen.rate
        return controls, memory


class HeavyBall(Solver):
    """Overshoots on purpose, so that the guard undoes steps while the memory moves on."""

    guarded = True

    def initial_memory(self, precoder):
        return torch.zeros_like(precoder)

    def step(self, fit, state):
        curvature = fit.gain.abs().square().sum((1, 2))[:, None, None]
        slope = fit.gain.mH @ (fit.target - fit.gain @ state.precoder)
        velocity = 12 * slope / curvature - 0.7 * state.memory
        return State(self.project(state.precoder + velocity), velocity)


class Polynomial(Solver):
    """Has parameters of its own, and keeps none of its own arguments as attributes."""

    def __init__(self, layers: int = 3, learn: str | None = None, order: int = 2, shrink=1.0):
        super().__init__(layers, learn)
        self.lengths = torch.nn.Parameter(torch.ones(order))
        self.factor = 1 / shrink

    def step(self, fit, state):
        curvature = fit.gain.abs().square().sum((1, 2))[:, None, None]
        precoder = state.precoder
        for length in self.lengths:
            slope = fit.gain.mH @ (fit.target - fit.gain @ precoder)
            precoder = precoder + self.factor * length * slope / curvature
        return State(self.project(precoder))


class Watchful(Controller):
    """Reads every field of the observation, keeps a memory, and revises the step."""

    observes = True

    def forward(self, layer, seen, memory):
        controls, _ = super().forward(layer, seen, memory)
        fields = (seen.gain, seen.weight, seen.streams, seen.power, seen.rate, seen.price)
        fields += (seen.signal, seen.interference)
        total = sum((1 + 1.0 * field).log() / place for place, field in enumerate(fields, 5))
        memory = total if memory is None else (memory + total) / 2
        return {**controls, "weight": 0.3 * memory}, memory

    def revise(self, layer, controls, move, memory):
        return {**controls, "step": 0.1 * memory, "amplitude": -0.05 * memory}, memory


class StiffRWMMSE(unfold.RWMMSE):
    """Has its own step, which needs only the subproblem."""

    def step(self, fit, state):
        eye = torch.eye(fit.gain.shape[1])
        gram = fit.gain @ fit.gain.mH + 3 * fit.eta[..., None] * eye
        return State(self.project(fit.gain.mH @ torch.linalg.solve(gram, fit.target)))


class DampedPAPC(unfold.PAPCWMMSE):
    """Goes half of the way that the built-in step goes."""

    def step(self, fit, state):
        return State((state.precoder + super().step(fit, state).precoder) / 2)
