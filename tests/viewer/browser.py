"""A viewer's page in headless Chromium, operated through its labels as a user would."""

import base64
import contextlib
import shutil
import socket
import subprocess
import threading
import time

import cv2
import numpy as np
from playwright.sync_api import expect, sync_playwright

from nerfstudio_relight.viewer.render_loop import FrameOptions
from nerfstudio_relight.viewer.standalone import SceneViewer
from tests.support.commands import offline_environment, program

CHROMIUM = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
FLAGS = """--use-angle=swiftshader --enable-unsafe-swiftshader --disable-quic --no-first-run --disable-sync
    --disable-background-networking --disable-component-update"""
TIMEOUT_SECONDS = 120
SMALL_WINDOW = (720, 400)  # the picture is 400 x 400
_VISER_SETTINGS = {"Server", "Label", "Export Canvas", "Reset View", "WebGL Statistics"}
expect.set_options(timeout=1000 * TIMEOUT_SECONDS)


def eventually(check):
    """Waits until `check` gives something true."""
    deadline = time.monotonic() + TIMEOUT_SECONDS
    while not check():
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.1)


def decoded(png):
    return cv2.imdecode(np.frombuffer(png, np.uint8), cv2.IMREAD_COLOR)[..., ::-1] / 255


class ViewerPage:
    """Each action notes its control's label in `used`."""

    def __init__(self, page):
        self.page = page
        self.canvas = page.locator("canvas[data-engine]")
        self.used = set()

    def open(self, *folders):
        for folder in folders:
            self.page.get_by_text(folder, exact=True).locator("visible=true").first.click()

    def input(self, label):
        """The box beside a label."""
        self.used.add(label)
        row = self.page.locator(f'label:text-is("{label}"):visible').first.locator("xpath=../../..")
        return row.locator("input:visible")

    def type(self, label, value):
        self.input(label).fill(str(value))
        self.input(label).blur()

    def tick(self, label, ticked=True):
        self.input(label).set_checked(ticked)

    def choose(self, label, option):
        self.input(label).click()
        self.page.locator(f'[role=option]:visible:has(:text-is("{option}"))').click()

    def button(self, name):
        self.used.add(name)
        return self.page.locator(f'button:visible:has(:text-is("{name}"))').first

    def click(self, name):
        self.button(name).click()

    def upload(self, name, path):
        with self.page.expect_file_chooser() as opened:
            self.click(name)
        opened.value.set_files(path)

    def download(self, name, path):
        with self.page.expect_download() as started:
            self.click(name)
        started.value.save_as(path)
        return path

    def box(self):
        """Where the canvas is. Reaching a control may have scrolled it aside."""
        self.canvas.evaluate("canvas => canvas.scrollIntoView()")
        return self.canvas.bounding_box()

    def drag(self, start, end, *, shift=False, pause=0):
        """Drags between two points in fractions of the picture. With the same point twice, it is a click."""
        box = self.box()
        first, last = np.array([start, end]) * (box["width"], box["height"]) + (box["x"], box["y"])
        if shift:
            self.page.keyboard.down("Shift")
        self.page.mouse.move(*first)
        time.sleep(pause)
        self.page.mouse.down()
        self.page.mouse.move(*last, steps=3)
        time.sleep(pause)
        self.page.mouse.up()
        time.sleep(pause)
        self.page.keyboard.up("Shift")

    def expect_text(self, text):
        expect(self.page.get_by_text(text).first).to_be_visible()

    def picture(self):
        """RGB of the canvas, once the viewer has no sharper frame to send."""
        self.page.wait_for_selector("canvas[aria-busy=false]")
        url = self.canvas.evaluate("canvas => canvas.toDataURL()")
        return decoded(base64.b64decode(url.split(",")[1]))

    def screenshot(self):
        """RGB of that part of the window which the canvas takes."""
        whole_pixels = {name: round(value) for name, value in self.box().items()}
        return decoded(self.page.screenshot(clip=whole_pixels))

    def until(self, check):
        """Waits for a picture that passes `check`, and gives it."""
        pictures = []
        eventually(lambda: pictures.append(self.picture()) or check(pictures[-1]))
        return pictures[-1]

    def unused_controls(self):
        """The labels and buttons in the page, folded or not, that no action has used."""
        names = set(self.page.locator("label[for], .mantine-Button-label").all_text_contents())
        return names - self.used - _VISER_SETTINGS

    def cut_off(self):
        """The text of each visible button, label or box that is too narrow for it."""
        script = """() => [...document.querySelectorAll("input[type=text], .mantine-Button-label, p:has(> label)")]
            .filter(element => element.clientWidth && element.scrollWidth > element.clientWidth + 1)
            .map(element => element.value ?? element.textContent)"""
        return self.page.evaluate(script)


@contextlib.contextmanager
def browsing(port, window=SMALL_WINDOW, **options):
    """The page of the viewer on a local port, which must raise no error. It can reach nothing else."""
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=CHROMIUM, args=FLAGS.split())
        page = browser.new_page(viewport=dict(zip(("width", "height"), window)), **options)
        page.set_default_timeout(1000 * TIMEOUT_SECONDS)
        errors = []
        page.on("pageerror", lambda error: errors.append(error))
        page.route(lambda url: not url.startswith(f"http://127.0.0.1:{port}"), lambda route: route.abort())
        page.goto(f"http://127.0.0.1:{port}")
        yield ViewerPage(page)
        browser.close()
        assert not errors


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


@contextlib.contextmanager
def command_serving(command, port_flag, folder, **environment):
    """Runs a viewer's command, and gives its local port. Its log must show no traceback of ours."""
    port = free_port()
    line = [program(command[0]), *map(str, command[1:]), port_flag, str(port)]
    log = folder / "viewer.log"
    environment = offline_environment() | environment
    with log.open("w") as output:
        process = subprocess.Popen(line, cwd=folder, env=environment, stdout=output, stderr=output)

    def is_listening():
        assert process.poll() is None, log.read_text()
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    try:
        eventually(is_listening)
        yield port
        assert process.poll() is None, log.read_text()
    finally:
        process.kill()
        process.wait()
        assert "nerfstudio_relight/" not in log.read_text(), log.read_text()


@contextlib.contextmanager
def serving(scene, frames=(), held_out=(), **options):
    """Runs our own viewer in this process, which saves a start-up, and gives its local port."""
    viewer = SceneViewer(
        scene,
        address="127.0.0.1",
        port=free_port(),
        map_folder=None,
        options=FrameOptions(**options),
        frames=frames,
        held_out_frames=lambda: held_out,
    )
    thread = threading.Thread(target=viewer.run, daemon=True)
    thread.start()
    try:
        yield viewer.server.get_port()
    finally:
        viewer.stop()
        thread.join()
