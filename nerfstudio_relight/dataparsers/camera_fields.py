"""The fields that describe a camera in a transforms.json, in every usual spelling. Each is used, or refused by name."""

import dataclasses
import math
import re
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import AliasChoices, Field, ValidationInfo, field_validator

from nerfstudio_relight.dataparsers.camera import Intrinsics, aspect_ratios_differ
from nerfstudio_relight.dataparsers.capture import Frame
from nerfstudio_relight.dataparsers.lens import Lens, term_names
from nerfstudio_relight.files.image_formats.base import ImageFile
from nerfstudio_relight.files.images import open_image
from nerfstudio_relight.files.orientation import AS_STORED, oriented_size
from nerfstudio_relight.files.schema import ForeignSchema, Number, Positive
from nerfstudio_relight.files.text import finite_array
from nerfstudio_relight.lighting.lights import Lamp

Matrix = list[list[Number]]
Radians = Annotated[float, Field(gt=1e-6, lt=math.pi)]
_Degrees = Annotated[float, Field(gt=1e-4, lt=180)]

_SPELLINGS = {
    "fl_x": ("fl_x", "fx", "focal_x", "focal"),
    "fl_y": ("fl_y", "fy", "focal_y"),
    "cx": ("cx", "c_x"),
    "cy": ("cy", "c_y"),
    "w": ("w", "width", "image_width"),
    "h": ("h", "height", "image_height"),
    "K": ("K", "intrinsic_matrix", "camera_matrix", "intrinsics"),
    "camera_model": ("camera_model", "camera_type"),
}
_WHOLE_CAMERA = {*_SPELLINGS["K"], "camera_intrinsics"}
# Fields that say the same thing. Where a frame has one of a group, the others at the top of the file do not apply.
_GROUPS = (
    {*_SPELLINGS["fl_x"], "camera_angle_x", "x_fov", "focal_length", *_WHOLE_CAMERA},
    {*_SPELLINGS["fl_y"], "camera_angle_y", "y_fov", *_WHOLE_CAMERA},
    *({*_SPELLINGS[name], *_WHOLE_CAMERA} for name in ("cx", "cy")),
    *(set(_SPELLINGS[name]) for name in ("w", "h")),
    {*_SPELLINGS["camera_model"], "is_fisheye"},
)
_LENS_TERM = re.compile(r"(k|p|s|sx|sy|b)\d")
_UNSUPPORTED = re.compile(
    r"dist_?coef\w*|(lens_|radial_|tangential_)?distortion\w*|skew|shift_[xy]|principal_point|rolling_shutter|ftheta_\w+"
    r"|latlong|equirectangular|orthographic|transform_matrix_(start|end)"
)
_NO_CLEAR_UNIT = ("f", "fl", "fov", "fovx", "fovy", "fov_x", "fov_y", "focal_length")
_SAME_FOCAL_LENGTH = 0.02  # relative


def _spelled(name: str) -> Any:
    return Field(default=None, validation_alias=AliasChoices(*_SPELLINGS[name]))


class CameraFields(ForeignSchema):
    """A frame's intrinsics, in pixels of an image of `w` by `h`. The centre of its first pixel is (0.5, 0.5)."""

    fl_x: Positive | None = _spelled("fl_x")
    fl_y: Positive | None = _spelled("fl_y")
    cx: Number | None = _spelled("cx")
    cy: Number | None = _spelled("cy")
    w: Positive | None = _spelled("w")
    h: Positive | None = _spelled("h")
    K: Matrix | None = _spelled("K")
    camera_intrinsics: tuple[Number, Number, Positive, Positive] | None = None
    """NRHints' cx, cy, fx and fy."""
    camera_angle_x: Radians | None = None
    camera_angle_y: Radians | None = None
    x_fov: _Degrees | None = None
    y_fov: _Degrees | None = None
    focal_length: Positive | None = None
    """In the unit of `sensor_width`."""
    sensor_width: Positive | None = None

    camera_model: str | None = _spelled("camera_model")
    is_fisheye: bool = False
    fisheye_crop_radius: Positive | None = None
    distortion_params: list[Number] | None = None
    k1: Number = 0
    k2: Number = 0
    k3: Number = 0
    k4: Number = 0
    p1: Number = 0
    p2: Number = 0

    exif_orientation: Literal["apply", "ignore"] | None = None
    """Whether the camera describes the upright picture, or the pixels as stored."""

    @field_validator("*", mode="before")
    @classmethod
    def _refuse_null(cls, value: Any, info: ValidationInfo) -> Any:
        if value is None and not str(info.field_name).endswith("_path"):
            raise ValueError("it is null; give it a value, or leave it out")
        return value


def with_defaults(entry: dict[str, Any], top_level: dict[str, Any]) -> dict[str, Any]:
    """A frame's fields, with those at the top of the file that it does not override under any spelling."""
    overridden = {name for group in _GROUPS if not group.isdisjoint(entry) for name in group}
    if "distortion_params" in entry:
        overridden |= set(filter(_LENS_TERM.fullmatch, top_level))
    if any(map(_LENS_TERM.fullmatch, entry)):
        overridden.add("distortion_params")
    if _WHOLE_CAMERA.isdisjoint(entry) and "camera_angle_x" not in entry:
        overridden -= _WHOLE_CAMERA  # a frame that has only its own focal length still needs the rest
    return {name: value for name, value in top_level.items() if name not in overridden} | entry


def calibrated_frame(
    image: Path, camera_to_world: tuple[float, ...], fields: CameraFields, light: Lamp | None = None, **options: Any
) -> Frame:
    """The frame of an image with a known camera. `options` are further fields of `Frame`.

    Raises ValueError for fields that do not fit each other or the image.
    """
    _refuse_unused_fields(fields)
    fields = _with_matrix_unpacked(fields)
    file = open_image(image)
    orientation = _orientation_described(fields, file)
    size = oriented_size(file.size, orientation)
    intrinsics, notes = _intrinsics(fields, size)
    if file.orientation != AS_STORED:
        notes.append(
            "EXIF orientation is not applied, since the cameras describe the pixels as stored."
            if orientation == AS_STORED
            else "EXIF orientation is applied, since the cameras describe the upright picture."
        )
    return Frame(
        image,
        camera_to_world,
        intrinsics,
        size,
        light,
        orientation=orientation,
        unapplied_orientation=file.orientation if orientation == AS_STORED else AS_STORED,
        notes=tuple(notes),
        **options,
    )


def _refuse_unused_fields(fields: CameraFields) -> None:
    extra = fields.model_extra or {}
    unsupported = [name for name, value in extra.items() if _UNSUPPORTED.fullmatch(name) and _is_set(value)]
    if unsupported:
        raise ValueError(f"{', '.join(unsupported)} describes the camera in a way that is not read")
    for name, spellings in _SPELLINGS.items():
        for spelling in set(spellings).intersection(extra):
            if extra[spelling] != getattr(fields, name) and spelling != "focal":
                raise ValueError(f"{spelling} and {name} are the same field, and they differ")


def _is_set(value: Any) -> bool:
    return any(map(_is_set, value)) if isinstance(value, list) else bool(value)


def _with_matrix_unpacked(fields: CameraFields) -> CameraFields:
    if fields.K is not None:
        K = finite_array(fields.K, "the intrinsic matrix", (3, 3), (4, 4))
        if abs(K[0, 1]) > 1e-4 * K[0, 0] or K[1, 0] or K[2, :2].any():
            raise ValueError("expected the intrinsic matrix to be [[fx, 0, cx], [0, fy, cy], [0, 0, 1]], with no skew")
        values = {"fl_x": K[0, 0], "fl_y": K[1, 1], "cx": K[0, 2], "cy": K[1, 2]}
    elif fields.camera_intrinsics is not None:
        values = dict(zip(("cx", "cy", "fl_x", "fl_y"), fields.camera_intrinsics))
    else:
        return fields
    return fields.model_copy(update={name: value for name, value in values.items() if getattr(fields, name) is None})


def _orientation_described(fields: CameraFields, file: ImageFile) -> int:
    """COLMAP and nerfstudio ignore EXIF orientation. So it is applied only if the fields call for that."""
    if fields.exif_orientation is not None:
        return file.orientation if fields.exif_orientation == "apply" else AS_STORED
    upright_size = oriented_size(file.size, file.orientation)
    if fields.w and fields.h:
        shape = fields.w / fields.h
    elif fields.cx and fields.cy:
        shape = fields.cx / fields.cy
    else:
        return AS_STORED
    is_wide = shape > 1
    fits_only_upright = is_wide == (upright_size[0] > upright_size[1]) != (file.size[0] > file.size[1])
    return file.orientation if fits_only_upright else AS_STORED


def _intrinsics(fields: CameraFields, image_size: tuple[int, int]) -> tuple[Intrinsics, list[str]]:
    """The intrinsics, and for the user what was assumed."""
    image_width, image_height = image_size
    width = fields.w or (fields.h or image_height) * image_width / image_height
    height = fields.h or width * image_height / image_width
    if aspect_ratios_differ((width, height), image_size):
        raise ValueError(
            f"the intrinsics are for {width:g} x {height:g}, but the image is {image_width} x {image_height}"
        )
    notes = []
    if (round(width), round(height)) != image_size:
        notes.append(
            f"The intrinsics are for {width:g} x {height:g}, and are scaled to images of {image_width} x "
            f"{image_height}. That is wrong if the images were cropped."
        )
    fx, fy, focal_notes = _focal_lengths(fields, width, height)
    cx = width / 2 if fields.cx is None else fields.cx
    cy = height / 2 if fields.cy is None else fields.cy
    intrinsics = dataclasses.replace(
        Intrinsics.from_pixels(fx, fy, cx, cy, size=(width, height)),
        lens=_lens(fields),
        crop_radius=fields.fisheye_crop_radius and fields.fisheye_crop_radius / width,
        size_is_assumed=fields.cx is not None and fields.w is None and fields.h is None,
    )
    return intrinsics, notes + focal_notes


def _focal_lengths(fields: CameraFields, width: float, height: float) -> tuple[float, float, list[str]]:
    """fx and fy, each from the most direct field that gives it, and notes on fields that are overruled."""

    def from_angle(radians: float | None, side: float) -> float | None:
        return radians and side / 2 / math.tan(radians / 2)

    horizontal = {
        "fl_x": fields.fl_x,
        "camera_angle_x": from_angle(fields.camera_angle_x, width),
        "x_fov": from_angle(math.radians(fields.x_fov or 0), width),
        "focal_length": fields.sensor_width and (fields.focal_length or 0) / fields.sensor_width * width,
    }
    vertical = {
        "fl_y": fields.fl_y,
        "camera_angle_y": from_angle(fields.camera_angle_y, height),
        "y_fov": from_angle(math.radians(fields.y_fov or 0), height),
    }
    notes = []
    focal_lengths = []
    for sources in (horizontal, vertical):
        given = [(name, value) for name, value in sources.items() if value]
        for name, value in given[1:]:
            if not math.isclose(value, given[0][1], rel_tol=_SAME_FOCAL_LENGTH):
                notes.append(f"{name} disagrees with the focal length from {given[0][0]}, and is not used.")
        focal_lengths += [value for _, value in given[:1]]

    present = fields.model_fields_set - ({"focal_length"} if fields.sensor_width else set())
    unclear = " and ".join(name for name in _NO_CLEAR_UNIT if name in present)
    if not focal_lengths:
        cause = f"{unclear} has no clear unit" if unclear else "the focal length is missing"
        raise ValueError(f"{cause}; give fl_x in pixels, or camera_angle_x in radians")
    if unclear:
        notes.append(f"{unclear} has no clear unit, and is not used.")
    fx = focal_lengths[0]
    fy = focal_lengths[-1]
    if fields.fl_y is None and not math.isclose(fx, fy, rel_tol=_SAME_FOCAL_LENGTH):
        notes.append("The vertical field of view implies pixels that are not square. Remove it if they are.")
    return fx, fy, notes


def _lens(fields: CameraFields) -> Lens:
    model = (fields.camera_model or "OPENCV").upper()
    if fields.is_fisheye and model == "OPENCV":
        model = "OPENCV_FISHEYE"
    names = term_names(model)
    named = {name: value for name, value in fields if name in names or _LENS_TERM.fullmatch(name)}
    terms = {name: float(finite_array(value, name, ())) for name, value in named.items()}
    foreign = [name for name, value in terms.items() if value and name not in names]
    if foreign:
        raise ValueError(f"{', '.join(foreign)} is not a term of camera_model {model}, which has {', '.join(names)}")

    listed = fields.distortion_params or []
    if any(listed):
        if len(listed) != len(names):
            raise ValueError(f"expected distortion_params to be {', '.join(names)}, got {len(listed)} numbers")
        for name, value in zip(names, listed):
            if terms.get(name) and not np.isclose(terms[name], value):
                raise ValueError(f"{name} and distortion_params disagree")
            terms[name] = value
    return Lens(model, tuple(terms.get(name, 0.0) for name in names))
