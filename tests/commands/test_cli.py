"""The command line's frame, and `unfold solve` from file to file."""

import json
import shlex
import shutil
import subprocess
import sys
import types
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import torch
from cases import shared_file
from own_precoders import Network

import unfold
from unfold.cli import main
from unfold.io import results

SAMPLES = Path(__file__).parents[1] / "samples"
H = np.random.default_rng(0).normal(size=(5, 3, 2, 8, 2)) @ np.array([1, 1j])
SOLVE = "solve h.npy --axes sample,user,rx,tx --noise 0.5"
needs_octave = pytest.mark.skipif(not shutil.which("octave"), reason="needs Octave")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("UNFOLD_KERNELS", "0")  # Nothing here needs the wait for compilation.
    np.save("h.npy", H)


def solve(options, command=SOLVE):
    assert main(f"{command} {options} --out r.npz --overwrite".split()) == 0
    return open_result(Path("r.npz"))


def open_result(path):
    if path.suffix.lower() == ".mat":
        result = scipy.io.loadmat(path, squeeze_me=True)
    elif path.suffix.lower() == ".pt":
        result = torch.load(path, weights_only=True)
    else:
        result = dict(np.load(path))
    settings = json.loads(str(result["settings"]))
    return {
        name: np.array(value.tolist() if torch.is_tensor(value) else value)
        for name, value in result.items()
    } | {"settings": settings}


def user_rates(channel, precoder, noise, streams):
    received = channel @ precoder[:, None] / np.sqrt(noise)
    owner = np.repeat(range(len(streams)), streams)
    others = received * (owner != np.arange(len(streams))[:, None, None])
    eye = np.eye(channel.shape[-2])
    bits = [np.linalg.slogdet(eye + x @ x.conj().mT)[1] / np.log(2) for x in (received, others)]
    return bits[0] - bits[1]


@pytest.mark.parametrize("name", ["r.npz", "r.mat", "r.pt", "new/é.NPZ"])
def test_solve_writes_precoders_with_their_true_rates(name, capsys):
    options = f"--noise -3dBW --power 2000mW --streams 1,2,2 --weights 1,2,3 --out {name}"
    assert main(f"{SOLVE} {options}".split()) == 0
    result = open_result(Path(name))
    rates = user_rates(H, result["precoder"], 10**-0.3, [1, 2, 2])
    np.testing.assert_allclose(result["user_rates"], rates, atol=1e-9)
    np.testing.assert_allclose(result["rate"], rates @ [1, 2, 3])
    np.testing.assert_allclose(np.linalg.norm(result["precoder"], axis=(1, 2)) ** 2, 2)
    link = unfold.Downlink(H, 10**-0.3, 2.0, streams=[1, 2, 2], weights=[1, 2, 3])
    np.testing.assert_array_equal(result["iterations"], unfold.RWMMSE().solve(link).iterations)
    assert (result["settings"]["power"], result["settings"]["method"]) == (2, "rwmmse")
    output = capsys.readouterr().out
    assert f"mean {result['rate'].mean():.4f}" in output
    assert "0 of 5 samples did not converge" in output


@pytest.mark.parametrize("suffix", [".npz", ".mat", ".pt"])
def test_results_of_format_1_stay_the_same(suffix):
    sample = open_result(SAMPLES / f"result{suffix}")
    assert main(f"{SOLVE} --method zf --out r{suffix}".split()) == 0
    fresh = open_result(Path(f"r{suffix}"))
    assert (sample.pop("format_version"), fresh["format_version"]) == (1, 4)
    assert "allow_pickle" not in fresh
    assert sample.pop("settings").keys() <= fresh["settings"].keys()
    for name in (name for name in sample if not name.startswith("__")):
        np.testing.assert_allclose(fresh[name], sample[name], atol=1e-9, strict=True)


@pytest.mark.parametrize(
    ("version", "options"),
    [
        (2, "--axes sample,user,rx,bs=2*tx --power 1,2 --serving 0,1,0"),
        (3, "--axes sample,subcarrier,user,tx --group 2 --utility max-min"),
        (4, "--modem gap_db=1,cap=4"),
    ],
)
def test_results_of_later_formats_stay_the_same(version, options):
    sample = open_result(SAMPLES / f"result_v{version}.npz")
    fresh = solve(f"{options} --method mrt")
    assert sample.keys() | {"throughput", "user_throughputs"} == fresh.keys()
    assert (sample.pop("format_version"), fresh["format_version"]) == (version, 4)
    assert sample.pop("settings").keys() <= fresh["settings"].keys()
    for name in sample:
        np.testing.assert_allclose(fresh[name], sample[name], atol=1e-9, strict=True)


def test_lists_and_names_as_train_takes_them():
    plain = solve("--method dual-papc:2 --noise 1,2,3 --weights 1,2,3 --streams 1,2,1")
    typed = "--noise [1,2,3] --weights [1,2,3] --streams (1,2,1) --max-iter 1e3 --method"
    for name in ("Dual_PAPC", "DualPAPCWMMSE"):
        np.testing.assert_array_equal(solve(f"{typed} {name}:2")["rate"], plain["rate"])


def test_a_users_model_follows_the_precision_of_the_file():
    unfold.save(net := Network(), "net.pt")
    want = net.double()(unfold.Downlink(H, 0.5)).detach()
    np.testing.assert_allclose(solve("--model net.pt")["precoder"], want, atol=1e-12)


def test_unequal_users_in_a_cell_array():
    cells = np.empty(2, object)
    cells[:] = [H[0, 0, :1], H[0, 1]]
    scipy.io.savemat("c.mat", {"H": cells})
    result = solve("--noise 0.5,0.2", "solve c.mat --axes rx,tx")
    expected = unfold.RWMMSE().solve(unfold.Downlink(list(cells), [0.5, 0.2]))
    np.testing.assert_allclose(result["precoder"], expected.precoder, atol=1e-9)
    assert result["streams"].tolist() == [1, 2]


def test_real_and_imaginary_parts_as_two_variables(capsys):
    scipy.io.savemat("p.mat", {"H_real": [[1, 0], [1, 0]], "H_imag": [[0, 1], [0, -1]]})
    rate = solve("", "solve p.mat --axes user,tx --noise 0.01")["rate"]
    assert rate == pytest.approx(2 * np.log2(101))
    assert "joined H_real and H_imag" in capsys.readouterr().err


def test_the_convention_is_stated_and_can_be_changed(capsys):
    solve("--method rzf")
    assert "y = H x" in capsys.readouterr().out
    result = solve("--method rzf --conjugate")
    assert "conjugated" in capsys.readouterr().out
    rates = user_rates(H.conj(), result["precoder"], 0.5, [2, 2, 2])
    np.testing.assert_allclose(result["user_rates"], rates)


@pytest.mark.parametrize("snr", ["-3", "-3dB", "\u22123dB"])
def test_snr_sets_each_samples_noise(snr):
    result = solve(f"--snr {snr} --method rzf", SOLVE.removesuffix(" --noise 0.5"))
    noise = np.exp(np.log((abs(H) ** 2).sum((2, 3)) / 2).mean(1)) * 10**0.3
    np.testing.assert_allclose(result["noise"], noise[:, None].repeat(3, 1))
    rates = user_rates(H, result["precoder"], noise[:, None, None, None], [2, 2, 2])
    np.testing.assert_allclose(result["user_rates"], rates)


def test_closed_forms_are_the_same_in_chunks(monkeypatch):
    np.save("h.npy", np.stack([H, 2 * H]))
    options = "--axes sample,sample,user,rx,tx --method zf --antenna-power 0.1"
    whole = solve(options)
    monkeypatch.setattr("unfold.experiments.methods._CHUNK_ENTRIES", 5 * H[0].size)
    for name, value in solve(options).items():
        if name != "settings":
            np.testing.assert_allclose(value, whole[name], strict=True)


def test_a_result_that_is_not_finite_is_an_error(monkeypatch, capsys):
    rates = unfold.Downlink.rates
    monkeypatch.setattr(unfold.Downlink, "rates", lambda *given: rates(*given) * np.nan)
    assert main(f"{SOLVE} --method mrt --out r.npz".split()) == 1
    assert "finite" in capsys.readouterr().err
    assert not Path("r.npz").exists()


def test_every_command_that_inspect_offers_runs(capsys):
    cells = np.empty((1, 5), object)
    cells[0] = [{"H": h[:, 0]} for h in H]
    parts = np.stack([H.real, H.imag], 1)[:, :, :, 0]
    variables = {"run": cells, "G_re": H.real, "G_im": H.imag, "parts": parts, "noise": 0.1}
    scipy.io.savemat("my \U0001f4e1.mat", variables)
    assert main(["inspect", "my \U0001f4e1.mat"]) == 0
    output = capsys.readouterr().out
    for line in ("run/H (1x5 cells of [3, 8]), complex128", "noise [1, 1], float64"):
        assert line in output
    for reading in ("run/H --axes sample:user,tx", "G_re,G_im", "--axes sample,reim,user,tx"):
        assert reading in output
    lines = [line.strip() for line in output.splitlines()]
    commands = [(lines[at - 1], line) for at, line in enumerate(lines) if line.startswith("unfold")]
    assert len(commands) > 6
    for sizes, command in commands:
        assert main([*shlex.split(command)[1:], "--method", "mrt"]) == 0, command
        assert sizes.removeprefix("# ").removesuffix(", real") in capsys.readouterr().out


@pytest.mark.parametrize("serving", ["", "all", "1,0,1", "strongest"])
def test_two_base_stations(serving, capsys):
    np.save("h.npy", H.reshape(5, 3, 2, 2, 4))
    options = "--axes sample,user,rx,bs,tx --power 1W,33dBm --method uplink:3"
    result = solve(f"{options} {'--serving' * bool(serving)} {serving}")
    sent = (abs(result["precoder"]) ** 2).reshape(5, 2, 4, 3, 2).sum((2, 4))  # [sample, bs, user]
    strongest = (abs(H) ** 2).reshape(5, 3, 2, 2, 4).sum((2, 4)).argmax(-1)
    home = {"1,0,1": np.array([1, 0, 1]), "strongest": strongest}.get(serving)
    assert ((sent.mT > 0) == (True if home is None else home[..., None] == [0, 1])).all()
    assert home is None or np.array_equal(result["serving"], sent.mT > 0)
    np.testing.assert_allclose(result["transmitter_load"], sent.sum(-1))
    assert 0.9 < (result["transmitter_load"] / [1, 10**0.3]).max() < 1 + 1e-6
    np.testing.assert_allclose(
        result["user_rates"], user_rates(H, result["precoder"], 0.5, [2] * 3)
    )
    assert result["settings"]["power"] == pytest.approx([1, 10**0.3])
    assert "T=2 transmitters" in capsys.readouterr().out


def test_unconverged_samples_are_counted(capsys):
    assert not solve("--max-iter 2 --tol 1e-12")["converged"].any()
    assert "5 of 5 samples did not converge" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("option", "label"),
    [("", "dual-papc"), ("--method papc:3", "papc:3"), ("--method zf", "normalised zf")],
)
def test_antenna_budgets_hold_for_every_method(option, label):
    budgets = np.arange(1, 9) / 10
    result = solve(f"{option} --max-iter 5 --antenna-power {','.join(map(str, budgets))}")
    load = (abs(result["precoder"]) ** 2).sum(-1) / budgets
    np.testing.assert_allclose(load.max(-1), 1, rtol=1e-6)
    assert result["settings"]["method"] == label


def test_a_model_gives_its_own_output():
    net = unfold.DualPAPCWMMSE(layers=3, learn="scalars").requires_grad_(False)
    for parameter in net.parameters():
        parameter += 0.3
    unfold.save(net, "net.pt")
    link = unfold.Downlink(H, 0.5)
    result = solve("--model net.pt")
    np.testing.assert_allclose(result["precoder"], net(link).detach(), atol=1e-6)
    further = solve("--model net.pt:converged")
    np.testing.assert_allclose(further["rate"], net.solve(link).rate)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--noise=-150dBm", "mean SNR is 19"),
        ("--noise 1e9", "mean SNR is -7"),
        ("--power 1 --antenna-power 1", "does not add up"),
    ],
)
def test_doubtful_powers_get_a_warning(options, message, capsys):
    solve(f"{options} --method mrt")
    assert message in capsys.readouterr().err


def test_output_is_kept_unless_told_and_survives_a_failed_write(monkeypatch, capsys):
    Path("r.npz").write_text("precious")
    assert main(f"{SOLVE} --out r.npz".split()) == 1
    assert "--overwrite" in capsys.readouterr().err

    def interrupted(file, **arrays):
        file.write(b"half")
        raise KeyboardInterrupt

    monkeypatch.setattr(np, "savez", interrupted)
    assert main(f"{SOLVE} --method zf --out r.npz --overwrite".split()) == 130
    assert Path("r.npz").read_text() == "precious"
    assert sorted(path.name for path in Path().iterdir()) == ["h.npy", "r.npz"]


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("frobnicate", "invalid choice"),
        ("solve h.npy --axes sample,user,rx,tx", "--noise"),
        ("solve h.npy --noise 1", "[5, 3, 2, 8]"),
        ("solve absent.npy --axes user,tx --noise 1", "absent.npy"),
        (f"{SOLVE} --noise -100", "-100dBm"),
        (f"{SOLVE} --noise 0", "noise"),
        (f"{SOLVE} --snr 10", "not allowed"),
        ("solve h.npy --axes sample,user,rx,tx --snr 10dBm", "20dB"),
        (f"{SOLVE} --serving own", "bs axis"),
        (f"{SOLVE} --power 1,2", "2 values for 1 transmitters"),
        (f"{SOLVE} --axes sample,user,rx,bs=2*tx --serving own", "unevenly"),
        ("inspect absent.mat", "absent.mat"),
        (f"{SOLVE} --streams 3", "streams"),
        (f"{SOLVE} --weights 1,2", "weights"),
        (f"{SOLVE} --tol -1", "tol"),
        (f"{SOLVE} --method zf:3", "unknown method"),
        (f"{SOLVE} --method zf --model papc", "not allowed"),
        (f"{SOLVE} --model h.npy", "h.npy"),
        (f"{SOLVE} --device cuda:99", "--device cpu"),
        (f"{SOLVE} --out r.csv", ".npz, .mat or .pt"),
        (f"{SOLVE} --out h.npy/r.npz", "cannot write"),
        ("solve h.pt --axes sample,user,rx,tx --noise 1 --out h.pt --overwrite", "channel file"),
    ],
)
def test_errors_are_a_line_or_two(command, message, capsys):
    torch.save(torch.tensor(H), "h.pt")
    assert main(command.split()) in (1, 2)
    error = capsys.readouterr().err
    assert message in error
    assert len(error.splitlines()) <= 2


def test_a_result_too_large_for_matlab_is_refused_before_solving(monkeypatch, capsys):
    monkeypatch.setattr(results, "_MAT_BYTES", 100)
    assert main(f"{SOLVE} --out r.mat".split()) == 1
    output = capsys.readouterr()
    assert "use .npz" in output.err
    assert "rate" not in output.out


def test_train_gets_its_arguments_untouched(monkeypatch):
    calls = []
    command = types.SimpleNamespace(run=calls.append)
    monkeypatch.setitem(sys.modules, "unfold.commands.train", command)
    assert main(["train", "--help", "--", "--trainer.max_steps=3"]) == 0
    assert calls == [["--help", "--", "--trainer.max_steps=3"]]


@pytest.mark.parametrize("command", ["", "inspect --help", "solve --help", "compare --help"])
def test_help(command, capsys):
    assert main(command.split()) == 0
    assert "usage: unfold" in capsys.readouterr().out


@pytest.mark.slow
def test_python_dash_m_reports_failure():
    command = [sys.executable, "-m", "unfold", "solve", "h.npy", "--noise=1"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 1
    assert len(done.stderr.splitlines()) == 1


@needs_octave
def test_octave_opens_the_result():
    assert main(f"{SOLVE} --method rzf --out r.mat".split()) == 0
    scipy.io.savemat("h.mat", {"H": H})
    script = """load r.mat; load h.mat;
        assert(size(precoder), [5 8 6]); assert(size(rate), [5 1]); assert(islogical(converged));
        G = squeeze(H(4, 1, :, :)) * squeeze(precoder(4, :, :)); F = G(:, 3:end);
        printf('%.12f', real(log2(det(0.5 * eye(2) + G * G') / det(0.5 * eye(2) + F * F'))))"""
    done = subprocess.run(["octave", "--norc", "--eval", script], capture_output=True, check=True)
    assert float(done.stdout) == pytest.approx(open_result(Path("r.mat"))["user_rates"][3, 0])


def shared(name):
    Path(name).symlink_to(shared_file(name))
    return name


@pytest.mark.slow
def test_published_rates_on_ray_traced_channels():
    command = f"solve {shared('raytracing_16x3.mat')} --axes sample,user,tx --noise 0.1"
    assert solve("--method zf:equal-power", command)["rate"].mean() == pytest.approx(10.5098, 1e-5)
    assert solve("", command)["rate"].mean() >= 11.8894


def test_reference_rates_on_urban_micro_channels():
    command = f"solve {shared('umi_64x12.npy')} --axes sionna --noise -97dBm --power 44dBm"
    result = solve("--streams 2 --method rwmmse:6", command)
    assert result["precoder"].shape == (64, 1, 1, 64, 24)
    assert result["rate"][:32].mean() == pytest.approx(225.75, abs=0.02)
