"""Finding the mirror ball on a path-traced, cluttered table: `python -m benchmarks.mirror_ball [SEED ...]`."""

import math
import sys
import tempfile
from pathlib import Path
from typing import Any

import cv2
import numpy as np
import torch

import nerfstudio_relight as nr
from benchmarks.common import Figures, record
from nerfstudio_relight.dataparsers.capture import SINGLE_VIEW_DISTANCE
from nerfstudio_relight.dataparsers.detection import read_capture
from nerfstudio_relight.files.images import to_bytes
from nerfstudio_relight.geometry.camera import View
from nerfstudio_relight.ops.image import to_srgb
from nerfstudio_relight.synth.stage import material, mitsuba, photograph
from tests.support.ball_table import clutter, dome, places

_SIZE = (320, 240)
_LIGHTS = 12
_SAMPLES = 9
_ROUGHNESS = 0.03  # of the ball; a distant light does not show in a perfect mirror
_FINISHES = {
    "black": {"type": "roughplastic", "alpha": _ROUGHNESS, "diffuse_reflectance": 0.01},
    "red": {"type": "roughplastic", "alpha": _ROUGHNESS, "diffuse_reflectance": {"type": "rgb", "value": [0.5, 0, 0]}},
    "chrome": {"type": "roughconductor", "alpha": _ROUGHNESS, "material": "Cr"},
}


def _table(finish: str, rng: np.random.Generator) -> tuple[dict[str, Any], View, tuple[float, ...]]:
    """Mitsuba's shapes, the camera, and the ball's true outline. A unit of length is a pixel on the table."""
    width, height = _SIZE
    distance = SINGLE_VIEW_DISTANCE * math.hypot(width, height) / 2
    pose = torch.tensor([[1, 0, 0, 0], [0, 1, 0, 0], [0, 0, 1, distance]])
    view = View(pose, distance, distance, width / 2, height / 2, width, height)
    transform = mitsuba().ScalarTransform4f
    texture = {"type": "bitmap", "bitmap": mitsuba().Bitmap(clutter((2 * width, 2 * height), rng)), "raw": True}
    table = {"type": "rectangle", "to_world": transform().scale([width, height, 1]), "bsdf": material(texture, 0.8)}
    outlines = places(_SIZE, [rng.uniform(22, 30), 18, 16, 14, 14], rng)
    # A thing rests on the table, so the z of its centre is also its radius.
    ball, marble, brass, coin, block = (
        np.array([x - width / 2, height / 2 - y, radius]) * distance / (distance + radius) for x, y, radius in outlines
    )

    def sphere(centre: np.ndarray, bsdf: dict[str, Any]) -> dict[str, Any]:
        return {"type": "sphere", "center": centre.tolist(), "radius": float(centre[2]), "bsdf": bsdf}

    coin_pose = transform().translate([*coin[:2].tolist(), 2]).scale(float(coin[2]))
    block_pose = transform().translate(block.tolist()).rotate([1, 1, 0], 30).scale(0.7 * float(block[2]))
    shapes = {
        "table": table,
        "ball": sphere(ball, _FINISHES[finish]),
        "marble": sphere(marble, material((0.1, 0.4, 0.2), roughness=0.5)),
        "brass": sphere(brass, material((0.95, 0.7, 0.3), roughness=0.6, metallic=1)),
        "coin": {"type": "disk", "to_world": coin_pose, "bsdf": material((0.9, 0.9, 0.9), roughness=0.4, metallic=1)},
        "block": {"type": "cube", "to_world": block_pose, "bsdf": material((0.7, 0.6, 0.2), roughness=0.3)},
    }
    return shapes, view, outlines[0]


def measure(seed: int, folder: Path) -> Figures:
    """Renders one capture into `folder`, and gives the errors of the ball and the lights that are found in it."""
    rng = np.random.default_rng(seed)
    finish = list(_FINISHES)[seed % len(_FINISHES)]
    shapes, view, truth = _table(finish, rng)
    lights = dome(_LIGHTS, rng)
    for index, light in enumerate(lights.tolist()):
        linear = photograph(shapes, view, [nr.DirectionalLight(light, 2.5)], _SAMPLES, seed=index)[..., 2::-1]
        cv2.imwrite(str(folder / f"{index}.jpg"), to_bytes(to_srgb(torch.from_numpy(linear.copy())).numpy()))
    capture = read_capture(folder)
    found = capture.ball_sightings[0].ball
    cosines = [lights[int(frame.image.stem)] @ frame.light.direction for frame in capture.train + capture.test]
    angles = np.degrees(np.arccos(np.minimum(cosines, 1)))
    return {
        "finish": finish,
        "centre_error_px": round(math.dist(found[:2], truth[:2]), 2),
        "radius_error_px": round(found.radius - truth[2], 2),
        "lights_found": len(angles),
        "mean_error_deg": round(float(angles.mean()), 2),
        "worst_error_deg": round(float(angles.max()), 2),
    }


if __name__ == "__main__":
    for word in sys.argv[1:] or range(6):
        with tempfile.TemporaryDirectory() as scratch:
            record(f"mirror ball {word}", measure(int(word), Path(scratch)))
