"""TIFF, with integers or floats of any depth."""

from pathlib import Path

import numpy as np
import tifffile
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC, PLANARCONFIG, PREDICTOR, SAMPLEFORMAT

from nerfstudio_relight.errors import InputError
from nerfstudio_relight.files.colour import LINEAR
from nerfstudio_relight.files.image_formats.base import ImageFile, check_size
from nerfstudio_relight.files.image_formats.common import decode_with_opencv, decode_with_pillow
from nerfstudio_relight.files.orientation import unoriented, valid_orientation

_COLOUR_CHANNELS: dict[int, int] = {PHOTOMETRIC.MINISBLACK: 1, PHOTOMETRIC.RGB: 3}
# What tifffile decodes with no further package.
_PLAIN_COMPRESSIONS = (COMPRESSION.NONE, COMPRESSION.ADOBE_DEFLATE, COMPRESSION.DEFLATE)
_PLAIN_PREDICTORS = (PREDICTOR.NONE, PREDICTOR.HORIZONTAL)
_PLAIN_DEPTHS = (8, 16, 32, 64)


def open_tiff(path: Path) -> ImageFile:
    """The first page."""
    with tifffile.TiffFile(path) as file:
        page = file.pages.first
        orientation = valid_orientation(page.tags.valueof("Orientation"))
        profile = page.tags.valueof("InterColorProfile")
    check_size(path, page.imagewidth, page.imagelength, page.samplesperpixel * page.imagedepth)
    if page.is_tiled:
        check_size(path, page.tilewidth, page.tilelength, page.samplesperpixel * page.tiledepth)
    is_grey_or_rgb = page.photometric in _COLOUR_CHANNELS
    is_plain = (
        is_grey_or_rgb
        and page.compression in _PLAIN_COMPRESSIONS
        and page.predictor in _PLAIN_PREDICTORS
        and page.bitspersample in _PLAIN_DEPTHS
    )
    has_planes = page.planarconfig == PLANARCONFIG.SEPARATE and page.samplesperpixel > 1
    is_deep = page.bitspersample > 8
    is_grey_with_alpha = page.samplesperpixel == 2
    is_log_luv = page.photometric == PHOTOMETRIC.LOGLUV  # as OpenCV writes floats
    opencv_reads_it = (is_grey_or_rgb or is_log_luv) and not has_planes and not is_grey_with_alpha
    if is_deep and not is_plain and not opencv_reads_it:
        raise InputError(f"{path}: is a kind of TIFF that is not read. Save it as RGB, with ZIP compression or none.")
    first_extra = page.extrasamples[0] if page.extrasamples else None

    def decode() -> np.ndarray:
        if is_plain:
            pixels = tifffile.imread(path, key=0, maxworkers=1)
            pixels = np.moveaxis(pixels, 0, -1) if has_planes else np.atleast_3d(pixels)
        else:  # both of these libraries turn a TIFF upright
            upright = decode_with_opencv(path) if is_deep else decode_with_pillow(path)
            pixels = np.atleast_3d(unoriented(upright, orientation))
        if not is_grey_or_rgb:
            return pixels
        return pixels[..., : _COLOUR_CHANNELS[page.photometric] + 1] if page.samplesperpixel > 1 else pixels

    return ImageFile(
        (page.imagewidth, page.imagelength),
        decode,
        orientation,
        colour_space=LINEAR if page.sampleformat == SAMPLEFORMAT.IEEEFP or is_log_luv else None,
        icc_profile=None if page.photometric == PHOTOMETRIC.SEPARATED else profile,  # Pillow converts CMYK
        premultiplied=first_extra == EXTRASAMPLE.ASSOCALPHA and (is_plain or is_deep),  # Pillow divides by alpha
    )
