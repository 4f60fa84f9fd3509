"""`unfold solve`: from a channel file to a file of precoders."""

import argparse
import math
from pathlib import Path

import torch

from unfold import modem
from unfold.channels import Batch
from unfold.commands import problem
from unfold.commands.options import check_output, decibels
from unfold.constraints import TOLERANCE
from unfold.downlink import Link, Wideband
from unfold.experiments import knowledge
from unfold.experiments.knowledge import Posing
from unfold.experiments.limits import check_beliefs
from unfold.experiments.methods import Method, load_method, parse_method, remedy
from unfold.experiments.output import number
from unfold.experiments.scoring import measures, reported_modem
from unfold.io.results import check_format, write_result
from unfold.solvers import Solver, UplinkAscent
from unfold.utilities import PowerObjective

_CONVENTIONS = {
    False: "y = H x with H as stored; add --conjugate if the file holds the h of y = h^H x",
    True: "y = h^H x, so the stored values were conjugated",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", help=problem.CHANNELS_HELP)
    level = parser.add_mutually_exclusive_group(required=True)
    level.add_argument("--noise", type=problem.powers, help=problem.NOISE_HELP)
    level.add_argument(
        "--snr", type=decibels, help="set each sample's noise by the paper's SNR, in dB"
    )
    parser.add_argument("--out", help="result: .npz, .mat or .pt (default: only the summary)")
    choice = parser.add_mutually_exclusive_group()
    default = "(default: rwmmse; dual-papc with --antenna-power)"
    choice.add_argument("--method", help=f"{problem.METHODS_HELP} {default}")
    choice.add_argument("--model", help=problem.MODELS_HELP)
    problem.add_arguments(parser)


def run(args: argparse.Namespace) -> None:
    default = "dual-papc" if args.antenna_power else "rwmmse"
    method = load_method(args.model) if args.model else parse_method(args.method or default)
    per_antenna = method.per_antenna or args.antenna_power is not None
    (batch, _), posing = problem.read(args), problem.posing(args, [method])
    posing = posing._replace(bounds=problem.constraints(args))
    if args.snr is not None:
        batch = batch.at_snr(args.snr, band=args.group is not None)
    flat, (seen, link, told) = batch.link, _posed(batch, posing, method)
    method = method.labelled_for(link)
    out = None if args.out is None else Path(args.out)
    if out:
        entries = link.batch_shape.numel() * math.prod(link.precoder_shape)
        check_format(out, entries * link.channel.element_size())
        if out.exists() and any(map(out.samefile, filter(None, (args.file, args.estimate)))):
            raise ValueError(f"{out} is the channel file; choose another --out")
        check_output(out, args.overwrite)
    print(f"{args.file}: {problem.describe(flat, args.group)}")
    print(f"convention: {_CONVENTIONS[args.conjugate]}", flush=True)

    method.outputs = {} if out else None
    solution = method.run(seen, per_antenna, problem.stopping(args), progress=True)
    precodes = method.precodes
    if precodes and seen is not link:  # its own rate was never achieved
        solution = solution._replace(rate=link.sum_rate(solution.precoder))
    rate, iterations = solution.rate.double(), solution.iterations
    print(f"method: {method.label(per_antenna)}, {'per-antenna' if per_antenna else 'total'} power")
    tensors = {"rate": solution.rate, "noise": link.noise.contiguous()}
    if told:
        print(f"precoded on {told}; rates are those of the true channel")
    if link.utility is not None:
        objective, _, _, _, weakest, jain, _ = measures(link, solution.precoder)
        tensors["objective"] = objective
        print(f"objective, {args.utility}: mean {_mean(objective)}")
        print(f"weakest user: mean {_mean(weakest)} bit/s/Hz; Jain's index {_mean(jain)}")
    print(
        f"{'weighted ' if args.weights else ''}sum rate: mean {_mean(rate)} bit/s/Hz, "
        f"from {_mean(rate.min())} to {_mean(rate.max())}"
    )
    if precodes:
        each = link.delivered(reported_modem(link), solution.precoder)
        tensors |= {
            "throughput": (total := (link.weights * each).sum(-1)),
            "user_throughputs": each,
        }
        print(
            f"{modem.describe(reported_modem(link))} throughput: mean {_mean(total)} bit/s/Hz, "
            f"from {_mean(total.min())} to {_mean(total.max())}"
        )
    if precodes and posing.bounds:
        tensors["violation"] = violation = link.violation(solution.precoder)
        missed = int((violation > TOLERANCE).sum())
        worst = f"; the worst misses a bound by {violation.max():.1%}" * bool(missed)
        print(f"constraints: not met in {missed} of {rate.numel()} samples{worst}")
    if isinstance(link.utility, PowerObjective):
        print(f"transmit power: mean {_mean(link.transmit_power(solution.precoder))} W")
    if precodes and link.transmitters:
        load = _load(link, solution.precoder)
        means = load.reshape(-1, load.shape[-1]).double().mean(0)
        shown = ", ".join(f"{mean:.4g}" for mean in means[:16]) + ", ..." * (len(means) > 16)
        print(f"mean load of each transmitter: {shown} W")
    if method.tests_convergence:
        left = int((~solution.converged).sum())
        advice = f"; {remedy(method, per_antenna, seen)}" if left else ""
        print(f"iterations: mean {iterations.double().mean():.1f}, at most {iterations.max()}")
        print(f"{left} of {rate.numel()} samples did not converge{advice}")
    elif method.depth:
        print(f"iterations: {method.depth}, fixed; convergence was not tested")
    if out and precodes:
        tensors |= {
            "precoder": solution.precoder,
            "user_rates": link.rates(solution.precoder),
            "iterations": iterations,
            "converged": solution.converged,
            # A variable named load would hide that command in MATLAB.
            "transmitter_load": _load(link, solution.precoder),
            "streams": iterations.new_tensor(link.streams),
            **(method.outputs or {}),
        }
    if out:
        if link.serving is not None:
            tensors["serving"] = link.serving.contiguous()
        settings = problem.settings(args, flat) | {
            "method": method.label(per_antenna),
            "per_antenna": per_antenna,
        }
        check_output(out, args.overwrite)  # Another run may have taken the name meanwhile.
        write_result(out, tensors, settings)
        content = f"precoder {list(solution.precoder.shape)}" if precodes else "rate, no precoder"
        print(f"wrote {out}: {content}")


def _posed(batch: Batch, posing: Posing, method: Method) -> tuple[Link, Link, str]:
    """What the method sees, the true problems, and in words how the two differ."""
    takes_draws = isinstance(method.rule, Solver) and not isinstance(method.rule, UplinkAscent)
    if batch.variance is not None and takes_draws:
        posing = posing._replace(draws=posing.draws or knowledge.DRAWS)
    check_beliefs("--draws, or split the file", batch, posing, bool(posing.prior))
    batch = posing(batch)
    if method.sees(batch) is batch.link:
        return batch.link, batch.link, ""
    if posing.draws:
        filtered = ", after wiener" * bool(posing.group and not posing.prior)
        return batch.estimate, batch.link, f"{posing.draws} draws around the estimate{filtered}"
    if batch.variance is not None:
        return knowledge.as_noise(batch), batch.link, "the estimate, its error counted as noise"
    return batch.estimate, batch.link, "the estimate, taken as true (see --error-variance)"


def _mean(values: torch.Tensor) -> str:
    return number(values.double().mean().item(), ".4f")


def _load(link: Link, precoder: torch.Tensor) -> torch.Tensor:
    """The power `[..., T]` that each transmitter sends, without a copy of the precoders."""
    rows = torch.linalg.vector_norm(torch.view_as_real(precoder.resolve_conj()), dim=(-2, -1))
    if isinstance(link, Wideband):  # the mean over its subcarriers
        groups = torch.arange(link.subcarriers, device=rows.device) // link.group
        rows = rows[..., groups, :].square().mean(-2).sqrt()
    blocks = rows.square().split(list(link.transmitters or rows.shape[-1:]), -1)
    return torch.stack([block.sum(-1) for block in blocks], -1)
