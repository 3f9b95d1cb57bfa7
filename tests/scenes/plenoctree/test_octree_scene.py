"""Rendering a PlenOctree scene."""

import pytest

import nerfstudio_relight as nr
from nerfstudio_relight.scenes.plenoctree.base import BakedScene
from nerfstudio_relight.synth.stage import looking_at_origin
from tests.support.assertions import assert_near
from tests.support.scenes import VIEW, octree_scene


@pytest.mark.parametrize(
    "eye, size", [((2.0, -2.5, 2.4), (1, 1)), ((3.0, 0, 0), (37, 22)), ((0.1, 0.2, 0.1), (19, 30))]
)
def test_a_picture_in_packets_is_that_of_single_rays(backend, eye, size):
    scene = octree_scene(density=30.0)
    view = looking_at_origin(eye, 32, 0.8).resized(*size)
    for degree in (1, 2):
        packed = scene.over_black(view, degree)
        for name, expected in BakedScene.over_black(scene, view, degree).items():
            assert_near(packed[name], expected, 1e-3, name)


def test_an_octree_says_that_its_light_is_baked_in():
    with pytest.raises(nr.InputError, match="baked in"):
        octree_scene().render(VIEW, [nr.DirectionalLight((0, 0, 1))])
