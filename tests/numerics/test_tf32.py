"""A call on a GPU turns TF32 off, and leaves both of torch's interfaces to it as they were."""

from contextlib import suppress

import pytest
import torch

import unfold
from unfold.numerics.matmul import full_precision, set_tf32, tf32_allowed

BACKENDS, MATMUL = torch.backends, torch.backends.cuda.matmul
NEWER = pytest.mark.skipif(not hasattr(BACKENDS, "fp32_precision"), reason="needs torch 2.9")
WAYS = {
    "flag": lambda: setattr(MATMUL, "allow_tf32", True),
    "high": lambda: torch.set_float32_matmul_precision("high"),
    "medium": lambda: torch.set_float32_matmul_precision("medium"),
    "new for all": lambda: setattr(BACKENDS, "fp32_precision", "tf32"),
    "new for cuda": lambda: setattr(BACKENDS.cudnn, "fp32_precision", "tf32"),
    "new for products": lambda: setattr(MATMUL, "fp32_precision", "tf32"),
    "new for both": lambda: (WAYS["new for all"](), WAYS["new for products"]()),
    "new and old": lambda: (WAYS["new for all"](), WAYS["medium"]()),
}
EVERY_WAY = pytest.mark.parametrize(
    "way", [pytest.param(way, marks=[NEWER] * ("new" in way)) for way in WAYS]
)


@pytest.fixture(autouse=True)
def _restored():
    restore = set_tf32(False)
    restore()
    yield
    restore()


def answers():
    """Of every getter that does not raise."""
    found = {}
    for name in ("cuda.matmul", "mkldnn.matmul", "cudnn", "cudnn.conv", "mkldnn"):
        for key in ("allow_tf32", "fp32_precision"):
            with suppress(RuntimeError, AttributeError):
                found[name, key] = eval(f"torch.backends.{name}.{key}")
    with suppress(RuntimeError):
        found["level"] = torch.get_float32_matmul_precision()
    return found


def behaviour():
    """The answers now, and as each parent changes, which shows the values that are inherited."""
    found = [answers()]
    for parent in (BACKENDS, BACKENDS.cudnn) if hasattr(BACKENDS, "fp32_precision") else ():
        for value in ("ieee", "tf32", "none"):
            parent.fp32_precision = value
            found.append(answers())
    return found


@EVERY_WAY
def test_the_settings_are_left_as_they_were_found(way):
    (reset := set_tf32(False))()
    WAYS[way]()
    untouched = behaviour()
    reset()
    WAYS[way]()
    with full_precision(torch.device("cuda")):
        assert not tf32_allowed() and not MATMUL.allow_tf32
        assert torch.get_float32_matmul_precision() == "highest"
    assert behaviour() == untouched


@EVERY_WAY
def test_the_rest_of_a_backward_pass_may_ask_for_the_setting(way, gpu):
    link, seen = unfold.Downlink(torch.randn(1, 1, 1, 2, dtype=torch.complex64), 1.0).to("cuda"), []
    precoder = torch.ones_like(link.channel[:, 0].mT).requires_grad_()
    precoder.register_hook(lambda _: seen.append(torch.get_float32_matmul_precision()))
    WAYS[way]()
    before = answers()
    link.sum_rate(precoder).sum().backward()
    assert seen == ["highest"] and answers() == before
