"""Comparing tensors, images, and an operation with its reference twin."""

import torch

from nerfstudio_relight.ops.agreement import both_versions

DEVICE = "cpu"
"""Where the kernels run. The `backend` fixture changes it on a machine with a GPU."""


def assert_near(actual, expected, tolerance=2e-4, what=""):
    """Asserts equal shapes, and no error above `tolerance` times the largest expected magnitude."""
    assert actual.shape == expected.shape, what
    if expected.numel():
        error = (actual.double() - expected.double()).abs().max()
        assert error <= tolerance * expected.abs().max() + 1e-7, f"{what}: off by {error} in {expected.abs().max()}"


def assert_matches_twin(operation, inputs, differentiable=(), tolerance=2e-4):
    """Asserts that kernel and twin agree on the outputs, and on the gradients of the inputs in `differentiable`."""
    actual, expected = both_versions(operation, inputs, differentiable, torch.device(DEVICE))
    for name in expected:
        assert_near(actual[name], expected[name], tolerance, name)


def psnr(first, second):
    """The PSNR in dB between two tensors or arrays whose peak value is 1."""
    difference = torch.as_tensor(first) - torch.as_tensor(second)
    return float(-10 * difference.square().mean().log10())
