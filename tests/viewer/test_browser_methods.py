"""The controls that only PRTGS and octrees have, in headless Chromium."""

import json

import numpy as np
import pytest
import torch
from playwright.sync_api import expect

import nerfstudio_relight as nr
from nerfstudio_relight.dataparsers.detection import read_capture
from nerfstudio_relight.files.images import write_exr
from nerfstudio_relight.geometry.camera import View
from nerfstudio_relight.scenes.display import develop
from tests.support.scenes import ball_over_plate, octree_scene, prt_scene
from tests.viewer.browser import CHROMIUM, browsing, serving
from tests.viewer.twin import (
    BLUE,
    SAME_DB,
    Twin,
    is_framed,
    is_square_and_framed,
    psnr,
    same_as,
    unlike,
)

pytestmark = pytest.mark.skipif(CHROMIUM is None, reason="Chromium is not installed")


def photographs_under_the_sun(scene, folder):
    """Frames of the scene's own pictures, from above its plate."""
    views = [View.from_numbers(numbers).resized(40, 40) for numbers in scene.capture_info.views]
    frames = []
    for index, view in enumerate(view for view in views if view.eye[2] > 0):
        write_exr(
            folder / f"{index}.exr", scene.render(view, [nr.EnvironmentLight.built_in("sunny")])["linear"].numpy()
        )
        pose = [*view.camera_to_world.tolist(), [0, 0, 0, 1]]
        frames.append({"file_path": f"{index}.exr", "transform_matrix": pose, "fl_x": view.fx})
    (folder / "transforms.json").write_text(json.dumps({"frames": frames}))
    return read_capture(folder).train


def test_the_controls_of_materials_the_object_and_uncertainty(tmp_path):
    scene = prt_scene(*ball_over_plate(0.05), size=0.035)
    frames = photographs_under_the_sun(scene, tmp_path / "capture")
    with serving(scene, frames) as port, browsing(port) as viewer:
        viewer.until(is_square_and_framed)
        viewer.open("Materials", "Recovered light", "Object", "Uncertainty", "Environment", "Files")
        twin = Twin(viewer, scene, tmp_path)

        def expect_edit(**edit):
            twin.scene = scene.edited(**edit)
            twin.expect()

        viewer.type("Albedo", "#ff0000")
        viewer.tick("Set albedo")
        expect_edit(albedo=(1, 0, 0))
        viewer.click("Keep")
        expect(viewer.input("Set albedo")).not_to_be_checked()
        viewer.type("Metallic", 0.9)
        viewer.tick("Set metallic")
        expect_edit(albedo=(1, 0, 0), metallic=0.9)
        viewer.type("Roughness", 0.2)
        viewer.tick("Set roughness")
        expect_edit(albedo=(1, 0, 0), metallic=0.9, roughness=0.2)
        viewer.click("Undo")
        expect_edit(albedo=(1, 0, 0))
        viewer.click("Undo")
        twin.scene = scene
        twin.expect()

        viewer.tick("Set albedo")
        viewer.type("Part (radii)", 0.6)
        viewer.tick("Only a part")
        is_near = scene.positions().norm(dim=-1) < 0.6 * scene.capture_info.radius
        with_part = develop(scene.edited(albedo=(1, 0, 0), where=is_near), twin.view, twin.lights, twin.settings)
        viewer.until(lambda picture: np.isclose(picture, with_part["rgb"], atol=0.01).mean() > 0.97)  # less the gizmo
        edited = nr.load(viewer.download("Save edited scene", tmp_path / "edited.safetensors"))
        assert torch.equal(edited.surface.albedo[:, BLUE] < 0.1, is_near)
        viewer.tick("Only a part", False)
        viewer.tick("Set albedo", False)
        viewer.until(same_as(twin.picture))

        viewer.tick("Adjust box")
        expect(viewer.input("Size (radii)").first).not_to_have_value("1")
        for side in viewer.input("Size (radii)").all():
            side.fill("0.6")
        viewer.click("Use this box")
        viewer.tick("Object only")
        viewer.tick("Adjust box", False)
        viewer.until(lambda picture: picture.mean() < 0.5 * twin.picture.mean())
        twin.scene = nr.load(viewer.download("Save this scene", tmp_path / "object.safetensors"))
        twin.expect()
        viewer.tick("Adjust box")
        viewer.click("Reset box")
        viewer.tick("Adjust box", False)
        twin.scene = scene
        twin.expect()

        viewer.click("Refresh")
        expect(viewer.page.locator("img[alt=picture]:visible")).to_have_count(1)
        viewer.click("Analyse")
        viewer.expect_text("next 1")
        heat_map = viewer.until(unlike(twin.picture))
        viewer.tick("Heat map", False)
        viewer.until(same_as(twin.picture))
        viewer.choose("Map", "sunny")
        viewer.tick("Shot under map")
        viewer.click("Analyse")
        expect(viewer.input("Heat map")).to_be_checked()  # the last thing that an analysis does
        viewer.choose("Map", "none")
        viewer.until(lambda picture: psnr(picture, heat_map) < SAME_DB and unlike(twin.picture)(picture))
        viewer.tick("Heat map", False)
        viewer.until(same_as(twin.picture))


def test_an_octree_shows_its_cells_and_fewer_bands_on_a_dense_screen():
    def colourfulness(picture):
        return np.ptp(picture, axis=-1).mean()

    with serving(octree_scene(density=100.0)) as port, browsing(port, (620, 200), device_scale_factor=2) as viewer:
        first = viewer.until(lambda picture: picture.shape == (400, 600, 3) and is_framed(picture))
        viewer.type("SH degree", 0)
        viewer.until(lambda picture: colourfulness(picture) < 0.6 * colourfulness(first))
        viewer.tick("Show cells")
        cells = viewer.until(lambda picture: colourfulness(picture) > 0.8 * colourfulness(first))
        viewer.type("Cell depth", 1)
        viewer.until(unlike(cells))
        viewer.page.set_viewport_size({"width": 620, "height": 400})
        viewer.until(lambda picture: picture.shape == (800, 600, 3) and is_framed(picture))
