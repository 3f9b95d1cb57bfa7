"""From a frame's files to its pixels: linear, masked, resized and undistorted."""

import functools
import math
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import cv2
import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from nerfstudio_relight.dataparsers.camera import Intrinsics, aspect_ratios_differ
from nerfstudio_relight.errors import InputError
from nerfstudio_relight.files.images import LinearImage, open_image, read_linear, read_mask, resized
from nerfstudio_relight.files.orientation import AS_STORED, oriented, oriented_size, unoriented

if TYPE_CHECKING:
    from nerfstudio_relight.dataparsers.capture import Frame

WHOLLY = 0.99
"""A share of a resampled pixel's area that counts as all of it."""
_BLACK_LEVEL = 1e-3  # as a fraction of an image's brightest value
_NEARLY_WHITE = 0.999  # of the level at which a file clips; 254 of 255 is below it
_EDGE_TOLERANCE = 1.0  # how many pixels outside the picture an undistorted pixel may come from
_ROWS_PER_STRIP = 256


@dataclass(frozen=True)
class Photograph:
    """A frame's pixels: linear, undistorted and at the frame's size."""

    linear: Float[Tensor, "H W 3"]
    """Premultiplied by coverage, and black where a mask is off."""
    coverage: Float[Tensor, "H W 1"] | None
    coverage_is_alpha: bool
    """An alpha channel gives the true coverage. A mask says only where there is none."""
    valid: Float[Tensor, "H W 1"] | None = None
    """0 where a pixel says nothing, being hidden by a mask or outside the lens's picture. None if all count."""
    white: float = 1.0
    """A value at or above this was clipped, and is only a lower bound. It is infinite if there is no such level."""
    clipped: Float[Tensor, "H W 3"] | None = None
    """1 where a value was clipped, if a gain or a lamp-off image has moved those away from one level."""


def read_photograph(frame: "Frame") -> Photograph:
    """Decodes a frame to linear RGB, subtracts its lamp-off image, applies alpha and masks, resizes and undistorts."""
    image = read_linear(frame.image, frame.orientation, is_linear=frame.linear)
    is_rescaled = frame.lamp_off is not None or frame.gain != (1, 1, 1)
    clipped = _clipped_values(image) if is_rescaled else None

    # These steps work in place, since the image may be large.
    linear = image.rgb
    if frame.lamp_off is not None:
        _subtract_lamp_off(linear, frame.lamp_off, frame)
    if frame.gain != (1, 1, 1):
        linear *= np.array(frame.gain, np.float32)
    coverage = image.alpha
    if coverage is not None and (frame.straight_alpha or not image.premultiplied):
        linear *= coverage[..., None]
    if frame.mask is not None:
        mask = read_mask_of(frame, frame.mask)
        # Where the background is black already, what lies just off the mask is the object's own soft edge.
        if not _has_black_background(linear, mask):
            linear *= mask[..., None]
        coverage = mask if coverage is None else coverage * mask
    valid = None
    if frame.ignore_mask is not None:
        valid = read_mask_of(frame, frame.ignore_mask)
        valid = 1 - valid if frame.ignores_white else valid
        linear *= valid[..., None]
    if frame.ignored_discs:
        valid = np.ones(linear.shape[:2], np.float32) if valid is None else valid
        _black_out(frame.ignored_discs, linear, valid)

    return Photograph(
        linear=_resampled(linear, frame),
        coverage=None if coverage is None else _resampled(coverage, frame),
        coverage_is_alpha=frame.mask is None,
        valid=_valid_pixels(valid, frame),
        white=math.inf if is_rescaled else image.white,
        clipped=None if clipped is None else _resampled(clipped, frame),
    )


def _black_out(discs: tuple[tuple[float, float, float], ...], *images: np.ndarray) -> None:
    for image in images:
        for disc in discs:
            x, y, radius = (value * image.shape[1] for value in disc)
            cv2.circle(image, (int(x), int(y)), math.ceil(radius), (0, 0, 0), cv2.FILLED)


def _clipped_values(image: LinearImage) -> np.ndarray | None:
    level = _NEARLY_WHITE * image.white
    return (image.rgb >= level).astype(np.float32) if image.rgb.max() >= level else None


def _subtract_lamp_off(linear: np.ndarray, path: Path, frame: "Frame") -> None:
    ambient = read_linear(path, frame.orientation, is_linear=frame.linear).rgb
    if ambient.shape != linear.shape:
        raise InputError(f"{path}: has another size than {frame.image.name}. Take both with the same settings.")
    linear -= ambient
    np.maximum(linear, 0, out=linear)


def read_mask_of(frame: "Frame", path: Path) -> np.ndarray:
    """Float32 [H, W]: the mask in `path`, turned and resized to lie on the frame's image at its full size."""
    image = open_image(frame.image)
    orientation = frame.orientation or image.orientation
    size = oriented_size(image.size, orientation)
    mask = read_mask(path)
    # A mask with no orientation of its own may have been drawn on the upright picture, or on the pixels as stored.
    from_upright = oriented(unoriented(mask, image.orientation), orientation)
    from_stored = oriented(mask, orientation)
    has_orientation = open_image(path).orientation != AS_STORED
    for candidate in [from_upright] if has_orientation else [mask, from_upright, from_stored]:
        if not aspect_ratios_differ(candidate.shape[::-1], size):
            return resized(np.ascontiguousarray(candidate, np.float32), *size)
    raise InputError(
        f"{path}: is {mask.shape[1]} x {mask.shape[0]}, another shape than {frame.image.name}, which is "
        f"{size[0]} x {size[1]}. Make the mask again from that image."
    )


def _has_black_background(linear: np.ndarray, mask: np.ndarray) -> bool:
    background = (cv2.dilate(mask, np.ones((3, 3), np.uint8)) == 0).view(np.uint8)
    return bool(background.any()) and cv2.norm(linear, cv2.NORM_INF, background) <= _BLACK_LEVEL * linear.max()


def _resampled(pixels: np.ndarray, frame: "Frame") -> Float[Tensor, "H W C"]:
    pixels = resized(pixels, *frame.size)
    if frame.intrinsics.lens.distorts():
        sources = _source_pixels(frame.intrinsics, frame.size)
        pixels = cv2.remap(pixels, sources.x, sources.y, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)
    return torch.from_numpy(np.ascontiguousarray(pixels.reshape(*pixels.shape[:2], -1)))


def _valid_pixels(mask: np.ndarray | None, frame: "Frame") -> Float[Tensor, "H W 1"] | None:
    valid = None if mask is None or mask.min() == 1 else _resampled(mask, frame)
    if frame.intrinsics.lens.distorts():
        in_picture = _source_pixels(frame.intrinsics, frame.size).in_picture
        if not in_picture.all():
            valid = torch.from_numpy(in_picture)[..., None].float() * (1 if valid is None else valid)
    return valid


class _SourcePixels(NamedTuple):
    """Where each pixel of the pinhole picture is in the photograph, as [H, W] arrays in OpenCV's coordinates."""

    x: np.ndarray
    y: np.ndarray
    in_picture: np.ndarray


@functools.lru_cache(maxsize=2)
def _source_pixels(intrinsics: Intrinsics, size: tuple[int, int]) -> _SourcePixels:
    width, height = size
    fx, fy, cx, cy = intrinsics.in_pixels(width, height)
    crop_radius = (intrinsics.crop_radius or math.inf) * width
    shape = (height, width)
    sources = _SourcePixels(np.empty(shape, np.float32), np.empty(shape, np.float32), np.empty(shape, bool))
    across = (np.arange(width, dtype=np.float32) + 0.5 - cx) / fx
    down = (np.arange(height, dtype=np.float32) + 0.5 - cy) / fy
    for top in range(0, height, _ROWS_PER_STRIP):
        rows = slice(top, top + _ROWS_PER_STRIP)
        x, y = intrinsics.lens.distort(*np.meshgrid(across, down[rows]))
        x = x * fx + cx
        y = y * fy + cy
        in_columns = np.abs(x - width / 2) <= width / 2 + _EDGE_TOLERANCE
        in_rows = np.abs(y - height / 2) <= height / 2 + _EDGE_TOLERANCE
        sources.in_picture[rows] = in_columns & in_rows & (np.hypot(x - cx, y - cy) <= crop_radius)
        # OpenCV's pixel centres are whole numbers.
        sources.x[rows] = np.nan_to_num(x).clip(0, width) - 0.5
        sources.y[rows] = np.nan_to_num(y).clip(0, height) - 0.5
    return sources
