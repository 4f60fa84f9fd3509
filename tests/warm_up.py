"""Fills the cache of the kernels, in two processes that compile different ones."""

import os
import subprocess
import sys

import torch

from unfold import RWMMSE, Downlink, DualPAPCWMMSE, UplinkAscent, Wideband, mrt


def compile_kernels():
    alone = os.environ | {"OMP_NUM_THREADS": "1"}
    halves = [subprocess.Popen([sys.executable, __file__, half], env=alone) for half in HALVES]
    for half in halves:
        half.wait()  # if one fails, the tests show why


def links(*shape):
    kinds = torch.complex64, torch.complex128
    return [Downlink(torch.randn(*shape, dtype=kind), 1.0, streams=1) for kind in kinds]


def wmmse():
    for link in links(2, 2, 2, 16):
        RWMMSE(0)(link)  # first, since the other half ends with the eigenmodes too
    for link, tiny in zip(links(2, 2, 2, 16), links(1024, 2, 1, 2), strict=True):
        link.sum_rate(RWMMSE(1, "scalars")(link)).sum().backward()
        DualPAPCWMMSE(1)(link)
        RWMMSE(1)(tiny)
    for band in (Wideband(link, 2) for link in links(4, 2, 2, 4)):
        RWMMSE(1)(band, torch.ones(band.precoder_shape))


@torch.no_grad()
def ascent_and_streams():
    """From given starts, since the default ones use kernels of the other half."""
    for link in links(2, 2, 1, 4):
        for learn in None, "adaptive":
            for per_antenna in False, True:
                UplinkAscent(1, learn, per_antenna)(link, mrt(link))
    for band in (Wideband(link, 2) for link in links(4, 2, 2, 4)):
        RWMMSE(1, "streams")(band)


HALVES = {half.__name__: half for half in (wmmse, ascent_and_streams)}

if __name__ == "__main__":
    HALVES[sys.argv[1]]()
