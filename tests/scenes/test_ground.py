"""The floor that catches a shadow, against Mitsuba."""

import math

import mitsuba
import numpy as np
import pytest
import torch

import nerfstudio_relight as nr
from nerfstudio_relight.geometry.sphere import fibonacci_directions
from nerfstudio_relight.scenes.display import DisplaySettings, develop
from nerfstudio_relight.scenes.ground import ground_of
from nerfstudio_relight.synth.stage import looking_at_origin
from tests.support.scenes import octree_scene, prt_scene

RADIUS = 0.4
VIEW = looking_at_origin((2.0, -2.5, 2.4), 48)
LAMP = (-1.5, -1.0, 2.0)


@pytest.fixture(scope="module")
def ball():
    normals = fibonacci_directions(12000)
    return prt_scene(RADIUS * normals, normals, size=0.009, directions=32)


def traced_floor(emitter, with_ball):
    """Mitsuba's picture of a white floor under a black ball, by direct light."""
    mitsuba.set_variant("scalar_rgb")
    transform = mitsuba.ScalarTransform4f
    scene = {
        "type": "scene",
        "integrator": {"type": "direct"},
        "sensor": {
            "type": "perspective",
            "fov": math.degrees(2 * math.atan(VIEW.width / 2 / VIEW.fx)),
            "to_world": transform().look_at(VIEW.eye.tolist(), [0, 0, 0], [0, 0, 1]),
            "film": {"type": "hdrfilm", "width": VIEW.width, "height": VIEW.height, "rfilter": {"type": "box"}},
        },
        "floor": {"type": "rectangle", "to_world": transform().translate([0, 0, -RADIUS]).scale(20)},
        "light": emitter,
    }
    if with_ball:
        scene["ball"] = {"type": "sphere", "radius": RADIUS, "bsdf": {"type": "diffuse", "reflectance": 0.0}}
    return torch.from_numpy(np.array(mitsuba.render(mitsuba.load_dict(scene), spp=128)))[..., 0]


@pytest.mark.parametrize(
    "light, emitter",
    [
        (nr.PointLight(LAMP), {"type": "point", "position": LAMP}),
        (nr.PointLight(LAMP, radius=0.5), {"type": "sphere", "center": LAMP, "radius": 0.5, "e": {"type": "area"}}),
        (nr.EnvironmentLight(torch.ones(16, 32, 3)), {"type": "constant"}),
    ],
    ids=["point", "ball", "sky"],
)
def test_the_floors_shadow_is_mitsubas(ball, light, emitter):
    expected = traced_floor(emitter, with_ball=True) / traced_floor(emitter, with_ball=False)
    share = ground_of(ball, 0.0).unshadowed_share(VIEW, [light])[..., 0]
    is_floor = ball.render(VIEW, [])["accumulation"][..., 0] < 0.005
    in_shadow = is_floor & (expected < 0.9)
    assert in_shadow.sum() > 100
    assert (share - expected)[in_shadow].abs().mean() < 0.05
    assert (share - expected)[is_floor].abs().mean() < 0.02


def test_the_shadow_darkens_the_background_or_the_map_and_leaves_the_object(ball):
    sky = nr.EnvironmentLight.built_in("sunny")
    for lights, options in (([sky], {"show_map": True}), ([nr.PointLight(LAMP)], {}), (None, {})):
        options |= {"background": (0.5, 0.5, 0.5)}
        plain = develop(ball, VIEW, lights, DisplaySettings(**options))
        grounded = develop(ball, VIEW, lights, DisplaySettings(ground=True, **options))
        darkening = (plain["rgb"] - grounded["rgb"]).mean(-1)
        assert darkening.min() > -1e-6
        assert (darkening > 0.02).sum() > 30
        assert darkening[plain["accumulation"][..., 0] > 0.999].max() < 0.01
        assert grounded["accumulation"].sum() > plain["accumulation"].sum() + 10


def test_a_light_under_the_floor_casts_no_shadow_on_it(ball):
    assert (ground_of(ball, 0.0).unshadowed_share(VIEW, [nr.PointLight((0, 0, -3))]) == 1).all()


def test_an_octree_has_no_floor():
    with pytest.raises(nr.InputError, match="no shadow"):
        develop(octree_scene(), VIEW, None, DisplaySettings(ground=True))
