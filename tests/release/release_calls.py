"""The documented calls of the first release. Each case returns named results."""

import json
import math
from functools import cache, partial
from pathlib import Path

import numpy as np
import release_custom as custom
import torch

import unfold
from unfold.io.sionna import from_sionna, to_sionna

HERE = Path(__file__).resolve().parent
EXACT, CLOSE, SINGLE = 1e-7, 1e-5, 1e-3
BUILT_IN = ("RWMMSE", "WMMSE", "PAPCWMMSE", "DualPAPCWMMSE")
LINEAR = ("mrt", "zf", "rzf", "ezf")

# By name: the function and its tolerance. Those in SOLVING run with and without kernels.
PLAIN, SOLVING = {}, {}


@cache
def stored():
    with np.load(HERE / "values.npz") as file:
        index, numbers = json.loads(file["index"].tobytes()), file["numbers"]
    return {
        case: {name: unpack(numbers, *place) for name, place in results.items()}
        for case, results in index.items()
    }


def unpack(numbers, start, stop, shape, dtype):
    values = numbers[start:stop]
    return (values.view(dtype) if dtype == "complex128" else values).reshape(shape)


def given(name):
    return torch.tensor(stored()["inputs"][name])


def as_array(value):
    return value.detach().resolve_conj().numpy() if torch.is_tensor(value) else np.asarray(value)


def check(case, results, tolerance):
    """Hold `results` to the release's, relative to the largest entry of each."""
    for name, expected in stored()[case].items():
        found, label = as_array(results[name]), f"{case}: {name}"
        assert found.shape == expected.shape, label
        limit = tolerance * np.abs(expected).max()
        np.testing.assert_allclose(1.0 * found, expected, rtol=0, atol=limit, err_msg=label)


def wide(dtype=torch.complex128):
    """M > K N, with unequal noise, weights, streams and budgets."""
    return unfold.Downlink(
        given("wide").to(dtype),
        noise=[0.3, 0.5, 0.4],
        streams=[2, 1, 1],
        weights=[1.0, 2.0, 1.5],
        antenna_power=[0.2, 0.3, 0.25, 0.4, 0.15, 0.3, 0.4],
    )


def crowded():
    """M < K N, with two batch axes and every default."""
    return unfold.Downlink(given("crowded"), 0.5)


def ragged():
    channel = given("wide")
    users = [channel[:, 0], channel[:, 1, :1], channel[:, 2]]
    return unfold.Downlink(users, 0.4, torch.tensor([1.0, 3.0], dtype=torch.float64))


def signature(link, precoder):
    """What does not depend on the phases of eigenvectors: each user's covariance, probed."""
    probe = given("init")[0, : precoder.shape[-2], :1]
    users = precoder.split([int(count) for count in link.streams], -1)
    return torch.cat([user @ (user.mH @ probe) for user in users], -1)


def filled(solver):
    """The solver with fixed, non-zero parameters that need no random numbers."""
    state = {}
    for name, value in solver.state_dict().items():
        wave = torch.sin(sum(name.encode()) + 1.7 * torch.arange(value.numel()).double())
        size = 0.3 / math.sqrt(value.shape[-1]) if value.ndim > 1 else 0.2
        state[name] = (size * wave).reshape(value.shape).to(value.dtype)
    solver.load_state_dict(state)
    return solver


def members(make):
    link = make()
    shape = (*link.batch_shape, link.channel.shape[-1], int(sum(link.streams)))
    precoder = given("pool")[: math.prod(shape)].reshape(shape)
    names = "channel noise power weights antenna_power streams user_antennas batch_shape"
    assert link.to(torch.complex64).channel.dtype == torch.complex64
    return {name: getattr(link, name) for name in names.split()} | {
        "len": len(link),
        "rates": link.rates(precoder),
        "sum_rate": link.sum_rate(precoder),
        "scaled": link.scale_to_antenna_power(precoder),
        "item": link[1].sum_rate(precoder[1]),
        "slice": link[1:].rates(precoder[1:]),
        "picked": link[torch.tensor([1, 0])].rates(precoder[[1, 0]]),
        "moved": link.to("cpu").sum_rate(precoder),
    }


def linear(name):
    results = {}
    for make in (wide, ragged, *([crowded] if name in ("mrt", "rzf") else [])):
        link, method = make(), getattr(unfold, name)
        results[make.__name__] = signature(link, method(link))
        results[f"{make.__name__} equal"] = signature(link, method(link, equal_power=True))
    return results


def sionna():
    channel = given("sionna").requires_grad_()
    noises = {"number": 0.2, "batch": [0.2, 0.3], "user": [[0.2, 0.4], [0.3, 0.1]]}
    results = {}
    for name, noise in noises.items():
        link = from_sionna(channel, torch.tensor(noise, dtype=torch.float64), power=2.0, streams=2)
        results[name] = link.noise
    precoder = given("pool")[: 2 * 3 * 4 * 4].reshape(2, 1, 3, 4, 4)
    directions, power = to_sionna(link, precoder)
    (slope,) = torch.autograd.grad(link.sum_rate(precoder).sum(), channel)
    return results | {"channel": link.channel, "g": directions.abs(), "tx": power, "slope": slope}


def draw(settings, **options):
    batch = unfold.Scenario(**{"antennas": 4, "users": 2, "user_antennas": 2} | settings).draw(
        2, **options
    )
    assert batch.link.channel.dtype == options.get("dtype", torch.complex64)
    names = ("channel", "noise", "power", "weights", "streams")
    return {name: getattr(batch.link, name) for name in names} | {
        "estimate": batch.estimate.channel
    }


def default_draw():
    link = unfold.Scenario().draw(2).link
    return {"shape": link.channel.shape, "corner": link.channel[..., -1, -1], "noise": link.noise}


@torch.no_grad()
def layers(make):
    solver, link, init = make(), wide(), given("init")
    results = {
        "from init": solver(link, init=init),
        "from a large init": link.rates(solver(link, 30 * init)),
        "trajectory": link.rates(solver.trajectory(link, init=init)[-1]),
        "default trajectory": torch.stack([link.rates(each) for each in solver.trajectory(link)]),
        "wide": signature(link, solver(link)),
        "unbatched": link[0].rates(solver(link[0])),
        "curve": solver.rate_curve(link, init, iterations=7),
        "fast curve": solver.rate_curve(link, iterations=7, accelerate=True),
    }
    return results | {each.__name__: each().rates(solver(each())) for each in (crowded, ragged)}


def solve(make):
    solver, link = make(), wide()
    solutions = {
        "loose": solver.solve(link, given("init"), 1e-2),
        "fast": solver.solve(link, tol=1e-2, accelerate=True, progress=False),
        "cut": solver.solve(link, init=given("init"), tol=0, max_iter=5),
    }
    results = {}
    for name, solution in solutions.items():
        assert isinstance(solution, unfold.Solution)
        precoder, rate, iterations, converged = solution
        assert not precoder.requires_grad and converged.dtype == torch.bool
        assert precoder is solution.precoder and rate is solution.rate
        assert iterations is solution.iterations and converged is solution.converged
        results[f"{name} precoder"] = signature(link, precoder)
        results |= {f"{name} rate": rate, f"{name} count": iterations, f"{name} done": converged}
    return results


def converge(make):
    plain, fast = make().solve(wide()), make().solve(wide(), accelerate=True)
    return {"plain": plain.rate, "fast": fast.rate, "done": fast.converged}


@torch.no_grad()
def single(make):
    solver, link = make(), wide(torch.complex64)
    precoder, solution = solver(link), solver.solve(link, max_iter=30)
    assert precoder.dtype == solution.precoder.dtype == torch.complex64
    return {"layers": link.sum_rate(precoder), "solve": solution.rate}


def gradients(make):
    solver, channel = make(), given("wide").requires_grad_()
    link = unfold.Downlink(channel, 0.4, 2.0, streams=1)
    rate = link.sum_rate(solver(link, given("init")[..., :3]))
    rate.sum().backward()
    results = {"rate": rate, "channel": channel.grad}
    if parameters := sorted(solver.named_parameters()):
        sums = [0.0 if value.grad is None else value.grad.sum().item() for _, value in parameters]
        results["parameters"] = sums
    return results


def start(name):
    solver = getattr(unfold, name)(layers=0)
    return {each.__name__: signature(each(), solver(each())) for each in (wide, crowded, ragged)}


def state_shapes(make):
    return {name: [value.ndim, *value.shape] for name, value in make().state_dict().items()}


def default_depth(name):
    return {"rate": wide().sum_rate(getattr(unfold, name)()(wide()))}


def learned(cls, learn, **options):
    return lambda: filled(cls(layers=3, learn=learn, **options))


CLASSIC = {name: partial(getattr(unfold, name), 3) for name in BUILT_IN} | {
    "form n": partial(unfold.RWMMSE, 3, form="n"),
    "form woodbury": partial(unfold.RWMMSE, 3, form="woodbury"),
    "ProjectedGradient": partial(custom.ProjectedGradient, 3, inner=2),
    "HeavyBall": partial(custom.HeavyBall, 5),
    "StiffRWMMSE": partial(custom.StiffRWMMSE, 3),
    "DampedPAPC": partial(custom.DampedPAPC, 3),
}
LEARNED = {
    f"{name} {learn}": learned(getattr(unfold, name), learn)
    for name in BUILT_IN
    for learn in ("scalars", "adaptive")
} | {
    "ProjectedGradient scalars": learned(custom.ProjectedGradient, "scalars", inner=2),
    "ProjectedGradient RateAware": learned(custom.ProjectedGradient, "release_custom.RateAware"),
    "RWMMSE RateAware": learned(unfold.RWMMSE, "release_custom.RateAware"),
    "RWMMSE Watchful": learned(unfold.RWMMSE, "release_custom.Watchful"),
    "Polynomial": learned(custom.Polynomial, None, order=4, shrink=0.25),
    "shipped rwmmse": partial(unfold.load, "rwmmse"),
    "shipped papc": partial(unfold.load, "papc"),
}
SAVED = {"Polynomial": "polynomial.pt", "ProjectedGradient RateAware": "rate_aware.pt"}
MIXED = {
    "model": ["rayleigh", "paper", "correlated", "clustered"],
    "antennas": [4, 6],
    "users": [2, 3],
    "user_antennas": [1, 2],
    "streams": [1, 2],
    "snr_db": [0, 20],
    "power": 2.0,
    "shadowing_db": [0, 8],
    "gain_spread_db": [0, 10],
    "weight_spread": [1, 4],
    "array": ["linear", "planar"],
    "correlation": [0.3, 0.9],
    "clusters": [2, 4],
    "angle_spread_deg": [3, 25],
    "line_of_sight": [0, 0.9],
    "rician_db": [3, 9],
    "estimation_error_db": [-20, -10],
}

for make in (wide, crowded, ragged):
    PLAIN[f"members {make.__name__}"] = partial(members, make), EXACT
PLAIN["sionna"] = sionna, EXACT
PLAIN["draw default"] = default_draw, CLOSE
for model in MIXED["model"]:
    PLAIN[f"draw {model}"] = partial(draw, {"model": model}, seed=3), CLOSE
    settings = {"model": model, "estimation_error_db": -10, "line_of_sight": 0.5, "array": "planar"}
    PLAIN[f"draw {model} estimate"] = partial(draw, settings, dtype=torch.complex128), CLOSE
for step, split in enumerate(2 * ("train", "validation", "test")):
    where = {"seed": 5, "split": split, "step": step, "rank": step % 2}
    PLAIN[f"draw mixed {step}"] = partial(draw, MIXED, **where), CLOSE
for name in LINEAR:
    SOLVING[name] = partial(linear, name), EXACT
for name in BUILT_IN:
    SOLVING[f"{name} start"] = partial(start, name), EXACT
    SOLVING[f"{name} default depth"] = partial(default_depth, name), EXACT
    SOLVING[f"{name} converge"] = partial(converge, CLASSIC[name]), CLOSE
for name, make in (CLASSIC | LEARNED).items():
    tolerance = EXACT if name in CLASSIC else CLOSE
    SOLVING[f"{name} layers"] = partial(layers, make), tolerance
    SOLVING[f"{name} solve"] = partial(solve, make), tolerance
    if name != "HeavyBall":  # Rounding may tip its guard.
        SOLVING[f"{name} single"] = partial(single, make), SINGLE
    if name in BUILT_IN or name.endswith(("scalars", "RateAware", "Polynomial")):
        SOLVING[f"{name} gradients"] = partial(gradients, make), 10 * tolerance
