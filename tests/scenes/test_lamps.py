"""Lamps with a size, and spot lights, in every kind of splat scene."""

import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.nn.functional import normalize, pad

import nerfstudio_relight as nr
from nerfstudio_relight.geometry.rotations import frame_around
from nerfstudio_relight.geometry.sphere import disc_points
from nerfstudio_relight.lighting.lights import light_table, shifted, source_radius
from nerfstudio_relight.ops.image import to_srgb
from nerfstudio_relight.scenes.bigs.deferred import DeferredBigsScene
from nerfstudio_relight.scenes.bigs.paper import BigsPaperScene
from nerfstudio_relight.scenes.bigs.scene import BigsScene
from nerfstudio_relight.scenes.light_placement import turned_light
from nerfstudio_relight.scenes.splats.geometry import Splats
from nerfstudio_relight.scenes.splats.shadows import Shadows, ShadowSettings
from tests.support.assertions import assert_near, psnr
from tests.support.scenes import FLOOR, VIEW, ball_over_plate, linear_render, olat_scene, prt_scene

SCENES = {
    "deferred": lambda: olat_scene(DeferredBigsScene),
    "per splat": lambda: olat_scene(BigsScene),
    "paper": lambda: olat_scene(BigsPaperScene),
    "prtgs": lambda: prt_scene(*ball_over_plate(), directions=32),
}


@pytest.fixture(params=SCENES)
def scene(request):
    return SCENES[request.param]()


@pytest.mark.parametrize("is_point", [True, False])
def test_a_lamp_with_a_size_is_the_mean_of_small_lamps_that_fill_it(scene, is_point):
    vector = torch.tensor([-1.5, 0.5, 2.5])
    radius = 0.6
    places = vector + radius * disc_points(40) @ frame_around(normalize(vector, dim=0))[:2]
    if is_point:
        wide = nr.PointLight(vector, 20, radius)
        small = [nr.PointLight(place, 20) for place in [vector, *places]]
    else:
        wide = nr.DirectionalLight(vector, 2, angle_deg=2 * math.degrees(math.atan(radius / vector.norm())))
        small = [nr.DirectionalLight(place, 2) for place in [vector, *places]]
    mean = to_srgb(linear_render(scene, *small[1:]) / len(places))
    soft_score = psnr(to_srgb(linear_render(scene, wide)), mean)
    assert soft_score > 36
    assert soft_score > psnr(to_srgb(linear_render(scene, small[0])), mean) + 3


@pytest.mark.parametrize("lamp", [nr.DirectionalLight((0, 0, 1), angle_deg=20), nr.PointLight((0, 0, 4), radius=0.6)])
@pytest.mark.parametrize("drop", [0.4, 0.8, 1.6])
def test_the_penumbra_of_a_straight_edge_is_the_hidden_segment_of_the_disc(lamp, drop):
    means = pad(torch.cartesian_prod(torch.arange(-0.7, 0, 0.004), torch.arange(-0.7, 0.7, 0.004)), (0, 1))
    count = len(means)
    sheet = Splats(means, torch.ones(count, 4), torch.full((count, 3), 0.003), torch.ones(count), torch.zeros(3), 1.0)
    half_width = source_radius(lamp) * drop / (4 if isinstance(lamp, nr.PointLight) else 1)
    across = torch.linspace(-1.3, 1.3, 27)
    points = torch.stack([across * half_width, 0 * across, torch.full_like(across, -drop)], -1)
    shadows = Shadows(sheet, light_table([lamp]), ShadowSettings(), source_radius(lamp))
    chord = across.clamp(-1, 1)
    visible_share = 0.5 + (chord.asin() + chord * (1 - chord**2).sqrt()) / math.pi
    assert (shadows.at_points(points) - visible_share).abs().max() < 0.1


def test_a_large_lamp_among_the_splats_leaves_the_open_plate_lit():
    scene = SCENES["deferred"]()
    hard, soft = (linear_render(scene, nr.PointLight((0.6, 0, 0.6), 2, radius)) for radius in (0, 0.15))
    assert float(soft.mean()) == pytest.approx(float(hard.mean()), rel=0.05)
    assert not torch.equal(soft, hard)


def test_a_highlight_widens_with_the_lamp():
    points, normals = ball_over_plate()
    metal = prt_scene(points, normals, roughness=0.15, metallic=1.0, directions=32)
    mirror_direction = VIEW.eye * torch.tensor([-1, -1, 1])

    def area(angle_deg):
        image = linear_render(metal, nr.DirectionalLight(mirror_direction, angle_deg=angle_deg))[..., 0]
        return image.sum() / image.max()

    assert area(30) > 2 * area(0)


def test_a_spot_light_is_a_point_light_inside_its_cone_and_dark_outside(scene):
    position = (0.5, -0.5, 3)
    spot = nr.SpotLight(position, (0.45, -0.45, FLOOR), 20, angle_deg=12, blend=0.1)
    rays = VIEW.rays()
    on_plate = VIEW.eye + rays * ((FLOOR - VIEW.eye[2]) / rays[..., 2:])
    off_axis = (on_plate - torch.tensor(spot.target)).norm(dim=-1)  # the cone's radius there is 0.36
    in_spot = linear_render(scene, spot)
    in_point = linear_render(scene, nr.PointLight(position, 20))
    assert_near(in_spot[off_axis < 0.25], in_point[off_axis < 0.25], 0.02)
    assert in_spot[off_axis > 0.5].max() < 0.01 * in_point.max()
    eye = VIEW.eye
    is_outside = spot.beam(scene.splats.means) == 0
    assert not scene.primitive_radiance(eye, [spot])[is_outside].any()


@given(st.floats(2, 180), st.floats(0, 1), st.floats(0, 1))
def test_a_beam_is_whole_on_its_axis_and_ends_at_its_angle(angle_deg, blend, share):
    spot = nr.SpotLight((0, 0, 0), (0, 0, 2), angle_deg=angle_deg, blend=blend)
    angles = math.radians(angle_deg / 2) * torch.tensor([0, share, 1.001], dtype=torch.float64)
    on_axis, between, outside = spot.beam(torch.stack([angles.sin(), 0 * angles, angles.cos()], -1))
    assert on_axis == pytest.approx(1)
    assert 0 <= between <= 1
    assert outside == 0


def test_moving_a_lamp_keeps_its_shape():
    capture_info = olat_scene().capture_info
    spot = nr.SpotLight((1, 0, 2), (0.5, 0, 0), 3, 20, 0.4)
    assert shifted(spot, (1, 1, 1)) == nr.SpotLight((2, 1, 3), (1.5, 1, 1), 3, 20, 0.4)
    assert turned_light(spot, capture_info, 90).target == pytest.approx((0, 0.5, 0), abs=1e-6)
    assert shifted(nr.PointLight((0, 0, 0), radius=2), (1, 1, 1)).radius == 2
    assert turned_light(nr.DirectionalLight((1, 0, 0), angle_deg=5), capture_info, 90).angle_deg == 5


@pytest.mark.parametrize(
    "make, cause",
    [
        (lambda: nr.PointLight((0, 0, 1), radius=-1), "radius"),
        (lambda: nr.PointLight((0, 0, 1), radius=math.nan), "radius"),
        (lambda: nr.DirectionalLight((0, 0, 1), angle_deg="5"), "angle_deg"),
        (lambda: nr.DirectionalLight((0, 0, 1), angle_deg=120), "0 to 90"),
        (lambda: nr.SpotLight((0, 0, 1), (0, 0, 1)), "target"),
        (lambda: nr.SpotLight((0, 0, 1), (0, 0, 0), blend=2), "blend"),
    ],
)
def test_a_bad_size_is_refused(make, cause):
    with pytest.raises(nr.InputError, match=cause):
        make()
