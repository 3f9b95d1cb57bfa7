"""A relief's .glb has its heights, and looks like it when Mitsuba path-traces it."""

import numpy as np
import pytest
import torch

import nerfstudio_relight as nr
from nerfstudio_relight.export.mesh.asset import MeshOptions
from nerfstudio_relight.export.mesh.relief import mesh_of_relief
from nerfstudio_relight.ops.image import to_srgb
from nerfstudio_relight.synth.stage import photograph
from tests.support.commands import run_relight
from tests.support.glb import mitsuba_shapes, read_glb, validator_messages
from tests.support.reliefs import COIN_HEIGHT, coin_picture, relief_scene


def test_mitsuba_sees_the_coins_closed_form(tmp_path):
    scene = relief_scene(matte=True)
    path = tmp_path / "coin.glb"
    nr.save_scene(scene, tmp_path / "coin.safetensors")
    run_relight("export", tmp_path / "coin.safetensors", "--output", path)
    mesh = read_glb(path)
    assert mesh.visual.material.doubleSided
    assert mesh.bounds[:, 1] == pytest.approx([0, COIN_HEIGHT * scene.pixel_size], abs=1e-4)
    direction = (0.5, 0.3, 0.8)
    view = scene.capture_info.home_view()
    traced = photograph(mitsuba_shapes(path), view, [nr.DirectionalLight(direction, np.pi)], 9)[..., :3]
    # The chequer is one texel wide, and filtering blurs it, so blocks of four pixels are compared.
    images = torch.stack([torch.from_numpy(traced), coin_picture(direction)]).permute(0, 3, 1, 2)
    found, expected = to_srgb(torch.nn.functional.avg_pool2d(images, 2).contiguous())
    assert (found - expected).abs().quantile(0.7) < 0.02
    assert validator_messages(path) == []


@pytest.mark.parametrize("triangles", [100, 777])
def test_a_cropped_relief_keeps_to_its_pixels_and_to_the_count(triangles):
    scene = relief_scene(matte=True).cropped(lambda points: points[:, 0] > 0)
    asset = mesh_of_relief(scene, "coin", MeshOptions(triangles, 64))
    assert 0.5 * triangles < len(asset.mesh.triangles) <= triangles
    assert asset.mesh.positions[:, 0].min() >= 0
    assert asset.fit_psnr > 30
