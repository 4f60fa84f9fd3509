"""CUDA's `eigh` takes only so many matrices at once."""

import pytest
import torch
from cases import ROOT
from torch.testing import assert_close

from unfold.numerics import linalg


@pytest.mark.parametrize("batch", [(), (0,), (4,), (3, 5)])
def test_a_gpu_decomposes_a_large_batch_in_parts(batch, gpu, monkeypatch):
    counts, whole = [], torch.linalg.eigh
    monkeypatch.setattr(linalg, "_MOST_EIGH", 4)
    monkeypatch.setattr(
        torch.linalg, "eigh", lambda part: counts.append(part.shape[:-2].numel()) or whole(part)
    )
    rows = torch.randn(*batch, 3, 3, dtype=torch.complex128)
    values, vectors = (part.cpu() for part in linalg.eigh((rows @ rows.mH).to("cuda")))
    assert max(counts) <= 4 and sum(counts) == rows.shape[:-2].numel()
    assert_close((vectors * values[..., None, :]) @ vectors.mH, rows @ rows.mH)
    assert_close(values, torch.linalg.svdvals(rows).square().flip(-1))


def test_nothing_else_calls_eigh():
    files = ROOT.glob("unfold/**/*.py")
    callers = [file.name for file in files if "torch.linalg.eigh(" in file.read_text("utf-8")]
    assert callers == ["linalg.py"]
