"""Choosing sharp, well-spread frames from a video, and saving them as photographs."""

import io
import struct
import zlib
from collections.abc import Callable
from pathlib import Path

import cv2
import numpy as np
from jaxtyping import Float, UInt8
from PIL import Image

from nerfstudio_relight.files.atomic import write_bytes
from nerfstudio_relight.files.images import encode_png
from nerfstudio_relight.files.video import VideoFrame, count_frames, read_video
from nerfstudio_relight.prepare.sharpness import sharpness_of

_SURVEY_SIDE = 640  # pixels
_TRACKED_CORNERS = 100
_TIME_SHARE = 0.1  # of the spacing that follows time and not motion, in case tracking fails
_EDGE_PENALTY = 0.1  # of a frame's sharpness, at either end of its stretch
_JPEG_QUALITY = 97
_PNG_HEADER_BYTES = 33  # the signature and the IHDR chunk

Report = Callable[[str, int, int], None]
"""Takes the name of a step, how much of it is done, and its total."""


def extract_frames(video: Path, folder: Path, most: int, report: Report) -> list[Path]:
    """Saves up to `most` upright frames in `folder`, named by their numbers, unless an earlier run has. Gives them."""
    listing = folder / "chosen.txt"
    if listing.is_file():
        return [folder / name for name in listing.read_text().split()]
    chosen = set(choose_frames(*_survey(video, report), most))
    paths: list[Path] = []
    for index, frame in enumerate(read_video(video)):
        if index in chosen:
            report("Saving frames", len(paths), len(chosen))
            paths.append(_save(frame, folder / f"frame_{index:06d}"))
    write_bytes(listing, "\n".join(path.name for path in paths).encode())
    return paths


def choose_frames(sharpness: Float[np.ndarray, "N"], motion: Float[np.ndarray, "N"], most: int) -> list[int]:
    """Cuts the video into `most` stretches of equal motion, and gives the index of the sharpest frame in each.

    Args:
        sharpness: Of each frame.
        motion: How far the picture has moved since the frame before, in any unit.
        most: A stretch that the camera crossed between two frames has none, so there may be fewer.
    """
    if len(motion) <= most:
        return list(range(len(motion)))
    steps = (1 - _TIME_SHARE) * motion / max(motion.sum(), 1e-9) + _TIME_SHARE / len(motion)
    positions = most * (steps.cumsum() - steps / 2) / steps.sum()
    stretches = positions.astype(int)
    # Among frames that are about as sharp, the middle one keeps the spacing even.
    scores = sharpness * (1 - _EDGE_PENALTY * (2 * (positions - stretches) - 1) ** 2)
    members = (np.flatnonzero(stretches == stretch) for stretch in np.unique(stretches))
    return [int(indices[scores[indices].argmax()]) for indices in members]


def _survey(video: Path, report: Report) -> tuple[Float[np.ndarray, "N"], Float[np.ndarray, "N"]]:
    """Each frame's sharpness, and its motion in pixels."""
    total = count_frames(video)
    sharpness = []
    motion = []
    previous = None
    for index, frame in enumerate(read_video(video)):
        report("Choosing frames", index, max(total, index + 1))
        grey = frame.grey(_SURVEY_SIDE)
        sharpness.append(sharpness_of(grey))
        motion.append(0.0 if previous is None else _motion_between(previous, grey))
        previous = grey
    return np.array(sharpness), np.array(motion)


def _motion_between(first: UInt8[np.ndarray, "H W"], second: UInt8[np.ndarray, "H W"]) -> float:
    """The median distance that corners move, in pixels."""
    corners = cv2.goodFeaturesToTrack(first, _TRACKED_CORNERS, qualityLevel=0.01, minDistance=8)
    if corners is None or first.shape != second.shape:
        return 0.0
    moved, is_found, _ = cv2.calcOpticalFlowPyrLK(first, second, corners, corners.copy())
    distances = np.linalg.norm(moved - corners, axis=-1)[is_found == 1]
    return float(np.median(distances)) if len(distances) else 0.0


def _save(frame: VideoFrame, stem: Path) -> Path:
    """As a JPEG; or, for HDR and wide gamuts, as a 16-bit PNG that names its colour space."""
    code_points = frame.colour_code_points()
    if code_points is None:
        path = stem.with_suffix(".jpg")
        content = io.BytesIO()
        Image.fromarray(frame.rgb(bits=8)).save(content, "JPEG", quality=_JPEG_QUALITY, subsampling=0)
        write_bytes(path, content.getvalue())
        return path
    path = stem.with_suffix(".png")
    png = encode_png(frame.rgb(bits=16))
    body = b"cICP" + bytes([*code_points, 0, 1])  # RGB, at full range
    chunk = struct.pack(">I", len(body) - 4) + body + struct.pack(">I", zlib.crc32(body))
    write_bytes(path, png[:_PNG_HEADER_BYTES] + chunk + png[_PNG_HEADER_BYTES:])
    return path
