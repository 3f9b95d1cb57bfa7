"""The one description of views and lights that every layout is read into."""

import dataclasses
import math
import statistics
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from jaxtyping import Float

from nerfstudio_relight.dataparsers.ball import BallSighting
from nerfstudio_relight.dataparsers.camera import Intrinsics
from nerfstudio_relight.dataparsers.photograph import read_photograph as read_photograph  # comes with `Frame`
from nerfstudio_relight.errors import InputError
from nerfstudio_relight.files.faults import some_of
from nerfstudio_relight.files.orientation import AS_STORED
from nerfstudio_relight.geometry.camera import View
from nerfstudio_relight.lighting.lights import DirectionalLight, Lamp, PointLight, shifted

HOLD_OUT_EVERY = 8
SINGLE_VIEW_DISTANCE = 30.0  # from the camera to the object, in half-diagonals of the image
_MAX_ORIGIN_DISTANCE = 30  # from the cameras, in multiples of their extent
_CLOCKWISE_TURNS = {3: 2, 4: 2, 5: 1, 6: 1, 7: 3, 8: 3}  # that bring the top of each EXIF orientation up

_Item = TypeVar("_Item")
Box = tuple[float, ...]
"""A box along the world's axes: the lowest x, y and z, and then the highest."""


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
    """The object's outline: white on it, and black where space is empty."""
    linear: bool = False
    """Whether the file's values are linear, whatever it says itself."""
    straight_alpha: bool = False
    """Whether the colours are still to be multiplied by alpha, whatever the file's format says."""
    gain: tuple[float, ...] = (1.0, 1.0, 1.0)
    """Multiplies the linear RGB."""
    lamp_off: Path | None = None
    """The same photograph with the lamp off, which is subtracted."""
    albedo: Path | None = None
    """The ground-truth linear albedo, where a benchmark has it."""
    normals: Path | None = None
    """The ground-truth world normals, as (n + 1) / 2."""
    ignore_mask: Path | None = None
    """Black on pixels that are neither trained on nor scored."""
    ignores_white: bool = False
    """Whether `ignore_mask` is the other way round."""
    ignored_discs: tuple[tuple[float, float, float], ...] = ()
    """More pixels to ignore, such as a mirror ball's: x, y and radius, in units of the image's width."""
    orientation: int | None = None
    """The EXIF orientation that turns the stored pixels into those that the camera describes. None for the file's."""
    unapplied_orientation: int = AS_STORED
    """The file's EXIF orientation, if the pixels are used as stored. It still says which way is up."""
    seed_depths: tuple[float, ...] | None = field(default=None, compare=False)
    """The depths of the near, the typical and the far seed points in its picture."""
    notes: tuple[str, ...] = field(default=(), compare=False)
    """What was assumed about it, as sentences for the user."""

    def files(self) -> list[Path]:
        """All the images that belong to it."""
        paths = (self.image, self.mask, self.ignore_mask, self.lamp_off, self.albedo, self.normals)
        return [path for path in paths if path is not None]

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

    def upright_view(self) -> View:
        """Its `view`, rolled so that the picture stands as a photo viewer shows it."""
        view = self.view()
        for _ in range(_CLOCKWISE_TURNS.get(self.unapplied_orientation, 0)):
            right, up, back, eye = view.camera_to_world.T
            pose = torch.stack([up, -right, back, eye], 1)
            view = View(pose, view.fy, view.fx, view.height - view.cy, view.cx, view.height, view.width)
        return view


class LeftOut(NamedTuple):
    """A file or folder of a capture that is not used."""

    path: Path
    reason: str
    """Completes "It is left out, ..."."""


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
    masks_are_outlines: bool = True
    """Whether the layout fixes the meaning of its masks. If not, the frames' `mask` may prove to be an ignore mask."""
    object_box: Box | None = None
    """Where the object is among its surroundings, if the layout says."""

    # For the account of the folder.
    layout: str = ""
    root: Path | None = None
    """The folder that holds it."""
    notes: tuple[str, ...] = ()
    """What was assumed, as sentences for the user."""
    left_out: tuple[LeftOut, ...] = ()
    ball_sightings: tuple[BallSighting, ...] = ()
    """Where the lights were measured on a mirror ball."""
    unlisted_reason: str = "since no training or test frame lists them"
    """The `LeftOut.reason` for any other image in the folder."""

    def with_each_frame(self, change: Callable[[Frame], Frame]) -> "Capture":
        """The capture with every frame replaced by what `change` makes of it."""
        return dataclasses.replace(
            self,
            train=[change(frame) for frame in self.train],
            test=[change(frame) for frame in self.test],
            relit=tuple(dataclasses.replace(each, frame=change(each.frame)) for each in self.relit),
        )

    def with_notes(self, *notes: str) -> "Capture":
        """The capture with more `notes`."""
        return dataclasses.replace(self, notes=(*self.notes, *notes))


@dataclass(frozen=True)
class Relit:
    """A benchmark's image of the object under another environment map."""

    frame: Frame
    map: Path | str
    """A file, or a name to look for in a folder of maps."""
    map_to_world: tuple[float, ...] = (1, 0, 0, 0, 1, 0, 0, 0, 1)
    """The map's rotation, a 3 x 3 matrix in row order."""


def is_single_view(frames: Sequence[Frame]) -> bool:
    """Whether all the frames have the same pose, as in an RTI capture."""
    return len({frame.camera_to_world for frame in frames}) == 1


def evenly_spaced(items: Sequence[_Item], most: int) -> list[_Item]:
    """At most `most` of the items, in order, starting with the first."""
    count = min(most, len(items))
    return [items[index * len(items) // count] for index in range(count)]


def with_light_in_world(frame: Frame) -> Frame:
    """Rotates a directional light that was given in the camera's axes into the world frame."""
    assert isinstance(frame.light, DirectionalLight)
    direction = frame.camera_rotation() @ frame.light.direction
    return dataclasses.replace(frame, light=DirectionalLight(direction.tolist(), frame.light.irradiance))


def recentred(capture: Capture) -> Capture:
    """Moves the origin to round coordinates near the cameras, if they are so far away that float32 would blur them."""
    positions = np.array([frame.camera_position() for frame in capture.train])
    if is_single_view(capture.train):  # one camera has no extent, but with its lamps it has
        lamps = [frame.light.position for frame in capture.train if isinstance(frame.light, PointLight)]
        positions = np.array([positions[0], *lamps])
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

    points = None if capture.points is None else capture.points - origin
    box = None if capture.object_box is None else box_of(np.reshape(capture.object_box, (2, 3)) - origin)
    moved_capture = capture.with_each_frame(moved)
    return dataclasses.replace(moved_capture, points=points, object_box=box, origin=tuple(origin.tolist()))


def box_of(points: Float[np.ndarray, "N 3"]) -> Box:
    """The smallest box around the points."""
    return *points.min(0).tolist(), *points.max(0).tolist()


def hold_out(listed: Sequence[Frame | Path]) -> Capture:
    """A capture that tests on frames 0, 8, 16, ... of the list. A path stands for a frame whose image is missing."""
    _check_sizes_in_each_view(_present(listed))
    train = [frame for index, frame in enumerate(listed) if index % HOLD_OUT_EVERY != 0]
    return Capture(train=_present(train), test=_present(listed[::HOLD_OUT_EVERY]), missing=_missing(listed))


def from_splits(train: Sequence[Frame | Path], test: Sequence[Frame | Path]) -> Capture:
    """A capture with the layout's own splits. A path stands for a frame whose image is missing."""
    return Capture(train=_present(train), test=_present(test), missing=_missing([*train, *test]))


def _present(listed: Sequence[Frame | Path]) -> list[Frame]:
    return [frame for frame in listed if isinstance(frame, Frame)]


def _missing(listed: Sequence[Frame | Path]) -> list[Path]:
    return [path for path in listed if isinstance(path, Path)]


def _check_sizes_in_each_view(frames: list[Frame]) -> None:
    by_pose: dict[tuple[float, ...], list[Frame]] = {}
    for frame in frames:
        by_pose.setdefault(frame.camera_to_world, []).append(frame)
    faults = []
    for group in by_pose.values():
        usual_size = statistics.mode(frame.size for frame in group)
        usual = next(frame for frame in group if frame.size == usual_size)
        odd = [frame for frame in group if frame.size != usual_size]
        faults += [f"{frame.image}: is {frame.size}, but {usual.image.name} is {usual_size}" for frame in odd]
    if faults:
        raise InputError(f"{some_of(faults, 20)}. Crop all the images of one view alike.")


def with_validation_split(capture: Capture) -> Capture:
    """Replaces the test images by every eighth training light (or view, under one light), for choosing settings."""

    def group_of(frame: Frame) -> Lamp | tuple[float, ...]:
        return frame.light or frame.camera_to_world

    groups = list(dict.fromkeys(map(group_of, capture.train)))
    held_out = set(groups[HOLD_OUT_EVERY // 2 :: HOLD_OUT_EVERY])
    train = [frame for frame in capture.train if group_of(frame) not in held_out]
    validation = [frame for frame in capture.train if group_of(frame) in held_out]
    unused = tuple(LeftOut(frame.image, "as test images, with --eval-split validation") for frame in capture.test)
    return dataclasses.replace(capture, train=train, test=validation, relit=(), left_out=capture.left_out + unused)


def with_no_split(capture: Capture) -> Capture:
    """Trains on every image, and holds out none."""
    return dataclasses.replace(capture, train=capture.train + capture.test, test=[], relit=())
