"""The flat viewer: its pictures against closed forms, and its page in headless Chromium."""

import base64
import threading
import urllib.error
import urllib.request

import cv2
import numpy as np
import pytest
import torch
from playwright.sync_api import expect, sync_playwright

from nerfstudio_relight.ops.image import to_srgb
from nerfstudio_relight.scenes.flat import FlatView
from nerfstudio_relight.scenes.io.storage import save_scene
from nerfstudio_relight.viewer.flat_modes import Painter, Request
from nerfstudio_relight.viewer.flat_server import FlatViewer
from tests.support.commands import error_message, run_relight
from tests.support.flat_scenes import Waves, flat_splats
from tests.support.reliefs import coin_normals, coin_shadow, relief_scene
from tests.viewer.test_browser import CHROMIUM

SCENE = Waves(400, 300)
TRUTH = SCENE.maps(SCENE.capture_info.home_view())
TITLE = "<b>coin</b>"


@pytest.fixture
def viewer():
    with FlatViewer(SCENE, TITLE, "127.0.0.1", 0) as server:
        threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
        yield server
        server.shutdown()


def test_each_mode_is_its_formula():
    light = torch.tensor([0.6, 0, 0.8])
    halfway = torch.tensor([0.6, 0, 1.8]) / (0.6**2 + 1.8**2) ** 0.5
    normal = TRUTH["normal"][20:50, 10:50]
    albedo = TRUTH["albedo"][20:50, 10:50]
    height = TRUTH["height"][20:50, 10:50]
    cosines = (normal @ light)[..., None]
    relit = albedo * cosines * 2 / torch.pi
    expected = {
        "relit": to_srgb(relit / 2),
        "enhanced": to_srgb((0.25 * relit + 0.5 * (normal @ halfway)[..., None] ** 10) / 2),
        "uncoloured": to_srgb(0.6 * cosines / 2),
        "normal": (normal + 1) / 2,
        "albedo": to_srgb(albedo),
        "height": (height - height.min()) / (height.max() - height.min()),
    }
    options = {"light_x": 0.6, "exposure": -1, "colour": 0.25, "shine": 0.5, "sharpness": 10}
    painter = Painter(FlatView(SCENE))
    for mode, picture in expected.items():
        drawn = painter.draw(Request(left=10, top=20, zoom=1, width=40, height=30, mode=mode, **options))
        assert (drawn - picture).abs().max() < 0.005, mode


def test_a_relief_keeps_its_shadow_when_its_colour_is_removed():
    light = (0.9, 0, 0.19**0.5)
    request = Request(left=0, top=0, zoom=1, width=64, height=48, mode="uncoloured", light_x=light[0])
    expected = to_srgb(0.6 * (coin_normals() @ torch.tensor(light) * ~coin_shadow(light))[..., None])
    differs = (Painter(FlatView(relief_scene(matte=True))).draw(request) - expected).abs().amax(-1) > 0.1
    assert differs.sum() < coin_shadow(light).sum() / 2  # only along the edges


def test_a_taken_port_is_passed_over_and_a_bad_request_is_explained(viewer):
    with FlatViewer(SCENE, TITLE, "127.0.0.1", viewer.port) as second:
        assert second.port > viewer.port
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with pytest.raises(urllib.error.HTTPError) as refusal:
        direct.open(f"http://127.0.0.1:{viewer.port}/picture?left=nan&top=0&zoom=1&width=0&height=5")
    assert [fault.split(":")[0] for fault in refusal.value.read().decode().split("; ")] == ["left", "width"]


def test_the_command_shows_one_view_flat(tmp_path, monkeypatch):
    served = []
    monkeypatch.setattr(FlatViewer, "serve_forever", lambda server: served.append(server.description["size"]))
    save_scene(flat_splats(), tmp_path / "a.safetensors")
    run_relight("view", tmp_path / "a.safetensors", "--port", 17017)
    assert served == [(48, 36)]
    assert "--maps is for the 3D" in error_message("view", tmp_path / "a.safetensors", "--mode", "flat", "--maps", ".")


def settled_picture(page):
    expect(page.locator("#picture")).to_have_attribute("aria-busy", "false", timeout=60_000)
    png = base64.b64decode(page.evaluate("document.getElementById('picture').toDataURL()").split(",")[1])
    return cv2.imdecode(np.frombuffer(png, np.uint8), cv2.IMREAD_COLOR)[..., ::-1] / 255


def drag(page, start, end):
    page.mouse.move(*start)
    page.mouse.down()
    page.mouse.move(*end, steps=2)
    page.mouse.up()


@pytest.mark.skipif(CHROMIUM is None, reason="Chromium is not installed")
def test_the_page_pans_zooms_and_relights(viewer, tmp_path):
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=CHROMIUM, args=["--disable-gpu"])
        page = browser.new_page(viewport={"width": 852, "height": 700})  # the picture gets 600 of that width
        errors = []
        requests = []
        page.on("pageerror", errors.append)
        page.on("request", lambda request: requests.append(request.url))
        page.goto(f"http://127.0.0.1:{viewer.port}")
        expect(page.locator("h1")).to_have_text(TITLE)

        # At 1:1 the scene's pixels are the screen's, and follow a drag.
        page.get_by_role("button", name="1:1").click()
        page.get_by_label("Albedo").check()
        drag(page, (300, 300), (330, 280))
        assert np.abs(settled_picture(page)[180:480, 130:530] - to_srgb(TRUTH["albedo"]).numpy()).max() < 1 / 255

        page.get_by_label("Relit").check()
        disc = page.locator("#disc").bounding_box()
        middle = np.array([disc["x"] + 100, disc["y"] + 100])
        drag(page, middle.tolist(), (middle + np.array([48, -64])).tolist())
        expect(page.locator("#angles")).to_have_text("Azimuth 53°, elevation 37°")
        relit = TRUTH["albedo"] * (TRUTH["normal"] @ torch.tensor([0.48, 0.64, 0.6]))[..., None] * 2 / torch.pi
        assert np.abs(settled_picture(page)[180:480, 130:530] - to_srgb(relit).numpy()).max() < 0.02

        page.get_by_label("Enhanced highlights").check()
        page.get_by_label("Shine").fill("0")
        page.get_by_label("Own colour").fill("0.5")
        page.get_by_label("Exposure").fill("1")
        assert np.abs(settled_picture(page)[180:480, 130:530] - to_srgb(relit).numpy()).max() < 0.02

        # Zoomed in, the pixel under the pointer stays there, pixels are squares, and only those in view are drawn.
        page.get_by_label("Albedo").check()
        page.mouse.move(150, 200)
        page.mouse.wheel(0, -5000)
        expect(page.locator("#place")).to_contain_text("6400%")
        square = settled_picture(page)[200:264, 150:214]
        assert np.abs(square - to_srgb(TRUTH["albedo"])[20, 20].numpy()).max() < 1 / 255
        assert "width=11&height=12" in requests[-1]

        with page.expect_download() as download:
            page.get_by_role("button", name="Save picture").click()
        download.value.save_as(tmp_path / "saved.png")
        assert np.array_equal(cv2.imread(str(tmp_path / "saved.png"))[..., ::-1] / 255, settled_picture(page))
        page.get_by_role("button", name="Fit").click()
        expect(page.locator("#place")).to_contain_text("150%")
        assert not errors
        browser.close()
