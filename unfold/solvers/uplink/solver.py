"""The solver class."""

from unfold.downlink import Link
from unfold.downlink.normalised import Units
from unfold.learning.layers import NO_RECEIVERS
from unfold.solvers.algorithm import Restart, Solution
from unfold.solvers.constrained.ascent import ConstrainedAscent
from unfold.solvers.plan import exact_ascent
from unfold.solvers.solver import Solver
from unfold.solvers.uplink.algorithm import AscentAlgorithm
from unfold.solvers.uplink.iteration import one_channel_each
from unfold.solvers.uplink.selection import near_full_load, select_streams

_ADAPTIVE = "unfold.solvers.uplink.controller.LightController"


class UplinkAscent(Solver, AscentAlgorithm):
    """Maximises the weighted sum rate by ascent on the rate of the dual uplink.

    The unknowns are the users' small uplink filters `Q_k`, and a Lagrange multiplier per budget.
    Unlike the WMMSE family it does not slow down as the SNR rises: tens of steps converge. It has
    momentum of its own, so `accelerate` changes nothing. Near full load, `solve` also searches for
    the best streams to serve. It takes a band only with `group=1`, and no `Uncertain`.

    Args:
        layers: steps that a call runs.
        learn: as for `RWMMSE`, except `"streams"`.
        per_antenna: whether each antenna has its own budget, rather than each transmitter.

    Example:
        >>> import torch
        >>> from unfold.downlink import Downlink
        >>> link = Downlink(torch.ones(2, 1, 2, dtype=torch.complex64), noise=0.01)
        >>> round(UplinkAscent().solve(link).rate.item(), 3)  # it serves one of two equal users
        7.651
    """

    tries_one_user = True

    def __init__(
        self, layers: int = 6, learn: str | None = None, per_antenna: bool = False
    ) -> None:
        if not isinstance(per_antenna, bool):
            raise TypeError(f"per_antenna must be True or False, got {per_antenna!r}")
        self.tunable = ("price_step",) if per_antenna else ()
        super().__init__(layers, _ADAPTIVE if learn == "adaptive" else learn)
        self.learn, self.per_antenna = learn, per_antenna
        if self.controller is not None and self.controller.by_stream:
            raise ValueError(NO_RECEIVERS.format(type(self).__name__))

    def restart_from(self, link: Link, found: Solution) -> Restart | None:
        """Near full load, a better choice of streams for the samples that have converged."""
        full = near_full_load(sum(link.streams), link.channel.shape[-1])
        chosen = found.converged & full
        if link.has_requirements:  # weak users hold back the strong ones' streams at any load
            bounds = link.constraint_tensors().get("min_rate")
            if bounds is not None:
                chosen = (
                    found.converged
                    if max(link.streams) > 1
                    else chosen & (bounds == 0).flatten(1).any(1)
                )
        elif not link.maximises_sum_rate:  # the search knows only a weighted sum rate
            return None
        if not len(samples := chosen.nonzero()[:, 0]):
            return None
        units = Units(link[samples], self.per_antenna, precise=True)
        old = units.normalise(found.precoder[samples])
        if link.has_requirements:
            better, start = ConstrainedAscent(self, units.problem).better_streams(old, exact_ascent)
        else:
            better, start = select_streams(one_channel_each(units.problem), old, exact_ascent)
        places = units.by_sample(better)[..., None].flatten(1).any(1).nonzero()[:, 0]
        return Restart(samples[places], units.restore(start)[places]) if len(places) else None

    def sample_footprint(self, link: Link) -> int:
        entries = super().sample_footprint(link)
        if link.serving is None:
            return entries
        users, transmitters = link.serving.shape[-2:]
        return entries + (users + transmitters) * (users * max(link.streams)) ** 2

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, per_antenna={self.per_antenna}"
