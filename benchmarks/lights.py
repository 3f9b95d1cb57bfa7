"""`python -m benchmarks.lights SCENE`: what a moving lamp costs at 800², and how near a soft shadow is to the truth."""

import itertools
import math
import sys

import torch
from torch.nn.functional import normalize

import nerfstudio_relight as nr
from benchmarks.common import Figures, milliseconds, record
from nerfstudio_relight.cpu.memory import keep_freed_memory
from nerfstudio_relight.geometry.rotations import frame_around
from nerfstudio_relight.geometry.sphere import disc_points
from nerfstudio_relight.ops.image import to_srgb
from nerfstudio_relight.scenes.scene import Scene

SIDE = 800
SMALL_LAMPS = 64
RADII = (0.2, 0.5, 1.0)
"""Of lamps that are 4 from the origin, as those of the rendered captures are."""


def lamp_position(azimuth: float) -> torch.Tensor:
    """45 degrees above the horizon."""
    return 4 * normalize(torch.tensor([math.cos(azimuth), math.sin(azimuth), 1]), dim=0)


def measure(scene: Scene, radius: float) -> Figures:
    """The time of a frame while the lamp circles, and the PSNR against the mean of small lamps that fill it."""
    view = scene.capture_info.home_view().resized(SIDE, SIDE)
    azimuths = itertools.count(step=0.6)
    frame_ms = milliseconds(lambda: scene.render(view, [nr.PointLight(lamp_position(next(azimuths)), 55, radius)]), 20)
    if not radius:
        return {"ms": frame_ms}
    centre = lamp_position(1.0)
    places = centre + radius * disc_points(SMALL_LAMPS) @ frame_around(centre / 4)[:2]
    mean = sum(scene.render(view, [nr.PointLight(place, 55 / SMALL_LAMPS)])["linear"] for place in places)
    error = scene.render(view, [nr.PointLight(centre, 55, radius)])["rgb"] - to_srgb(mean)
    return {"ms": frame_ms, "psnr": round(-10 * math.log10(error.square().mean()), 1)}


if __name__ == "__main__":
    keep_freed_memory()
    loaded = nr.load(sys.argv[1])
    record("lamps with a size", {f"radius {radius}": measure(loaded, radius) for radius in (0, *RADII)})
