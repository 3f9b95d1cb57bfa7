"""What a phone records of the textured still life by the light of its own torch."""

from collections.abc import Iterator

import numpy as np

from nerfstudio_relight.geometry.camera import View
from nerfstudio_relight.lighting.lights import PointLight
from nerfstudio_relight.synth.rigs import Shot, phone_video
from nerfstudio_relight.synth.stage import photograph, textured_still_life

_BEAM_EXPONENT = 4  # of the cosine of the angle from the lens's axis
_HELD_OUT_SAMPLE_FACTOR = 16


def torch_lit_renders(images: int, size: int, samples: int, seed: int) -> Iterator[tuple[Shot, np.ndarray]]:
    """Each shot of `phone_video`, with linear premultiplied RGBA, [H, W, 4].

    The torch stands beside the lens, and dims towards the corners. The shots that are given tell neither, since a user
    would not know: their light is at the lens. The held-out ones have a plain lamp, somewhere else.
    """
    random = np.random.default_rng(seed)
    for shot in phone_video(images, size, random):
        paths = samples * _HELD_OUT_SAMPLE_FACTOR if shot.held_out else samples
        pixels = photograph(textured_still_life(), shot.view, [shot.light], paths, seed=int(random.integers(2**31)))
        if shot.held_out:
            yield shot, pixels
            continue
        assert isinstance(shot.light, PointLight)
        pixels[..., :3] *= _beam(shot.view)
        yield shot._replace(light=PointLight(shot.view.eye.tolist(), shot.light.intensity)), pixels


def _beam(view: View) -> np.ndarray:
    """The torch's share of its central brightness at each pixel, [H, W, 1]."""
    cosines = -(view.rays() @ view.back)
    return (cosines**_BEAM_EXPONENT)[..., None].numpy()
