"""JPEG, PNG and the other everyday formats, through Pillow and OpenCV."""

import re
import struct
from pathlib import Path

import cv2
import numpy as np
from PIL import ExifTags, Image

from nerfstudio_relight.errors import InputError
from nerfstudio_relight.files import colour, icc
from nerfstudio_relight.files.image_formats.base import MAX_PIXELS, ImageFile
from nerfstudio_relight.files.orientation import AS_STORED, valid_orientation

_FORMATS = ("JPEG", "PNG", "WEBP", "BMP", "GIF", "PPM", "JPEG2000")
_DEEP_FORMATS = ("PNG", "PPM", "JPEG2000")  # which may have 16-bit colour
_PLAIN_MODES = ("L", "LA", "RGB", "RGBA")
_PNG_SIGNATURE_BYTES = 8
_MAX_PNG_CHUNKS = 64  # that are searched, before the pixels
_MAX_NETPBM_HEADER_BYTES = 4096
_SRGB_FILE_GAMMA = 1 / 2.2


def open_common(path: Path) -> ImageFile:
    """Any format that Pillow recognizes and that holds plain pixels."""
    try:
        image = Image.open(path, formats=_FORMATS)
    except Image.DecompressionBombError as error:
        raise InputError(f"{path}: claims more pixels than the limit of {MAX_PIXELS:,}. Make it smaller.") from error
    with image:
        exif = image.getexif() if "exif" in image.info else Image.Exif()
        orientation = valid_orientation(exif.get(ExifTags.Base.Orientation, AS_STORED))
        profile = image.info.get("icc_profile") or None
        space = _exif_colour_space(exif)
        if image.format == "PNG":
            coded_space = _coded_png_colour_space(path)
            space = coded_space or _png_colour_space(image)
            profile = None if coded_space else profile
        if image.mode == "CMYK":  # `decode_with_pillow` converts it
            profile = None
        bit_depth = _netpbm_bit_depth(path) if image.format == "PPM" else None
        decode = decode_with_opencv if image.format in _DEEP_FORMATS else decode_with_pillow
        return ImageFile(image.size, lambda: decode(path), orientation, space, profile, bit_depth)


def decode_with_pillow(path: Path) -> np.ndarray:
    """8-bit pixels. Unlike OpenCV, Pillow notices a JPEG that is cut short."""
    with Image.open(path) as image:
        if image.mode in _PLAIN_MODES:
            return np.asarray(image)
        if image.mode == "CMYK" and image.info.get("icc_profile"):
            return icc.through_tables(image, image.info["icc_profile"])
        return np.asarray(image.convert("RGBA" if image.has_transparency_data else "RGB"))


def decode_with_opencv(path: Path) -> np.ndarray:
    """OpenCV keeps 16-bit and float colour, which Pillow does not."""
    pixels = cv2.imdecode(np.fromfile(path, np.uint8), cv2.IMREAD_UNCHANGED)
    if pixels is None:
        raise ValueError("OpenCV cannot decode it")
    if pixels.ndim == 2:
        return pixels
    return cv2.cvtColor(pixels, cv2.COLOR_BGR2RGB if pixels.shape[2] == 3 else cv2.COLOR_BGRA2RGBA, dst=pixels)


def _netpbm_bit_depth(path: Path) -> int | None:
    """From the header's largest value. OpenCV does not scale a file of 10 or 12 bits."""
    with path.open("rb") as file:
        magic, *numbers = re.sub(rb"#.*", b"", file.read(_MAX_NETPBM_HEADER_BYTES)).split(maxsplit=4)
    has_largest_value = magic in (b"P2", b"P3", b"P5", b"P6")
    return int(numbers[2]).bit_length() if has_largest_value and int(numbers[2]) > 255 else None


def _exif_colour_space(exif: Image.Exif) -> colour.ColourSpace | None:
    """A camera that is set to Adobe RGB embeds no profile, and says so only in EXIF."""
    if ExifTags.IFD.Interop not in exif.get_ifd(ExifTags.IFD.Exif):
        return None
    rules = exif.get_ifd(ExifTags.IFD.Interop).get(ExifTags.Interop.InteropIndex)
    return colour.ADOBE_RGB if rules == "R03" else None


def _coded_png_colour_space(path: Path) -> colour.ColourSpace | None:
    """From the cICP chunk, which overrides all others, and which Pillow does not report."""
    with path.open("rb") as file:
        file.seek(_PNG_SIGNATURE_BYTES)
        for _ in range(_MAX_PNG_CHUNKS):
            length, kind = struct.unpack(">I4s", file.read(8))
            if kind == b"cICP":
                primaries, transfer = file.read(2)
                return require_coded_colour_space(path, primaries, transfer)
            if kind == b"IDAT":
                break
            file.seek(length + 4, 1)  # the content and its checksum
    return None


def require_coded_colour_space(path: Path, primaries: int, transfer: int) -> colour.ColourSpace:
    """The space with these H.273 code points. Raises InputError if it is not known."""
    space = colour.coded_colour_space(primaries, transfer)
    if space is None:
        raise InputError(
            f"{path}: has colour primaries {primaries} and transfer curve {transfer}, which are not known here. "
            "Convert it to sRGB."
        )
    return space


def _png_colour_space(image: Image.Image) -> colour.ColourSpace | None:
    """From the sRGB, gAMA and cHRM chunks."""
    if "srgb" in image.info:
        return colour.SRGB
    file_gamma = image.info.get("gamma") or _SRGB_FILE_GAMMA
    white_first = image.info.get("chromaticity")
    chromaticities = (*white_first[2:], *white_first[:2]) if white_first else colour.REC_709
    # Many programs write a gamma of 2.2 for pixels that are sRGB.
    is_srgb_curve = abs(file_gamma - _SRGB_FILE_GAMMA) < 0.005
    if is_srgb_curve and np.allclose(chromaticities, colour.REC_709, atol=1e-3):
        return None
    curve = colour.srgb_curve if is_srgb_curve else colour.gamma_curve(1 / file_gamma)
    return colour.colour_space(f"gamma {1 / file_gamma:.2g}, as the PNG header says", curve, chromaticities)
