"""Fitted materials are those that made the samples, and give a BiGS scene's pictures."""

import pytest
import torch
from torch.nn.functional import normalize

from nerfstudio_relight.export.mesh.bigs_materials import fit_materials, fit_psnr
from nerfstudio_relight.export.mesh.material_fit import MaterialFit
from nerfstudio_relight.geometry.sphere import fibonacci_directions
from nerfstudio_relight.ops.records import LightTable, Surface
from nerfstudio_relight.ops.surface import reflect_lamps
from nerfstudio_relight.scenes.bigs.deferred import DeferredBigsScene
from nerfstudio_relight.scenes.bigs.paper import BigsPaperScene
from nerfstudio_relight.scenes.bigs.scene import BigsScene
from tests.support.scenes import olat_scene


def test_the_materials_of_prtgs_splats_are_recovered():
    count = 60
    normals = normalize(torch.randn(count, 3), dim=-1)
    roughness = torch.tensor([0.3, 0.545]).repeat(count // 2)[:, None]
    metallic = torch.tensor([0.0, 0.5, 1]).repeat(count // 3)[:, None]
    truth = Surface(torch.zeros(count, 3), normals, 0.2 + 0.7 * torch.rand(count, 3), roughness, metallic)
    fit = MaterialFit(normals, torch.full((count, 3), 0.5), torch.full((count, 1), 0.3))
    eyes = fibonacci_directions(30)
    lit = torch.ones(1, count)
    for to_light in fibonacci_directions(41):
        lamp = LightTable(torch.cat([to_light, torch.tensor([0.0, 1, 1, 1, 0])])[None])
        radiance = torch.stack([reflect_lamps(truth, lamp, lit, eye) for eye in eyes], 1)
        fit.add(to_light, lit[0], eyes.expand(count, -1, -1), radiance)
    found = fit.best()
    assert torch.equal(found.metallic, metallic)
    assert torch.allclose(found.roughness, roughness)
    assert torch.allclose(found.base_colour, truth.albedo, atol=0.01)
    faces_eye = normals @ eyes[-1] > 0.1
    assert torch.allclose(found.radiance(normals, to_light, eyes[-1])[faces_eye], radiance[faces_eye, -1], atol=0.02)


@pytest.mark.parametrize("kind", [DeferredBigsScene, BigsScene, BigsPaperScene])
def test_the_fit_to_a_bigs_scene_has_its_colour_and_a_score_that_tells(kind):
    scene = olat_scene(kind, lowest_light=0.3, noise=0.001)
    scene = scene.cropped(scene.splats.means[:, 2] < -0.3)
    albedo = torch.tensor([0.28, 0.12, 0.04]).expand_as(scene.splats.means)
    scene = scene.restore(scene.parameters | {"albedo": albedo.logit()}, scene.capture_info, scene.stored_options())
    fitted = fit_materials(scene)
    assert fitted.surface.normals[:, 2].min() > 0.99
    colour = fitted.surface.albedo.median(0).values
    assert (colour / colour[0]).tolist() == pytest.approx([1, 3 / 7, 1 / 7], abs=0.06)
    assert fit_psnr(scene, fitted) > max(20, fit_psnr(scene, fitted.edited(albedo=(0.15, 0.15, 0.15))) + 5)
