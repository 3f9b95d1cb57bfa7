"""Reading text and JSON in any usual encoding, and finding the files that they name."""

import codecs
import json
import re
import unicodedata
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from nerfstudio_relight.errors import InputError

MAX_TEXT_BYTES = 256 * 2**20
_BYTE_ORDER_MARKS = {  # UTF-32's come first, since one of them starts with UTF-16's
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_MAX_MAGNITUDE = 1e30  # well within float32


def read_text(path: Path, max_bytes: int = MAX_TEXT_BYTES) -> str:
    """The content of a UTF-8, UTF-16 or UTF-32 file, without byte order mark or end-of-file padding."""
    try:
        if path.stat().st_size > max_bytes:
            raise InputError(f"{path}: is over {max_bytes >> 20} MB, the limit for such a file. Check the path.")
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path.") from error
    encoding = _detect_encoding(content)
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError as error:
        family = encoding.removesuffix("-sig").removesuffix("-be").removesuffix("-le")
        raise InputError(f"{path}: byte {error.start} is not {family}. Save it as UTF-8.") from error
    return text.lstrip("\ufeff").rstrip("\x1a\0")


def _detect_encoding(content: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if content.startswith(mark):
            return encoding
    # With no mark, the zero bytes of a first character in ASCII tell the encoding.
    if b"\0\0\0" in content[:4]:
        return "utf-32-be" if content[0] == 0 else "utf-32-le"
    if b"\0" in content[:2]:
        return "utf-16-be" if content[0] == 0 else "utf-16-le"
    return "utf-8-sig"


def read_json(path: Path) -> dict[str, Any]:
    """The JSON object in a file. Any other content raises InputError."""
    text = read_text(path)
    try:
        content = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: is not valid JSON ({error}). Mend it there, or write it again.") from error
    if not isinstance(content, dict):
        raise InputError(f"{path}: holds a {type(content).__name__}, not a JSON object. Check the path.")
    return content


@contextmanager
def fields_of(place: object, cure: str) -> Iterator[None]:
    """Turns a missing or ill-typed field, met inside the block, into an InputError.

    Args:
        place: The file or the part of it, which starts the message.
        cure: A sentence that tells the user what to do, which ends the message.
    """
    try:
        yield
    except InputError:
        raise
    except KeyError as error:
        raise InputError(f"{place}: {error} is missing. {cure}") from error
    except (TypeError, ValueError, IndexError, AttributeError, ArithmeticError) as error:
        raise InputError(f"{place}: {error}. {cure}") from error


def finite_array(values: Any, name: str, *shapes: tuple[int, ...]) -> np.ndarray:
    """`values` as float64. Raises ValueError, quoting `name`, unless they are finite and have one of `shapes`."""
    array = np.asarray(values, dtype=np.float64)
    if array.shape not in shapes or not (np.abs(array) < _MAX_MAGNITUDE).all():
        raise ValueError(f"expected {name} to be finite numbers of shape {list(shapes[0])}, got {str(values)[:80]}")
    return array


def first_file(candidates: Iterable[Path]) -> Path | None:
    """The first of the paths that is an existing file, if any."""
    return next(filter(Path.is_file, candidates), None)


def find_file(folder: Path, name: str) -> Path:
    """The file that `name` refers to, even if written for Windows, another machine or another letter case.

    If there is none, the path as written.
    """
    written = name.strip().replace("\\", "/")
    parts = [part for part in written.split("/") if part not in ("", ".")]
    if (folder / written).is_file():
        return folder / written
    is_absolute = re.match(r"/|[A-Za-z]:", written)
    # An absolute path may be from another machine, so ever shorter tails of it are tried inside `folder`.
    for start in range(len(parts) if is_absolute else 1):
        found: Path | None = folder
        for part in parts[start:]:
            found = found and _child(found, part)
        if found and found.is_file():
            return found
    return folder / written


def _child(folder: Path, name: str) -> Path | None:
    """The entry called `name`, or else the only one that differs just in letter case or Unicode form."""
    if (folder / name).exists():
        return folder / name
    matches = [entry for entry in folder.iterdir() if folded(entry.name) == folded(name)] if folder.is_dir() else []
    return matches[0] if len(matches) == 1 else None


def folded(name: str) -> str:
    """A form in which names that differ only in letter case or Unicode form are equal."""
    return unicodedata.normalize("NFKC", name).casefold()


def natural_order(path: Path) -> list[str | int]:
    """A sorting key that puts img2 before img10."""
    pieces = re.split(r"(\d+)", folded(str(path)))
    return [int(piece) if index % 2 else piece for index, piece in enumerate(pieces)]
