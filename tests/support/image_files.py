"""Image files of every kind, written without the package's own colour and orientation code."""

import base64
import struct

import numpy as np
import OpenEXR
import tifffile
from PIL import Image

# From linear sRGB, as published with each space.
TO_DISPLAY_P3 = np.array([[0.822462, 0.177538, 0], [0.033194, 0.966806, 0], [0.017083, 0.072397, 0.910520]])
TO_ADOBE_RGB = np.array([[0.715126, 0.284874, 0], [0, 1, 0], [0, 0.041162, 0.958838]])
# The XYZ of red, green and blue under D50, as in each space's usual profile.
SRGB_COLORANTS = [(0.43607, 0.22249, 0.01392), (0.38515, 0.71687, 0.09708), (0.14307, 0.06061, 0.71410)]
P3_COLORANTS = [(0.51512, 0.24120, -0.00105), (0.29198, 0.69225, 0.04189), (0.15710, 0.06657, 0.78407)]
ADOBE_COLORANTS = [(0.60974, 0.31111, 0.01947), (0.20528, 0.62567, 0.06087), (0.14919, 0.06322, 0.74457)]
D50 = (0.9642, 1.0, 0.8249)
# What turns an upright picture into the stored pixels of each EXIF orientation.
_TO_STORED = {
    1: lambda a: a,
    2: lambda a: a[:, ::-1],
    3: lambda a: a[::-1, ::-1],
    4: lambda a: a[::-1],
    5: lambda a: a.swapaxes(0, 1),
    6: lambda a: a.swapaxes(0, 1)[::-1],
    7: lambda a: a[::-1, ::-1].swapaxes(0, 1),
    8: lambda a: a.swapaxes(0, 1)[:, ::-1],
}

# No library that we depend on encodes HEIC. This is 24 x 16, lossless, in 10-bit Display P3: (0.35, 0.7, 0.3), with a
# white square of 8 pixels at the top left.
HEIC = base64.b64decode(
    "AAAAHGZ0eXBoZWl4AAAAAG1pZjFoZWl4bWlhZgAAAX5tZXRhAAAAAAAAACFoZGxyAAAAAAAAAABwaWN0AAAAAAAAAAAAAAAAAAAAACJpbG9jAAAA"
    "AERAAAEAAQAAAAABogABAAAAAAAAAZ0AAAAjaWluZgAAAAAAAQAAABVpbmZlAgAAAAABAABodmMxAAAAAA5waXRtAAAAAAABAAAA/mlwcnAAAADe"
    "aXBjbwAAAHdodmNDAQQIAAAAnDgAAAAA//AA/P/6+gAADwNgAAEAF0ABDAH//wQIAAADAJw4AAADAAD/ugJAYQABACpCAQEECAAAAwCcOAAAAwAA"
    "/5AEECCbLdVdNc3DA0ABAAADABkAAAMAAQhiAAEACEQBwXAwYLEgAAAAE2NvbHJuY2x4AAwADQAAgAAAABRpc3BlAAAAAAAAAEAAAABAAAAAKGNs"
    "YXAAAAAYAAAAAQAAABAAAAAB////2AAAAAL////QAAAAAgAAABBwaXhpAAAAAAMKCgoAAAAYaXBtYQAAAAAAAAABAAEFgQIDBYQAAAGlbWRhdAAA"
    "AZkoAa8Fsgm8gcDQLwXCtAH/31/75/71/3b/bv9u/27/bv9vf29/b39vf29/b39vf28VD//5E1cAXvnyTz2LzqTmlGUYZRhlGGUYZTAlMCUwJTAl"
    "MCUwJTAlHSf/se6AH/31/75/71/3b/bv9u/27/bv9vf29/b39vf29/b39vf29eBK58IvD8///yYH5LH5HXx/vGG8YbxhvGG8Y5xjnGOcY5xjnGOc"
    "Y5xh1R/axX///byf7d9e3I3bN7ag7ag7ag7ag7ajvajvajvajvajvajvajvahHf5r9///y+A+XoflyfyxnyiXyiXyiXyiXyjUyjUyjUyjUyjUyjU"
    "yjUyin//k4YQvP//+RMvIevIAOOGYpJikmKSYpJioaKhoqGioaKhoqGioaKTvyGJ///01b+mkjpiM0qKUcSUcSUcSUcSUdJ0dJ0dJ0dJ0dJ0dJ0d"
    "J0cSjZWP//9ZX7rJd6w19W5dT2dT2dT2dT2dUCpUCpUCpUCpUCpUCpUCpT6Af5dKYBwYb3HoWK4Gtu2q0dBOYIEuqe5QT9UQ188r"
)


def stored_as(upright, orientation):
    """The pixels that a file with this EXIF orientation holds."""
    return np.ascontiguousarray(_TO_STORED[orientation](upright))


def encode_srgb(linear):
    return np.where(linear <= 0.0031308, 12.92 * linear, 1.055 * np.maximum(linear, 1e-9) ** (1 / 2.4) - 0.055)


def decode_srgb(encoded):
    return np.where(encoded <= 0.04045, encoded / 12.92, ((encoded + 0.055) / 1.055) ** 2.4)


def _fixed(*numbers):
    return b"".join(struct.pack(">i", round(number * 65536)) for number in numbers)


def parametric_curve(kind, *parameters):
    return b"para\0\0\0\0" + struct.pack(">HH", kind, 0) + _fixed(*parameters)


def sampled_curve(*entries):
    return b"curv\0\0\0\0" + struct.pack(f">I{len(entries)}H", len(entries), *entries)


SRGB_CURVE = parametric_curve(3, 2.4, 1 / 1.055, 0.055 / 1.055, 1 / 12.92, 0.04045)


def icc_profile(tags):
    """A version 2 display profile for RGB, with these tags."""
    tags = {b"wtpt": b"XYZ \0\0\0\0" + _fixed(*D50), **tags}
    table = struct.pack(">I", len(tags))
    content = b""
    for name, tag in tags.items():
        table += struct.pack(">4sII", name, 132 + 12 * len(tags) + len(content), len(tag))
        content += tag + b"\0" * (-len(tag) % 4)
    size = struct.pack(">I", 128 + len(table) + len(content))
    header = size + b"\0\0\0\0\x02\x10\0\0mntrRGB XYZ " + bytes(12) + b"acsp" + bytes(28) + _fixed(*D50)
    return header.ljust(128, b"\0") + table + content


def matrix_profile(colorants, curve):
    primaries = {name: b"XYZ \0\0\0\0" + _fixed(*xyz) for name, xyz in zip((b"rXYZ", b"gXYZ", b"bXYZ"), colorants)}
    return icc_profile(primaries | dict.fromkeys((b"rTRC", b"gTRC", b"bTRC"), curve))


# Each colour space's encoding of linear sRGB, and its profile.
SPACES = {
    "untagged": (encode_srgb, None),
    "srgb": (encode_srgb, matrix_profile(SRGB_COLORANTS, SRGB_CURVE)),
    "linear": (lambda linear: linear, matrix_profile(SRGB_COLORANTS, sampled_curve())),
    "p3": (lambda linear: encode_srgb(linear @ TO_DISPLAY_P3.T), matrix_profile(P3_COLORANTS, SRGB_CURVE)),
    "adobe": (
        lambda linear: (linear @ TO_ADOBE_RGB.T) ** (256 / 563),
        matrix_profile(ADOBE_COLORANTS, sampled_curve(563)),
    ),
}
FORMATS = ("png", "jpg", "webp", "lzw.tif", "16.tif", "float.tif", "exr", "dng")
"""Each is a file's suffix. EXR has no orientation, and EXR and DNG take no colour space."""


def write_image(path, linear, space="untagged", orientation=1):
    """Writes linear sRGB [H, W, 3] as the stored pixels, in the format that the name ends with."""
    path.parent.mkdir(parents=True, exist_ok=True)
    encode, profile = SPACES[space]
    tiff_options = {"photometric": "rgb", "iccprofile": profile, "extratags": [(274, "H", 1, orientation)]}
    if path.name.endswith("exr"):
        write_exr_channels(path, dict(zip("RGB", linear.transpose(2, 0, 1))))
    elif path.name.endswith("dng"):
        write_dng(path, linear, orientation)
    elif path.name.endswith("float.tif"):
        tifffile.imwrite(path, (encode(linear) if profile else linear).astype(np.float32), **tiff_options)
    elif path.name.endswith("16.tif"):
        tifffile.imwrite(path, np.round(encode(linear) * 65535).astype(np.uint16), compression="zlib", **tiff_options)
    else:
        exif = Image.Exif()
        exif[274] = orientation
        options = {
            ".jpg": {"quality": 100, "subsampling": 0},
            ".webp": {"lossless": True},
            ".tif": {"compression": "tiff_lzw"},
        }.get(path.suffix, {})
        image = Image.fromarray(np.round(encode(linear) * 255).astype(np.uint8))
        image.save(path, exif=exif, **({"icc_profile": profile} if profile else {}), **options)


def write_exr_channels(path, channels, **header):
    arrays = {name: np.ascontiguousarray(values, np.float32) for name, values in channels.items()}
    OpenEXR.File(header, arrays).write(str(path))


def write_dng(path, linear, orientation=1, mosaic=False):
    """A DNG from a sensor with sRGB's primaries, a black level, and a white balance that is not neutral."""
    neutral = np.array([0.5, 1, 0.8])
    sensor = np.round(512 + linear * neutral * (16383 - 512)).astype(np.uint16)
    xyz_to_srgb = np.array([[3.2406, -1.5372, -0.4986], [-0.9689, 1.8758, 0.0415], [0.0557, -0.2040, 1.0570]])

    def rationals(values):
        return [part for value in np.ravel(values) for part in (round(value * 10000), 10000)]

    tags = [
        (274, "H", 1, orientation),
        (50706, "B", 4, (1, 4, 0, 0)),  # DNGVersion
        (50708, "s", 0, "Test"),  # UniqueCameraModel
        (50714, "H", 1, 512),  # BlackLevel
        (50717, "H", 1, 16383),  # WhiteLevel
        (50721, "2i", 9, rationals(neutral[:, None] * xyz_to_srgb)),  # ColorMatrix1
        (50728, "2I", 3, rationals(neutral)),  # AsShotNeutral
        (50778, "H", 1, 21),  # CalibrationIlluminant1: D65
    ]
    if mosaic:
        rows, columns = np.indices(linear.shape[:2])
        tags += [(33421, "H", 2, (2, 2)), (33422, "B", 4, (0, 1, 1, 2))]  # the pattern, RGGB
        tifffile.imwrite(path, sensor[rows, columns, rows % 2 + columns % 2], photometric="cfa", extratags=tags)
    else:
        tifffile.imwrite(path, sensor, photometric="linear_raw", planarconfig="contig", extratags=tags)
