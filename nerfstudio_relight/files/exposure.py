"""How much light a camera let in, from a photograph's EXIF."""

import math
import struct
from pathlib import Path

from PIL import ExifTags, Image

_TIFF_SIGNATURES = (b"II*\0", b"MM\0*")  # most RAW formats are TIFF files too
_DAMAGED = (OSError, ValueError, TypeError, SyntaxError, EOFError, RuntimeError, struct.error)


def read_exposure(path: Path) -> float | None:
    """Seconds x ISO / f-number squared, to which a pixel's linear value is proportional.

    It is None if the file gives no usable time or ISO. A lens that reports no aperture counts as f/1.
    """
    try:
        tags = _exposure_tags(path)
    except (*_DAMAGED, Image.DecompressionBombError):  # a fault that matters is reported when the pixels are read
        return None
    seconds = _positive(tags.get(ExifTags.Base.ExposureTime))
    iso = _positive(tags.get(ExifTags.Base.ISOSpeedRatings))
    f_number = _positive(tags.get(ExifTags.Base.FNumber)) or 1.0
    if seconds is None or iso is None:
        return None
    return _positive(seconds * iso / f_number / f_number)


def _exposure_tags(path: Path) -> dict[int, object]:
    exif = Image.Exif()
    with path.open("rb") as file:
        head = file.read(8)
        file.seek(0)
        if head.startswith(_TIFF_SIGNATURES):
            exif.load_from_fp(file)
        elif head[4:] == b"ftyp":
            import pi_heif

            exif.load(pi_heif.open_heif(file).info.get("exif") or b"")
        else:
            exif.load(Image.open(file).info.get("exif") or b"")
        return {**exif, **exif.get_ifd(ExifTags.IFD.Exif)}


def _positive(value: object) -> float | None:
    """A tag's first number, if that is finite and above 0."""
    if isinstance(value, tuple) and value:
        value = value[0]
    try:
        number = float(value)  # type: ignore[arg-type]
    except (TypeError, ValueError, ZeroDivisionError):
        return None
    return number if 0 < number < math.inf else None
