"""The parts of training on a flash capture, against closed forms. test_training.py has a whole run."""

import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import logit
from torch import nn
from torch.nn.functional import normalize

from nerfstudio_relight.geometry.camera import View
from nerfstudio_relight.geometry.points import InitialPoints
from nerfstudio_relight.geometry.rotations import rotation_matrices
from nerfstudio_relight.lighting.lights import DirectionalLight, PointLight, light_table
from nerfstudio_relight.methods.bigs import surfaces
from nerfstudio_relight.methods.bigs.bounce import traced_probes
from nerfstudio_relight.methods.bigs.flash import Flash
from nerfstudio_relight.methods.bigs.initialization import initial_deferred_parameters, initial_probes
from nerfstudio_relight.scenes.bigs.deferred import DeferredBigsScene
from nerfstudio_relight.scenes.bigs.probes import ProbeGrid
from nerfstudio_relight.scenes.capture_info import CaptureInfo
from nerfstudio_relight.scenes.splats.raster import Projection, Raster

UP = torch.tensor([0, 0, 1.0])
ALBEDO = 0.5


def sheet(height, half_width=1.0, spacing=0.04):
    steps = torch.arange(-half_width, half_width + 1e-3, spacing)
    return torch.cartesian_prod(steps, steps, torch.tensor([height]))


def scene_of(points, normals, opacity=0.99):
    """Matt grey discs, and their first probes set to nothing."""
    initial = InitialPoints(points, normals, size=0.035, opacity=opacity)
    parameters = initial_deferred_parameters(initial) | initial_probes(initial)
    parameters["scales"][:, 2] -= 2
    parameters["normals"] = normals
    parameters["albedo"].fill_(logit(ALBEDO))
    parameters["highlight"][:, :3] = -20
    parameters["probes"].zero_()
    lights = light_table([DirectionalLight((0, 0, 1))]).rows()
    return DeferredBigsScene(parameters, CaptureInfo((0, 0, 0), 1.5, "+z", (), lights, 1.0), 0.01), parameters


def test_a_tile_over_a_sunlit_plate_gets_the_light_of_its_form_factor():
    plate = sheet(0.0)
    plate = plate[plate.norm(dim=-1) < 1]
    tile = sheet(0.72, half_width=0.08)
    scene, parameters = scene_of(torch.cat([plate, tile]), torch.cat([UP.expand_as(plate), -UP.expand_as(tile)]))
    probes = ProbeGrid(traced_probes(scene, parameters["probes"], parameters["probe_box"]), parameters["probe_box"])

    def irradiance(point, direction):
        light = light_table([DirectionalLight(direction, (1, 1, 1))])
        return math.pi * float(probes.light_at(torch.tensor([point]), light).mean())

    # A disc of radius R, h below, fills R^2 / (R^2 + h^2) of the view. The sun is 45 degrees up.
    expected = ALBEDO * math.sqrt(0.5) / (1 + 0.72**2)
    assert irradiance((0, 0, 0.66), (1, 0, 1)) == pytest.approx(expected, rel=0.12)
    assert irradiance((0.8, 0, 0), (1, 0, 1)) < 0.05 * expected  # a plane does not light itself
    assert irradiance((0, 0, 0.66), (0, 0, -1)) < 0.1 * expected


@pytest.mark.parametrize("eye", [(0, 0.1, 4.0), (0, 3.0, 3.0)])
def test_thickness_is_that_of_the_layers_from_any_side(eye):
    view = View.looking_at(torch.tensor(eye), torch.zeros(3), UP, size=24, half_width=0.3)

    def thickness(points):
        scene, _ = scene_of(points, UP.expand_as(points), opacity=0.14)
        projection = Projection(scene.splats, view)
        raster = Raster(projection, projection.bounds())
        sharp = scene.sharp_light(light_table([PointLight(eye)]))
        pixels = scene.draw_sharp_light(raster, sharp, torch.zeros_like(points), scene.materials)
        return float(surfaces.thickness_loss(pixels, raster, points)), float(pixels.alpha.mean())

    one_layer, alpha = thickness(sheet(0.0))
    two_layers, _ = thickness(torch.cat([sheet(0.0), sheet(-0.2)]))
    assert one_layer < 0.004
    assert two_layers == pytest.approx(0.2 * math.sqrt(alpha * (1 - alpha) * alpha), rel=0.1)


@given(st.integers(0, 2**31))
def test_a_flattened_splat_is_thinnest_along_its_normal(seed):
    torch.manual_seed(seed)
    shapes = {"scales": 3, "quats": 4, "normals": 3}
    parameters = nn.ParameterDict({name: torch.randn(50, width) for name, width in shapes.items()})
    before = parameters["normals"].detach().clone()
    surfaces.flatten_to_discs(parameters, progress=1)
    normals = normalize(parameters["normals"], dim=-1)
    assert (rotation_matrices(parameters["quats"])[..., 2] * normals).sum(-1).abs().min() > 0.9999
    assert (normals * normalize(before, dim=-1)).sum(-1).min() > 0.99
    assert (parameters["scales"][:, 2] < parameters["scales"][:, :2].mean(-1) - 1.8).all()


def test_the_falloff_can_follow_the_cosine_to_the_fourth_of_a_phones_lens():
    view = View(torch.eye(3, 4), fx=32, fy=32, cx=20, cy=15, width=40, height=30)
    truth = view.rays()[..., 2:] ** 4
    flash = Flash()
    optimizer = torch.optim.LBFGS(flash.parameters(), max_iter=50, line_search_fn="strong_wolfe")

    def error():
        optimizer.zero_grad()
        loss = (flash.falloff(view) - truth).square().sum()
        loss.backward()
        return loss

    optimizer.step(error)
    assert truth.min() < 0.45
    assert (flash.falloff(view) / truth - 1).abs().max() < 0.02
