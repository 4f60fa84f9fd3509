"""Cells in which the product is known to be wrong. Once one passes, its line here must go."""

import re

import pytest

# Patterns for the test, the method and the problem, and the fault.
FAULTS = [
    (
        "test_solve_ends_at_a_stationary_point",
        "rwmmse|wmmse|fastfp",
        "band of own budgets",
        "a group's total budget is the sum of each antenna's least, not the least sum",
    ),
    (
        "test_untrained_layers_are_the_exact_iteration",
        "uplink (scalars|adaptive)",
        "fair",
        "under a utility, the ascent's untrained layers leave its exact steps",
    ),
    (
        "test_kernels_equal_the_torch_path",
        "rwmmse",
        "cell-free subcarriers",
        "on the row spaces of unequal arrays, the ascent's kernel gives a poorer start",
    ),
    (
        "test_a_gpu_trains.*",
        "hybrid-2.*",
        "uneven|large",
        "with fewer chains than streams, Hybrid indexes with a list, for which a GPU waits",
    ),
    (
        "test_gradient_from_a_given_start",
        "rwmmse(-n|-woodbury)?",
        "own utility",
        "from a weak start, the gradient through the first layer is wrong",
    ),
    (
        "test_(gradient_in_every_input.*|second_derivatives|function_transforms)",
        "mrt|rzf.*|e?zf|(shipped )?graph.*",
        "band.*|belief on a band.*|fair band",
        "with a short last group, strongest_directions has a NaN gradient in the noise",
    ),
    (
        "test_feasible_with_finite_gradients.*",
        "own module",
        "zero power",
        "the manual's PowerShares divides by the power",
    ),
]


def known_fault(*names):
    return [
        pytest.mark.xfail(reason=reason, strict=True)
        for *patterns, reason in FAULTS
        if all(map(re.fullmatch, patterns, names))
    ]
