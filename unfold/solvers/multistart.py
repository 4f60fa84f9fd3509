"""Better local optima for `solve`: further starts, and starts made from a result."""

from typing import NamedTuple

import torch
from torch import Tensor

from unfold.downlink import Downlink, Link
from unfold.numerics.records import put, select
from unfold.solvers.algorithm import Algorithm, Restart, Solution
from unfold.solvers.call import Call, choose_outputs
from unfold.solvers.starts.closed_form import further_starts, mrt, to_budget
from unfold.solvers.starts.revival import revived

_LEAD = 1e-5  # a share of the rate that is more than rounding
_TRIAL = 8  # iterations from the default start, which must pass a warm start's result to go on


class Rule(NamedTuple):
    """The arguments of `solve` that hold for each run."""

    max_iter: int
    tol: float
    accelerate: bool


class Result(NamedTuple):
    """While runs are compared, `solution.rate` of any but the plain problem is its `standing`."""

    solution: Solution
    outputs: dict[str, Tensor]


def best_of_starts(
    solver: Algorithm, link: Link, init: Tensor | None, starts: int, seed: int, rule: Rule
) -> Result:
    """Without a tolerance, each start has one run and nothing is searched."""
    searching = rule.tol > 0 and (starts > 1 or init is None)

    def run_from(start: Tensor | None) -> Result:
        found = _run(solver, link, start, rule)
        restart = solver.restart_from(link, found.solution) if searching else None
        if restart is None:
            return found
        return _solve_again(_exact(solver), link, restart, found, rule, continued=True)

    best = run_from(init)
    if init is not None and rule.tol > 0 and rule.max_iter:
        best = _with_silent_streams_tried(solver, link, init, best, rule)
    for start in further_starts(link, starts - 1, seed):
        best = _better(run_from(start), best)
    alone = searching and (starts > 1 or solver.tries_one_user) and link.maximises_sum_rate
    if alone and isinstance(link, Downlink):
        restart = best_user_alone(link, best.solution.rate)
        best = best if restart is None else _solve_again(solver, link, restart, best, rule)
    return best


def best_user_alone(link: Downlink, rate: Tensor) -> Restart | None:
    """Where one user's capacity exceeds `rate`, as it does if users are nearly aligned."""
    if len(link.streams) == 1 or len(link.transmitters or ()) > 1:
        return None
    streams = torch.tensor(link.streams, device=rate.device)
    snr = link.power.reshape(-1, 1).double() / link.noise
    norms = torch.linalg.vector_norm(torch.view_as_real(link.channel.resolve_conj()), dim=(2, 3, 4))
    ceiling = link.weights * streams * (1 + snr * norms.double().square() / streams).log2()
    samples = (ceiling.amax(1) > (1 + _LEAD) * rate).nonzero()[:, 0]
    if not len(samples):  # as nearly always
        return None
    gains = torch.linalg.svdvals(link.channel[samples]).double().square() * snr[samples, :, None]
    alone, user = (link.weights[samples] * _capacities(gains, streams)).max(1)
    ahead = alone > (1 + _LEAD) * rate[samples]
    if not len(samples := samples[ahead]):
        return None
    part, owners = link[samples], torch.repeat_interleave(streams)
    beams = mrt(part) * (owners == user[ahead, None, None])
    return Restart(samples=samples, start=to_budget(part, beams, equal_power=False))


def _with_silent_streams_tried(
    solver: Algorithm, link: Link, init: Tensor, found: Result, rule: Rule
) -> Result:
    """Revive the streams that `init` leaves silent, wherever that raises the objective."""
    silent, start = revived(link, init, found.solution.precoder)
    if not len(samples := silent.nonzero()[:, 0]):
        return found
    faint = Restart(samples, start[samples])
    found = _solve_again(_exact(solver), link, faint, found, rule, continued=True, lead=_LEAD)
    # Near full load a stream can only come on in place of another, which no faint start shows.
    trial = _run(solver, link[samples], None, Rule(min(_TRIAL, rule.max_iter), 0, rule.accelerate))
    if not len(samples := samples[trial.solution.rate > found.solution.rate[samples]]):
        return found
    return _solve_again(solver, link, Restart(samples, None), found, rule, True, _LEAD)


def _exact(solver: Algorithm) -> Algorithm:
    """For a start near an optimum, which learned layers would leave."""
    return solver if solver.controller is None else solver.untrained()


def _run(solver: Algorithm, link: Link, start: Tensor | None, rule: Rule) -> Result:
    call = Call(solver, link, start, precise=True)
    solution, outputs = call.solve(rule.max_iter, rule.tol, rule.accelerate)
    return Result(solution=solution, outputs=outputs)


def _solve_again(
    solver: Algorithm,
    link: Link,
    restart: Restart,
    old: Result,
    rule: Rule,
    continued: bool = False,
    lead: float = 0.0,
) -> Result:
    """A run that has `continued` the old one counts the iterations of both."""
    samples = restart.samples
    part, outputs = _run(solver, link[samples], restart.start, rule)
    if continued:
        count = part.iterations + old.solution.iterations[samples]
        part = part._replace(iterations=count.clamp(max=rule.max_iter))
    outputs = {name: old.outputs[name].index_copy(0, samples, new) for name, new in outputs.items()}
    return _better(Result(solution=put(old.solution, samples, part), outputs=outputs), old, lead)


def _better(new: Result, old: Result, lead: float = 0.0) -> Result:
    ahead = new.solution.rate > old.solution.rate + lead * old.solution.rate.abs()
    outputs = choose_outputs(ahead, new.outputs, old.outputs)
    return Result(solution=select(ahead, new.solution, old.solution), outputs=outputs)


def _capacities(gains: Tensor, streams: Tensor) -> Tensor:
    """Water-filling of unit power over each user's strongest `gains`, `[B, K, modes]`."""
    counts = torch.arange(1, gains.shape[-1] + 1, device=gains.device)
    levels = (1 + gains.reciprocal().cumsum(-1)) / counts
    rates = counts * levels.log2() + gains.log2().cumsum(-1)
    return rates.where((levels * gains > 1) & (counts <= streams[:, None]), 0).amax(-1)
