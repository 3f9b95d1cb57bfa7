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
from tests.support.commands import run_relight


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


def test_a_frame_whose_lamp_did_not_fire_is_named_and_left_out(tmp_path, capsys):
    for index in range(10):
        picture = np.full((32, 32), 0.02)
        picture[12:14, 8 + index : 10 + index] = {3: 0.08, 5: 0.02}.get(index, 1)
        write_png(tmp_path / f"{index}.png", to_srgb(torch.from_numpy(picture)).numpy())
    with pytest.warns(UserWarning, match=r"3\.png, 5\.png"):
        capture = OlatDataParserConfig(data=tmp_path, mirror_ball=(16, 16, 14)).read()
    assert "".join(frame.image.stem for frame in capture.test + capture.train) == "08124679"
    with pytest.raises(SystemExit):
        run_relight("check", tmp_path, "--mirror-ball", 16, 16, 14, "--picture", tmp_path / "check.png")
    assert "Fault: Left out, since the mirror ball shows no highlight" in capsys.readouterr().out
