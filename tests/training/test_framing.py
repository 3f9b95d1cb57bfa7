"""The view that a scene is first shown from."""

import math
from pathlib import Path

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from nerfstudio_relight.dataparsers.camera import Intrinsics
from nerfstudio_relight.dataparsers.capture import Frame
from nerfstudio_relight.dataparsers.extent import viewed_box
from nerfstudio_relight.geometry.camera import View
from nerfstudio_relight.training.framing import capture_info_of, framed_on

UP = torch.tensor([0.0, 0, 1])


def hand_held_frames(roll_deg=0.0, aim=(0.0, 0.0, 0.0)):
    """Seven cameras on an arc about the origin, 4 away, rolled to either side by turns."""
    frames = []
    for index in range(7):
        azimuth = 0.4 * (index - 3)
        eye = 4 * torch.tensor([0.9 * math.sin(azimuth), -0.9 * math.cos(azimuth), 0.436])
        view = View.looking_at(eye, torch.tensor(aim), UP, 64, 2.0)
        roll = Rotation.from_rotvec((-1) ** index * roll_deg * view.back.numpy(), degrees=True)
        pose = view.turned(torch.tensor(roll.as_matrix()).float(), eye).camera_to_world
        frames.append(Frame(Path("a.png"), tuple(pose.flatten().tolist()), Intrinsics(1, 1, 0.5, 0.5), (64, 64), None))
    return frames


@given(st.floats(-20, 20), st.floats(-0.5, 0.5), st.floats(0.4, 1.5))
def test_the_home_view_is_upright_and_filled_by_the_box(roll_deg, aim_x, half_side):
    frames = hand_held_frames(roll_deg, (aim_x, 0.0, 0.5))
    box = (*[-half_side] * 3, *[half_side] * 3)
    home = framed_on(box, frames, capture_info_of(frames, torch.zeros(3), 1.0)).home_view()
    (middle, top, side), _ = home.to_pixels(half_side * torch.stack([0 * UP, UP, home.rotation[:, 0]]))
    assert middle.tolist() == pytest.approx([32, 32], abs=0.01)
    assert top[0] == pytest.approx(32, abs=0.01) and top[1] < 32
    assert 58 < side[0] < 64


def test_a_well_aimed_camera_is_the_home_view_as_it_is():
    frames = hand_held_frames()
    assert capture_info_of(frames, torch.zeros(3), 1.0).views[0] in [frame.view().numbers() for frame in frames]


def test_the_viewed_box_holds_what_all_see_and_not_what_none_does():
    box = torch.tensor(viewed_box(hand_held_frames(), torch.zeros(3), radius=3.5)).view(2, 3)
    assert (box[0] < -1.5).all() and (box[1] > 1.5).all()
    assert box[1, 2] < 2.5
