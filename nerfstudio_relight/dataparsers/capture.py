"""The one description of views and lights that every layout is read into."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import cv2
import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from nerfstudio_relight.errors import InputError
from nerfstudio_relight.files.images import LINEAR_SUFFIXES, image_size, read_image, read_mask, resized
from nerfstudio_relight.files.text import finite_array
from nerfstudio_relight.geometry.camera import View
from nerfstudio_relight.lighting.lights import DirectionalLight, Lamp, shifted
from nerfstudio_relight.ops.image import from_srgb

HOLD_OUT_EVERY = 8
SINGLE_VIEW_DISTANCE = 30.0  # from the camera to the object, in half-diagonals of the image
OPENCV_TO_OPENGL = (1, -1, -1)  # the signs of a camera's x, y and z axes; the same converts back
_MAX_ORIGIN_DISTANCE = 30  # from the cameras, in multiples of their extent
_ROTATION_TOLERANCE = 0.02  # in any entry of R^T R - I
_ASPECT_TOLERANCE = 0.02  # as a fraction of the width
_BLACK_LEVEL = 1e-3  # as a fraction of an image's brightest value

_Item = TypeVar("_Item")


@dataclass(frozen=True)
class Intrinsics:
    """A pinhole camera in units of the image's width (fx, cx) and height (fy, cy), so any image size fits it."""

    fx: float
    fy: float
    cx: float
    cy: float
    distortion: tuple[float, ...] = ()
    """OpenCV's k1, k2, p1, p2, k3, or nothing; for a fisheye, its k1 to k4."""
    fisheye: bool = False

    def __post_init__(self) -> None:
        if not (0 < self.fx < 1e6 and 0 < self.fy < 1e6 and math.isfinite(self.cx + self.cy + sum(self.distortion))):
            raise ValueError("expected a positive focal length and a finite principal point")

    @classmethod
    def from_pixels(cls, fx: float, fy: float, cx: float, cy: float, size: Sequence[float]) -> "Intrinsics":
        """From values in pixels of an image whose width and height are `size`."""
        return cls(float(fx) / size[0], float(fy) / size[1], float(cx) / size[0], float(cy) / size[1])

    @classmethod
    def from_angle(cls, horizontal_radians: float, size: Sequence[float]) -> "Intrinsics":
        """From a horizontal field of view, with square pixels and a central principal point."""
        if not 0 < float(horizontal_radians) < math.pi:
            raise ValueError(f"expected a field of view in radians, between 0 and pi, got {horizontal_radians}")
        focal = 0.5 / math.tan(float(horizontal_radians) / 2)
        return cls(focal, focal * size[0] / size[1], 0.5, 0.5)

    def in_pixels(self, width: int, height: int) -> tuple[float, float, float, float]:
        """fx, fy, cx and cy for an image of that size."""
        return self.fx * width, self.fy * height, self.cx * width, self.cy * height


@dataclass(frozen=True)
class Frame:
    """One photograph's file, camera and light, and how to decode it."""

    image: Path
    camera_to_world: tuple[float, ...]
    """The matrix's top three rows, flattened, in OpenGL camera axes."""
    intrinsics: Intrinsics
    size: tuple[int, int]
    """The width and height at which it is used."""
    light: Lamp | None
    """In the world frame. None where all the photographs share one unknown light."""
    mask: Path | None = None
    linear: bool = False
    """Whether an integer format holds linear values, as float formats always do, rather than sRGB."""
    premultiplied: bool = False
    """Whether the file's colours are already multiplied by its alpha."""
    gain: tuple[float, ...] = (1.0, 1.0, 1.0)
    """Multiplies the linear RGB."""
    lamp_off: Path | None = None
    """The same photograph with the lamp off, which is subtracted."""
    albedo: Path | None = None
    """The ground-truth linear albedo, where a benchmark has it."""
    normals: Path | None = None
    """The ground-truth world normals, as (n + 1) / 2."""

    def downscaled(self, factor: float) -> "Frame":
        """The same frame, to be used with its width and height divided by `factor`."""
        width, height = (max(1, round(side / factor)) for side in self.size)
        return dataclasses.replace(self, size=(width, height))

    def camera_rotation(self) -> Float[np.ndarray, "3 3"]:
        """From OpenGL camera axes to the world."""
        return np.reshape(self.camera_to_world, (3, 4))[:, :3]

    def camera_position(self) -> tuple[float, ...]:
        """In the world frame."""
        return self.camera_to_world[3::4]

    def view_numbers(self) -> tuple[float, ...]:
        """Its camera, as `View.from_numbers` takes it."""
        return *self.camera_to_world, *self.intrinsics.in_pixels(*self.size), *self.size

    def view(self) -> View:
        """Its pinhole camera, at the size at which it is used."""
        return View.from_numbers(self.view_numbers())


@dataclass(frozen=True)
class Capture:
    """The frames of a capture folder, split for training and testing. No image is decoded yet."""

    train: list[Frame]
    test: list[Frame]
    missing: list[Path]
    """Images that are listed and absent."""
    points: np.ndarray | None = None
    """Sparse points on the scene, [N, 3]."""
    relit: tuple["Relit", ...] = ()
    """A benchmark's ground truth for relighting."""
    origin: tuple[float, ...] = (0.0, 0.0, 0.0)
    """The point of the capture's world that is the origin of the cameras and lights above."""


@dataclass(frozen=True)
class Relit:
    """A benchmark's image of the object under another environment map."""

    frame: Frame
    map: Path | str
    """A file, or a name to look for in a folder of maps."""
    map_to_world: tuple[float, ...] = (1, 0, 0, 0, 1, 0, 0, 0, 1)
    """The map's rotation, a 3 x 3 matrix in row order."""


@dataclass(frozen=True)
class Photograph:
    """A frame's pixels: linear, undistorted and at the frame's size."""

    linear: Float[Tensor, "H W 3"]
    """Premultiplied by coverage, and black off the mask."""
    coverage: Float[Tensor, "H W 1"] | None
    coverage_is_alpha: bool
    """An alpha channel gives the true coverage. A mask says only where there is none."""


def is_single_view(frames: Sequence[Frame]) -> bool:
    """Whether all the frames have the same pose, as in an RTI capture."""
    return len({frame.camera_to_world for frame in frames}) == 1


def evenly_spaced(items: Sequence[_Item], most: int) -> list[_Item]:
    """At most `most` of the items, in order, starting with the first."""
    count = min(most, len(items))
    return [items[index * len(items) // count] for index in range(count)]


def pose(matrix: Any) -> tuple[float, ...]:
    """A `Frame.camera_to_world` from a file's 4 x 4 or 3 x 4 matrix, checked and with any scale removed."""
    rows = finite_array(matrix, "the camera's matrix", (4, 4), (3, 4))[:3].copy()
    rows[:, :3] /= np.linalg.norm(rows[:, :3], axis=0).clip(min=1e-30)
    if np.abs(rows[:, :3].T @ rows[:, :3] - np.eye(3)).max() > _ROTATION_TOLERANCE:
        raise ValueError("expected the camera's matrix to hold a rotation and a position")
    return tuple(rows.flatten().tolist())


def from_opencv(rotation: Any, translation: Any) -> tuple[float, ...]:
    """A `Frame.camera_to_world` from a world-to-camera rotation [3, 3] and translation [3] in OpenCV axes."""
    to_world = finite_array(rotation, "the camera's rotation", (3, 3)).T
    position = -to_world @ finite_array(translation, "the camera's translation", (3,))
    return pose(np.column_stack([to_world * OPENCV_TO_OPENGL, position]))


def with_light_in_world(frame: Frame) -> Frame:
    """Rotates a directional light that was given in the camera's axes into the world frame."""
    assert isinstance(frame.light, DirectionalLight)
    direction = frame.camera_rotation() @ frame.light.direction
    return dataclasses.replace(frame, light=DirectionalLight(direction.tolist(), frame.light.irradiance))


def recentred(capture: Capture) -> Capture:
    """Moves the origin to round coordinates near the cameras, if they are so far away that float32 would blur them."""
    positions = np.array([frame.camera_position() for frame in capture.train])
    centre = positions.mean(0)
    extent = np.ptp(positions, axis=0).max()
    if not 0 < _MAX_ORIGIN_DISTANCE * extent < np.abs(centre).max():
        return capture
    origin = centre.round(decimals=-math.floor(math.log10(extent)))

    def moved(frame: Frame) -> Frame:
        matrix = np.array(frame.camera_to_world, np.float64).reshape(3, 4)
        matrix[:, 3] -= origin
        light = shifted(frame.light, -origin)
        return dataclasses.replace(frame, camera_to_world=tuple(matrix.flatten().tolist()), light=light)

    return Capture(
        train=[moved(frame) for frame in capture.train],
        test=[moved(frame) for frame in capture.test],
        missing=capture.missing,
        points=None if capture.points is None else capture.points - origin,
        relit=tuple(dataclasses.replace(each, frame=moved(each.frame)) for each in capture.relit),
        origin=tuple(origin.tolist()),
    )


def single_view_frame(image: Path, light: Lamp | None, **options: Any) -> Frame:
    """A frame from a fixed, distant camera. `options` are further fields of `Frame`.

    The world has the camera's axes, with the image's corners at distance 1 from the origin in the plane z = 0.
    """
    size = image_size(image)
    width, height = size
    focal = SINGLE_VIEW_DISTANCE * math.hypot(width, height) / 2
    intrinsics = Intrinsics.from_pixels(fx=focal, fy=focal, cx=width / 2, cy=height / 2, size=size)
    camera_to_world = (1, 0, 0, 0, 0, 1, 0, 0, 0, 0, 1, SINGLE_VIEW_DISTANCE)
    return Frame(image, camera_to_world, intrinsics, size, light, **options)


def hold_out(listed: Sequence[Frame | Path]) -> Capture:
    """A capture that tests on frames 0, 8, 16, ... of the list. A path stands for a frame whose image is missing."""
    _check_sizes_in_first_view(_present(listed))
    train = [frame for index, frame in enumerate(listed) if index % HOLD_OUT_EVERY != 0]
    return Capture(train=_present(train), test=_present(listed[::HOLD_OUT_EVERY]), missing=_missing(listed))


def from_splits(train: Sequence[Frame | Path], test: Sequence[Frame | Path]) -> Capture:
    """A capture with the layout's own splits. A path stands for a frame whose image is missing."""
    return Capture(train=_present(train), test=_present(test), missing=_missing([*train, *test]))


def _present(listed: Sequence[Frame | Path]) -> list[Frame]:
    return [frame for frame in listed if isinstance(frame, Frame)]


def _missing(listed: Sequence[Frame | Path]) -> list[Path]:
    return [path for path in listed if isinstance(path, Path)]


def _check_sizes_in_first_view(frames: list[Frame]) -> None:
    for frame in frames:
        first = frames[0]
        if frame.size != first.size and frame.camera_to_world == first.camera_to_world:
            raise InputError(f"{frame.image}: is {frame.size}, but {first.image.name} is {first.size}. Crop all alike.")


def with_validation_split(capture: Capture) -> Capture:
    """Replaces the test images by every eighth training light (or view, under one light), for choosing settings."""

    def group_of(frame: Frame) -> Lamp | tuple[float, ...]:
        return frame.light or frame.camera_to_world

    groups = list(dict.fromkeys(map(group_of, capture.train)))
    held_out = set(groups[HOLD_OUT_EVERY // 2 :: HOLD_OUT_EVERY])
    train = [frame for frame in capture.train if group_of(frame) not in held_out]
    validation = [frame for frame in capture.train if group_of(frame) in held_out]
    return dataclasses.replace(capture, train=train, test=validation, relit=())


def aspect_ratios_differ(size: Sequence[float], reference: Sequence[float]) -> bool:
    """Whether two sizes, each a width and a height, differ in shape by more than rounding explains."""
    width, height = size
    reference_width, reference_height = reference
    scaled_width = width * reference_height / height
    return abs(scaled_width - reference_width) > _ASPECT_TOLERANCE * reference_width + 1


def read_photograph(frame: Frame) -> Photograph:
    """Decodes a frame to linear RGB, subtracts its lamp-off image, applies alpha and mask, resizes and undistorts."""
    pixels = read_image(frame.image)
    linear = _to_linear(pixels, frame.image, frame)
    if frame.lamp_off is not None:
        ambient = _to_linear(read_image(frame.lamp_off), frame.lamp_off, frame)
        if ambient.shape != linear.shape:
            raise InputError(
                f"{frame.lamp_off}: has another size than {frame.image.name}. Take both with the same settings."
            )
        linear = (linear - ambient).clip(min=0)

    has_alpha = pixels.shape[2] == 4 and pixels[..., 3].min() < 1
    coverage = pixels[..., 3].clip(max=1) if has_alpha else None
    if coverage is not None and not frame.premultiplied:
        linear = linear * coverage[..., None]
    if frame.mask is not None:
        height, width = linear.shape[:2]
        mask = _read_mask_for(frame.image, frame.mask, width, height)
        # Where the background is black already, what lies just off the mask is the object's own soft edge.
        if not _has_black_background(linear, mask):
            linear = linear * mask[..., None]
        coverage = mask if coverage is None else coverage * mask

    layers = linear if coverage is None else np.dstack([linear, coverage])
    layers = resized(layers, *frame.size)
    if any(frame.intrinsics.distortion) or frame.intrinsics.fisheye:
        layers = _undistorted(layers, frame)
    channels = torch.from_numpy(layers)
    return Photograph(
        linear=channels[..., :3].contiguous(),
        coverage=None if coverage is None else channels[..., 3:].contiguous(),
        coverage_is_alpha=frame.mask is None,
    )


def _to_linear(pixels: np.ndarray, path: Path, frame: Frame) -> np.ndarray:
    colour = torch.from_numpy(pixels[..., :3])
    is_linear = frame.linear or path.suffix.lower() in LINEAR_SUFFIXES
    if not is_linear:
        colour = from_srgb(colour)
    return colour.numpy() * np.array(frame.gain, np.float32)


def _read_mask_for(image: Path, path: Path, width: int, height: int) -> np.ndarray:
    """The mask in `path`, resized to the image's width and height."""
    mask = read_mask(path)
    mask_height, mask_width = mask.shape
    if aspect_ratios_differ((mask_width, mask_height), (width, height)):
        raise InputError(
            f"{path}: is {mask_width} x {mask_height}, another shape than {image.name}, which is "
            f"{width} x {height}. Make the mask again from that image."
        )
    return resized(mask, width, height)


def _has_black_background(linear: np.ndarray, mask: np.ndarray) -> bool:
    dilated = cv2.dilate(mask, np.ones((3, 3), np.uint8))
    background = linear[dilated == 0]
    return background.size > 0 and background.max() <= _BLACK_LEVEL * linear.max()


def _undistorted(layers: np.ndarray, frame: Frame) -> np.ndarray:
    fx, fy, cx, cy = frame.intrinsics.in_pixels(*frame.size)
    K = np.array([[fx, 0, cx - 0.5], [0, fy, cy - 0.5], [0, 0, 1]])  # OpenCV's pixel centres are whole numbers
    lens: Any = cv2.fisheye if frame.intrinsics.fisheye else cv2
    distortion = np.array(frame.intrinsics.distortion)
    source_x, source_y = lens.initUndistortRectifyMap(K, distortion, np.eye(3), K, frame.size, cv2.CV_32FC1)
    return cv2.remap(layers, source_x, source_y, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)
