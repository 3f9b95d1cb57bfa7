"""`python -m benchmarks.single_view [small] [12] [24]`: the relief's scores, time, memory, size and frame rate.

`small` is the three real captures as they are. 12 and 24 are rti-coin, repeated side by side to so many megapixels.
"""

import itertools
import math
import shutil
import sys
import tempfile
from pathlib import Path

import cv2
import numpy as np

import nerfstudio_relight as nr
from benchmarks.common import DATA, Figures, milliseconds, record, train_and_score
from nerfstudio_relight.cpu.memory import keep_freed_memory
from nerfstudio_relight.scenes.io.storage import scene_bytes
from nerfstudio_relight.scenes.relief.scene import ReliefScene, Window

SMALL_CAPTURES = ("diligent-cat", "rti-shell", "rti-coin")
LARGE_SIZES = {"12": (4000, 3000), "24": (6000, 4000)}
SCREEN = (1920, 1080)


def write_repeated(capture: Path, folder: Path, size: tuple[int, int]) -> None:
    """Writes an RTI capture of this size, in which each photograph is repeated as tiles."""
    width, height = size
    for path in capture.glob("*.jpg"):
        image = cv2.imread(str(path))
        tiled = np.pad(image, ((0, height - image.shape[0]), (0, width - image.shape[1]), (0, 0)), mode="wrap")
        cv2.imwrite(str(folder / path.name), tiled, [cv2.IMWRITE_JPEG_QUALITY, 95])
    for path in capture.glob("*.lp"):
        shutil.copy(path, folder)


def frame_rates(scene: ReliefScene) -> Figures:
    """Frames a second of a 1080p window, under a low light that moves."""
    keep_freed_memory()
    directions = itertools.cycle([(math.cos(angle), math.sin(angle), 0.5) for angle in range(30)])
    lefts = itertools.cycle(range(0, 300, 10))
    actual_pixels = Window(500, 400, 1, *SCREEN)
    everything = Window.fitting(scene.size, *SCREEN)
    frames = {
        "fps_actual_pixels": lambda: scene.render_window(actual_pixels, [nr.DirectionalLight(next(directions))]),
        "fps_everything": lambda: scene.render_window(everything, [nr.DirectionalLight(next(directions))]),
        "fps_point_light": lambda: scene.render_window(actual_pixels, [nr.PointLight(next(directions))]),
        "fps_panning": lambda: scene.render_window(
            Window(next(lefts), 0, 1, *SCREEN), [nr.DirectionalLight((1, 0, 1))]
        ),
    }
    return {name: round(1000 / milliseconds(draw, repeats=10), 1) for name, draw in frames.items()}


def measure(capture: Path, name: str) -> None:
    """Trains and scores with the defaults, and records the figures."""
    run = train_and_score("bigs", capture, name)
    scene = nr.load(run.folder)
    assert isinstance(scene, ReliefScene)
    figures = run.figures | {"bytes_a_pixel": round(len(scene_bytes(scene)) / math.prod(scene.size), 2)}
    record(f"single view: {name}", figures | (frame_rates(scene) if scene.size[0] > SCREEN[0] else {}))


def main(choices: list[str]) -> None:
    """Runs the chosen parts, or all of them."""
    if not set(choices) <= {"small", *LARGE_SIZES}:
        sys.exit(__doc__)
    for choice in choices or ["small", *LARGE_SIZES]:
        if choice == "small":
            for name in SMALL_CAPTURES:
                measure(DATA / name, name)
            continue
        with tempfile.TemporaryDirectory() as folder:
            write_repeated(DATA / "rti-coin", Path(folder), LARGE_SIZES[choice])
            measure(Path(folder), f"rti-coin-{choice}")


if __name__ == "__main__":
    main(sys.argv[1:])
