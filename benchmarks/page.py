"""Exports scenes as web pages, and compares their pictures in headless Chromium with Python's.

Usage: python -m benchmarks.page RUN_OR_SCENE ...
"""

import sys
import tempfile
import time
from pathlib import Path

import nerfstudio_relight as nr
from benchmarks.common import Figures
from nerfstudio_relight.export.web.page import write_page
from nerfstudio_relight.scenes.light_placement import key_light, white_irradiance
from tests.support.page import WITHOUT_EXTENSION, chromium, decibels, opened


def measure(path: Path) -> Figures:
    """The page's size and cost, and its PSNR from the home view at the capture's size."""
    scene = nr.load(path)
    capture_info = scene.capture_info
    view = capture_info.home_view()
    lamp = key_light(capture_info)
    sky = nr.EnvironmentLight.built_in("sunny", 30, white_irradiance(capture_info) / 3, capture_info.up)
    with tempfile.TemporaryDirectory() as folder, chromium() as browser:
        page = Path(folder) / "page.html"
        start = time.process_time()
        write_page(scene, [], page, title=path.name)
        figures: Figures = {
            "export_cpu_seconds": round(time.process_time() - start, 1),
            "megabytes": round(page.stat().st_size / 1e6, 1),
            "image": [view.width, view.height],
        }
        with opened(browser, page) as visit:
            figures["point_light_db"] = round(decibels(*visit.beside_python(scene, view, [lamp])), 1)
            figures["map_db"] = round(decibels(*visit.beside_python(scene, view, [sky])), 1)
        with opened(browser, page, script=WITHOUT_EXTENSION % "EXT_float_blend") as visit:
            figures["half_float_point_light_db"] = round(decibels(*visit.beside_python(scene, view, [lamp])), 1)
    return figures


if __name__ == "__main__":
    for argument in sys.argv[1:]:
        print(argument, measure(Path(argument)), flush=True)
