"""A smooth octree that was stored once must go on opening, and drawing as it did."""

import numpy as np

import nerfstudio_relight as nr
from tests.support.assertions import psnr
from tests.support.paths import STORED

FOLDER = STORED / "plenoctree-v2"


def test_a_stored_smooth_tree_draws_as_it_did():
    scene = nr.load(FOLDER / "plenoctree.safetensors")
    assert (scene.kind, scene.format_version) == ("plenoctree", 2)
    picture = scene.render(scene.capture_info.home_view().resized(32, 32))["rgb"]
    assert picture.max() > 0.3
    assert psnr(picture, np.load(FOLDER / "picture.npy")) > 45
