"""What cameras write besides JPEG: HEIC and RAW. Their libraries are imported when a file needs them."""

from pathlib import Path

import numpy as np

from nerfstudio_relight.files.colour import LINEAR, ColourSpace
from nerfstudio_relight.files.image_formats.base import ImageFile
from nerfstudio_relight.files.image_formats.common import require_coded_colour_space

RAW_SUFFIXES = (
    *(".dng", ".cr2", ".cr3", ".crw", ".nef", ".nrw", ".arw", ".sr2", ".srf", ".raf"),
    *(".orf", ".rw2", ".pef", ".srw", ".rwl", ".3fr", ".fff", ".iiq", ".mos", ".erf"),
)
_ORIENTATION_OF_FLIP = (1, 2, 4, 3, 5, 8, 6, 7)  # LibRaw numbers them its own way
_DEVELOPED_RAW = ColourSpace("camera RAW, developed to linear light with its white balance", LINEAR.curves)


def open_heic(path: Path) -> ImageFile:
    """The primary image. Its turn is a part of the format, so it is always upright."""
    import pi_heif

    image = pi_heif.open_heif(path, convert_hdr_to_8bit=False, hdr_to_16bit=False)
    profile = image.info.get("icc_profile") or None
    codes = image.info.get("nclx_profile")
    space = None
    if codes and not profile:
        space = require_coded_colour_space(path, codes["color_primaries"], codes["transfer_characteristics"])
    return ImageFile(
        image.size,
        lambda: np.array(image),
        colour_space=space,
        icc_profile=profile,
        bit_depth=image.info["bit_depth"],
        premultiplied=image.premultiplied_alpha,
    )


def open_raw(path: Path) -> ImageFile:
    """The sensor's values, demosaiced, with no tone curve and no change of brightness from one file to the next."""
    import rawpy

    with rawpy.imread(str(path)) as raw:
        sizes = raw.sizes

    def decode() -> np.ndarray:
        with rawpy.imread(str(path)) as raw:
            return raw.postprocess(
                gamma=(1, 1), no_auto_bright=True, adjust_maximum_thr=0, use_camera_wb=True, output_bps=16, user_flip=0
            )

    return ImageFile((sizes.width, sizes.height), decode, _ORIENTATION_OF_FLIP[sizes.flip], _DEVELOPED_RAW)
