"""The page of a single view: its shading, its tiles and its zoom."""

import dataclasses
import math

import pytest
import torch
from playwright.sync_api import Error
from torch.nn.functional import avg_pool2d, normalize

import nerfstudio_relight as nr
from nerfstudio_relight.export.web.page import write_page
from nerfstudio_relight.geometry.camera import View
from nerfstudio_relight.geometry.sphere import fibonacci_directions
from nerfstudio_relight.lighting.lights import light_table
from nerfstudio_relight.ops.image import to_srgb
from nerfstudio_relight.ops.relief import CODES, DECODER_SIZE, MATERIALS, RESIDUALS, bytes_of
from nerfstudio_relight.scenes.capture_info import CaptureInfo
from nerfstudio_relight.scenes.relief.planes import FULL_SCALE
from nerfstudio_relight.scenes.relief.response import CALIBRATION_SHAPE
from nerfstudio_relight.scenes.relief.scene import ReliefScene
from tests.support.commands import error_message
from tests.support.page import decibels, frame_of, opened
from tests.support.paths import STORED
from tests.support.scenes import VIEW

SAME = 45  # dB
WIDTH = 301  # more than a tile, and odd
HEIGHT = 51
EYE_HEIGHT = 50.0
FOCAL = EYE_HEIGHT * math.hypot(WIDTH, HEIGHT) / 2
POSE = torch.tensor([[1, 0, 0, 0], [0, 1, 0, 0], [0, 0, 1, EYE_HEIGHT]])
HOME = View(POSE, FOCAL, FOCAL, WIDTH / 2, HEIGHT / 2, WIDTH, HEIGHT)
GRAZING = nr.DirectionalLight((0.9, 0.3, 0.3), (4, 3, 2))


def bumpy_relief():
    """Bumps that cast shadows, with a corner that is not covered, and noise on all else so that each term is in use."""
    rows, columns = torch.meshgrid(torch.arange(HEIGHT), torch.arange(WIDTH), indexing="ij")
    heights = (FULL_SCALE * (columns / 9).sin() * (rows / 7).cos())[None]
    normals = normalize(0.3 * torch.randn(3, HEIGHT, WIDTH) + torch.tensor([0, 0, 1])[:, None, None], dim=0)
    coverage = (8 * (rows + columns) - 200).clamp(0, 255)[None]
    spreads = torch.tensor([30] * (MATERIALS + 8) + [3] * (CODES - 8))
    directions = fibonacci_directions(12, lowest=0.2)
    code_scales = 0.003 / spreads[MATERIALS:, None] ** 2
    parameters = {
        "normals": (FULL_SCALE * normals[:2]).short(),
        "albedo": (0.6 * torch.rand(3, HEIGHT, WIDTH) * coverage / 255).half(),
        "heights": heights.short(),
        "cell_heights": avg_pool2d(heights, 2, ceil_mode=True)[0].short(),
        "coverage": coverage.byte(),
        "materials": bytes_of(spreads[:, None, None] * torch.randn(len(spreads), HEIGHT, WIDTH)),
        "calibration": 0.05 * torch.randn(CALIBRATION_SHAPE),
        "widths": torch.tensor([0.05, 0.1, 0.4]),
        "length_scales": torch.tensor([0.7, 1.6]),
        "basis": code_scales * torch.randn(len(directions), CODES, RESIDUALS),
        "decoder": 0.1 * torch.randn(DECODER_SIZE),
    }
    lights = light_table(map(nr.DirectionalLight, directions.tolist()))
    capture_info = CaptureInfo((0.0, 0.0, 0.0), 1.0, "+y", (HOME.numbers(),), lights.rows(), 1.3)
    return ReliefScene(parameters, capture_info, cell=2, height_scale=0.05)


def window(zoom, left, top, width=60, height=40):
    """The view whose top left corner is at a pixel of the scene."""
    centre = {"cx": (HOME.cx - left) * zoom, "cy": (HOME.cy - top) * zoom}
    return dataclasses.replace(HOME, fx=FOCAL * zoom, fy=FOCAL * zoom, width=width, height=height, **centre)


@pytest.fixture(scope="module")
def relief(browser, tmp_path_factory):
    torch.manual_seed(0)
    scene = bumpy_relief()
    path = tmp_path_factory.mktemp("relief") / "page.html"
    write_page(scene, [GRAZING], path, title="relief")
    with opened(browser, path, size=(200, 340)) as visit:
        yield scene, visit


@pytest.mark.parametrize(
    "light",
    [
        GRAZING,
        nr.DirectionalLight((0, 0, 1), 2, angle_deg=20),
        nr.PointLight((0.3, -0.1, 0.3), 0.4),
        nr.SpotLight((-0.5, 0.4, 1.0), (0.2, 0, 0), 4, angle_deg=50, blend=0.5),
        nr.EnvironmentLight.built_in("sunny", 30, 0.7, "+y"),
    ],
    ids=["grazing", "wide", "point", "spot", "map"],
)
def test_each_light_matches(relief, light):
    scene, visit = relief
    picture, expected = visit.beside_python(scene, HOME, [light])
    assert expected.mean() > 0.1
    assert decibels(picture, expected) > SAME


@pytest.mark.parametrize(
    "view", [window(7.3, 252.2, 20.4), window(0.3, 150, -30), window(1, 270, 25), window(0.1, -9, -9)]
)
def test_a_window_matches_across_tiles_levels_and_edges(relief, view):
    scene, visit = relief
    picture, expected = visit.beside_python(scene, view, [GRAZING])
    assert expected.max() > 0.2
    assert decibels(picture, expected) > SAME


def test_each_component_matches(relief):
    scene, visit = relief
    outputs = scene.render(HOME, [GRAZING], components=scene.components)
    coverage = outputs["accumulation"]
    lowest, highest = (height * scene.cell * scene.pixel_size for height in scene.cell_heights.aminmax())
    as_shown = {name: to_srgb(outputs[name]) for name in ("albedo", "diffuse", "specular")} | {
        "normal": (outputs["normal"] + coverage) / 2,
        "height": ((outputs["height"] - lowest * coverage) / (highest - lowest)).clamp(0, 1),
        "shadow": outputs["shadow"],
    }
    for component in scene.components:
        picture, _ = visit.beside_python(scene, HOME, [GRAZING], component)
        assert decibels(picture, as_shown[component]) > SAME, component


def test_the_wheel_zooms_in_on_what_is_under_the_pointer(relief):
    scene, visit = relief
    height, width, _ = visit.settled().shape
    visit.page.mouse.move(160, height // 2)
    visit.page.mouse.wheel(0, -1200)  # three doublings
    visit.page.evaluate("new Promise(requestAnimationFrame)")
    whole = width / WIDTH
    zoom = 8 * whole
    left = 160 / whole - 160 / zoom
    top = HEIGHT / 2 + (height // 2 - height / 2) / whole - height // 2 / zoom
    assert decibels(visit.settled(), scene.render(window(zoom, left, top, width, height), [GRAZING])["rgb"]) > SAME


def test_another_pose_is_refused(relief):
    with pytest.raises(Error, match="only from its own pose"):
        relief[1].render(frame_of(VIEW), {"format_version": 1, "lights": []})


def test_a_smaller_page_shows_the_halved_pixels(relief, browser, tmp_path):
    scene, _ = relief
    write_page(scene, [], tmp_path / "page.html", title="small", max_image_side=150)
    assert "tile-1-" not in (tmp_path / "page.html").read_text()
    with opened(browser, tmp_path / "page.html") as visit:
        assert decibels(*visit.beside_python(scene, window(1 / 4, 0, 0, 75, 12), [GRAZING])) > SAME
        sharp_and_blurred = visit.beside_python(scene, HOME, [GRAZING])
        assert 10 < decibels(*sharp_and_blurred) < 30


def test_splats_refuse_an_image_side(tmp_path):
    arguments = [STORED / "v2/bigs.safetensors", "--max-image-side", 9, "--output", tmp_path / "page.html"]
    assert "pixels of a single view" in error_message("export", *arguments)
