"""Assertions that compare an operation with its twin."""

import torch

from nerfstudio_relight.ops.agreement import both_versions

DEVICE = "cpu"


def assert_near(actual, expected, tolerance=2e-4, what=""):
    """Within `tolerance` of the largest expected value."""
    assert actual.shape == expected.shape, what
    if expected.numel():
        error = (actual.double() - expected.double()).abs().max()
        assert error <= tolerance * expected.abs().max() + 1e-7, f"{what}: off by {error} in {expected.abs().max()}"


def assert_matches_twin(operation, inputs, differentiable=(), tolerance=2e-4):
    actual, expected = both_versions(operation, inputs, differentiable, torch.device(DEVICE))
    for name in expected:
        assert_near(actual[name], expected[name], tolerance, name)
