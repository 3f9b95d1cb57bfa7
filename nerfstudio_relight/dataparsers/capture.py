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
SINGLE_VIEW_DISTANCE = 30.0
_FARTHEST = 30  # from the origin, in spreads of the cameras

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
        return cls(float(fx) / size[0], float(fy) / size[1], float(cx) / size[0], float(cy) / size[1])

    @classmethod
    def from_angle(cls, horizontal_radians: float, size: Sequence[float]) -> "Intrinsics":
        if not 0 < float(horizontal_radians) < math.pi:
            raise ValueError(f"expected a field of view in radians, between 0 and pi, got {horizontal_radians}")
        focal = 0.5 / math.tan(float(horizontal_radians) / 2)
        return cls(focal, focal * size[0] / size[1], 0.5, 0.5)

    def in_pixels(self, width: int, height: int) -> tuple[float, float, float, float]:
        return self.fx * width, self.fy * height, self.cx * width, self.cy * height


@dataclass(frozen=True)
class Frame:
    """One photograph."""

    image: Path
    camera_to_world: tuple[float, ...]
    """The top three rows, in OpenGL camera axes."""
    intrinsics: Intrinsics
    size: tuple[int, int]
    """The width and height at which it is used."""
    light: Lamp | None
    mask: Path | None = None
    linear: bool = False
    """Whether an integer format holds linear values, as float formats always do, rather than sRGB."""
    premultiplied: bool = False
    gain: tuple[float, ...] = (1.0, 1.0, 1.0)
    lamp_off: Path | None = None
    """The same picture with the lamp off, which is subtracted."""
    albedo: Path | None = None
    """The true linear albedo, where a benchmark has it."""
    normals: Path | None = None
    """The true world normals, as (n + 1) / 2."""

    def downscaled(self, factor: float) -> "Frame":
        width, height = (max(1, round(side / factor)) for side in self.size)
        return dataclasses.replace(self, size=(width, height))

    def view_numbers(self) -> tuple[float, ...]:
        """Its camera, as `View.from_numbers` takes it."""
        return *self.camera_to_world, *self.intrinsics.in_pixels(*self.size), *self.size

    def view(self) -> View:
        """Its pinhole camera, at the size at which it is used."""
        return View.from_numbers(self.view_numbers())


@dataclass(frozen=True)
class Capture:
    train: list[Frame]
    test: list[Frame]
    missing: list[Path]
    """Images that are listed and absent."""
    points: np.ndarray | None = None
    """Sparse points on the scene, [N, 3]."""
    relit: tuple["Relit", ...] = ()
    origin: tuple[float, ...] = (0.0, 0.0, 0.0)
    """The point of the capture's world that is the origin of the cameras and lights above."""


@dataclass(frozen=True)
class Relit:
    """A benchmark's picture of the object under another map."""

    frame: Frame
    map: Path | str
    """A file, or a name to look for in a folder of maps."""
    map_to_world: tuple[float, ...] = (1, 0, 0, 0, 1, 0, 0, 0, 1)


@dataclass(frozen=True)
class Photograph:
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
    """A camera-to-world matrix from a file, checked, with any scale taken out of its rotation."""
    rows = finite_array(matrix, "the camera's matrix", (4, 4), (3, 4))[:3].copy()
    rows[:, :3] /= np.linalg.norm(rows[:, :3], axis=0).clip(min=1e-30)
    if np.abs(rows[:, :3].T @ rows[:, :3] - np.eye(3)).max() > 0.02:
        raise ValueError("expected the camera's matrix to hold a rotation and a position")
    return tuple(rows.flatten().tolist())


def from_opencv(rotation: Any, translation: Any) -> tuple[float, ...]:
    """A pose from world-to-camera in OpenCV axes."""
    to_world = finite_array(rotation, "the camera's rotation", (3, 3)).T
    return pose(
        np.column_stack(
            [to_world * (1, -1, -1), -to_world @ finite_array(translation, "the camera's translation", (3,))]
        )
    )


def in_world(frame: Frame) -> Frame:
    """For a frame whose distant light was given in its camera's axes."""
    assert isinstance(frame.light, DirectionalLight)
    direction = np.reshape(frame.camera_to_world, (3, 4))[:, :3] @ frame.light.direction
    return dataclasses.replace(frame, light=DirectionalLight(direction.tolist(), frame.light.irradiance))


def recentred(capture: Capture) -> Capture:
    """A capture so far from its origin that float32 would blur it, about a whole-numbered origin among its cameras."""
    eyes = np.array([frame.camera_to_world[3::4] for frame in capture.train])
    middle, spread = eyes.mean(0), np.ptp(eyes, axis=0).max()
    if not 0 < _FARTHEST * spread < np.abs(middle).max():
        return capture
    origin = middle.round(-math.floor(math.log10(spread)))

    def moved(frame: Frame) -> Frame:
        matrix = np.reshape(frame.camera_to_world, (3, 4)) - np.pad(origin[:, None], ((0, 0), (3, 0)))
        return dataclasses.replace(
            frame, camera_to_world=tuple(matrix.flatten().tolist()), light=shifted(frame.light, -origin)
        )

    relit = tuple(dataclasses.replace(each, frame=moved(each.frame)) for each in capture.relit)
    points = None if capture.points is None else capture.points - origin
    return Capture(
        list(map(moved, capture.train)),
        list(map(moved, capture.test)),
        capture.missing,
        points,
        relit,
        tuple(origin.tolist()),
    )


def single_view_frame(image: Path, light: Lamp | None, **options: Any) -> Frame:
    """A frame from a fixed, distant camera. The world has the camera's axes, with the image's corners at distance 1
    from the origin in the plane z = 0."""
    size = image_size(image)
    focal = SINGLE_VIEW_DISTANCE * math.hypot(*size) / 2
    intrinsics = Intrinsics.from_pixels(focal, focal, size[0] / 2, size[1] / 2, size)
    return Frame(image, (1, 0, 0, 0, 0, 1, 0, 0, 0, 0, 1, SINGLE_VIEW_DISTANCE), intrinsics, size, light, **options)


def hold_out(listed: Sequence[Frame | Path]) -> Capture:
    """Frames 0, 8, 16, ... of the list are for testing. A path stands for a frame whose image is missing."""
    frames = [(index, frame) for index, frame in enumerate(listed) if isinstance(frame, Frame)]
    for _, frame in frames:
        if frame.size != (first := frames[0][1]).size and frame.camera_to_world == first.camera_to_world:
            raise InputError(f"{frame.image}: is {frame.size}, but {first.image.name} is {first.size}. Crop all alike.")
    train = [frame for index, frame in frames if index % HOLD_OUT_EVERY]
    test = [frame for index, frame in frames if not index % HOLD_OUT_EVERY]
    return Capture(train, test, [path for path in listed if isinstance(path, Path)])


def from_splits(train: Sequence[Frame | Path], test: Sequence[Frame | Path]) -> Capture:
    """A path stands for a frame whose image is missing."""
    found = [[frame for frame in split if isinstance(frame, Frame)] for split in (train, test)]
    return Capture(found[0], found[1], [path for path in [*train, *test] if isinstance(path, Path)])


def with_validation_split(capture: Capture) -> Capture:
    """Replaces the test images by every eighth training light (or view, under one light), for choosing settings."""
    groups = list(dict.fromkeys(frame.light or frame.camera_to_world for frame in capture.train))
    held = set(groups[HOLD_OUT_EVERY // 2 :: HOLD_OUT_EVERY])
    splits: tuple[list[Frame], list[Frame]] = [], []
    for frame in capture.train:
        splits[(frame.light or frame.camera_to_world) in held].append(frame)
    return dataclasses.replace(capture, train=splits[0], test=splits[1], relit=())


def read_photograph(frame: Frame) -> Photograph:
    pixels = read_image(frame.image)
    linear = _linear(frame, frame.image, pixels)
    if frame.lamp_off is not None:
        room = _linear(frame, frame.lamp_off, read_image(frame.lamp_off))
        if room.shape != linear.shape:
            raise InputError(
                f"{frame.lamp_off}: has another size than {frame.image.name}. Take both with the same settings."
            )
        linear = (linear - room).clip(min=0)
    coverage = pixels[..., 3].clip(max=1) if pixels.shape[2] == 4 and pixels[..., 3].min() < 1 else None
    if coverage is not None and not frame.premultiplied:
        linear = linear * coverage[..., None]
    if frame.mask is not None:
        mask, (height, width) = read_mask(frame.mask), linear.shape[:2]
        if abs(mask.shape[1] * height / mask.shape[0] - width) > 0.02 * width + 1:
            raise InputError(
                f"{frame.mask}: is {mask.shape[1]} x {mask.shape[0]}, another shape than {frame.image.name}, which is "
                f"{width} x {height}. Make the mask again from that image."
            )
        mask = resized(mask, width, height)
        # Where the background is black already, what lies just off the mask is the object's own soft edge.
        background = linear[cv2.dilate(mask, np.ones((3, 3), np.uint8)) == 0]
        if not background.size or background.max() > 1e-3 * linear.max():
            linear = linear * mask[..., None]
        coverage = mask if coverage is None else coverage * mask
    layers = resized(linear if coverage is None else np.dstack([linear, coverage]), *frame.size)
    if any(frame.intrinsics.distortion) or frame.intrinsics.fisheye:
        layers = _undistorted(layers, frame)
    stack = torch.from_numpy(layers)
    return Photograph(
        stack[..., :3].contiguous(), None if coverage is None else stack[..., 3:].contiguous(), frame.mask is None
    )


def _linear(frame: Frame, path: Path, pixels: np.ndarray) -> np.ndarray:
    colour = torch.from_numpy(pixels[..., :3])
    is_linear = frame.linear or path.suffix.lower() in LINEAR_SUFFIXES
    return (colour if is_linear else from_srgb(colour)).numpy() * np.array(frame.gain, np.float32)


def _undistorted(layers: np.ndarray, frame: Frame) -> np.ndarray:
    fx, fy, cx, cy = frame.intrinsics.in_pixels(*frame.size)
    K = np.array([[fx, 0, cx - 0.5], [0, fy, cy - 0.5], [0, 0, 1]])  # OpenCV's pixel centres are whole numbers
    lens: Any = cv2.fisheye if frame.intrinsics.fisheye else cv2
    across, down = lens.initUndistortRectifyMap(
        K, np.array(frame.intrinsics.distortion), np.eye(3), K, frame.size, cv2.CV_32FC1
    )
    return cv2.remap(layers, across, down, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)
