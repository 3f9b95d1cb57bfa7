"""Reading and writing .ply files. A file holds named tables ("elements"), whose columns are called properties."""

import io
import mmap
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from nerfstudio_relight.errors import InputError
from nerfstudio_relight.files.atomic import replacing

MAX_ROWS = 2**27
_MAX_HEADER_BYTES = 2**20
_BYTE_ORDERS: dict[str, Literal["=", "<", ">"]] = {"ascii": "=", "binary_little_endian": "<", "binary_big_endian": ">"}
_NUMPY_TYPES = {
    "char": "int8",
    "uchar": "uint8",
    "short": "int16",
    "ushort": "uint16",
    "int": "int32",
    "uint": "uint32",
    "float": "float32",
    "double": "float64",
}


class _Property(NamedTuple):
    """A column that holds a number in each row, or a list of numbers."""

    name: str
    value_type: np.dtype
    length_type: np.dtype | None = None
    """For a list, the type of the length that precedes its values."""


class _Element(NamedTuple):
    """A table, as the header declares it."""

    name: str
    rows: int
    properties: list[_Property]

    def row_type(self) -> np.dtype:
        fields = [(each.name, each.value_type if each.length_type is None else object) for each in self.properties]
        return np.dtype(fields)


class _Header(NamedTuple):
    """All that precedes the data."""

    is_ascii: bool
    elements: list[_Element]
    size_bytes: int


def read_elements(path: Path) -> dict[str, np.ndarray]:
    """Each element of an ASCII or binary file, as a structured array with a field for each property.

    The field of a list property holds an array in each row. Bytes after the last element are ignored. The header's
    row counts are checked against the file's size before any memory is allocated.
    """
    try:
        with path.open("rb") as file:
            header = _parse_header(file.read(_MAX_HEADER_BYTES))
            _check_row_counts(header.elements, data_bytes=file.seek(0, io.SEEK_END) - header.size_bytes)
            if header.is_ascii:
                file.seek(header.size_bytes)
                with io.TextIOWrapper(file, encoding="latin-1") as lines:
                    return {element.name: _read_ascii(lines, element) for element in header.elements}
            content = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY)
            content.seek(header.size_bytes)
            return {element.name: _read_binary(content, element) for element in header.elements}
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path.") from error
    except (ValueError, OverflowError) as error:
        raise InputError(f"{path}: is not a whole .ply file ({error}). Export or copy it again.") from error


def write_vertices(path: Path, columns: Mapping[str, Tensor]) -> None:
    """Writes a binary little-endian file with one element, "vertex", of float properties.

    Args:
        path: The file, which is replaced atomically.
        columns: Tensors of shape [N, K]. A key lists the K names, as in "x y z". A key that ends in "_" is numbered:
            "rot_" gives rot_0, rot_1, and so on.
    """
    names = []
    for key, values in columns.items():
        names += [f"{key}{index}" for index in range(values.shape[1])] if key.endswith("_") else key.split()
    table = torch.cat(list(columns.values()), 1).detach().float().cpu().numpy()
    if len(set(names)) != table.shape[1] or len(names) != table.shape[1]:
        raise ValueError(f"expected {table.shape[1]} different property names, got {names}")
    header = f"ply\nformat binary_little_endian 1.0\nelement vertex {len(table)}\n"
    header += "".join(f"property float {name}\n" for name in names)
    header += "end_header\n"
    with replacing(path) as scratch, scratch.open("wb") as file:
        file.write(header.encode("ascii"))
        file.write(np.ascontiguousarray(table, "<f4").data)


def _parse_header(start: bytes) -> _Header:
    # The first line's ending is used throughout, because binary data may itself begin with \n.
    magic = re.match(rb"ply(\r\n|\r|\n)", start)
    end = re.search(rb"[\r\n][ \t]*end_header[ \t]*" + magic[1], start) if magic else None
    if magic is None or end is None:
        raise ValueError("it has no header")
    encoding = None
    elements: list[_Element] = []
    for line in start[magic.end() : end.start()].splitlines():
        match line.decode("latin-1").split():
            case [] | ["comment" | "obj_info", *_]:
                pass
            case ["format", name, "1.0"] if encoding is None and name in _BYTE_ORDERS:
                encoding = name
            case ["element", name, rows] if encoding:
                elements.append(_Element(name, int(rows), properties=[]))
            case ["property", value_type, name] if encoding and elements:
                elements[-1].properties.append(_Property(name, _dtype(value_type, encoding)))
            case ["property", "list", length_type, value_type, name] if encoding and elements:
                column = _Property(name, _dtype(value_type, encoding), _dtype(length_type, encoding))
                elements[-1].properties.append(column)
            case words:
                raise ValueError(f"its header has the unexpected line {' '.join(words)[:80]!r}")
    if encoding is None:
        raise ValueError("its header names no format")
    if len({element.name for element in elements}) < len(elements):
        raise ValueError("two of its elements have the same name")
    return _Header(is_ascii=encoding == "ascii", elements=elements, size_bytes=end.end())


def _dtype(name: str, encoding: str) -> np.dtype:
    """Files spell a type as C does ("uchar") or as NumPy does ("uint8", "u1")."""
    for c_name, numpy_name in _NUMPY_TYPES.items():
        dtype = np.dtype(numpy_name)
        if name in (c_name, numpy_name, f"{dtype.kind}{dtype.itemsize}"):
            return dtype.newbyteorder(_BYTE_ORDERS[encoding])
    raise ValueError(f"its header has the unknown type {name[:80]!r}")


def _check_row_counts(elements: list[_Element], data_bytes: int) -> None:
    """In any encoding, each property of each row takes at least a byte."""
    least_bytes = 0
    for element in elements:
        least_bytes += element.rows * max(len(element.properties), 1)
        if least_bytes > data_bytes or not 0 <= element.rows <= MAX_ROWS:
            raise ValueError(
                f"its header claims {element.rows:,} rows, more than it holds or than the limit of {MAX_ROWS:,}"
            )


def _read_ascii(lines: Iterator[str], element: _Element) -> np.ndarray:
    table = np.empty(element.rows, element.row_type())
    for row in range(element.rows):
        words = next(lines, "").split()
        used = 0
        for name, value_type, length_type in element.properties:
            if used >= len(words):
                raise ValueError(f"{element.name} {row} has no {name}")
            if length_type is None:
                table[name][row] = value_type.type(words[used])
            else:
                length = _checked_length(int(words[used]))
                table[name][row] = np.array(words[used + 1 : used + 1 + length], value_type)
                used += length
            used += 1
        if used != len(words):
            raise ValueError(f"{element.name} {row} has {len(words)} numbers instead of {used}")
    return table


def _read_binary(content: mmap.mmap, element: _Element) -> np.ndarray:
    row_type = element.row_type()
    if not element.properties:
        return np.empty(element.rows, row_type)
    if not row_type.hasobject:
        return _take(content, row_type, count=element.rows)
    # Lists give the rows different sizes, so they are read one at a time.
    table = np.empty(element.rows, row_type)
    for row in range(element.rows):
        for name, value_type, length_type in element.properties:
            if length_type is None:
                table[name][row] = _take(content, value_type, count=1)[0]
            else:
                length = _checked_length(int(_take(content, length_type, count=1)[0]))
                table[name][row] = _take(content, value_type, count=length).copy()
    return table


def _take(content: mmap.mmap, dtype: np.dtype, count: int) -> np.ndarray:
    """A view of the next `count` values. The position in `content` moves past them."""
    start = content.tell()
    end = start + count * dtype.itemsize
    if end > len(content):
        raise ValueError("it ends early")
    content.seek(end)
    return np.frombuffer(content, dtype, count=count, offset=start)


def _checked_length(length: int) -> int:
    if length < 0:
        raise ValueError(f"a list claims {length} values")
    return length
