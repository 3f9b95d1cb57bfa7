"""The small grey copy of a photograph in which the solver looks for features."""

import math
from pathlib import Path
from typing import NamedTuple

import cv2
import numpy as np
from PIL import ExifTags, Image

from nerfstudio_relight.files.image_formats.camera import RAW_SUFFIXES
from nerfstudio_relight.files.images import open_image, read_linear, resized, to_bytes, write_png
from nerfstudio_relight.prepare.records import WorkingCopy, write_record
from nerfstudio_relight.prepare.sharpness import sharpness_of

_MAX_SIDE = 1600  # pixels
_WHITE_PERCENTILE = 99
_GAMMA = 2.2
_FULL_FRAME_DIAGONAL = math.hypot(36, 24)  # millimetres
_QUARTER_TURNS = {3: 2, 4: 2, 5: 1, 6: 3, 7: 3, 8: 1}  # anticlockwise, in each EXIF orientation
_HEIC_SUFFIXES = (".heic", ".heif", ".hif")


class _LensTags(NamedTuple):
    """What a file says of the lens that took it."""

    identity: str = ""
    """Differs between cameras, lenses and zoom settings."""
    full_frame_focal_length: float | None = None
    """The 35 mm equivalent, in millimetres."""


def working_copy(photograph: Path, copy_path: Path) -> WorkingCopy:
    """Writes the copy as a PNG, unless an earlier run has. Raises InputError if the photograph cannot be read."""
    record_path = copy_path.with_suffix(".json")
    if record_path.is_file():
        return WorkingCopy.model_validate_json(record_path.read_bytes())

    upright = _grey_picture(photograph)
    # Turned back as it lay on the sensor, a portrait shares its intrinsics with the landscapes.
    quarter_turns = _QUARTER_TURNS.get(open_image(photograph).orientation, 0)
    pixels = np.ascontiguousarray(np.rot90(upright, -quarter_turns))
    height, width = pixels.shape
    lens = _lens_tags(photograph)
    focal_length = None
    if lens.full_frame_focal_length:
        focal_length = lens.full_frame_focal_length / _FULL_FRAME_DIAGONAL * math.hypot(width, height)
    copy = WorkingCopy(
        name=copy_path.name,
        width=width,
        height=height,
        camera=f"{width} x {height} {lens.identity}",
        focal_length=focal_length,
        quarter_turns=quarter_turns,
        sharpness=sharpness_of(pixels),
    )
    write_png(copy_path, pixels)
    write_record(record_path, copy)
    return copy


def _grey_picture(photograph: Path) -> np.ndarray:
    """Upright uint8 [H, W], brightened to fill the range, since RAW and flash pictures are dark."""
    image = read_linear(photograph)
    grey: np.ndarray = cv2.cvtColor(image.rgb, cv2.COLOR_RGB2GRAY)
    if image.alpha is not None and not image.premultiplied:
        grey *= image.alpha
    height, width = grey.shape
    scale = min(1, _MAX_SIDE / max(width, height))
    grey = resized(grey, max(1, round(width * scale)), max(1, round(height * scale)))
    white = max(float(np.percentile(grey, _WHITE_PERCENTILE)), float(grey.max()) / 16, 1e-6)
    return to_bytes((grey / white) ** (1 / _GAMMA))


def _lens_tags(photograph: Path) -> _LensTags:
    """Tags that are absent or damaged do no harm, since the solver finds the focal length itself."""
    try:
        main, details = _exif_directories(photograph)
        focal_length = float(details.get(ExifTags.Base.FocalLengthIn35mmFilm) or 0)
    except (OSError, ValueError, TypeError, SyntaxError, Image.DecompressionBombError):
        return _LensTags()
    identity = (main.get(ExifTags.Base.Model), details.get(ExifTags.Base.FocalLength), focal_length)
    return _LensTags(str(identity), focal_length if 0 < focal_length < math.inf else None)


def _exif_directories(photograph: Path) -> tuple[dict, dict]:
    """The main directory, and the one with the details of the shot."""
    exif = Image.Exif()
    suffix = photograph.suffix.lower()
    if suffix in _HEIC_SUFFIXES:
        import pi_heif

        exif.load(pi_heif.open_heif(photograph).info.get("exif") or b"")
        return dict(exif), exif.get_ifd(ExifTags.IFD.Exif)
    if suffix in RAW_SUFFIXES:  # most are TIFF files
        with photograph.open("rb") as file:
            exif.load_from_fp(file)
            return dict(exif), exif.get_ifd(ExifTags.IFD.Exif)
    with Image.open(photograph) as image:
        exif = image.getexif()
        return dict(exif), exif.get_ifd(ExifTags.IFD.Exif)
