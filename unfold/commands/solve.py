"""`unfold solve`: from a channel file to a file of precoders."""

import argparse
from pathlib import Path

from unfold.commands import problem
from unfold.commands.options import check_output
from unfold.experiments.methods import load_method, parse_method
from unfold.io.channels import warn_if_absurd_snr
from unfold.io.results import check_format, write_result


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", help="channels: .mat, .npy, .npz, .h5 or .pt")
    parser.add_argument("--noise", type=problem.powers, required=True, help=problem.NOISE_HELP)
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
    link = problem.make_link(args, problem.read(args), args.noise)
    out = None if args.out is None else Path(args.out)
    if out:
        entries = link.batch_shape.numel() * link.channel.shape[-1] * sum(link.streams)
        check_format(out, entries * link.channel.element_size())
        if out.exists() and out.samefile(args.file):
            raise ValueError(f"{out} is the channel file; choose another --out")
        check_output(out, args.overwrite)
    print(f"{args.file}: {problem.describe(link)}", flush=True)
    warn_if_absurd_snr(link)

    solution = method.run(link, per_antenna, problem.stopping(args), progress=True)
    rate, iterations = solution.rate.double(), solution.iterations
    print(f"method: {method.label(per_antenna)}, {'per-antenna' if per_antenna else 'total'} power")
    print(
        f"{'weighted ' if args.weights else ''}sum rate: mean {rate.mean():.4f} bit/s/Hz, "
        f"from {rate.min():.4f} to {rate.max():.4f}"
    )
    if method.tests_convergence:
        left = int((~solution.converged).sum())
        remedy = "; raise --max-iter, or use a method with :accelerated" if left else ""
        print(f"iterations: mean {iterations.double().mean():.1f}, at most {iterations.max()}")
        print(f"{left} of {rate.numel()} samples did not converge{remedy}")
    elif method.depth:
        print(f"iterations: {method.depth}, fixed; convergence was not tested")
    if out:
        tensors = {
            "precoder": solution.precoder,
            "rate": solution.rate,
            "user_rates": link.rates(solution.precoder),
            "iterations": iterations,
            "converged": solution.converged,
            "streams": iterations.new_tensor(link.streams),
        }
        settings = problem.settings(args, link) | {
            "method": method.label(per_antenna),
            "per_antenna": per_antenna,
        }
        check_output(out, args.overwrite)  # Another run may have taken the name meanwhile.
        write_result(out, tensors, settings)
        print(f"wrote {out}: precoder {list(solution.precoder.shape)}")
