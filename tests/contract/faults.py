"""Cells in which the product is known to be wrong. Once one passes, its line here must go."""

import re

import pytest

# Patterns for the test, the method and the problem, and the fault.
FAULTS = [
    (
        "test_untrained_layers_are_the_exact_iteration",
        "uplink (scalars|adaptive)",
        "fair",
        "under a utility, the ascent's untrained layers leave its exact steps",
    ),
]


def known_fault(*names):
    return [
        pytest.mark.xfail(reason=reason, strict=True)
        for *patterns, reason in FAULTS
        if all(map(re.fullmatch, patterns, names))
    ]
