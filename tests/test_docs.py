"""The manual's examples run, and its links lead somewhere."""

import doctest
import re
import shlex
import sys
from importlib import import_module
from importlib.util import find_spec

import numpy as np
import pytest
import scipy.io
from cases import ROOT

import unfold
from unfold import cli
from unfold.experiments import report_figures

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
# Appended to each command, to make it short.
SHORT = {
    "train": "--trainer.max_steps=2 --trainer.devices=1 --data.validation_size=2 "
    "--data.test_size=2 --data.batch_size=2 --data.scenario.antennas=8 --data.scenario.users=2",
    "compare": "--samples 2 --max-iter 5 --overwrite",
    "inspect": "",
    "solve": "--max-iter 5",
}


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)


def with_its_cost(page):
    trains = re.search("train.py|unfold (train|compare)", "".join(blocks(page, "sh")))
    slow = trains and page.stem != "README"
    return pytest.param(page, id=page.stem, marks=[pytest.mark.slow] if slow else [])


@pytest.mark.parametrize("page", [with_its_cost(page) for page in PAGES])
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [*sys.path])
    for name in ("rate_against_iteration", "rate_against_snr", "controls_per_layer"):
        monkeypatch.setattr(report_figures, name, lambda *_: None)
    monkeypatch.setattr("unfold.experiments.evaluation.MOST_ITERATIONS", 5)
    (tmp_path / "configs").symlink_to(ROOT / "configs")
    channel = 1e-5 * np.random.default_rng(0).normal(size=(6, 3, 2, 1, 8, 1, 1))
    np.save("umi.npy", channel)
    scipy.io.savemat("channels.mat", {"H": channel.squeeze().transpose(2, 3, 1, 0)})
    namespace = {}
    for code in blocks(page, "python"):
        if file := re.match(r"# (\w+\.py)\n", code):
            (tmp_path / file[1]).write_text(code)
        elif not re.search("(from|import) sionna", code) or find_spec("sionna"):
            exec(code, namespace)
    for line in "".join(blocks(page, "sh")).replace("\\\n", " ").splitlines():
        words = shlex.split(line.replace("python train.py", "unfold train"), comments=True)
        if words[0] == "unfold" and words[1] in SHORT:
            assert cli.main([*words[1:], *SHORT[words[1]].split()]) == 0, line


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(
        r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")
    ):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


@pytest.mark.parametrize(
    "source",
    [path for path in sorted(ROOT.glob("unfold/**/*.py")) if ">>> " in path.read_text("utf-8")],
    ids=lambda path: path.stem,
)
def test_docstring_examples(source):
    module = import_module(".".join(source.relative_to(ROOT).with_suffix("").parts))
    failed, attempted = doctest.testmod(module)
    assert attempted and not failed


def test_every_export_has_a_docstring():
    assert all(getattr(unfold, name).__doc__ for name in unfold.__all__)
