"""Exported pages, opened from disk in headless Chromium with the network off."""

import base64
import contextlib
import io
import json
import shutil

import numpy as np
import torch
from PIL import Image
from playwright.sync_api import sync_playwright

from nerfstudio_relight.lighting.lights import shifted
from nerfstudio_relight.lighting.storage import lighting_json
from nerfstudio_relight.scenes.display import DisplaySettings, develop

CHROMIUM = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
_FLAGS = """--use-angle=swiftshader --enable-unsafe-swiftshader --disable-quic --no-first-run --disable-sync
    --disable-background-networking --disable-component-update --disable-gpu-compositing --disable-gpu-watchdog"""
_TIMEOUT_MS = 180_000

WITHOUT_EXTENSION = """{
    const getExtension = WebGL2RenderingContext.prototype.getExtension;
    WebGL2RenderingContext.prototype.getExtension = function (name) {
        return name === "%s" ? null : getExtension.call(this, name);
    };
}"""
"""A script that hides one WebGL extension from a page."""


@contextlib.contextmanager
def chromium():
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=CHROMIUM, args=_FLAGS.split())
        try:
            yield browser
        finally:
            browser.close()


@contextlib.contextmanager
def opened(browser, path, size=(96, 300), script="", **options):
    """The page at `path`, after `script` has run. It must throw nothing, and ask for nothing but itself."""
    viewport = dict(zip(("width", "height"), size))
    with contextlib.closing(browser.new_context(viewport=viewport, offline=True, **options)) as context:
        page = context.new_page()
        page.set_default_timeout(_TIMEOUT_MS)
        faults = []
        page.on("pageerror", faults.append)
        page.on("request", lambda request: request.url.startswith(("data:", path.as_uri())) or faults.append(request))
        page.add_init_script(script)
        page.goto(path.as_uri())
        yield Visit(page)
        assert not faults, faults


class Visit:
    """An open page."""

    def __init__(self, page):
        self.page = page

    def render(self, camera, lighting, component="relit"):
        """`window.relight.render`, as sRGB [H, W, 3] from 0 to 1."""
        url = self.page.evaluate("(given) => window.relight.render(...given)", [camera, lighting, component])
        return decoded(base64.b64decode(url.removeprefix("data:image/png;base64,")))

    def settled(self):
        """Waits for the full picture, and gives the canvas's part of the screen."""
        self.page.wait_for_selector("body[aria-busy=false], body[data-state=failed]", state="attached")
        assert not self.page.locator("#message").is_visible(), self.page.locator("#message").text_content()
        without_overlays = "#dial, header, footer { display: none }"
        return decoded(self.page.screenshot(clip=self.page.locator("#canvas").bounding_box(), style=without_overlays))

    def beside_python(self, scene, view, lights, component="relit"):
        """The page's picture and Python's, of a view and lights that are measured from the scene's origin."""
        origin = scene.capture_info.origin
        lighting = json.loads(lighting_json([shifted(light, origin) for light in lights], None))
        expected = develop(scene, view, lights, DisplaySettings(component))["rgb"]
        return self.render(frame_of(view, origin), lighting, component), expected


def frame_of(view, origin=(0, 0, 0)):
    """The view as a frame of transforms.json."""
    pose = torch.eye(4).double()
    pose[:3] = view.camera_to_world
    pose[:3, 3] += pose.new_tensor(origin)
    intrinsics = {"fl_x": view.fx, "fl_y": view.fy, "cx": view.cx, "cy": view.cy, "w": view.width, "h": view.height}
    return {"transform_matrix": pose.tolist(), **intrinsics}


def decoded(png):
    return torch.from_numpy(np.asarray(Image.open(io.BytesIO(png)).convert("RGB")) / 255).float()


def decibels(first, second):
    """The PSNR of one image against another."""
    assert first.shape == second.shape
    return float(-10 * (first - second).square().mean().log10())
