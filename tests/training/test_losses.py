"""What the losses and the scores make of clipped, bright and hidden pixels."""

import numpy as np
import pytest
import torch

from nerfstudio_relight.dataparsers.configs import PhotoDataParserConfig
from nerfstudio_relight.dataparsers.single_view import single_view_frame
from nerfstudio_relight.files.images import write_exr, write_png
from nerfstudio_relight.methods.rays import RayDataManagerConfig
from nerfstudio_relight.methods.targets import decode_targets
from nerfstudio_relight.ops.image import to_srgb
from nerfstudio_relight.training.losses import counted_pixels, coverage_prior, image_losses
from nerfstudio_relight.training.metrics import image_scores
from tests.support.captures import write_transforms


def pull_on(brightness, frame):
    """Whether training makes a render of one linear brightness brighter (1) or darker (-1), or leaves it (0)."""
    linear = torch.tensor(float(brightness), requires_grad=True)
    rgb = to_srgb(linear.expand(12, 12, 3), clip=False)
    image_losses(rgb, torch.ones(12, 12, 1), decode_targets(frame, False), 0.2, 1)["main_loss"].backward()
    return -linear.grad.sign()


def test_floats_are_fitted_whole_and_clipped_pixels_are_lower_bounds(tmp_path):
    write_exr(tmp_path / "bright.exr", np.full((24, 24, 3), 5.5))
    write_png(tmp_path / "white.png", np.ones((24, 24, 3)))
    write_png(tmp_path / "grey.png", np.full((24, 24, 3), 0.735))  # 0.5
    write_png(tmp_path / "nearly.png", np.full((24, 24, 3), 254, np.uint8))

    def pulls(name, brightnesses, **fields):
        frame = single_view_frame(tmp_path / name, None, **fields).downscaled(2)
        return [pull_on(brightness, frame) for brightness in brightnesses]

    assert pulls("bright.exr", [0.5, 5, 6]) == [1, 1, -1]
    assert pulls("white.png", [0.9, 3]) == [1, 0]
    assert pulls("nearly.png", [0.9, 3]) == [1, -1]
    assert pulls("white.png", [0.2, 0.3], gain=(0.25,) * 3) == [1, 0]
    assert pulls("grey.png", [1.9, 2.1], gain=(4,) * 3) == [1, -1]
    assert pulls("white.png", [0.4, 0.6], lamp_off=tmp_path / "grey.png") == [1, 0]


def test_what_a_mask_hides_changes_no_loss_and_no_score(tmp_path):
    seen = np.ones((32, 32))
    seen[5:15, 7:17] = 0  # so that some pixels are half hidden at half the size
    write_png(tmp_path / "mask.png", seen)
    picture = np.random.default_rng(0).uniform(0.2, 0.8, (32, 32, 4))
    render = torch.rand(16, 16, 4, requires_grad=True)
    results = []
    for passer_by in (0.1, 0.9):
        write_png(tmp_path / "a.png", np.where(seen[..., None], picture, passer_by))
        frame = single_view_frame(tmp_path / "a.png", None, ignore_mask=tmp_path / "mask.png")
        batch = decode_targets(frame.downscaled(2), False)
        loss = sum(image_losses(render[..., :3], render[..., 3:], batch, 0.2, 1).values())
        (gradient,) = torch.autograd.grad(loss, render)
        assert not gradient[2:8, 3:9].any()
        assert gradient[8:].all()
        counted = counted_pixels(batch, render.device)
        results.append((loss.item(), image_scores(render[..., :3].detach(), batch["image"], counted)))
    assert results[0] == results[1]
    assert image_scores(batch["image"] + 0.1, batch["image"], counted)["psnr"] == pytest.approx(20, abs=1e-3)


def test_no_ray_goes_through_a_hidden_pixel(tmp_path):
    picture = np.full((16, 16, 3), 0.4)
    picture[4:12, 2:6] = 1
    write_png(tmp_path / "m.png", 1.0 * (picture < 1))
    write_transforms(tmp_path, [picture] * 3, each_frame=lambda _: {"mask_path": "m.png"}, fl_x=20)
    manager = RayDataManagerConfig(dataparser=PhotoDataParserConfig(data=tmp_path)).setup()
    rays, batch = manager.next_train(0)
    assert len(rays) == len(batch["image"]) == pytest.approx(4096 * 7 / 8, rel=0.03)
    assert (batch["image"] - 0.4).abs().max() < 0.01


def test_a_hole_in_a_lit_surface_is_closed_harder_than_one_in_a_volume_or_at_an_outline():
    image = torch.zeros(8, 8, 3)
    image[2:, 2:] = 0.2

    def pull(surface_share):
        coverage = torch.full((8, 8, 1), 0.5, requires_grad=True)
        coverage_prior(coverage, {"image": image}, surface_share * coverage)["coverage_loss"].backward()
        return -coverage.grad[..., 0]

    assert pull(0.9)[5, 5] > 10 * pull(0.1)[5, 5] > 0
    assert pull(0.9)[2, 5] == pull(0.1)[2, 5]
    assert pull(0.9)[0, 0] < 0
