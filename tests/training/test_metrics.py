"""Scores that are taken in tiles are those of the whole image."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from pytorch_msssim import ssim

from nerfstudio_relight.training import metrics


@given(st.integers(11, 70), st.integers(11, 70), st.integers(5, 40))
def test_tiles_give_the_whole_images_psnr_and_ssim(height, width, tile_side):
    target = torch.rand(height, width, 3)
    predicted = (target + torch.linspace(0, 0.5, width)[:, None] * torch.randn_like(target)).clamp(0, 1)
    counted = torch.rand(height, width, 1) > 0.2
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(metrics, "_TILE_SIDE", tile_side)
        patch.setattr(metrics, "_lpips", lambda: None)
        scores = metrics.image_scores(predicted, target, counted)
    batches = [(image * counted).permute(2, 0, 1)[None] for image in (predicted, target)]
    assert scores["ssim"] == pytest.approx(float(ssim(*batches, data_range=1)), abs=1e-5)
    error = (predicted - target)[counted[..., 0]].square().mean()
    assert scores["psnr"] == pytest.approx(float(-10 * error.log10()), abs=1e-4)


def test_lpips_sees_every_pixel_once_in_bounded_tiles(monkeypatch):
    class MeanDifference(torch.nn.Module):
        def forward(self, first, second):
            assert 32 <= min(first.shape[2:]) <= max(first.shape[2:]) <= 2048
            return (first - second).abs().mean()

    monkeypatch.setattr(metrics, "_lpips", MeanDifference)
    image = torch.rand(32, 4100, 3) * torch.linspace(0, 1, 4100)[:, None]
    assert metrics.image_scores(image, 0 * image)["lpips"] == pytest.approx(float(image.mean()), abs=1e-5)
