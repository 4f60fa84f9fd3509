"""Model files, and the two models that ship."""

import fractions
import sys

import pytest
import torch
from cases import ROOT, SOLVERS, perturbed, shared_file, unequal
from own_precoders import Network
from torch.testing import assert_close

import unfold

SHIPPED = pytest.mark.parametrize("name", ["rwmmse", "papc"])


@pytest.mark.parametrize("kind", SOLVERS)
@pytest.mark.parametrize("learn", [None, "scalars", "adaptive"])
def test_saving_and_loading(kind, learn, tmp_path):
    solver, link = perturbed(kind(2, learn)), unequal()
    unfold.save(solver, tmp_path / "é model.pt")
    random_state = torch.get_rng_state()
    loaded = unfold.load(tmp_path / "é model.pt")
    assert torch.equal(torch.get_rng_state(), random_state)
    assert (type(loaded), loaded.layers) == (kind, 2)
    assert torch.equal(loaded(link), solver(link))


def rewritten(change):
    def damage(path):
        content = torch.load(path, weights_only=True)
        change(content["unfold"])
        torch.save(content, path)

    return damage


def flip_a_parameter_bit(path):
    step = unfold.load(path).controller.scalars["step"].detach().numpy().tobytes()
    path.write_bytes(path.read_bytes().replace(step, bytes([step[0] ^ 1]) + step[1:]))


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda path: path.unlink(), "no checkpoint file"),
        (lambda path: path.write_bytes(path.read_bytes()[:900]), "damaged"),
        (lambda path: path.write_bytes(b""), "damaged"),
        (flip_a_parameter_bit, "damaged"),
        (lambda path: torch.save({"weight": torch.ones(2)}, path), "not saved by unfold"),
        (rewritten(lambda entry: entry.update(extra=fractions.Fraction(1))), "pickled code"),
        (rewritten(lambda entry: entry.update(format_version=99)), "upgrade"),
        (rewritten(lambda entry: entry.update({"class": "this.Solver"})), "import that class"),
        (rewritten(lambda entry: entry.update(settings='{"learn": "this.C"}')), "import that"),
        (rewritten(lambda entry: entry["parameters"].popitem()), "Missing key"),
        (rewritten(lambda entry: [p.div_(0) for p in entry["parameters"].values()]), "NaN"),
    ],
)
def test_damaged_files_are_named(damage, message, tmp_path):
    path = tmp_path / "model.ckpt"
    unfold.save(perturbed(unfold.RWMMSE(4, "scalars")), path)
    damage(path)
    with pytest.raises((ValueError, OSError), match=message) as error:
        unfold.load(path)
    assert str(path) in str(error.value)
    assert "this" not in sys.modules


@pytest.mark.parametrize("name", ["run_v1/last.ckpt", "adaptive_v1.pt"])
def test_format_1_files_keep_their_meaning(name):
    recorded = torch.load(ROOT / "tests/samples/models_v1_rates.pt", weights_only=True)
    link = unfold.Downlink(recorded["channel"], 0.1, streams=1)
    solver = unfold.load(ROOT / "tests/samples" / name)
    assert_close(link.sum_rate(solver(link)), recorded[name])


@SHIPPED
def test_shipped_models_are_small(name):
    assert (ROOT / f"unfold/models/{name}.pt").stat().st_size <= 200_000
    assert unfold.load(name).layers <= 8


def urban_micro():
    channel = unfold.read_channels(shared_file("umi_64x12.npy"), "sionna")[:16, 0, 0]
    return unfold.Downlink(channel, 10**-12.7, 10**1.4, streams=2)


def ray_traced():
    channel = unfold.read_channels(shared_file("raytracing_16x3.mat"), "sample,user,tx")
    return unfold.Downlink(channel[:500], 0.1)


def synthetic():
    return unfold.Scenario("clustered", antennas=32, users=8).draw(32).link


@SHIPPED
@pytest.mark.parametrize("channels", [urban_micro, ray_traced, synthetic])
@torch.no_grad()
@pytest.mark.slow
def test_shipped_models_close_most_of_the_gap(name, channels):
    solver, link = unfold.load(name), channels()
    curve = type(solver)().rate_curve(link, iterations=300 if name == "papc" else 1000).mean(1)
    rate, equal_depth = link.sum_rate(solver(link)).mean(), curve[solver.layers]
    assert rate >= equal_depth
    assert rate >= min(equal_depth + 0.7 * (curve[-1] - equal_depth), 0.999 * curve[-1])


@pytest.mark.slow
def test_the_faster_iterations_on_urban_micro_channels():
    def mean_rate(kind, iterations, accelerate=False):
        return kind().solve(urban_micro(), None, 0, iterations, accelerate).rate.mean()

    assert mean_rate(unfold.DualPAPCWMMSE, 20) >= mean_rate(unfold.PAPCWMMSE, 200)
    assert mean_rate(unfold.RWMMSE, 125, True) >= mean_rate(unfold.RWMMSE, 1000)


class Tempered(Network):
    def __init__(self, temperature=1.0, shift=0.0):
        super().__init__()
        self.coldness, self.shifted = 1 / temperature, lambda x: x + shift


@pytest.mark.parametrize(
    "build",
    [
        lambda: Network(2, 5, 0.25),
        Tempered,
        lambda: torch.compile(Network(width=3), backend="eager"),
        lambda: torch.compile(perturbed(unfold.RWMMSE(1, "scalars")), backend="eager"),
    ],
)
def test_plain_and_compiled_modules_are_saved_whole(build, tmp_path):
    net, link = build(), unfold.Downlink(torch.randn(3, 2, 1, 4), 0.1)
    unfold.save(net, tmp_path / "net.pt")
    loaded, net = unfold.load(tmp_path / "net.pt"), getattr(net, "_orig_mod", net).eval()
    assert repr(loaded) == repr(net) and torch.equal(loaded(link), net(link))


@pytest.mark.parametrize("arguments", [{"temperature": 7.0}, {"shift": 0.3}])
def test_arguments_that_left_no_trace_are_asked_for(arguments, tmp_path):
    net = Tempered(**arguments)
    with pytest.raises(TypeError, match="constructor_arguments"):
        unfold.save(net, tmp_path / "net.pt")
    net.constructor_arguments = arguments
    unfold.save(net, tmp_path / "net.pt")
    loaded = unfold.load(tmp_path / "net.pt")
    assert (loaded.coldness, loaded.shifted(0)) == (net.coldness, net.shifted(0))
