"""Shadows that splats cast on each other, against closed forms."""

import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.nn.functional import normalize

import nerfstudio_relight as nr
from nerfstudio_relight.lighting.lights import light_table
from nerfstudio_relight.scenes.splats import geometry as splats
from nerfstudio_relight.scenes.splats.shadows import visibility
from tests.support.scenes import BALL_CENTRE, BALL_RADIUS, FLOOR, olat_scene


@given(st.floats(0, 2 * math.pi), st.floats(0.3, 1.5), st.sampled_from([0.9, 3.0, math.inf]))
def test_the_ball_casts_its_geometric_shadow_and_the_plate_has_no_acne(azimuth, elevation, distance):
    towards = torch.tensor([math.cos(azimuth), math.sin(azimuth), math.tan(elevation)])
    towards = normalize(towards, dim=0)
    geometry = olat_scene().splats
    light = nr.DirectionalLight(towards) if distance == math.inf else nr.PointLight(towards * distance)
    on_plate = geometry.means[:, 2] == FLOOR
    points = geometry.means[on_plate]
    seen = visibility(geometry, light_table([light]))[on_plate]
    rays = normalize(towards * min(distance, 1e5) - points, dim=-1)
    miss = torch.linalg.cross(torch.tensor(BALL_CENTRE) - points, rays).norm(dim=-1)
    assert seen[miss > BALL_RADIUS + 0.07].min() > 0.9
    assert (seen[miss < BALL_RADIUS - 0.03] < 0.1).all()


def test_a_volume_shades_itself_as_beer_and_lambert_say():
    count = 40_000
    size = 0.012
    opacity = 0.08
    means = torch.rand(count, 3) - 0.5
    cloud = splats.Splats(
        means, torch.randn(count, 4), torch.full((count, 3), size), torch.full((count,), opacity), torch.zeros(3), 1.0
    )
    seen = visibility(cloud, light_table([nr.DirectionalLight((0, 0, 1))]))
    extinction = count * opacity * 2 * math.pi * size**2
    inner = means[:, :2].abs().amax(-1) < 0.4
    near, far = (seen[inner & ((0.5 - means[:, 2] - depth).abs() < 0.03)].log().mean() for depth in (0.3, 0.8))
    assert (near - far) / 0.5 == pytest.approx(extinction, rel=0.12)
