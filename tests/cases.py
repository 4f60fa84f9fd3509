"""Problems and checks that several test files share."""

from pathlib import Path

import pytest
import torch

import unfold
from unfold import Downlink

SOLVERS = [unfold.RWMMSE, unfold.WMMSE, unfold.PAPCWMMSE, unfold.DualPAPCWMMSE]
FUSED = [unfold.RWMMSE, unfold.PAPCWMMSE, unfold.DualPAPCWMMSE]
COMPILER = pytest.mark.skipif(torch.__version__ < "2.7", reason="torch 2.6 cannot compile this")
ROOT = Path(__file__).parents[1]


def shared_file(name):
    path = ROOT.parent / "shared" / "data" / name
    if not path.exists():
        pytest.skip(f"{name} is absent")
    return path


def gaussian(*shape, dtype=torch.complex128):
    return torch.randn(*shape, dtype=dtype)


def unequal(batch=3, antennas=11, noise=0.3):
    """Users that differ in antennas, streams, noise and weight, and antennas in budget."""
    return Downlink(
        [gaussian(batch, count, antennas) for count in (3, 1, 2, 3)],
        noise * (0.5 + torch.rand(batch, 4, dtype=torch.float64)),
        streams=[2, 1, 2, 1],
        weights=0.5 + 2 * torch.rand(batch, 4, dtype=torch.float64),
        antenna_power=0.05 + 0.3 * torch.rand(batch, antennas, dtype=torch.float64),
    )


def perturbed(solver, size=0.1):
    """A stand-in for a trained solver."""
    with torch.no_grad():
        for parameter in solver.parameters():
            parameter += size * torch.randn_like(parameter)
    return solver


def assert_feasible(link, precoder, per_antenna):
    assert precoder.isfinite().all()
    slack = 1 + (1e-5 if precoder.dtype == torch.complex64 else 1e-12)
    rows = precoder.detach().to(torch.complex128).abs().square().sum(-1)
    used, budget = (rows, link.antenna_power) if per_antenna else (rows.sum(-1), link.power)
    assert (used <= budget * slack).all()


def _hard_cases():
    def case(change=None, shape=(3, 2, 8), noise=0.1, **options):
        def build(dtype):
            generator = torch.Generator().manual_seed(1)
            channel = torch.randn(3, *shape, dtype=torch.complex128, generator=generator)
            if change:
                channel[0] = change(channel[0].clone())
            return Downlink(channel.to(dtype), noise, **options)

        return build

    def scale_user(factor):
        return lambda h: h * torch.tensor([factor, 1, 1])[:, None, None]

    def twins(gap):
        return lambda h: torch.stack([h[0], h[0] + gap * h[1], h[2]])

    def rank_one(h):
        return h[..., :1] * h[:, :1]

    return {
        "silent user": case(scale_user(0)),
        "silent user, one stream": case(scale_user(0), streams=1),
        "silent single antenna": case(scale_user(0), (3, 1, 8)),
        "zero sample": case(torch.zeros_like, streams=1),
        "dead antenna": case(lambda h: h * (torch.arange(8) > 0)),
        "zero budget": case(antenna_power=[0, 0.1, 0.1, 0.3, 0, 0.2, 0.1, 0.2]),
        "zero power": case(power=[0, 1, 1]),
        "near twins": case(twins(1e-3)),
        "nearer twins": case(twins(1e-6)),
        "nearer twins at 60 dB": case(twins(1e-6), noise=1e-6),
        "rank one": case(rank_one),
        "rank one of three": case(rank_one, (2, 3, 8), streams=2),
        "rank one at 60 dB": case(rank_one, noise=1e-6),
        "identity": case(lambda h: torch.eye(6).view(3, 2, 6), (3, 2, 6)),
        "identity, one stream": case(lambda h: torch.eye(6, 8).view(3, 2, 8), streams=1),
        "overloaded": case(shape=(5, 2, 3)),
        "overloaded at 60 dB": case(shape=(5, 2, 3), noise=1e-6),
        "weights 0 and 1e6": case(weights=[[0, 1e6, 1], [1, 1, 1], [0, 1, 1]]),
        "all weights 0": case(weights=[[0.0], [1], [1]]),
        "-40 dB": case(noise=1e4),
        "60 dB": case(noise=1e-6),
        "60 dB, one stream": case(noise=1e-6, streams=1),
        "100 dB weaker": case(scale_user(1e-5)),
        "100 dB apart": case(scale_user(1e5), noise=1e5),
        "100 dB apart, one stream": case(scale_user(1e5), noise=1e5, streams=1),
        "100 dB stronger": case(scale_user(1e5)),
        "physical units": lambda dtype: Downlink(case()(dtype).channel * 1e-9, 1e-19),
    }


HARD = _hard_cases()
# Here single precision cannot resolve the channel, so rounding picks among the stationary points.
PAST_SINGLE_PRECISION = {
    "nearer twins",
    "nearer twins at 60 dB",
    "rank one at 60 dB",
    "overloaded at 60 dB",
    "100 dB stronger",
}
