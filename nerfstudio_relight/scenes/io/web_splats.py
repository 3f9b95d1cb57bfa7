"""The compact splat formats of web viewers: antimatter15's .splat, and Niantic's .spz in versions 1 to 4.

Both readers give Splatfacto's geometry parameters and sRGB `colours` [N, 3], and raise ValueError for a bad file.
"""

import gzip
import io
import math
import struct
import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO, NamedTuple, Protocol

import numpy as np
import torch
import zstandard
from jaxtyping import Float, UInt8
from torch import Tensor

from nerfstudio_relight.errors import InputError
from nerfstudio_relight.ops.sh import Y0

MAX_SPLATS = 2**24
_READ_BYTES = 2**20  # at a time, so that memory follows what a file holds and not what it claims
_OPACITY_MARGIN = 1e-4  # keeps the logits of 0 and 1 finite

_SPLAT_ROW = np.dtype([("mean", "<f4", 3), ("scale", "<f4", 3), ("rgb", "u1", 3), ("alpha", "u1"), ("wxyz", "u1", 4)])

_SPZ_MAGIC = b"NGSP"
_SPZ_NEWEST_VERSION = 4
_SPZ_HEADER = struct.Struct("<4sIIBBBB")
_SPZ_TABLE_OFFSET = struct.Struct("<I")  # follows the header in version 4
_SPZ_TABLE_ENTRY = struct.Struct("<QQ")  # a stream's packed and unpacked size
_SPZ_HAS_EXTENSIONS = 2  # a flag
_SPZ_MAX_FRACTIONAL_BITS = 24
_SPZ_COLOUR_SCALE = 0.15  # from the constant SH coefficient to the stored fraction
_SPZ_TO_PLY_AXES = (1.0, -1.0, -1.0)  # .spz is right, up, back; .ply is right, down, forward


class _Readable(Protocol):
    def read(self, size: int, /) -> bytes: ...


class _SpzHeader(NamedTuple):
    """The first 16 bytes, once unpacked."""

    magic: bytes
    version: int
    splats: int
    sh_degree: int
    fractional_bits: int
    """Of a position, which is in fixed point."""
    flags: int
    streams: int
    """How many there are in version 4."""

    def column_widths(self) -> list[int]:
        """A splat's bytes in each column: position, alpha, colour, scale and rotation. Higher SH follow."""
        return [6 if self.version == 1 else 9, 1, 3, 3, 4 if self.version >= 3 else 3]


def read_splat_file(path: Path) -> dict[str, Tensor]:
    """Reads a .splat, which is rows of 32 bytes with no header."""
    with _opened(path) as file:
        count, stray_bytes = divmod(file.seek(0, io.SEEK_END), _SPLAT_ROW.itemsize)
        if stray_bytes:
            raise ValueError(f"it is cut short or is no .splat file, whose size is a multiple of {_SPLAT_ROW.itemsize}")
        _check_count(count)
        file.seek(0)
        rows = np.fromfile(file, _SPLAT_ROW)
    columns = {name: torch.from_numpy(rows[name].astype(np.float32)) for name in _SPLAT_ROW.names or ()}
    return {
        "means": columns["mean"],
        "scales": columns["scale"].log(),
        "quats": (columns["wxyz"] - 128) / 128,
        "opacities": (columns["alpha"][:, None] / 255).logit(eps=_OPACITY_MARGIN),
        "colours": columns["rgb"] / 255,
    }


def read_spz(path: Path) -> dict[str, Tensor]:
    """Reads an .spz, and turns it to the axes of the .ply that it was made from."""
    with _opened(path) as file:
        is_gzip = file.read(len(_SPZ_MAGIC)) != _SPZ_MAGIC
        file.seek(0)
        try:
            header, columns = _read_gzip_columns(file) if is_gzip else _read_zstd_columns(file)
        except (gzip.BadGzipFile, EOFError, zlib.error, zstandard.ZstdError) as error:
            raise ValueError(f"it is damaged or is no .spz file ({error})") from error
    if header.flags & _SPZ_HAS_EXTENSIONS:
        warnings.warn(f"{path}: its extensions are not read, so check which way is up.", stacklevel=3)
    positions, alphas, colours, scales, rotations = columns
    axis_signs = torch.tensor(_SPZ_TO_PLY_AXES)
    xyz, w = _spz_rotations(rotations, header.version).split([3, 1], -1)
    return {
        "means": _spz_positions(positions, header) * axis_signs,
        "scales": scales / 16 - 10,
        "quats": torch.cat([w, xyz * axis_signs], -1),
        "opacities": (alphas / 255).logit(eps=_OPACITY_MARGIN),
        "colours": 0.5 + Y0 * (colours / 255 - 0.5) / _SPZ_COLOUR_SCALE,
    }


@contextmanager
def _opened(path: Path) -> Iterator[BinaryIO]:
    try:
        with path.open("rb") as file:
            yield file
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path.") from error


def _check_count(count: int) -> None:
    if not 0 < count <= MAX_SPLATS:
        raise ValueError(f"it claims {count:,} splats, and from 1 to {MAX_SPLATS:,} are read")


def _read_exactly(stream: _Readable, size: int) -> bytearray:
    content = bytearray()
    while len(content) < size:
        chunk = stream.read(min(size - len(content), _READ_BYTES))
        if not chunk:
            raise ValueError("it ends early")
        content += chunk
    return content


def _read_column(stream: _Readable, count: int, width: int) -> UInt8[Tensor, "N width"]:
    return torch.frombuffer(_read_exactly(stream, count * width), dtype=torch.uint8).view(count, width)


def _read_spz_header(stream: _Readable) -> _SpzHeader:
    header = _SpzHeader(*_SPZ_HEADER.unpack(_read_exactly(stream, _SPZ_HEADER.size)))
    if header.magic != _SPZ_MAGIC or header.fractional_bits > _SPZ_MAX_FRACTIONAL_BITS:
        raise ValueError("it is damaged or is no .spz file")
    if not 1 <= header.version <= _SPZ_NEWEST_VERSION:
        raise ValueError(f"it is of .spz version {header.version}, and 1 to {_SPZ_NEWEST_VERSION} are read")
    _check_count(header.splats)
    return header


def _read_gzip_columns(file: BinaryIO) -> tuple[_SpzHeader, list[Tensor]]:
    """Up to version 3, the header and the columns are one gzip stream."""
    with gzip.open(file) as stream:
        header = _read_spz_header(stream)
        columns = [_read_column(stream, header.splats, width) for width in header.column_widths()]
        # gzip compares its checksum on reaching the end, which comes after the SH.
        sh_bytes = header.splats * 3 * ((min(header.sh_degree, 4) + 1) ** 2 - 1)
        for _ in range(sh_bytes // _READ_BYTES + 2):
            stream.read(_READ_BYTES)
    return header, columns


def _read_zstd_columns(file: BinaryIO) -> tuple[_SpzHeader, list[Tensor]]:
    """In version 4, a plain header points to a table of sizes, and a Zstandard stream for each column follows that."""
    header = _read_spz_header(file)
    widths = header.column_widths()
    if header.streams < len(widths):
        raise ValueError(f"it has {header.streams} streams instead of {len(widths)} or more")
    (table_offset,) = _SPZ_TABLE_OFFSET.unpack(_read_exactly(file, _SPZ_TABLE_OFFSET.size))
    file_size = file.seek(0, io.SEEK_END)
    file.seek(table_offset)
    table = _read_exactly(file, header.streams * _SPZ_TABLE_ENTRY.size)
    start = file.tell()
    columns = []
    for width, (packed_size, unpacked_size) in zip(widths, _SPZ_TABLE_ENTRY.iter_unpack(table)):
        if unpacked_size != header.splats * width:
            raise ValueError(f"a stream's size does not fit its {header.splats:,} splats")
        if start + packed_size > file_size:
            raise ValueError("it ends early")
        file.seek(start)
        with zstandard.ZstdDecompressor().stream_reader(file, closefd=False) as stream:
            columns.append(_read_column(stream, header.splats, width))
        start += packed_size
    return header, columns


def _spz_positions(packed: UInt8[Tensor, "N bytes"], header: _SpzHeader) -> Float[Tensor, "N 3"]:
    if header.version == 1:
        return packed.view(torch.float16).float()
    low, middle, high = packed.view(-1, 3, 3).unbind(-1)
    fixed_point = low.int() + 256 * middle.int() + 65536 * high.to(torch.int8).int()  # 24 bits, signed
    return fixed_point / 2**header.fractional_bits


def _spz_rotations(packed: UInt8[Tensor, "N bytes"], version: int) -> Float[Tensor, "N 4"]:
    """Unit quaternions, as xyzw. One component is not stored, and is not negative."""
    if version < 3:
        stored = packed / 127.5 - 1
        omitted_index = torch.full((len(packed), 1), 3)
    else:
        # From the highest bits down: the index of the largest component, then a sign and 9 bits for each other one.
        words = packed.view(torch.int32)
        fields = words >> torch.tensor([20, 10, 0], dtype=torch.int32)
        magnitudes = (fields & 511) / 511 * math.sqrt(0.5)
        stored = torch.where((fields & 512) > 0, -magnitudes, magnitudes)
        omitted_index = (words >> 30) & 3
    omitted = (1 - stored.square().sum(-1, keepdim=True)).clamp(min=0).sqrt()
    is_omitted = omitted_index == torch.arange(4)
    return torch.where(is_omitted, omitted, torch.zeros(len(packed), 4).masked_scatter(~is_omitted, stored))
