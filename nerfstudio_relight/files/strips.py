"""Writing a picture that arrives as strips of rows, from the top down, without holding all of it."""

import struct
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import IO, Literal

import Imath
import numpy as np
import OpenEXR
from jaxtyping import Float

from nerfstudio_relight.files.atomic import replacing

_PNG_SIGNATURE = b"\x89PNG\r\n\x1a\n"
_PNG_COLOUR_TYPES = {1: 0, 3: 2}  # by the number of channels
_PNG_SUB_FILTER = 1  # each byte less that of the pixel to its left
_QUICK_COMPRESSION = 2


def write_png_strips(
    path: Path,
    size: tuple[int, int],
    strips: Iterable[Float[np.ndarray, "h W channels"]],
    *,
    channels: Literal[1, 3],
    bits: Literal[8, 16],
    description: str = "",
) -> None:
    """Writes values from 0 to 1 atomically, with no colour conversion. The ASCII `description` is kept in the file."""
    width, height = size
    compressor = zlib.compressobj(_QUICK_COMPRESSION)
    pixel_bytes = channels * bits // 8
    with replacing(path) as scratch, scratch.open("wb") as file:
        file.write(_PNG_SIGNATURE)
        _write_chunk(file, b"IHDR", struct.pack(">IIBBBBB", width, height, bits, _PNG_COLOUR_TYPES[channels], 0, 0, 0))
        if description:
            _write_chunk(file, b"tEXt", b"Description\0" + description.encode("ascii"))
        for strip in strips:
            levels = (strip.clip(0, 1) * (2**bits - 1) + 0.5).astype(f">u{bits // 8}", order="C")
            rows = levels.view(np.uint8).reshape(len(strip), -1)
            filtered = np.insert(rows, 0, _PNG_SUB_FILTER, axis=1)
            filtered[:, 1 + pixel_bytes :] -= rows[:, :-pixel_bytes]
            _write_chunk(file, b"IDAT", compressor.compress(filtered.tobytes()))
        _write_chunk(file, b"IDAT", compressor.flush())
        _write_chunk(file, b"IEND", b"")


def _write_chunk(file: IO[bytes], kind: bytes, content: bytes) -> None:
    file.write(struct.pack(">I", len(content)) + kind + content + struct.pack(">I", zlib.crc32(kind + content)))


def write_exr_strips(path: Path, size: tuple[int, int], strips: Iterable[Float[np.ndarray, "h W 4"]]) -> None:
    """Writes premultiplied RGBA atomically, as float32."""
    # Only the library's older interface takes some rows at a time.
    header = OpenEXR.Header(*size)
    header["channels"] = dict.fromkeys("RGBA", Imath.Channel(Imath.PixelType(Imath.PixelType.FLOAT)))
    with replacing(path) as scratch:
        scratch.touch()  # raises OSError where OpenEXR would raise something vaguer
        file = OpenEXR.OutputFile(str(scratch), header)
        try:
            for strip in strips:
                planes = {name: strip[..., index].astype(np.float32).tobytes() for index, name in enumerate("RGBA")}
                file.writePixels(planes, len(strip))
        finally:
            file.close()
