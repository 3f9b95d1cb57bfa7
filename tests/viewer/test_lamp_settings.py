"""From a photographer's settings to lights and back, and from a click to a highlight."""

import dataclasses

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import nerfstudio_relight as nr
from nerfstudio_relight.geometry.camera import View
from nerfstudio_relight.lighting.temperature import black_body_xyz, temperature_colour
from nerfstudio_relight.scenes.bigs.deferred import DeferredBigsScene
from nerfstudio_relight.scenes.bigs.scene import BigsScene
from nerfstudio_relight.scenes.capture_info import capture_info_around
from nerfstudio_relight.viewer.highlight import reflection_at
from nerfstudio_relight.viewer.lamp_settings import PRESETS, Bearing, Studio
from tests.support.scenes import BALL_CENTRE, BALL_RADIUS, VIEW, ball_over_plate, olat_scene, prt_scene

CENTRE = torch.tensor([3.0, -20.0, 5.0])
UP_AXES = st.sampled_from(["+z", "-z", "+y", "-y", "+x", "-x"])
POINTS = st.tuples(*[st.floats(-100, 100)] * 3)
COLOURS = st.tuples(*[st.floats(0, 1e4)] * 3)
LAMPS = st.one_of(
    st.builds(nr.PointLight, POINTS, COLOURS, st.floats(0, 50)),
    st.builds(nr.DirectionalLight, st.just((0.6, 0, -0.8)), COLOURS, st.floats(0, 90)),
    st.builds(nr.SpotLight, POINTS, st.just((1, 2, 300)), COLOURS, st.floats(1, 180), st.floats(0, 1)),
)


def studio_with(up):
    return Studio(capture_info_around(CENTRE, 7.0, up))


@given(LAMPS, UP_AXES)
def test_a_loaded_lamp_is_saved_as_it_was(lamp, up):
    studio = studio_with(up)
    again = studio.light(studio.settings(lamp))
    assert type(again) is type(lamp)
    assert np.allclose(np.hstack(dataclasses.astuple(again)), np.hstack(dataclasses.astuple(lamp)), atol=1e-7)


@given(st.floats(-179, 179), st.floats(-89, 89), st.floats(0.1, 10), UP_AXES)
def test_a_bearing_is_measured_from_the_up_axis(azimuth, elevation, distance, up):
    studio = studio_with(up)
    position = studio.position(Bearing(azimuth, elevation, distance))
    height = int(f"{up[0]}1") * (position - CENTRE.numpy())["xyz".index(up[1])]
    assert height == pytest.approx(7 * distance * np.sin(np.radians(elevation)), abs=1e-6)
    assert studio.bearing(position) == pytest.approx((azimuth, elevation, distance), abs=1e-6)


@pytest.mark.parametrize("direction", [(1, -2, 1), (0, 0, 1)], ids=["from the side", "from above"])
def test_presets_turn_with_the_camera_and_the_key_is_at_its_top_right(direction):
    studio = studio_with("+z")
    view = View.looking_at(CENTRE + 30 * torch.tensor(direction), CENTRE, torch.tensor([0.0, 0.1, 1]), 8, 1.0)
    quarter_turn = torch.tensor([[0.0, -1, 0], [1, 0, 0], [0, 0, 1]])
    turned = view.turned(quarter_turn, CENTRE)
    for name in PRESETS:
        first, second = (
            each.to_pixels(torch.tensor([lamp.position for lamp in studio.preset(name, each)]))[0]
            for each in (view, turned)
        )
        assert torch.allclose(first, second, atol=0.01)
    [key] = studio.preset("One light", view)
    right, up, _ = (key.position - CENTRE.numpy()) @ view.rotation.numpy()
    assert right > 0
    assert up > 0


# CIE illuminant A, and two more points of the Planckian locus.
@pytest.mark.parametrize("kelvin, xy", [(2856, (0.4476, 0.4074)), (4000, (0.3805, 0.3768)), (10000, (0.2807, 0.2884))])
def test_black_bodies_have_their_published_chromaticities(kelvin, xy):
    xyz = black_body_xyz(kelvin)
    assert xyz[:2] / xyz.sum() == pytest.approx(xy, abs=0.002)


@given(st.floats(1500, 12000))
def test_temperature_changes_the_colour_and_not_the_brightness(kelvin):
    red, green, blue = temperature_colour(kelvin)
    assert 0.2126 * red + 0.7152 * green + 0.0722 * blue == pytest.approx(1)
    assert (red - blue) * (6500 - kelvin) >= -1e-9


@pytest.mark.parametrize("kind", [BigsScene, DeferredBigsScene, None], ids=["per splat", "deferred", "prtgs"])
def test_a_click_on_a_ball_gives_its_mirror_direction(kind):
    scene = olat_scene(kind) if kind else prt_scene(*ball_over_plate())
    normal = torch.nn.functional.normalize(VIEW.back + 0.4 * VIEW.rotation[:, 0], dim=0)
    point = torch.tensor(BALL_CENTRE) + BALL_RADIUS * normal
    to_eye = torch.nn.functional.normalize(VIEW.eye - point, dim=0)
    reflection = reflection_at(scene, VIEW, *VIEW.to_pixels(point[None])[0][0].tolist())
    assert reflection.point == pytest.approx(point.numpy(), abs=0.03)
    assert reflection.direction @ (2 * (to_eye @ normal) * normal - to_eye).numpy() > np.cos(np.radians(15))
    assert reflection_at(scene, VIEW, 0, 0) is None
