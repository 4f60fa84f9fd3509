"""Networks that the tests share, and their algorithms written plainly."""

import torch
from cases import gaussian

import unfold
from unfold import Downlink

CLUSTERS = [[1, 1, 0], [0, 1, 1], [1, 0, 0], [1, 1, 1]]
SERVING = {
    "cells": torch.tensor([[0, 1, 2, 0], [2, 2, 1, 0]]),
    "clusters": torch.tensor([CLUSTERS, CLUSTERS[::-1]]).bool(),
    "joint": None,
}


def network(kind, transmitters=(3, 2, 4), noise=0.3, receive=(2, 1, 2, 2), streams=(2, 1, 1, 2)):
    """Two samples that differ in their association, with nothing equal that may differ."""
    uniform = 0.5 + torch.rand(2, 11, dtype=torch.float64)
    return Downlink(
        [gaussian(2, count, sum(transmitters)) for count in receive],
        noise * uniform[:, :4],
        uniform[:, 4:7],
        weights=uniform[:, 7:],
        streams=streams,
        transmitters=transmitters,
        serving=SERVING[kind],
    )


def served(link):
    """`[..., M, D]`."""
    mask = link.serving
    if mask is None:
        mask = torch.ones(*link.noise.shape, len(link.transmitters), dtype=torch.bool)
    mask = mask.repeat_interleave(torch.tensor(link.transmitters), -1)
    return mask.repeat_interleave(torch.tensor(link.streams), -2).mT


def loads(link, precoder):
    parts = precoder.detach().to(torch.complex128).split(link.transmitters, -2)
    return torch.stack([part.abs().square().sum((-2, -1)) for part in parts], -1)


def assert_feasible(link, precoder, per_antenna=False):
    assert precoder.isfinite().all()
    assert not (precoder * ~served(link)).any()
    slack = 1 + (1e-5 if precoder.dtype == torch.complex64 else 1e-10)
    assert (loads(link, precoder) <= link.power * slack).all()
    if per_antenna:
        assert (precoder.abs().square().sum(-1) <= link.antenna_power * slack).all()


def quadratic(link, precoder):
    """`A` and `B` of the subproblem `tr(P^H A P) - 2 Re tr(B^H P)`, for one sample."""
    curvature, pulls = 0, []
    for k, own in enumerate(precoder.split(link.streams, 1)):
        h = link.channel[k]
        covariance = h @ precoder @ precoder.mH @ h.mH + link.noise[k] * torch.eye(len(h))
        u = torch.linalg.solve(covariance, h @ own)
        w = link.weights[k] * torch.linalg.inv(torch.eye(own.shape[1]) - u.mH @ h @ own)
        curvature = curvature + h.mH @ u @ w @ u.mH @ h
        pulls.append(h.mH @ u @ w)
    return curvature, torch.cat(pulls, 1)


def shi_step(link, precoder):
    """One iteration of Shi, Razaviyayn, Luo and He on one sample, with `mu` by bisection."""
    curvature, pull = quadratic(link, precoder)
    pull, blocks = pull * served(link), []
    antennas = torch.arange(len(precoder)).split(link.transmitters)
    for own, power in zip(antennas, link.power, strict=True):
        a, b = curvature[own][:, own], pull[own]
        block, low, high = torch.linalg.pinv(a, rtol=1e-13) @ b, 0.0, b.norm() / power.sqrt()
        for _ in range(60 * (block.norm() ** 2 > power)):
            mu = (low + high) / 2
            block = torch.linalg.solve(a + mu * torch.eye(len(a), dtype=a.dtype), b)
            low, high = (mu, high) if block.norm() ** 2 > power else (low, mu)
        blocks.append(block)
    return torch.cat(blocks)


def hard(kind, name, dtype):
    link = network(kind, (9, 2, 3), noise={"60 dB": 1e-6, "-40 dB": 1e4}.get(name, 0.3))
    channel, power, weights = link.channel.clone(), link.power.clone(), link.weights.clone()
    serving = None if kind == "joint" else link.serving.clone()
    if name == "idle transmitter, unserved user":
        serving = served(link).mT[:, [0, 2, 3, 4]][..., [0, 9, 11]].clone()
        serving[0, :, 1] = serving[0, 0] = serving[1] = False
    elif name == "no budget":
        power[0, 0] = power[1] = 0
    elif name == "silence":
        channel[0, 0] = channel[0, ..., 9:11] = channel[1] = weights[0, 1] = 0
    elif name == "twins of rank one":
        channel[:, 0, 1] = channel[:, 0, 0]
        channel[:, 3] = channel[:, 0]
    elif name == "100 dB apart":
        channel[0, 0] *= 1e-5
        channel[1, ..., :9] *= 1e-5
    settings = {"streams": link.streams, "transmitters": link.transmitters, "serving": serving}
    channel, power = (channel * 1e-7, power * 1e14) if name == "units" else (channel, power)
    return Downlink(channel.to(dtype), link.noise, power, weights=weights, **settings)


HARD = ["idle transmitter, unserved user", "no budget", "silence", "twins of rank one"]
HARD += ["100 dB apart", "60 dB", "-40 dB", "units"]


def along_a_line(solver, link, level=None):
    """The rate as channel, noise, power and weights all move with one number."""
    names = "channel", "noise", "power", "weights"
    moves = {name: getattr(link, name) * torch.randn_like(getattr(link, name)) for name in names}

    def rate(x):
        moved = {name: getattr(link, name) + x * move for name, move in moves.items()}
        other = Downlink.assemble(link.tensors() | moved, link.layout)
        precoder = solver(other, level * unfold.mrt(other)) if level else solver(other)
        return other.sum_rate(precoder).sum()

    return rate
