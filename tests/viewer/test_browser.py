"""The real viewers, driven in headless Chromium."""

import base64
import contextlib
import shutil
import socket
import subprocess
import time

import cv2
import numpy as np
import pytest
from playwright.sync_api import expect, sync_playwright

import nerfstudio_relight as nr
from nerfstudio_relight.files.images import read_image, write_exr
from nerfstudio_relight.scenes.io.storage import save_scene
from nerfstudio_relight.scenes.io.svox import write_npz
from nerfstudio_relight.viewer.maps import MAX_UPLOAD_BYTES
from tests.support.commands import offline_environment, program
from tests.support.scenes import ball_over_plate, octree_scene, olat_scene, prt_scene

CHROMIUM = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
pytestmark = pytest.mark.skipif(CHROMIUM is None, reason="Chromium is not installed")
FLAGS = """--use-angle=swiftshader --enable-unsafe-swiftshader --disable-quic --no-first-run --disable-sync
    --disable-background-networking --disable-component-update"""
RED, GREEN, BLUE = range(3)
TIMEOUT_SECONDS = 90
expect.set_options(timeout=1000 * TIMEOUT_SECONDS)


def eventually(check):
    deadline = time.monotonic() + TIMEOUT_SECONDS
    while not check():
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.2)


class Viewer:
    """A viewer's page, operated through its labels as a user would."""

    def __init__(self, page):
        self.page = page

    def row(self, label):
        """The controls beside a label."""
        return self.page.locator("label", has_text=label).locator("visible=true").first.locator("xpath=../../..")

    def type(self, label, *values):
        for box, value in zip(self.row(label).locator("input:visible").all(), values, strict=True):
            box.fill(str(value))

    def choose(self, label, option):
        self.page.get_by_label(label, exact=True).first.click()
        self.page.get_by_role("option", name=option, exact=True).click()

    def upload(self, path):
        self.page.locator("input[type=file]").first.set_input_files(path)

    def download(self, button, path):
        with self.page.expect_download() as started:
            self.page.get_by_role("button", name=button).click()
        started.value.save_as(path)
        return path

    def picture(self):
        """RGB of the middle of the canvas, as the page shows it."""
        box = self.page.locator("canvas[data-engine]").first.bounding_box()
        side = 0.6 * box["height"]
        clip = {"x": box["x"] + (box["width"] - side) / 2, "y": box["y"] + (box["height"] - side) / 2}
        png = self.page.screenshot(clip=clip | {"width": side, "height": side})
        return cv2.imdecode(np.frombuffer(png, np.uint8), cv2.IMREAD_COLOR)[..., ::-1] / 255

    def channel_exceeds(self, channel, other, factor):
        """Whether one colour channel's mean is over `factor` times another's."""
        means = self.picture().mean((0, 1))
        return means[channel] > factor * means[other]

    def left_minus_right(self):
        left, right = np.array_split(self.picture(), 2, axis=1)
        return left.mean() - right.mean()


@contextlib.contextmanager
def opened(command, port_flag, folder, viewport=(1000, 620), **environment):
    """Starts a viewer on a free local port, and gives its page. Its log must show no traceback of ours."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    line = [program(command[0]), *map(str, command[1:]), port_flag, str(port)]
    log = folder / "viewer.log"
    with log.open("w") as output, sync_playwright() as playwright:
        process = subprocess.Popen(
            line, cwd=folder, env=offline_environment() | environment, stdout=output, stderr=output
        )

        def listening():
            assert process.poll() is None, log.read_text()
            with socket.socket() as probe:
                return probe.connect_ex(("127.0.0.1", port)) == 0

        try:
            eventually(listening)
            browser = playwright.chromium.launch(executable_path=CHROMIUM, args=FLAGS.split())
            page = browser.new_page(viewport=dict(zip(("width", "height"), viewport)))
            page.set_default_timeout(1000 * TIMEOUT_SECONDS)
            page.route(lambda url: not url.startswith(f"http://127.0.0.1:{port}"), lambda route: route.abort())
            page.goto(f"http://127.0.0.1:{port}")
            expect(page.get_by_text("Save picture")).to_be_visible()
            yield Viewer(page)
            assert process.poll() is None, log.read_text()
            assert "nerfstudio_relight/" not in log.read_text(), log.read_text()
        finally:
            process.kill()
            process.wait()


def beside(scene, side):
    """A place for a lamp to the left (-1) or right (1) of the home view, above the plate."""
    right = scene.capture_info.home_view().camera_to_world[:, 0].numpy()
    return np.round(1.3 * side * right + (0, 0, 0.5), 2).tolist()


def test_ns_viewer_relights_live(bigs_run, tmp_path):
    write_exr(tmp_path / "maps/green.exr", np.ones((8, 16, 3)) * (0.02, 1, 0.02))
    command = "ns-viewer", "--load-config", bigs_run / "config.yml", "--viewer.websocket-host", "127.0.0.1"
    with opened(command, "--viewer.websocket-port", tmp_path, NERFSTUDIO_RELIGHT_MAPS="maps") as viewer:
        page = viewer.page
        scene = nr.load(bigs_run)
        page.get_by_role("button", name="Hide Train Cams").click()
        viewer.type("Position", *beside(scene, -1))
        eventually(lambda: viewer.left_minus_right() > 0.05)
        viewer.type("Position", *beside(scene, 1))
        eventually(lambda: viewer.left_minus_right() < -0.05)
        (lamp,) = nr.load_lights(viewer.download("Save lighting", tmp_path / "lighting.json"))
        assert lamp.position == pytest.approx(beside(scene, 1))

        page.get_by_role("button", name="Remove").click()
        viewer.choose("Map", "green.exr")
        eventually(lambda: viewer.channel_exceeds(GREEN, RED, factor=2.5))
        expect(page.get_by_text("open to the network")).to_have_count(0)

        page.get_by_text("Captured lights").click()
        page.get_by_label("Replay").check()
        expect(page.get_by_text("Left: the photograph")).to_be_visible()
        source = page.locator("img[src^='data:image/png']").last.get_attribute("src")
        pair = cv2.imdecode(np.frombuffer(base64.b64decode(source.split(",")[1]), np.uint8), cv2.IMREAD_COLOR) / 255
        assert pair.mean() > 0.03
        assert np.abs(pair[:, :64] - pair[:, 64:]).mean() < 0.03


def test_ns_relight_view_survives_bad_uploads(tmp_path):
    save_scene(olat_scene(), tmp_path / "scene.safetensors")
    hostile = tmp_path / "{1+1}<b>bad.exr"
    hostile.write_bytes(b"not a map")
    with (tmp_path / "huge.exr").open("wb") as file:
        file.truncate(MAX_UPLOAD_BYTES + 1)
    write_exr(tmp_path / "blue.exr", np.ones((8, 16, 3)) * (0.02, 0.02, 1))
    with opened(("ns-relight", "view", "scene.safetensors", "--still-size", 400), "--port", tmp_path) as viewer:
        page = viewer.page
        eventually(lambda: 0.1 < viewer.picture().mean() < 0.8)
        viewer.upload(hostile)
        expect(page.get_by_text("{1+1}<b>bad.exr: is damaged")).to_be_visible()
        viewer.upload(tmp_path / "blue.exr")
        eventually(lambda: viewer.channel_exceeds(BLUE, RED, factor=1.3))
        assert read_image(viewer.download("Save picture", tmp_path / "saved.png"))[0, 0, 2] > 0.5

        page.get_by_role("button", name="Directional").click()
        expect(page.get_by_text("Directional light 2")).to_be_visible()
        before = viewer.picture()
        page.get_by_label("Orbit", exact=True).check()
        eventually(lambda: np.abs(viewer.picture() - before).mean() > 0.02)
        page.get_by_label("Orbit", exact=True).uncheck()
        viewer.choose("Show", "albedo")
        eventually(lambda: np.ptp(viewer.picture().mean((0, 1))) < 0.02)
        viewer.upload(tmp_path / "huge.exr")
        expect(page.get_by_text("huge.exr: is over")).to_be_visible()


def test_materials_are_edited_live(tmp_path):
    save_scene(prt_scene(*ball_over_plate()), tmp_path / "scene.safetensors")
    with opened(("ns-relight", "view", "scene.safetensors", "--still-size", 400), "--port", tmp_path) as viewer:
        eventually(lambda: 0.1 < viewer.picture().mean() < 0.8)
        viewer.page.get_by_text("Materials", exact=True).click()
        viewer.page.get_by_label("Set albedo").check()
        eventually(lambda: viewer.channel_exceeds(RED, BLUE, factor=1.6))
        viewer.page.get_by_label("Only a part").check()
        edited = nr.load(viewer.download("Save edited scene", tmp_path / "edited.safetensors"))
        assert 0.02 < (edited.surface.albedo[:, 2] < 0.1).float().mean() < 0.3


def test_an_octree_shows_its_cells_and_fewer_bands(tmp_path):
    write_npz(tmp_path / "tree.npz", octree_scene(density=100.0))
    with opened(("ns-relight", "view", "tree.npz", "--still-size", 300), "--port", tmp_path) as viewer:
        eventually(lambda: 0.1 < viewer.picture().mean() < 0.8)
        colourful = np.ptp(viewer.picture(), axis=-1).mean()
        viewer.type("SH degree", 0)
        eventually(lambda: np.ptp(viewer.picture(), axis=-1).mean() < 0.6 * colourful)
        viewer.page.get_by_label("Show cells").check()
        eventually(lambda: np.ptp(viewer.picture(), axis=-1).mean() > 0.8 * colourful)
