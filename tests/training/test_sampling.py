"""A sample of a photograph's pixels, and the camera that goes with it."""

import torch
from hypothesis import given
from hypothesis import strategies as st

from nerfstudio_relight.training.sampling import MAX_STEP_PIXELS, PixelSample
from tests.support.assertions import assert_near
from tests.support.scenes import VIEW


@given(st.integers(7, 60), st.integers(7, 60), st.integers(1, 3), st.integers(0, 1), st.integers(0, 1))
def test_the_samples_camera_has_the_rays_of_its_pixels(width, height, stride, left, top):
    view = VIEW.resized(width, height)
    sparse = PixelSample(view).thinned(stride)
    sample = sparse.cropped(left, top, sparse.view.width - left, sparse.view.height - top)
    assert_near(sample.view.rays(), sample.of(view.rays()), 1e-5)


def test_thinning_reaches_every_pixel():
    seen = torch.zeros(VIEW.height, VIEW.width)
    for _ in range(30):
        PixelSample(VIEW).thinned(2).of(seen).fill_(1)
    assert seen.all()


def test_a_large_view_is_cropped_around_a_splat():
    means = torch.tensor([[0.5, 0.3, 0.2]])
    view = PixelSample(VIEW.resized(6000, 4000)).within_limit(means).view
    assert 0.9 * MAX_STEP_PIXELS < view.width * view.height <= MAX_STEP_PIXELS
    assert_near(view.to_pixels(means)[0][0], torch.tensor([view.width, view.height]) / 2, 0.01)
