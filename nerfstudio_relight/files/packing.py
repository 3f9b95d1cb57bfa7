"""Tensors as one small block of bytes: rounded, predicted, split into byte planes and deflated.

docs/formats.md describes the block. It is simple so that a browser can read it too.
"""

import json
import math
import struct
import zlib
from collections.abc import Mapping, Sequence
from typing import Annotated, Any

import numpy as np
from pydantic import Field, model_validator

from nerfstudio_relight.errors import InputError
from nerfstudio_relight.files.schema import Schema, check_version, validate

PACKING_VERSION = 1
MAX_VALUES = 2**29
"""In all the tensors of a block together. As float32, that is 2 GB."""
LOSSLESS = 0.0
"""The step of a column whose float32 values are kept exactly."""

_MAX_LAYOUT_BYTES = 2**22
_MAX_LEVEL = 2**29  # so that the difference of two levels, and its zigzag code, fit in a signed 32-bit integer
_MAX_DEFLATE_RATIO = 1032
_READ_SIZE = 2**16
_LENGTH = struct.Struct("<I")
_REMEDY = "Export or copy it again."


class _Column(Schema):
    """How one column is coded. A value is `step` times its level, and a level is a prediction plus a residual."""

    step: float = Field(ge=0, lt=1e30)
    base: int = Field(ge=-_MAX_LEVEL, le=_MAX_LEVEL)
    """The prediction for the first row, and for every row unless `delta` is set."""
    delta: bool
    """Whether each later row is predicted by the row before it."""
    planes: int = Field(ge=1, le=4)
    """The number of bytes in a code."""


class _Tensor(Schema):
    """A tensor, which is stored as a table in C order."""

    name: str
    shape: list[Annotated[int, Field(ge=0, le=MAX_VALUES)]] = Field(max_length=8)
    columns: list[_Column] = Field(min_length=1)

    @property
    def rows(self) -> int:
        return math.prod(self.shape) // len(self.columns)

    @model_validator(mode="after")
    def _check_size(self) -> "_Tensor":
        if math.prod(max(side, 1) for side in self.shape) > MAX_VALUES:
            raise ValueError(f"it claims more than {MAX_VALUES:,} values")
        if math.prod(self.shape) % len(self.columns):
            raise ValueError("its columns do not fit its shape")
        return self


class _Layout(Schema):
    """The JSON at the start of a block."""

    packing_version: int = Field(ge=1)
    tensors: list[_Tensor]


def pack_tensors(tensors: Mapping[str, np.ndarray], steps: Mapping[str, Sequence[float]]) -> bytes:
    """One zlib stream that holds all the tensors.

    Args:
        tensors: Arrays of any shape, which are read as float32. They pack best if neighbouring rows are alike.
        steps: For a tensor, one step for each of its columns, which are usually its last axis. Each value is rounded
            to a multiple of its column's step. A tensor that is not named here is kept exactly, and so is a column
            whose step is LOSSLESS or is too fine for its values.
    """
    total = sum(values.size for values in tensors.values())
    if total > MAX_VALUES:
        raise InputError(f"{total:,} numbers are too many to compress: the limit is {MAX_VALUES:,}. Crop the scene.")
    entries = []
    planes = []
    for name, values in tensors.items():
        column_steps = steps.get(name, [LOSSLESS])
        table = np.asarray(values, np.float32).reshape(-1, len(column_steps))
        columns = []
        for column_values, step in zip(table.T, column_steps):
            column, column_planes = _encode_column(column_values, float(step))
            columns.append(column)
            planes += column_planes
        entries.append(_Tensor(name=name, shape=list(values.shape), columns=columns))
    layout = _Layout(packing_version=PACKING_VERSION, tensors=entries).model_dump_json().encode()
    return _deflate([_LENGTH.pack(len(layout)) + layout, *planes])


def unpack_tensors(block: bytes, source: object) -> dict[str, np.ndarray]:
    """The float32 tensors in what `pack_tensors` gave. An InputError names `source` as the place of any fault."""
    stream = _Inflater(block, source)
    layout = _read_layout(stream, source)
    value_count = sum(math.prod(tensor.shape) for tensor in layout.tensors)
    if value_count > min(MAX_VALUES, _MAX_DEFLATE_RATIO * len(block)):
        raise InputError(f"{source}: claims {value_count:,} values, more than it holds or than can be read. {_REMEDY}")
    tensors = {}
    for tensor in layout.tensors:
        columns = [_decode_column(stream.read(tensor.rows * column.planes), column) for column in tensor.columns]
        tensors[tensor.name] = np.stack(columns, -1).reshape(tensor.shape)
    stream.finish()
    return tensors


def _encode_column(values: np.ndarray, step: float) -> tuple[_Column, list[bytes]]:
    """The column's byte planes, under whichever prediction deflates to less."""
    fits = step > 0 and len(values) > 0 and float(np.abs(values).max()) < step * _MAX_LEVEL
    if not fits:
        bits = np.ascontiguousarray(values).view(np.uint32)
        return _Column(step=LOSSLESS, base=0, delta=False, planes=4), _byte_planes(bits, 4)
    levels = np.rint(values.astype(np.float64) / step).astype(np.int64)
    base = int(np.median(levels))
    candidates = []
    for delta in (False, True):
        residuals = np.diff(levels, prepend=base) if delta else levels - base
        codes = np.where(residuals < 0, -2 * residuals - 1, 2 * residuals)  # zigzag: 0, -1, 1, -2 become 0, 1, 2, 3
        count = max(math.ceil(int(codes.max()).bit_length() / 8), 1)
        candidates.append((_Column(step=step, base=base, delta=delta, planes=count), _byte_planes(codes, count)))
    return min(candidates, key=lambda candidate: len(_deflate(candidate[1])))


def _decode_column(content: bytes, column: _Column) -> np.ndarray:
    planes = np.frombuffer(content, np.uint8).reshape(column.planes, len(content) // column.planes)
    codes = np.zeros(planes.shape[1], np.uint32)
    for index, plane in enumerate(planes):
        codes |= plane.astype(np.uint32) << np.uint32(8 * index)
    if column.step == LOSSLESS:
        return codes.view(np.float32)
    residuals = (codes >> 1).astype(np.int64) ^ -(codes & 1).astype(np.int64)
    levels = column.base + (residuals.cumsum() if column.delta else residuals)
    with np.errstate(over="ignore"):  # whoever uses the tensors checks that they are finite
        return (levels * column.step).astype(np.float32)


def _byte_planes(codes: np.ndarray, count: int) -> list[bytes]:
    """The lowest byte of every code, then the next byte of every code, and so on."""
    return [(codes >> 8 * index).astype(np.uint8).tobytes() for index in range(count)]


def _deflate(parts: Sequence[bytes]) -> bytes:
    # Rounded measurements seldom repeat, except in runs, so a search for longer matches costs more than it saves.
    compressor = zlib.compressobj(memLevel=9, strategy=zlib.Z_RLE)
    # Ending a block after each part gives that part a Huffman table of its own.
    blocks = [compressor.compress(part) + compressor.flush(zlib.Z_BLOCK) for part in parts]
    return b"".join(blocks) + compressor.flush()


class _Inflater:
    """Reads a zlib stream in pieces, and never inflates more than it is asked for."""

    def __init__(self, block: bytes, source: object) -> None:
        self._chunks = (block[start : start + _READ_SIZE] for start in range(0, len(block), _READ_SIZE))
        self._decompressor = zlib.decompressobj()
        self._source = source

    def read(self, size: int) -> bytes:
        """Exactly `size` bytes."""
        content = self._read_up_to(size)
        if len(content) < size:
            raise self.damaged("it ends early")
        return content

    def finish(self) -> None:
        """Checks that the stream ends here, which also verifies its checksum."""
        if self._read_up_to(1) or self._decompressor.unused_data or next(self._chunks, b""):
            raise self.damaged("it holds more than it lists")
        if not self._decompressor.eof:
            raise self.damaged("it ends early")

    def damaged(self, cause: object) -> InputError:
        """The error to raise for a fault in the stream."""
        return InputError(f"{self._source}: its compressed data is damaged ({cause}). {_REMEDY}")

    def _read_up_to(self, size: int) -> bytes:
        pieces = []
        while size and not self._decompressor.eof:
            chunk = self._decompressor.unconsumed_tail or next(self._chunks, b"")
            try:
                piece = self._decompressor.decompress(chunk, size)
            except zlib.error as error:
                raise self.damaged(error) from error
            if not chunk and not piece:
                break
            pieces.append(piece)
            size -= len(piece)
        return b"".join(pieces)


def _read_layout(stream: _Inflater, source: object) -> _Layout:
    (length,) = _LENGTH.unpack(stream.read(_LENGTH.size))
    if length > _MAX_LAYOUT_BYTES:
        raise stream.damaged(f"it claims a layout of {length:,} bytes")
    text = stream.read(length)
    try:
        content: Any = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise stream.damaged("its layout is not valid JSON") from error
    check_version(content, "packing_version", PACKING_VERSION, source)
    return validate(_Layout, content, source, _REMEDY)
