"""Rates and budgets from their definitions and a problem's inputs, without the library's code."""

import math

import plain_modem
import torch

from .problems import ERRORS


class Truth:
    """Inside, a flat link is a band of one subcarrier, and a known channel is one draw."""

    def __init__(self, problem, inputs):
        self.problem, self.streams = problem, torch.tensor(inputs["streams"])
        self.group = (problem.band or {}).get("group", 1)
        self.pooled = (problem.band or {}).get("pooled", True)
        self.given = {
            name: _double(value if problem.band is not None else value.unsqueeze(1))
            for name, value in inputs.items()
            if torch.is_tensor(value) and name not in ERRORS
        }
        antennas = inputs["channel"].shape[-1]
        self.arrays = torch.tensor(inputs["transmitters"] or [antennas])
        self.draws = self.given["channel"].unsqueeze(2)  # [B, F, S, K, N, M]
        if "deviations" in inputs:
            self.draws = self.draws + inputs["deviations"].unsqueeze(1)
        elif inputs.keys() & set(ERRORS):  # the tests of `Uncertain` check how these are drawn
            draws = _double(problem.link(inputs).sample())
            self.draws = draws if problem.band is not None else draws.unsqueeze(1)
        self.group_of = torch.arange(self.draws.shape[1]) // self.group

    def _by_group(self, precoder):
        return _double(precoder if self.problem.band is not None else precoder.unsqueeze(-3))

    def _rates(self, precoder):
        """`[..., B, F, K]`: log2 det(I + all that is heard) - log2 det(I + the interference)."""
        sent = self._by_group(precoder)[..., self.group_of, None, None, :, :]
        heard = self.draws @ sent / self.given["noise"].sqrt()[:, :, None, :, None, None]
        others = 1 - torch.eye(len(self.streams)).repeat_interleave(self.streams, 1)[:, None]
        # The R of [heard, I]^H keeps its accuracy at any SNR, where the product would not.
        eye = torch.eye(heard.shape[-2]).expand(*heard.shape[:-1], -1)
        factors = (torch.linalg.qr(torch.cat([x, eye], -1).mH).R for x in (heard, heard * others))
        total, rest = (x.diagonal(0, -2, -1).abs().log().sum(-1) for x in factors)
        return (total - rest).mean(-2) * 2 / math.log(2)

    def sum_rate(self, precoder):
        return (self.given["weights"] * self._rates(precoder)).sum(-1).mean(-1)

    def objective(self, precoder):
        if "power" in self.problem.features:
            sent = self._by_group(precoder)[..., self.group_of, :, :]
            power = sent.abs().square().sum((-2, -1)).mean(-1)
            return self.problem.objective(self.sum_rate(precoder), power)
        if "modem" in self.problem.options:
            sent = self._by_group(precoder)[..., self.group_of, None, None, :, :]
            received = self.draws @ sent / self.given["noise"].sqrt()[:, :, None, :, None, None]
            each = plain_modem.throughputs(received.transpose(-5, -4), self.streams.tolist())
            return self.problem.objective(each.mean(-2), self.given["weights"].mean(1))
        if self.problem.objective is None:
            return self.sum_rate(precoder)
        return self.problem.objective(self._rates(precoder).mean(-2), self.given["weights"].mean(1))

    def _served(self):
        """`[B, G or 1, M, D]`."""
        if "serving" not in self.given:
            return torch.tensor(True)
        mask = self.given["serving"].repeat_interleave(self.arrays, -1)
        return mask.repeat_interleave(self.streams, -2).mT

    def _total(self, values, per_antenna):
        """From each antenna's value to each budget's."""
        parts = values.split(1 if per_antenna else self.arrays.tolist(), -1)
        return torch.stack([part.sum(-1) for part in parts], -1)

    def _pool(self, values):
        """From each subcarrier's value `[..., F, n]` to the band's mean, or each group's least."""
        if self.pooled:
            return values.mean(-2, keepdim=True)
        return torch.stack([part.amin(-2) for part in values.split(self.group, -2)], -2)

    def _limits(self, per_antenna):
        if "antenna_power" in self.given and (per_antenna or "power" not in self.given):
            return self._pool(self._total(self.given["antenna_power"], per_antenna))
        power = self.given["power"].reshape(*self.draws.shape[:2], -1)
        shares = (power / self.arrays).repeat_interleave(self.arrays, -1)
        return self._pool(shares if per_antenna else power)

    def _loads(self, by_group, per_antenna):
        rows = by_group[..., self.group_of, :, :].abs().square().sum(-1)
        return self._pool(self._total(rows, per_antenna))

    def assert_feasible(self, precoder, per_antenna):
        by_group = self._by_group(precoder.detach())
        assert by_group.isfinite().all()
        assert not (by_group * ~self._served()).any(), "a transmitter sends to another's user"
        slack = 1e-5 if precoder.dtype == torch.complex64 else 1e-12
        assert (self._loads(by_group, per_antenna) <= self._limits(per_antenna) * (1 + slack)).all()

    def stationarity(self, precoder, per_antenna):
        """What the best feasible precoder would gain to first order, over the slope's size."""
        precoder = precoder.clone().requires_grad_()
        (slope,) = torch.autograd.grad(self.objective(precoder).sum(), precoder)
        slope, point = self._by_group(slope) * self._served(), self._by_group(precoder.detach())
        counts = self.group_of.bincount().double()[:, None, None]
        scaled = slope / counts * len(self.group_of) if self.pooled else slope
        best = (self._loads(scaled, per_antenna) * self._limits(per_antenna)).sqrt().sum((1, 2))
        return 1 - (slope.conj() * point).real.sum((1, 2, 3)) / best


def _double(tensor):
    if tensor.dtype == torch.bool:
        return tensor
    return tensor.to(torch.complex128 if tensor.is_complex() else torch.float64)
