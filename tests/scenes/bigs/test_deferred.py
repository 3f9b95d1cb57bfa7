"""Deferred shading: detail that is finer than the splats, at any zoom and any image size."""

import dataclasses

import pytest
import torch
from torch.nn.functional import avg_pool2d, normalize

import nerfstudio_relight as nr
from nerfstudio_relight.geometry.points import InitialPoints
from nerfstudio_relight.methods.bigs.initialization import initial_deferred_parameters
from nerfstudio_relight.ops.records import SplatMaterials
from nerfstudio_relight.scenes.bigs.deferred import DeferredBigsScene
from nerfstudio_relight.scenes.splats import picture as pictures
from tests.support.assertions import assert_near, psnr
from tests.support.scenes import VIEW, linear_render, olat_scene

UP = torch.tensor([0.0, 0, 1])
LAMP = nr.PointLight((1, -3, 3), (30, 20, 10))


def opaque_scene(means, scales, specular=-30.0, roughness=0.0):
    """Grey, Lambertian splats that face up, with no indirect light."""
    parameters = initial_deferred_parameters(InitialPoints(means, UP.expand_as(means), 1, 0.9999))
    parameters["scales"] = scales.log()
    materials = SplatMaterials._make(parameters[name] for name in SplatMaterials._fields)
    materials.normals.copy_(UP)
    materials.direct.zero_()
    for values, logit in zip(
        (materials.albedo, materials.specular, materials.roughness, materials.leak, materials.surface_share),
        (0, specular, roughness, -30, 30),
    ):
        values.fill_(logit)
    probes = {"probes": torch.zeros(2, 2, 2, 3, 25), "probe_box": torch.tensor([[-1.0] * 3, [1.0] * 3])}
    return DeferredBigsScene(parameters | probes, olat_scene().capture_info, pixel_size=0.002)


def floor_points(view):
    rays = view.rays()
    return view.eye - rays * (view.eye[2] / rays[..., 2:])


@pytest.mark.parametrize(
    "light", [nr.DirectionalLight((0.5, 0, 1)), nr.PointLight((1.5, 0, 3.3)), nr.PointLight((0.3, 0, 0.9))]
)
def test_a_wire_casts_a_thin_shadow_on_one_large_splat(light):
    wire = torch.nn.functional.pad(torch.linspace(-0.3, 0.3, 300)[:, None], (1, 1)) + 0.3 * UP
    means = torch.cat([torch.zeros(1, 3), wire])
    scene = opaque_scene(means, torch.cat([torch.tensor([[0.5, 0.5, 1e-4]]), torch.full_like(wire, 0.004)]))
    view = dataclasses.replace(VIEW.resized(300, 300), fx=2000, fy=2000)
    lit = linear_render(scene, light, view=view)[..., 0]
    open_floor = linear_render(scene.cropped(torch.arange(len(means)) == 0), light, view=view)[..., 0]
    x, y, _ = floor_points(view).unbind(-1)
    distances = (x + 0.15).abs()  # each light puts the shadow's axis there
    beside_wire = (y.abs() < 0.08) & (x < -0.08) & (x > -0.22)
    assert (lit / open_floor)[beside_wire & (distances < 0.003)].max() < 0.05
    assert (lit / open_floor)[beside_wire & (distances > 0.025)].min() > 0.95


def test_a_highlight_is_smaller_than_its_splat_and_lies_at_the_mirror_point():
    scene = opaque_scene(torch.zeros(1, 3), torch.tensor([[0.5, 0.5, 1e-4]]), specular=0, roughness=-3)
    view = VIEW.resized(200, 200)
    spot = torch.tensor([0.1, 0.05, 0])
    lamp = nr.PointLight((spot + (view.eye - spot) * torch.tensor([-1, -1, 1])).tolist())
    picture = linear_render(scene, lamp, view=view)[..., 0]
    bright = picture > picture.max() / 2
    assert (floor_points(view)[bright] - spot).norm(dim=-1).max() < 0.06


def test_light_passes_through_a_translucent_sheet():
    scene = opaque_scene(torch.zeros(1, 3), torch.tensor([[0.5, 0.5, 1e-4]]))
    scene.materials.translucency.copy_(torch.tensor([0.1, 0.6, 0.2]).logit())
    centre = linear_render(scene, nr.DirectionalLight((0, 0, -1)))[32, 32]
    assert_near(centre, torch.tensor([0.1, 0.6, 0.2]) / torch.pi, 0.02)


def test_a_volume_is_shaded_at_its_splats():
    scene = olat_scene(DeferredBigsScene)
    scene.materials.surface_share.fill_(-30)
    (strip,) = pictures.Picture(scene.splats, VIEW, scene.pixel_size).strips()
    as_splats, _ = strip.raster.sorted.blend(scene.primitive_radiance(VIEW.eye, [LAMP]))
    assert_near(strip.window.crop(linear_render(scene, LAMP)), strip.reduced(as_splats), 1e-3)


def test_a_picture_in_strips_is_the_whole_one(monkeypatch):
    whole = olat_scene(DeferredBigsScene, noise=0).render(VIEW, [LAMP], components=["direct"])
    monkeypatch.setattr(pictures, "_STRIP_PIXELS", 600)
    torch.manual_seed(0)
    for name, image in olat_scene(DeferredBigsScene, noise=0).render(VIEW, [LAMP], components=["direct"]).items():
        assert psnr(image, whole[name]) > 45, name


def test_splats_thinner_than_a_pixel_leave_no_holes_close_up():
    steps = torch.arange(-0.3, 0.3, 0.001)
    needles = torch.nn.functional.pad(steps[:, None], (0, 2))
    scene = opaque_scene(needles, torch.tensor([2e-4, 0.3, 2e-4]).expand_as(needles))
    sun = nr.DirectionalLight((0, 0, 1))
    brightness = []
    for zoom in (1, 16):
        view = VIEW.looking_at(4 * normalize(UP - 0.01, dim=0), 0 * UP, UP.roll(2), 32, half_width=0.032 / zoom)
        picture = linear_render(scene, sun, view=view)[..., 0]
        assert picture.min() > 0.9 * picture.max()
        brightness.append(float(picture.mean()))
    assert brightness[1] == pytest.approx(brightness[0], rel=0.03)


def test_a_distant_picture_is_near_the_mean_of_a_large_one(bigs_run):
    scene = nr.load(bigs_run)
    view = scene.capture_info.home_view()
    large = linear_render(scene, LAMP, view=view)
    small = linear_render(scene, LAMP, view=view.resized(view.width // 4, view.height // 4))
    reduced = avg_pool2d(large.permute(2, 0, 1), 4).permute(1, 2, 0)
    assert float(small.mean()) == pytest.approx(float(reduced.mean()), rel=0.05)
    assert psnr(small, reduced) > 50


def test_the_captures_own_light_is_near_the_mean_of_its_lights():
    scene = olat_scene(DeferredBigsScene, lowest_light=0.7)
    each = [linear_render(scene, nr.DirectionalLight(direction)) for direction in scene.training_directions().tolist()]
    mean = torch.stack(each).mean(0)
    assert (scene.render(VIEW)["linear"] - mean).norm() < 0.05 * mean.norm()


@pytest.mark.parametrize(
    "name, value", [("probes", torch.zeros(1, 2, 2, 3, 25)), ("probe_box", torch.zeros(2, 3)), ("pixel_size", -1)]
)
def test_a_damaged_file_is_refused(name, value, tmp_path):
    scene = olat_scene(DeferredBigsScene)
    (vars(scene) if name == "pixel_size" else scene.parameters)[name] = value
    nr.save_scene(scene, tmp_path / "scene.safetensors")
    with pytest.raises(nr.InputError, match=r"scene\.safetensors.*(probes|pixel size)"):
        nr.load(tmp_path / "scene.safetensors")
