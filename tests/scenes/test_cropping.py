"""Camera paths and nerfstudio's crop box show only what is in the box."""

import json
import shutil

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from nerfstudio.model_components.renderers import background_color_override_context
from nerfstudio.scripts.render import get_crop_from_json
from nerfstudio.utils.eval_utils import eval_setup

import nerfstudio_relight as nr
from nerfstudio_relight.files.images import read_image
from nerfstudio_relight.geometry.camera import View
from nerfstudio_relight.geometry.sphere import fibonacci_directions
from nerfstudio_relight.scenes.io.camera_path import read_camera_path
from tests.support.commands import error_message, run_relight
from tests.support.paths import STORED
from tests.support.scenes import octree_scene, prt_scene

FROM_THE_SIDE = View.looking_at(torch.tensor([4.0, 0, 0]), torch.zeros(3), torch.tensor([0.0, 0, 1]), 32, 1.0)
WHITE = {"r": 255, "g": 255, "b": 255}
UPPER_HALF = {"crop_center": [0, 0, 1], "crop_scale": [4, 4, 2], "crop_bg_color": WHITE}


def write_path(path, **changes):
    matrix = [*FROM_THE_SIDE.camera_to_world.flatten().tolist(), 0, 0, 0, 1]
    content = {
        "render_width": 32,
        "render_height": 32,
        "fps": 1,
        "camera_path": [{"camera_to_world": matrix, "fov": 28}],
    }
    path.write_text(json.dumps(content | changes))
    return path


@pytest.mark.parametrize("kind", ["splats", "octree"])
def test_a_camera_paths_crop_and_background_are_used(tmp_path, kind):
    sphere = fibonacci_directions(1500)
    scene = octree_scene(filled=1, density=100) if kind == "octree" else prt_scene(sphere / 2, sphere, 0.04, [0.2] * 3)
    nr.save_scene(scene, tmp_path / "a.safetensors")

    def rendered(*options, **changes):
        path = write_path(tmp_path / "path.json", **changes)
        run_relight(
            "render", tmp_path / "a.safetensors", "--camera-path", path, "--output", tmp_path / "a.png", *options
        )
        return read_image(tmp_path / "a.png")[..., :3]

    plain = rendered()
    upper = rendered(crop=UPPER_HALF)
    assert plain[19:22, 14:18].mean() > 0.2
    assert upper[19:].min() > 0.99
    assert np.abs(upper - plain)[11:14, 14:18].max() < 0.05
    assert rendered("--background", 0, 0, 0, crop=UPPER_HALF)[19:].max() < 0.01
    assert rendered(crop=UPPER_HALF | {"crop_center": [0, 0, 50]}).min() == 1


@pytest.mark.filterwarnings("ignore:To copy construct")
@given(angles=st.lists(st.floats(-3, 3), min_size=3, max_size=3))
def test_a_turned_box_is_the_one_that_nerfstudio_reads(tmp_path_factory, angles):
    crop = {"crop_center": [0.2, 0, -0.1], "crop_scale": [3, 1, 0.5], "crop_rot": angles, "crop_bg_color": WHITE}
    ours = read_camera_path(write_path(tmp_path_factory.getbasetemp() / "path.json", crop=crop)).crop
    points = torch.randn(300, 3, generator=torch.Generator().manual_seed(0))
    assert torch.equal(ours.contains(points), get_crop_from_json({"crop": crop}).obb.within(points))


def test_every_bad_field_of_a_camera_path_is_named(scene_file, tmp_path):
    cameras = [{"camera_to_world": [0] * 16, "fov": None}]
    path = write_path(tmp_path / "path.json", camera_path=cameras, camera_type="fisheye", crop={"crop_center": [0]})
    message = error_message("render", scene_file, "--camera-path", path, "--output", tmp_path / "a.png")
    for field in ("camera_type", "camera_path[0].fov", "camera_path[0].camera_to_world", "crop.crop_center"):
        assert field in message


@pytest.mark.parametrize("method", ["bigs", "nerf-sh", "plenoctree"])
def test_every_model_obeys_nerfstudios_crop_box(tmp_path, method):
    run = shutil.copytree(STORED / "v1" / method, tmp_path / "run")
    run_relight("check", run, "--repair", "--data", STORED / "v1/capture")
    pipeline = eval_setup(run / "config.yml")[1]
    camera = pipeline.datamanager.train_dataset.cameras[:1]

    def drawn(**changes):
        crop = get_crop_from_json({"crop": UPPER_HALF | changes})
        with background_color_override_context(crop.background_color):
            return pipeline.model.get_outputs_for_camera(camera, obb_box=crop.obb)

    half = drawn()["accumulation"].sum()
    assert drawn(crop_center=[0, 0, 50])["rgb"].min() > 0.999
    whole = pipeline.model.get_outputs_for_camera(camera)["accumulation"].sum()
    assert 0.02 * whole < half < 0.9 * whole
