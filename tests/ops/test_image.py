"""The loss, sRGB and depth kernels, against their twins."""

import math

import pytest
import torch

from nerfstudio_relight.ops import image
from tests.support.assertions import assert_matches_twin, assert_near


@pytest.mark.parametrize("size", [(11, 11), (40, 33), (5, 60)])
@pytest.mark.parametrize("white", [0.8, math.inf])
def test_photometric_loss_matches_pytorch_msssim(backend, size, white):
    target = torch.rand(*size, 3) * 1.3
    inputs = {"predicted": target + 0.1 * torch.randn(*size, 3), "target": target, "ssim_weight": 0.4, "white": white}
    assert_matches_twin(image.photometric_loss, inputs, ["predicted"])
    overexposed = inputs | {"predicted": 3 * inputs["predicted"], "squared_weight": 2.0}
    assert_matches_twin(image.photometric_loss, overexposed, ["predicted"])


@pytest.mark.parametrize("clip", [False, True])
def test_srgb_matches_its_twin_and_inverts(backend, clip):
    linear = torch.cat([torch.logspace(-5, 1, 203), torch.tensor([-0.1])])
    assert_matches_twin(image.to_srgb, {"linear": linear, "clip": clip}, ["linear"], 1e-5)
    assert_near(image.from_srgb(image.to_srgb(linear, clip)), linear.clamp(0, 1) if clip else linear, 1e-5)
    assert image.to_srgb(torch.tensor(0.2140411)) == pytest.approx(0.5, abs=1e-5)


def test_splitting_off_depth_matches_its_twin(backend):
    assert_matches_twin(image.split_depth, {"image": torch.rand(7, 13, 4), "alpha": 0.1 + torch.rand(7, 13, 1)})
