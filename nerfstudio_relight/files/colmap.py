"""COLMAP's sparse models, binary or text.

nerfstudio's reader cuts a name at its first space, fails on an accent, and knows only the older camera models.
"""

import mmap
import os
import struct
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np

from nerfstudio_relight.errors import InputError
from nerfstudio_relight.files.faults import FaultList
from nerfstudio_relight.files.text import read_text

MAX_IMAGES = 200_000  # and as many cameras
MAX_POINTS = 2**25
CURE = "Export the model from COLMAP again."
# Each camera model's parameters, as COLMAP names them. A model's place in this table is its number in a binary file.
PARAMETERS = {
    "SIMPLE_PINHOLE": "f cx cy",
    "PINHOLE": "fx fy cx cy",
    "SIMPLE_RADIAL": "f cx cy k1",
    "RADIAL": "f cx cy k1 k2",
    "OPENCV": "fx fy cx cy k1 k2 p1 p2",
    "OPENCV_FISHEYE": "fx fy cx cy k1 k2 k3 k4",
    "FULL_OPENCV": "fx fy cx cy k1 k2 p1 p2 k3 k4 k5 k6",
    "FOV": "fx fy cx cy omega",
    "SIMPLE_RADIAL_FISHEYE": "f cx cy k1",
    "RADIAL_FISHEYE": "f cx cy k1 k2",
    "THIN_PRISM_FISHEYE": "fx fy cx cy k1 k2 p1 p2 k3 k4 sx1 sy1",
    "RAD_TAN_THIN_PRISM_FISHEYE": "fx fy cx cy k0 k1 k2 k3 k4 k5 p0 p1 s0 s1 s2 s3",
    "SIMPLE_DIVISION": "f cx cy k",
    "DIVISION": "fx fy cx cy k",
    "SIMPLE_FISHEYE": "f cx cy",
    "FISHEYE": "fx fy cx cy",
    "EUCM": "fx fy cx cy alpha beta",
    "EQUIRECTANGULAR": "w h",
}
_MAX_NAME_BYTES = 4096
_KEYPOINT_BYTES = 24  # x, y, and a point's id
_TRACK_ENTRY_BYTES = 8  # an image's id and a keypoint's index

_Record = TypeVar("_Record")


class Camera(NamedTuple):
    """A calibration, in pixels of the images as stored. The centre of the top left pixel is (0.5, 0.5)."""

    id: int
    model: str
    width: int
    height: int
    parameters: dict[str, float]


class RegisteredImage(NamedTuple):
    """A photograph's pose, from the world to a camera with OpenCV's axes."""

    name: str
    camera_id: int
    wxyz: tuple[float, ...]
    translation: tuple[float, ...]


class _Cursor:
    """Reads a binary file from front to back."""

    def __init__(self, content: mmap.mmap) -> None:
        self._content = content
        self._offset = 0

    def read(self, layout: str) -> tuple:
        values = struct.unpack_from(layout, self._content, self._offset)
        self._offset += struct.calcsize(layout)
        return values

    def read_name(self) -> str:
        end = self._content.find(b"\0", self._offset, self._offset + _MAX_NAME_BYTES)
        if end < 0:
            raise ValueError("a name does not end")
        name = self._content[self._offset : end]
        self._offset = end + 1
        return os.fsdecode(name)

    def skip_list(self, entry_bytes: int) -> None:
        (length,) = self.read("<Q")
        self._offset += length * entry_bytes
        if self._offset > len(self._content):
            raise ValueError("a list does not end")


def read_cameras(path: Path) -> dict[int, Camera]:
    """The cameras in cameras.bin or cameras.txt, by their id."""
    return {camera.id: camera for camera in _records(path, MAX_IMAGES, _binary_camera, _text_camera)}


def read_images(path: Path) -> list[RegisteredImage]:
    """The poses in images.bin or images.txt."""
    return list(_records(path, MAX_IMAGES, _binary_image, _text_image))


def read_points(path: Path) -> np.ndarray:
    """The world positions in points3D.bin or points3D.txt, as float64 [N, 3]."""
    return np.fromiter(_records(path, MAX_POINTS, _binary_point, _text_point), np.dtype((np.float64, 3)))


def _records(
    path: Path, limit: int, from_binary: Callable[[_Cursor], _Record], from_text: Callable[[str], _Record | None]
) -> Iterator[_Record]:
    if path.suffix == ".bin":
        with _binary_file(path) as cursor:
            (count,) = cursor.read("<Q")
            _check_count(path, count, limit)
            for _ in range(count):
                yield from_binary(cursor)
        return
    faults = FaultList(path, "line", CURE)
    count = 0
    for number, line in enumerate(_lines(read_text(path)), 1):
        record = None
        if line and not line.startswith("#"):
            with faults.at(number):
                record = from_text(line)
        if record is not None:
            count += 1
            _check_count(path, count, limit)
            yield record
    faults.raise_if_any()


def _lines(text: str) -> Iterator[str]:
    """The stripped lines, one at a time, since a list of them can take many times the file's size."""
    line_end = "\n" if "\n" in text else "\r"
    start = 0
    while start < len(text):
        end = text.find(line_end, start)
        end = len(text) if end < 0 else end
        yield text[start:end].strip()
        start = end + 1


def _check_count(path: Path, count: int, limit: int) -> None:
    if count > limit:
        raise InputError(f"{path}: claims {count:,} entries; the limit is {limit:,}. {CURE}")


@contextmanager
def _binary_file(path: Path) -> Iterator[_Cursor]:
    try:
        with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
            yield _Cursor(content)
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). {CURE}") from error
    except (ValueError, struct.error) as error:
        cause = "it ends too soon" if isinstance(error, struct.error) else error
        raise InputError(f"{path}: is damaged ({cause}). {CURE}") from error


def _binary_camera(cursor: _Cursor) -> Camera:
    camera_id, model_number, width, height = cursor.read("<IIQQ")
    if model_number >= len(PARAMETERS):
        raise ValueError(f"or else its camera model, number {model_number}, is newer than this release")
    model = list(PARAMETERS)[model_number]
    names = PARAMETERS[model].split()
    return Camera(camera_id, model, width, height, dict(zip(names, cursor.read(f"<{len(names)}d"))))


def _text_camera(line: str) -> Camera:
    fields = line.split(maxsplit=32)
    if len(fields) < 4 or fields[1] not in PARAMETERS:
        raise ValueError(f"expected an id, one of COLMAP's camera models, a width and a height, got {line[:80]!r}")
    camera_id, model, width, height, *values = fields
    names = PARAMETERS[model].split()
    if len(values) != len(names):
        raise ValueError(f"expected {', '.join(names)} for {model}, got {len(values)} numbers")
    camera_id_and_size = _numbers([camera_id, width, height], 3)
    camera_number, columns, rows = map(int, camera_id_and_size)
    return Camera(camera_number, model, columns, rows, dict(zip(names, _numbers(values, len(names)))))


def _binary_image(cursor: _Cursor) -> RegisteredImage:
    _, *pose, camera_id = cursor.read("<I7dI")
    name = cursor.read_name()
    cursor.skip_list(_KEYPOINT_BYTES)
    return RegisteredImage(name, camera_id, wxyz=tuple(pose[:4]), translation=tuple(pose[4:]))


def _text_image(line: str) -> RegisteredImage | None:
    """None for the line of keypoints that follows each image. It may be blank or absent, so it is told by its form."""
    fields = line.split(maxsplit=9)
    ends_with_id = line.rsplit(maxsplit=1)[-1].lstrip("-").isdigit()
    if ends_with_id and (len(fields) % 3 == 0 or len(fields[-1].split(maxsplit=2)) == 3):
        return None
    if len(fields) < 10:
        raise ValueError(f"expected an id, a quaternion, a translation, a camera and a name, got {line[:80]!r}")
    _, *pose, camera_id = _numbers(fields[:9], 9)
    return RegisteredImage(fields[9].strip('"'), int(camera_id), wxyz=tuple(pose[:4]), translation=tuple(pose[4:]))


def _binary_point(cursor: _Cursor) -> tuple[float, ...]:
    position = cursor.read("<8x3d11x")  # between the id, and the colour and the error
    cursor.skip_list(_TRACK_ENTRY_BYTES)
    return position


def _text_point(line: str) -> tuple[float, ...]:
    return _numbers(line.split(maxsplit=4)[1:4], 3)


def _numbers(fields: list[str], count: int) -> tuple[float, ...]:
    try:
        values = tuple(float(field.replace(",", ".")) for field in fields)  # some locales get decimal commas
    except ValueError:
        values = ()
    if len(values) != count or not all(abs(value) < 1e30 for value in values):
        raise ValueError(f"expected {count} finite numbers, got {' '.join(fields)[:80]!r}")
    return values
