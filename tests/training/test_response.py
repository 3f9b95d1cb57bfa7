"""A camera's exposure, white balance, tone curve and vignetting."""

import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from nerfstudio_relight.ops.image import from_srgb
from nerfstudio_relight.training.response import CameraResponse, field_radii_squared
from tests.support.assertions import assert_near

SIDE = 40
RADII_SQUARED = field_radii_squared(SIDE, SIDE, torch.device("cpu"))


def radiance():
    return 0.02 + 0.6 * torch.rand(SIDE, SIDE, 3)


def encoded(linear):
    return (1.055 * linear ** (1 / 2.4) - 0.055).clamp(max=1)


def measured(gains, exposures=None, mode="auto"):
    """A response that has seen one photograph at each RGB gain, a tenth of whose pixels are not as rendered."""
    response = CameraResponse(exposures or [None] * len(gains), mode)
    for index, gain in enumerate(gains):
        scene = radiance()
        photograph = encoded(scene * gain)
        photograph[: SIDE // 10] = 0.9
        response.measure(scene, photograph, None, RADII_SQUARED, index)
    return response


@given(st.lists(st.floats(-1, 1), min_size=9, max_size=9))
def test_gains_and_white_balance_are_found_despite_clipping_and_outliers(stops):
    gains = 2 ** torch.tensor(stops).view(3, 3)
    response = measured(gains, mode="learned")
    scene = radiance()
    mean_gain = gains.prod(0) ** (1 / 3)
    for index, gain in enumerate(gains):
        picture = response.training_picture(scene * mean_gain, RADII_SQUARED, index)
        assert_near(picture.clamp(max=1), encoded(scene * gain), 1e-3)
    assert_near(response.held_out_picture(scene, None), encoded(scene), 1e-3)


@pytest.mark.parametrize("stops, is_active", [(0.1, False), (1.0, True)])
def test_a_steady_camera_is_left_alone(stops, is_active):
    response = measured(2 ** torch.linspace(-stops, stops, 9))
    assert not response.is_active()
    response.end_trial()
    assert response.is_active() == is_active


def test_smoke_that_glows_against_the_light_is_no_change_of_exposure():
    cosines = torch.linspace(-1, 1, 15)
    response = measured((1.16 + 0.8 * cosines) ** -1.5 / 2)  # Henyey and Greenstein's phase function
    response.end_trial(cosines)
    assert not response.is_active()
    response.end_trial()
    assert response.is_active()


@pytest.mark.parametrize("mode, power", [("exif", 1.0), ("auto", 1.0), ("auto", 0.5)])
def test_a_held_out_photograph_gets_what_its_exif_says(mode, power):
    exposures = [0.05, 0.1, 0.2]
    gains = [(exposure / 0.1) ** power for exposure in exposures]
    response = CameraResponse(exposures, mode) if mode == "exif" else measured(gains, exposures)
    scene = radiance()
    assert response.is_active()
    assert_near(response.held_out_picture(scene, 0.15), encoded(scene * 1.5**power), 2e-3)


def test_vignetting_and_a_tone_curve_are_learned_and_can_be_undone():
    scene = radiance()
    falloff = (1 + 0.2 * RADII_SQUARED) ** -2  # the cos^4 law
    photograph = encoded(scene * falloff)
    photograph = photograph - 0.02 * torch.sin(2 * math.pi * photograph)
    response = CameraResponse([None], "learned")
    optimizer = torch.optim.Adam(response.parameters(), 0.05, betas=(0.8, 0.9))
    for _ in range(150):
        optimizer.zero_grad()
        (response.training_picture(scene, RADII_SQUARED, 0) - photograph).square().mean().backward()
        optimizer.step()
    assert (from_srgb(photograph) - scene).abs().max() > 0.1
    assert (response.radiance_of(from_srgb(photograph), 0) - scene).abs().max() < 0.025


def test_a_checkpoint_restores_it_and_one_without_it_still_loads():
    trained = measured([0.5, 1.0, 2.0], mode="learned")
    restored = CameraResponse([None] * 3, "auto")
    restored.load_state_dict({})
    assert not restored.is_active()
    restored.load_state_dict(trained.state_dict())
    scene = radiance()
    assert restored.is_active()
    assert_near(restored.training_picture(scene, RADII_SQUARED, 0), encoded(scene / 2), 1e-3)
