"""The ascent on a band with a precoder for each subcarrier, and one budget for them all."""

import numpy as np
import pytest
import torch
from cases import gaussian
from scipy.optimize import brentq
from torch.testing import assert_close

from unfold import Downlink, UplinkAscent, Wideband

BUDGETS = {
    "total": (False, {}),
    "per antenna": (True, {}),
    "per transmitter": (False, {"transmitters": [3, 5], "power": [0.3, 1.0]}),
    "cells": (False, {"transmitters": [4, 4], "serving": torch.eye(2, dtype=torch.bool)}),
}
EVERY_BUDGET = pytest.mark.parametrize(("per_antenna", "options"), BUDGETS.values(), ids=BUDGETS)


def faded(options, batch=2):
    """Three subcarriers of unlike gains, whose weights differ too."""
    channel = gaussian(batch, 3, 2, 2, 8) * torch.tensor([1, 0.1, 0.4]).view(3, 1, 1, 1)
    weights = 0.5 + torch.rand(batch, 3, 2, dtype=torch.float64)
    return Downlink(channel, 0.1, weights=weights, **options)


def test_every_step_is_that_of_the_block_diagonal_link():
    link = faded({})[0]
    blocks = torch.block_diag(*link.channel.flatten(1, 2)).unflatten(0, (6, 2))
    whole = Downlink(blocks, 0.1, 3.0, weights=link.weights.flatten() / 3)
    init = 0.1 * gaussian(3, 8, 4)
    found = UplinkAscent(12).trajectory(Wideband(link), init)
    want = UplinkAscent(12).trajectory(whole, torch.block_diag(*init))
    assert_close(torch.stack([torch.block_diag(*each) for each in found]), want)


@pytest.mark.parametrize("noise", [10.0, 0.01])
def test_it_water_fills_over_frequency(noise, device):
    channel = gaussian(6, 1, 2, 4) * torch.logspace(-2, 0, 6).view(6, 1, 1, 1)
    gains = torch.linalg.svdvals(channel).flatten().square().numpy() / noise
    level = brentq(lambda level: np.maximum(level - 1 / gains, 0).sum() - 6, 0, 1e6)
    found = UplinkAscent().solve(Wideband(Downlink(channel, noise).to(device)), tol=1e-10)
    assert found.rate.item() == pytest.approx(np.log2(np.maximum(level * gains, 1)).sum() / 6)


@EVERY_BUDGET
def test_it_ends_at_a_stationary_point_with_one_multiplier_for_the_band(per_antenna, options):
    band, solver = Wideband(faded(options)), UplinkAscent(per_antenna=per_antenna)
    found, budget = solver.solve(band, tol=1e-11), band.budget(per_antenna)
    assert found.converged.all() and budget.feasible(found.precoder).all()
    assert (found.rate > solver.solve(band.link).rate.mean(1)).all()
    precoder = found.precoder.requires_grad_()
    (gradient,) = torch.autograd.grad(band.sum_rate(precoder).sum(), precoder)
    gradient = gradient if budget.served is None else gradient * budget.served
    load, scale = budget.load(precoder), gradient.abs().amax((1, 2, 3), keepdim=True)
    multipliers = budget.total((precoder.conj() * gradient).real.sum(3)).mean(1, True) / load
    residual = gradient - budget.spread(multipliers, 8)[..., None] * precoder
    assert (residual / scale).abs().max() < 1e-3
    assert multipliers.min() > -1e-5 and (multipliers * (budget.limit - load)).abs().max() < 1e-4
