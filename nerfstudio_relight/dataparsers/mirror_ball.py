"""The direction of a light, from its highlight on a mirror ball in the picture."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import scipy.ndimage

from nerfstudio_relight.dataparsers.capture import Capture, Frame, hold_out, read_photograph, single_view_frame
from nerfstudio_relight.errors import InputError
from nerfstudio_relight.files.text import find_file, finite_array
from nerfstudio_relight.lighting.lights import DirectionalLight

_SUFFIXES = (".jpg", ".jpeg", ".png", ".tif", ".tiff", ".exr")


def measured_light(frame: Frame, ball: Sequence[float]) -> DirectionalLight:
    """`ball` is its centre's x and y and its radius, in pixels of the file."""
    x, y, radius = finite_array(ball, "the mirror ball's x, y and radius", (3,))
    brightness = read_photograph(dataclasses.replace(frame, mask=None)).linear.mean(-1).numpy()
    rows, columns = np.indices(brightness.shape) + 0.5
    on_ball = np.hypot(columns - x, rows - y) < radius
    if on_ball.sum() < 20:
        raise InputError(
            f"{frame.image}: a ball at {x:g}, {y:g} of radius {radius:g} is not in the picture. "
            "Give its place in pixels."
        )
    peak, usual = brightness[on_ball].max(), np.median(brightness[on_ball])
    if peak <= 2 * usual:
        raise InputError(f"{frame.image}: the mirror ball shows no highlight. Check its place, or remove the image.")
    excess = np.where(on_ball, brightness - (0.3 * peak + 0.7 * usual), 0).clip(min=0)
    spots, count = scipy.ndimage.label(excess)
    excess *= spots == 1 + np.argmax(scipy.ndimage.sum_labels(excess, spots, range(1, count + 1)))

    def ray(column: float, row: float) -> np.ndarray:
        fx, fy, cx, cy = frame.intrinsics.in_pixels(*frame.size)
        direction = np.array([(column - cx) / fx, (cy - row) / fy, -1])
        return direction / np.linalg.norm(direction)

    # The ball's size in the picture fixes it up to scale, so it is put at distance 1.
    rim = np.array([ray(x + dx, y + dy) for dx, dy in radius * np.array([[1, 0], [-1, 0], [0, 1], [0, -1]])])
    centre, seen = (
        rim.mean(0) / np.linalg.norm(rim.mean(0)),
        ray(*(np.average(places, weights=excess) for places in (columns, rows))),
    )
    size = np.linalg.norm(np.cross(centre, rim), axis=-1).mean()
    along = seen @ centre
    normal = (seen * (along - np.sqrt(max(along**2 - 1 + size**2, 0))) - centre) / size
    return DirectionalLight(
        (np.reshape(frame.camera_to_world, (3, 4))[:, :3] @ (seen - 2 * (seen @ normal) * normal)).tolist()
    )


def read(folder: Path, ball: Sequence[float]) -> Capture:
    """A folder of photographs from one view, with no file of lights."""
    mask = find_file(folder, "mask.png")
    images = sorted(path for path in folder.glob("[!.]*") if path.suffix.lower() in _SUFFIXES and path != mask)
    frames = (single_view_frame(image, None, mask=mask if mask.is_file() else None) for image in images)
    return hold_out([dataclasses.replace(frame, light=measured_light(frame, ball)) for frame in frames])
