"""What runs: `solver.plan`, refusals, overrides, threads, and edits of the torch path."""

import re
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from cases import ROOT, gaussian, perturbed
from torch.testing import assert_close

import unfold
from unfold import RWMMSE, Downlink, Uncertain, UplinkAscent, Wideband, baselines
from unfold.constraints import MinRate, ReceivedPower, steering
from unfold.learning import streams
from unfold.solvers import Alternation, Feature, Solver, State, fused, plan
from unfold.solvers.core import basis, subproblem
from unfold.solvers.fused import agreement, switch
from unfold.solvers.uplink import ascent
from unfold.utilities import EnergyEfficiency, ProportionalFair


def flat():
    return Downlink(gaussian(2, 3, 2, 16), 0.5)


def band(group=2):
    return Wideband(Downlink(gaussian(2, 4, 3, 2, 16), 0.5), group)


LINKS = {
    Feature.GROUPS: lambda: Wideband(band().link, 2, pooled=False),
    Feature.DRAWS: lambda: Uncertain(flat(), 0.1, draws=3),
    Feature.POOLED: lambda: band(1),
    Feature.TRANSMITTERS: lambda: Downlink(gaussian(2, 3, 2, 16), 0.5, transmitters=2),
    Feature.CLUSTERS: lambda: Downlink(gaussian(3, 2, 16), 0.5, transmitters=2, serving=[0, 1, 1]),
    Feature.UTILITY: lambda: flat().with_utility(ProportionalFair()),
    Feature.MODEM: lambda: flat().with_modem(unfold.Modem()),
    Feature.MIN_RATE: lambda: flat().with_constraints(MinRate(1.0)),
    Feature.RECEIVED_POWER: lambda: flat().with_constraints(
        ReceivedPower(steering(20, 16), at_most=0.1)
    ),
    Feature.POWER_OBJECTIVE: lambda: flat().with_utility(EnergyEfficiency(0.5)),
}


@pytest.fixture
def kernels(monkeypatch):
    """The kernels, as in a new process."""
    pytest.importorskip("numba")
    monkeypatch.setenv(fused.SWITCH, "1")
    monkeypatch.setattr(switch, "_failures", [])
    monkeypatch.setattr(agreement, "_checked", set())


@pytest.mark.parametrize("feature", Feature)
def test_a_feature_is_found_and_refused_by_name_where_it_is_not_declared(feature):
    class Narrow(RWMMSE):
        supports = RWMMSE.supports - {feature}

    link = LINKS[feature]()
    assert RWMMSE().plan(link).problem.features == {feature}
    with pytest.raises(ValueError, match=f"{re.escape(feature.value)}; use RWMMSE"):
        Narrow()(link)


def test_the_manuals_table_says_which_solver_serves_which_problem():
    page = (ROOT / "docs/interface.md").read_text("utf-8")
    table = page.partition("### Which solver serves which problem")[2].partition("\n## ")[0]
    head, _, *rows = (
        [cell.strip() for cell in line.split("|")[1:-1]]
        for line in re.findall(r"^\|.*", table, re.M)
    )
    assert [Feature[re.search(r"`(\w+)`", row[0])[1]] for row in rows] == list(Feature)
    for feature, (_, *answers) in zip(Feature, rows, strict=True):
        for column, answer in zip(head[1:], answers, strict=True):
            for name in re.findall(r"`(\w+)`", column):
                solver = (getattr(unfold, name, None) or getattr(baselines, name))(1)
                if answer == "yes":
                    assert solver(LINKS[feature]()).isfinite().all()
                else:
                    with pytest.raises(ValueError, match=name):
                        solver(LINKS[feature]())


def test_the_ascent_refuses_stream_controls_when_it_is_built():
    with pytest.raises(ValueError, match="UplinkAscent takes no WMMSE step"):
        UplinkAscent(learn="streams")


def test_the_plan_says_what_runs_and_why(kernels, monkeypatch):
    text = str(RWMMSE().plan(flat()))
    assert "6 dimensions in place of 16" in text and "kernels of the paper's problem" in text
    assert "Reweighting around" in str(RWMMSE().plan(LINKS[Feature.UTILITY]()))
    assert "supports transmitters that serve" in RWMMSE().plan(LINKS[Feature.CLUSTERS]()).reason
    learned, narrow = unfold.PAPCWMMSE(2, "scalars"), flat().to(torch.complex64)
    assert "torch.no_grad()" in learned.plan(narrow).reason
    assert "complex128 receivers" in str(solving := learned.plan(narrow, solve=True))
    assert solving.backend in plan.KERNELS
    monkeypatch.setenv(fused.SWITCH, "0")
    assert "UNFOLD_KERNELS=0" in RWMMSE().plan(flat()).reason


def test_no_kernel_runs_on_a_feature_that_it_does_not_declare(kernels, monkeypatch):
    (shared,) = [each for each in plan.KERNELS if Feature.DRAWS in each.supports]
    monkeypatch.setattr(shared, "supports", shared.supports - {Feature.DRAWS})
    assert RWMMSE().plan(LINKS[Feature.DRAWS]()).backend.name == "the torch path"


@pytest.mark.parametrize("kind", [RWMMSE, unfold.DualPAPCWMMSE, UplinkAscent])
@pytest.mark.parametrize("utility", [None, ProportionalFair()])
def test_an_override_that_only_calls_super_changes_nothing(kind, utility):
    class Same(kind):
        def make_iteration(self, problem):
            return super().make_iteration(problem)

    link = flat().with_utility(utility)
    assert str(Same(2).plan(link)).split("\n")[1:] == str(kind(2).plan(link)).split("\n")[1:]
    assert torch.equal(Same(2)(link), kind(2)(link))


def test_an_iteration_that_is_changed_after_super_is_the_one_that_runs():
    class Still(RWMMSE):
        def make_iteration(self, problem):
            iteration = super().make_iteration(problem)
            iteration.advance = lambda state, layer: state
            return iteration

    link = flat()
    assert_close(Still(3)(link), RWMMSE(0)(link))


class Descent(Solver):
    per_antenna = True

    def step(self, fit, state):
        slope = fit.gain.mH @ (fit.target - fit.gain @ state.precoder)
        curvature = fit.gain.abs().square().sum((1, 2), keepdim=True)
        return State(self.project(state.precoder + slope / curvature))


@pytest.mark.parametrize("learn", [None, "scalars"])
def test_one_solver_serves_several_threads(learn):
    solver, links = perturbed(Descent(12, learn)), [band(), flat().to(torch.complex64)]
    run = torch.no_grad()(solver)
    with ThreadPoolExecutor(2) as pool:
        assert_close(list(pool.map(run, links * 8)), [run(link) for link in links] * 8)
    assert all(each.dtype == torch.float32 for each in solver.parameters())


@pytest.mark.parametrize("change", ["layers", "autocast"])
def test_a_loaded_models_gradient_is_that_of_its_call(change):
    link = band().to(torch.complex64)

    def gradient(change):
        model = unfold.load("wideband")
        value = link.sum_rate(model(link)).sum()
        model.layers = 3 if change == "layers" else model.layers
        with torch.autocast("cpu", torch.bfloat16, enabled=change == "autocast"):
            value.backward()
        return model.controller.scalars["step"].grad

    assert_close(gradient(change), gradient(None), rtol=0.05, atol=1e-3)


def edit(monkeypatch, owner, name, change):
    original = getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *given: change(original(*given)))


EDITS = {
    "eta": (subproblem.Reception, "weighted", lambda x: x._replace(eta=1.1 * x.eta)),
    "gain": (subproblem.Reception, "subproblem", lambda x: x._replace(gain=1.1 * x.gain)),
    "basis": (basis.RowSpace, "to_antennas", lambda x: 0.9 * x),
    "momentum": (Alternation, "project", lambda x: 0.9 * x),
    "line search": (ascent, "next_trial", lambda x: x + 0.01),
    "features": (streams, "_step_features", lambda x: 2 * x),
}


@pytest.mark.parametrize(
    ("name", "make", "link"),
    [
        ("eta", RWMMSE, flat),
        ("gain", RWMMSE, band),
        ("eta", unfold.DualPAPCWMMSE, flat),
        ("basis", RWMMSE, flat),
        ("momentum", unfold.PAPCWMMSE, flat),
        ("line search", UplinkAscent, flat),
        ("features", lambda: perturbed(RWMMSE(3, "streams")), band),
    ],
)
def test_an_edit_of_the_torch_path_runs_with_one_notice(name, make, link, kernels, monkeypatch):
    edit(monkeypatch, *EDITS[name])
    solver, link = make(), link().to(torch.complex64)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = [solver.solve(link, max_iter=5, accelerate=True).precoder for _ in range(2)]
    assert ["seems to be edited" in str(each.message) for each in caught] == [True]
    monkeypatch.setenv(fused.SWITCH, "0")
    assert_close(found, [solver.solve(link, max_iter=5, accelerate=True).precoder] * 2)


def test_an_edit_of_the_gradient_alone_is_noticed(kernels, monkeypatch):
    edit(monkeypatch, subproblem.Reception, "weighted", lambda x: x._replace(eta=x.eta.detach()))
    with pytest.warns(UserWarning, match="seems to be edited"):
        RWMMSE(2, "scalars")(flat().to(torch.complex64))


def test_the_check_draws_no_random_number_and_fires_no_hook(kernels):
    solver, link, calls = RWMMSE(2, "adaptive"), flat().to(torch.complex64), []
    solver.controller.register_forward_hook(lambda *_: calls.append(0))
    before = torch.get_rng_state()
    with torch.inference_mode():
        solver(link)
    assert agreement._checked and len(calls) == 2 and torch.equal(before, torch.get_rng_state())
