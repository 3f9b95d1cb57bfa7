"""The real viewers in headless Chromium: every control is worked, and its effect is checked in the picture."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
import torch
from playwright.sync_api import expect

import nerfstudio_relight as nr
from nerfstudio_relight.dataparsers.detection import read_capture
from nerfstudio_relight.files.images import read_image, resized, write_exr, write_png
from nerfstudio_relight.lighting.temperature import temperature_colour
from nerfstudio_relight.scenes.bigs.deferred import DeferredBigsScene
from nerfstudio_relight.scenes.io.storage import save_scene
from tests.support.commands import run_relight
from tests.support.paths import STORED
from tests.support.scenes import VIEW, olat_scene
from tests.viewer.browser import CHROMIUM, browsing, command_serving, eventually
from tests.viewer.twin import (
    GREEN,
    RED,
    Twin,
    is_square_and_framed,
    psnr,
    same_as,
    unlike,
)

pytestmark = pytest.mark.skipif(CHROMIUM is None, reason="Chromium is not installed")


def at(azimuth_deg, elevation_deg, distance):
    azimuth, elevation = np.radians([azimuth_deg, elevation_deg])
    level = np.cos(elevation)
    return distance * np.array([level * np.cos(azimuth), level * np.sin(azimuth), np.sin(elevation)])


def work_one_lamp(viewer, twin):
    radius = twin.scene.capture_info.radius
    [lamp] = twin.lights
    distance = np.linalg.norm(lamp.position)
    viewer.type("Azimuth (°)", -120)
    viewer.type("Elevation (°)", 60)
    twin.expect(lamp := replace(lamp, position=at(-120, 60, distance)))
    viewer.type("Brightness (EV)", 1)
    twin.expect(lamp := replace(lamp, intensity=np.multiply(lamp.intensity, 2)))
    viewer.type("Colour (K)", 3000)
    twin.expect(lamp := replace(lamp, intensity=np.multiply(lamp.intensity, temperature_colour(3000))))
    viewer.type("Tint", "#00ffff")
    twin.expect(lamp := replace(lamp, intensity=np.multiply(lamp.intensity, (0, 1, 1))))
    viewer.type("Distance (radii)", 2)
    twin.expect(lamp := replace(lamp, position=at(-120, 60, 2 * radius)))
    for axis, coordinate in zip("xyz", (1, 0.5, 2)):
        viewer.type(f"Position {axis}", coordinate)
    twin.expect(lamp := replace(lamp, position=(1, 0.5, 2)))
    viewer.type("Size (°)", 40)
    twin.expect(replace(lamp, radius=distance * np.tan(np.radians(20))))

    viewer.choose("Kind", "Directional")
    twin.expect(nr.DirectionalLight(lamp.position, np.divide(lamp.intensity, distance**2), angle_deg=40))
    assert not viewer.cut_off()
    viewer.choose("Kind", "Spot")
    twin.expect(spot := nr.SpotLight(lamp.position, (0, 0, 0), lamp.intensity, angle_deg=30, blend=0.3))
    viewer.type("Cone (°)", 45)
    twin.expect(spot := replace(spot, angle_deg=45))
    viewer.type("Edge blend", 1)
    twin.expect(replace(spot, blend=1))


def work_several_lamps(viewer, twin):
    viewer.choose("Preset", "Three-point")
    key, fill, back = twin.follow()
    right, _, towards_camera = twin.view.rotation.T.numpy()
    assert right @ key.position > 0 > right @ fill.position
    assert towards_camera[:2] @ back.position[:2] < 0
    viewer.choose("Lamp", "2 of 3")
    expect(viewer.input("Brightness (EV)")).to_have_value("-2")
    viewer.click("Remove")
    twin.expect(key, back)
    viewer.click("Remove")
    twin.expect(back)
    for count in (2, 3):
        viewer.click("Add")
        assert len(twin.follow()) == count
    viewer.choose("Preset", "One light")
    [lamp] = twin.follow()

    viewer.type("Speed (°/s)", 180)
    viewer.tick("Orbit")
    expect(viewer.input("Preset")).to_have_value("Custom")
    eventually(lambda: unlike(twin.picture)(viewer.screenshot()))
    viewer.tick("Orbit", False)
    viewer.choose("Preset", "One light")
    viewer.until(same_as(twin.picture))
    return lamp


def work_the_pointer(viewer, twin, lamp):
    right = twin.view.rotation[:, 0].numpy()
    viewer.drag((0.6, 0.5), (0.25, 0.5), shift=True)
    [swung] = twin.follow()  # which also shows that the camera has not moved
    assert right @ swung.position < 0 < right @ lamp.position

    viewer.choose("Drag moves", "the light")
    expect(viewer.canvas).to_have_css("cursor", "crosshair")
    on_plate = torch.tensor([[0.5, 0.1, -0.4]])
    pixel = twin.view.to_pixels(on_plate)[0][0].numpy() / (twin.view.width, twin.view.height)
    viewer.drag(pixel, pixel)
    [mirrored] = twin.follow()
    to_eye = (twin.view.eye - on_plate[0]).numpy()
    to_lamp = mirrored.position - on_plate[0].numpy()
    assert to_lamp / np.linalg.norm(to_lamp) == pytest.approx(to_eye * (-1, -1, 1) / np.linalg.norm(to_eye), abs=0.1)
    viewer.choose("Drag moves", "the camera")
    expect(viewer.canvas).not_to_have_css("cursor", "crosshair")

    viewer.drag((0.3, 0.9), (0.5, 0.8))
    viewer.until(unlike(twin.picture))
    viewer.click("Frame the object")
    viewer.until(same_as(twin.picture))

    # The lamp goes where the gizmo is in view. Its red arrow is the x axis's.
    for axis, coordinate in zip("xyz", (0, 0.4, 0.2)):
        viewer.type(f"Position {axis}", coordinate)
    twin.expect(lamp := replace(mirrored, position=(0, 0.4, 0.2)))
    viewer.tick("Gizmo")

    def red_arrow(picture):
        return np.argwhere((picture[..., RED] > 0.8) & (picture[..., GREEN] < 0.3))

    def drag_the_arrow():
        """The page knows what is under the pointer only once it has drawn a frame, so a first try may miss."""
        viewer.click("Frame the object")
        picture = viewer.until(lambda picture: len(red_arrow(picture)) > 20)
        grip = np.median(red_arrow(picture), axis=0)[::-1] / picture.shape[1::-1]
        viewer.drag(grip, grip + 0.1, pause=0.3)
        return float(viewer.input("Position x").input_value()) > 0.1

    eventually(drag_the_arrow)
    viewer.tick("Gizmo", False)
    [dragged] = twin.follow()
    assert dragged.position[0] > 0.1


def work_the_surroundings(viewer, twin, folder):
    viewer.choose("Preset", "One light")
    [lamp] = twin.follow()
    viewer.tick("Floor")
    twin.expect(ground=True, background=np.divide((150, 150, 154), 255).tolist())
    viewer.type("Height (radii)", -0.3)
    twin.expect(ground_offset=-0.3)
    viewer.type("Background", "#0000ff")
    twin.expect(background=(0, 0, 1))
    viewer.tick("Floor", False)
    twin.expect(ground=False)

    viewer.choose("Map", "sunny")
    _, sky = twin.follow()
    assert sky.source == "sunny"
    viewer.type("Turn (°)", 90)
    twin.expect(lamp, sky := replace(sky, rotation_deg=90))
    viewer.type("Strength (EV)", 1)
    twin.expect(lamp, replace(sky, scale=2 * sky.scale))
    viewer.tick("Show behind", False)
    twin.expect(show_map=False)

    # A lighting file finds a map by its name among those on offer, and never on the disk.
    write_exr(folder / "green.exr", np.ones((8, 16, 3)) * (0.02, 2, 0.02))
    green = nr.EnvironmentLight.from_file(folder / "green.exr", rotation_deg=10, scale=0.123)
    lights = [nr.DirectionalLight((1, -2, 2), (0.7, 0.3, 0.11)), nr.PointLight((-1, -1, 1), (0.5, 1, 2), 0.1), green]
    nr.save_lights(folder / "mine.json", lights)
    viewer.upload("Load lighting", folder / "mine.json")
    viewer.expect_text("mine.json, lights[2]: there is no map green.exr here")
    viewer.upload("Upload a map", folder / "green.exr")
    twin.expect(lamp, replace(green, rotation_deg=90, scale=2 * sky.scale))
    viewer.upload("Load lighting", folder / "mine.json")
    twin.expect(*lights)

    viewer.type("Exposure (EV)", 2)
    twin.expect(exposure=2)
    viewer.choose("Tone curve", "filmic")
    twin.expect(tone_curve="filmic")
    viewer.choose("Show", "albedo")
    twin.expect(component="albedo")
    viewer.choose("Show", "relit")
    viewer.tick("Capture's light")
    twin.lights = None
    twin.expect(component="relit")
    saved = read_image(viewer.download("Save picture", folder / "picture.png"))
    assert saved.shape[1] == 1920
    assert psnr(resized(saved, twin.view.width, twin.view.height), twin.picture) > 28


def write_capture(folder):
    """Nine plain photographs from one camera, each under its own lamp. No two have one colour."""
    frames = []
    for index in range(9):
        colour = (1, index / 10, 0)
        write_png(folder / f"{index}.png", np.ones((64, 64, 3)) * colour)
        pose = [*VIEW.camera_to_world.tolist(), [0, 0, 0, 1]]
        light = {"direction": at(40 * index, 50, 1).tolist(), "intensity": 2}
        frames.append({"file_path": f"{index}.png", "transform_matrix": pose, "light": light})
    content = {"light_format_version": 1, "fl_x": VIEW.fx, "fl_y": VIEW.fy, "frames": frames}
    (folder / "transforms.json").write_text(json.dumps(content))
    return read_capture(folder)


def work_the_comparison(viewer, twin, capture):
    def wiped(frame, share):
        photograph = read_image(frame.image)[0, 0]
        model = twin.scene.render(frame.view(), [frame.light])["rgb"].permute(2, 0, 1)[None]
        width = twin.view.width
        enlarged = torch.nn.functional.interpolate(model, width, mode="bilinear")[0].permute(1, 2, 0).numpy()

        def check(picture):
            column = round(share * width)
            is_photograph = np.allclose(picture[:, : column - 3], photograph, atol=0.01)
            return is_photograph and psnr(picture[:, column + 3 :], enlarged[:, column + 3 :]) > 35

        return check

    viewer.choose("Mode", "Wipe")
    viewer.until(wiped(capture.train[0], 0.5))
    viewer.type("Wipe (%)", 20)
    viewer.until(wiped(capture.train[0], 0.2))
    viewer.drag((0.2, 0.9), (0.4, 0.9))
    viewer.until(wiped(capture.train[0], 0.4))
    viewer.choose("Photograph", f"3: {capture.train[2].image.name}")
    viewer.until(wiped(capture.train[2], 0.4))
    for button, index in (("Next", 3), ("Back", 2)):
        viewer.click(button)
        viewer.until(wiped(capture.train[index], 0.4))
    viewer.choose("Set", "Held-out")
    viewer.until(wiped(capture.test[0], 0.4))
    viewer.choose("Mode", "Its light")
    twin.expect(capture.test[0].light)


def test_every_control_of_ns_relight_view_changes_the_picture(tmp_path):
    scene = olat_scene(DeferredBigsScene)
    save_scene(scene, tmp_path / "scene.safetensors")
    capture = write_capture(tmp_path / "capture")
    command = "ns-relight", "view", "scene.safetensors", "--data", "capture"
    with command_serving(command, "--port", tmp_path) as port, browsing(port) as viewer:
        viewer.until(is_square_and_framed)
        viewer.open("More light controls", "Environment", "Ground", "Picture", "Compare", "Files")
        twin = Twin(viewer, scene, tmp_path)
        work_one_lamp(viewer, twin)
        work_the_pointer(viewer, twin, work_several_lamps(viewer, twin))
        work_the_surroundings(viewer, twin, tmp_path)
        work_the_comparison(viewer, twin, capture)
        assert not viewer.cut_off()
        assert viewer.unused_controls() == {"Lamps", "Go to"}  # the labels of rows of buttons

        hostile = tmp_path / "{1+1}<b>bad.exr"
        hostile.write_bytes(b"not a map")
        viewer.upload("Upload a map", hostile)
        viewer.expect_text("{1+1}<b>bad.exr: is damaged")


def test_ns_viewer_at_rest_is_the_picture_of_ns_relight_render(tmp_path):
    run = shutil.copytree(STORED / "v2/bigs", tmp_path / "run")
    run_relight("check", run, "--repair", "--data", STORED / "v2/capture")
    write_exr(tmp_path / "maps/green.exr", np.ones((8, 16, 3)) * (0.02, 1, 0.02))
    command = "ns-viewer", "--load-config", run / "config.yml", "--viewer.websocket-host", "127.0.0.1"
    with (
        command_serving(command, "--viewer.websocket-port", tmp_path, NERFSTUDIO_RELIGHT_MAPS="maps") as port,
        browsing(port, window=(1000, 500)) as viewer,
    ):
        first = viewer.until(lambda picture: picture.max() > 0.2)
        viewer.open("Environment", "Files")
        viewer.choose("Map", "green.exr")
        viewer.until(unlike(first))
        lighting = viewer.download("Save lighting", tmp_path / "maps/lighting.json")
        view = viewer.download("Save view", tmp_path / "view.json")
        output = tmp_path / "render.png"
        run_relight("render", run, "--lights", lighting, "--camera-path", view, "--show-map", "--output", output)
        rendered = read_image(output)
        assert rendered.shape[1] == 680
        bare = np.s_[20:-70, :-20]  # clear of viser's logo, and of the shadows of its bars
        eventually(lambda: psnr(viewer.screenshot()[bare], rendered[bare]) > 60)
        expect(viewer.page.get_by_text("open to the network")).to_have_count(0)
