"""Light directions from the highlight on a mirror ball."""

import json
import math

import cv2
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import nerfstudio_relight as nr
from nerfstudio_relight.dataparsers.ball import Ball
from nerfstudio_relight.dataparsers.ball_outline import fit_outline
from nerfstudio_relight.dataparsers.capture import SINGLE_VIEW_DISTANCE, read_photograph
from nerfstudio_relight.dataparsers.configs import OlatDataParserConfig
from nerfstudio_relight.files.images import write_png
from nerfstudio_relight.geometry.sphere import fibonacci_directions
from nerfstudio_relight.ops.image import to_srgb
from nerfstudio_relight.synth.stage import looking_at_origin, photograph
from tests.support.ball_table import Table
from tests.support.captures import account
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


def read(folder, **options):
    return OlatDataParserConfig(data=folder, **options).read()


def balls_of(capture):
    return np.array(sorted({sighting.ball for sighting in capture.ball_sightings}))


def worst_angle(capture, lights):
    """In degrees. A photograph is named after its light's index."""
    cosines = [lights[int(frame.image.stem)] @ frame.light.direction for frame in capture.train + capture.test]
    return math.degrees(math.acos(min(cosines)))


@pytest.mark.parametrize(
    "options",
    [{"finish": "black", "washer": True}, {"finish": "chrome"}, {"finish": "red", "ball_count": 2}],
    ids=str,
)
def test_the_ball_is_found_among_clutter_and_left_out(tmp_path, options):
    table = Table(seed=100, radius=22, **options)
    lights = table.write(tmp_path)
    capture = read(tmp_path)
    assert np.abs(balls_of(capture) - sorted(table.balls)).max() < 1
    assert len(capture.train + capture.test) == len(lights)
    assert worst_angle(capture, lights) < 2

    x, y = np.meshgrid(np.arange(320) + 0.5, np.arange(240) + 0.5)
    distances = np.min([np.hypot(x - ball_x, y - ball_y) / radius for ball_x, ball_y, radius in table.balls], 0)
    valid = read_photograph(capture.train[0]).valid[..., 0].numpy()
    assert not valid[distances < 1].any()
    assert valid[distances > 1.2].all()


def test_a_ball_in_large_photographs_is_measured_in_their_own_pixels(tmp_path):
    table = Table(seed=101, radius=22)
    lights = table.write(tmp_path, count=8)
    for path in tmp_path.iterdir():
        cv2.imwrite(str(path), cv2.resize(cv2.imread(str(path)), None, fx=5, fy=5, interpolation=cv2.INTER_CUBIC))
    capture = read(tmp_path)
    assert np.abs(balls_of(capture) / 5 - table.balls).max() < 0.5
    assert worst_angle(capture, lights) < 2


def test_the_ball_can_have_photographs_of_its_own(tmp_path):
    lights = Table(seed=102, radius=22).write(tmp_path / "Mirror ball", name="ball {}.jpg")
    for index in range(len(lights)):
        write_png(tmp_path / f"coin/{index:02}.png", np.full((6, 8), 0.5))
    capture = read(tmp_path)
    assert worst_angle(capture, lights) < 2
    assert read_photograph(capture.train[0]).valid is None
    assert "Left out" not in account(capture)
    (tmp_path / "coin/03.png").unlink()
    with pytest.raises(nr.InputError, match="12 photographs of the mirror ball, and the object has 11"):
        read(tmp_path)


def test_check_draws_the_ball_and_names_frames_with_no_clear_highlight(tmp_path, capsys):
    table = Table(seed=103, radius=22)
    table.write(tmp_path)
    cv2.imwrite(str(tmp_path / "4.jpg"), table.photograph(np.array([0, 0, -1.0])))
    two_lamps = np.maximum(*(table.photograph(np.array([x, 0, 0.8])) for x in (-0.6, 0.6)))
    cv2.imwrite(str(tmp_path / "7.jpg"), two_lamps[..., ::-1])
    with pytest.raises(SystemExit):
        run_relight("check", tmp_path, "--picture", tmp_path / "check.png")
    faults = [line for line in capsys.readouterr().out.splitlines() if line.startswith("Fault")]
    assert any("no highlight" in line and line.endswith(": 4.jpg.") for line in faults)
    assert any("two highlights" in line and line.endswith(": 7.jpg.") for line in faults)
    blue, green, red = cv2.split(cv2.imread(str(tmp_path / "check.png")).astype(int))
    assert (green - np.maximum(red, blue) > 150).sum() > 1000  # the outlines
    assert (red - np.maximum(green, blue) > 150).sum() > 100  # those of the two frames


def test_round_things_are_not_taken_for_a_ball(tmp_path):
    table = Table(seed=104, ball_count=0)
    table.fresnel[table.blur < 0.1] = 0  # the bead would be a small mirror ball
    table.write(tmp_path, count=8)
    with pytest.raises(nr.InputError, match=r"no mirror ball was found.*--mirror-ball"):
        read(tmp_path)


@given(x=st.floats(45, 55), y=st.floats(45, 55), radius=st.floats(15, 35), inside=st.sampled_from([0.01, 0.3, 1.0]))
def test_an_outline_is_fitted_to_a_fraction_of_a_pixel(x, y, radius, inside):
    centres = np.arange(100) + 0.5
    coverage = (radius + 0.5 - np.hypot(centres - x, centres[:, None] - y)).clip(0, 1)
    picture = (0.5 + (inside - 0.5) * coverage).astype(np.float32)
    outline = fit_outline(picture[None], Ball(x + 0.04 * radius, y, 1.03 * radius), doubt=0.1)
    assert outline.ball == pytest.approx((x, y, radius), abs=0.1)
    assert outline.support == 1


def test_a_reflected_horizon_is_not_taken_for_a_ball_whose_edge_does_not_show(tmp_path):
    centres = np.arange(96) + 0.5 - 48
    x, y = np.meshgrid(centres, -centres)
    for index, light in enumerate(fibonacci_directions(12, lowest=0.3).numpy()):
        normal = (light + np.array([0, 0, 1])) / math.sqrt(2 + 2 * light[2])
        picture = np.where(np.hypot(x, y) < 30 / math.sqrt(2), 0.01, 0.3 * light[2])
        picture += np.exp(-((x - 30 * normal[0]) ** 2 + (y - 30 * normal[1]) ** 2) / 2)
        write_png(tmp_path / f"{index}.png", to_srgb(torch.from_numpy(picture)).numpy())
    with pytest.raises(nr.InputError, match="no mirror ball was found"):
        read(tmp_path)
