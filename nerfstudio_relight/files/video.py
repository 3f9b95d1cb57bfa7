"""Moving pictures, with no ffmpeg program."""

import itertools
from collections.abc import Iterable
from fractions import Fraction
from pathlib import Path

import av
import numpy as np
from PIL import Image

from nerfstudio_relight.files.atomic import replacing
from nerfstudio_relight.files.images import to_bytes

VIDEO_SUFFIXES = (".mp4", ".webp")


def write_video(path: Path, frames: Iterable[np.ndarray], fps: float) -> None:
    """From display RGB frames of one size. MP4 is written as the frames come; a looping WebP holds them all first."""
    pictures = (to_bytes(frame) for frame in frames)
    with replacing(path) as scratch:
        scratch.touch()
        if path.suffix.lower() == ".mp4":
            _write_mp4(scratch, pictures, fps)
        else:
            first, *rest = map(Image.fromarray, pictures)
            first.save(scratch, save_all=True, append_images=rest, duration=round(1000 / fps), loop=0, quality=80)


def _write_mp4(path: Path, pictures: Iterable[np.ndarray], fps: float) -> None:
    # Players want 4:2:0 colour, which needs even sides.
    even = (np.pad(rgb, ((0, rgb.shape[0] % 2), (0, rgb.shape[1] % 2), (0, 0)), "edge") for rgb in pictures)
    first = next(even)
    with av.open(str(path), "w") as container:
        stream = container.add_stream("libx264", Fraction(fps).limit_denominator(1001), options={"crf": "17"})
        stream.height, stream.width = first.shape[:2]
        stream.pix_fmt = "yuv420p"
        for rgb in itertools.chain([first], even):
            container.mux(stream.encode(av.VideoFrame.from_ndarray(rgb, format="rgb24")))
        container.mux(stream.encode())
