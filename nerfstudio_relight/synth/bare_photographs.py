"""Photographs with no file of cameras, such as a phone takes, on which to practise `ns-relight prepare`."""

from pathlib import Path

import numpy as np

from nerfstudio_relight.files.images import write_png
from nerfstudio_relight.lighting.environment import EnvironmentLight
from nerfstudio_relight.synth.encoding import Renders, srgb
from nerfstudio_relight.synth.layouts import Writer
from nerfstudio_relight.synth.rigs import Shot, phone_video


def _walk_on_a_cloudy_day(images: int, size: int, random: np.random.Generator) -> list[Shot]:
    """A hand-held spiral under the map `overcast`. No shot is held out, since bare photographs cannot say which."""
    sky = EnvironmentLight.built_in("overcast")
    return [shot._replace(light=sky) for shot in phone_video(images, size, random) if not shot.held_out]


def _write_photographs(folder: Path, renders: Renders) -> None:
    for index, (_, pixels) in enumerate(renders):
        write_png(folder / f"{index:04}.png", srgb(pixels))


BARE_PHOTOGRAPHS = Writer(_walk_on_a_cloudy_day, _write_photographs)
"""It is not among `WRITERS`, since no dataparser reads what it writes."""
