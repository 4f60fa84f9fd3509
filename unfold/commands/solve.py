"""`unfold solve`: from a channel file to a file of precoders."""

import argparse
from pathlib import Path

import torch

from unfold.channels import Batch
from unfold.commands import problem
from unfold.commands.options import check_output, decibels
from unfold.downlink import Downlink
from unfold.experiments.methods import Ceiling, load_method, parse_method, remedy
from unfold.io.channels import warn_if_absurd_snr
from unfold.io.results import check_format, write_result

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
    link = problem.make_link(args, problem.read(args), args.noise or 1.0)
    if args.snr is not None:
        link = Batch(link, link).at_snr(args.snr).link
    out = None if args.out is None else Path(args.out)
    if out:
        entries = link.batch_shape.numel() * link.channel.shape[-1] * sum(link.streams)
        check_format(out, entries * link.channel.element_size())
        if out.exists() and out.samefile(args.file):
            raise ValueError(f"{out} is the channel file; choose another --out")
        check_output(out, args.overwrite)
    print(f"{args.file}: {problem.describe(link)}")
    print(f"convention: {_CONVENTIONS[args.conjugate]}", flush=True)
    if args.noise:
        warn_if_absurd_snr(link)

    method.outputs = {} if out else None
    solution = method.run(link, per_antenna, problem.stopping(args), progress=True)
    rate, iterations = solution.rate.double(), solution.iterations
    print(f"method: {method.label(per_antenna)}, {'per-antenna' if per_antenna else 'total'} power")
    print(
        f"{'weighted ' if args.weights else ''}sum rate: mean {rate.mean():.4f} bit/s/Hz, "
        f"from {rate.min():.4f} to {rate.max():.4f}"
    )
    tensors = {"rate": solution.rate, "noise": link.noise.contiguous()}
    precodes = not isinstance(method, Ceiling)
    if precodes and link.transmitters:
        load = _load(link, solution.precoder)
        means = load.reshape(-1, load.shape[-1]).double().mean(0)
        shown = ", ".join(f"{mean:.4g}" for mean in means[:16]) + ", ..." * (len(means) > 16)
        print(f"mean load of each transmitter: {shown} W")
    if method.tests_convergence:
        left = int((~solution.converged).sum())
        advice = f"; {remedy(method, per_antenna)}" if left else ""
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
        settings = problem.settings(args, link) | {
            "method": method.label(per_antenna),
            "per_antenna": per_antenna,
        }
        check_output(out, args.overwrite)  # Another run may have taken the name meanwhile.
        write_result(out, tensors, settings)
        content = f"precoder {list(solution.precoder.shape)}" if precodes else "rate, no precoder"
        print(f"wrote {out}: {content}")


def _load(link: Downlink, precoder: torch.Tensor) -> torch.Tensor:
    """The power `[..., T]` that each transmitter sends, without a copy of the precoders."""
    rows = torch.linalg.vector_norm(torch.view_as_real(precoder.resolve_conj()), dim=(-2, -1))
    blocks = rows.square().split(list(link.transmitters or rows.shape[-1:]), -1)
    return torch.stack([block.sum(-1) for block in blocks], -1)
