"""Light directions from the highlight on a mirror ball."""

import json
import math

import numpy as np
import pytest
import torch

import nerfstudio_relight as nr
from nerfstudio_relight.dataparsers.capture import SINGLE_VIEW_DISTANCE
from nerfstudio_relight.dataparsers.configs import OlatDataParserConfig
from nerfstudio_relight.files.images import write_png
from nerfstudio_relight.geometry.sphere import fibonacci_directions
from nerfstudio_relight.ops.image import to_srgb
from nerfstudio_relight.synth.stage import looking_at_origin, photograph


@pytest.mark.parametrize("distance", [SINGLE_VIEW_DISTANCE, 2.5])
def test_a_mirror_ball_gives_the_lights_within_two_degrees(tmp_path, distance):
    """From afar, as a plain folder; and from near, with the camera in a transforms.json."""
    view = looking_at_origin((0, 0, distance), 200, math.sqrt(0.5))
    directions = fibonacci_directions(9, lowest=0.15)
    centre = torch.tensor([0.4, -0.4, 0])
    shapes = {
        "ball": {
            "type": "sphere",
            "center": centre.tolist(),
            "radius": 0.2,
            "bsdf": {"type": "roughconductor", "alpha": 0.06},
        }
    }
    for index, direction in enumerate(directions.tolist()):
        pixels = photograph(shapes, view, [nr.DirectionalLight(direction, 0.05)], 16)
        write_png(tmp_path / f"{index}.png", to_srgb(torch.from_numpy(pixels[..., :3])).numpy())
    rows, columns = np.nonzero(pixels[..., 3] > 0.5)
    ball = columns.mean() + 0.5, rows.mean() + 0.5, math.sqrt(len(rows) / math.pi)
    frames = [{"file_path": f"{index}.png", "transform_matrix": view.camera_to_world.tolist()} for index in range(9)]
    (tmp_path / "transforms.json").write_text(
        json.dumps({"fl_x": view.fx, "light": {"mirror_ball": ball}, "frames": frames})
    )
    capture = OlatDataParserConfig(data=tmp_path, mirror_ball=ball if distance > 10 else None).read()
    for frame in capture.train + capture.test:
        assert directions[int(frame.image.stem)] @ torch.tensor(frame.light.direction) > math.cos(math.radians(2))
