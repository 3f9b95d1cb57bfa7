"""Exposure, tone curves and the backdrop."""

import pytest
import torch

import nerfstudio_relight as nr
from nerfstudio_relight.scenes.display import DisplaySettings, develop
from tests.support.assertions import assert_near
from tests.support.scenes import VIEW, linear_render, olat_scene


def test_exposure_tone_curve_and_backdrop():
    scene = olat_scene()
    sky = nr.EnvironmentLight(torch.ones(2, 4, 3) * torch.tensor([0.1, 0.2, 0.4]))
    assert_near(develop(scene, VIEW, [sky], DisplaySettings(exposure=2))["linear"], 4 * linear_render(scene, sky))
    assert develop(scene, VIEW, [sky], DisplaySettings(show_map=True))["linear"][0, 0].tolist() == pytest.approx(
        [0.1, 0.2, 0.4]
    )
    clipped = [
        (develop(scene, VIEW, [sky], DisplaySettings("relit", 5, c))["rgb"] > 0.999).sum() for c in ("clip", "reinhard")
    ]
    assert clipped[0] > 100
    assert clipped[1] == 0
