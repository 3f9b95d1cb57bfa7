"""Text files as people have them: any usual encoding, line end, separator and way of naming another file."""

import codecs
import json
import math
import re
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from nerfstudio_relight.errors import InputError

MAX_TEXT_BYTES = 256 * 2**20
_MARKS = {codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16"}


def read_text(path: Path) -> str:
    try:
        if path.stat().st_size > MAX_TEXT_BYTES:
            raise InputError(f"{path}: is over {MAX_TEXT_BYTES >> 20} MB, too large for a text file. Check the path.")
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path.") from error
    encoding = next((name for mark, name in _MARKS.items() if content.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in content[:2]:
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError as error:
        raise InputError(f"{path}: byte {error.start} is not {encoding[:6].rstrip('-')}. Save it as UTF-8.") from error
    return text.lstrip("\ufeff").rstrip("\x1a\0")


def read_lines(path: Path) -> list[tuple[int, str]]:
    """The numbered lines that are neither blank nor comments."""
    lines = ((number, line.strip().strip(",;").strip()) for number, line in enumerate(read_text(path).splitlines(), 1))
    return [(number, line) for number, line in lines if line and not line.startswith("#")]


def read_json(path: Path) -> dict[str, Any]:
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
    """Turns a missing or ill-typed field, met inside the block, into a message that names its file."""
    try:
        yield
    except InputError:
        raise
    except KeyError as error:
        raise InputError(f"{place}: {error} is missing. {cure}") from error
    except (TypeError, ValueError, IndexError, AttributeError, ArithmeticError) as error:
        raise InputError(f"{place}: {error}. {cure}") from error


def finite_array(values: Any, name: str, *shapes: tuple[int, ...]) -> np.ndarray:
    array = np.asarray(values, dtype=np.float64)
    if array.shape not in shapes or not (np.abs(array) < 1e30).all():
        raise ValueError(f"expected {name} to be finite numbers of shape {list(shapes[0])}, got {str(values)[:80]}")
    return array


def split_row(path: Path, number: int, line: str, count: int) -> tuple[str, list[float]]:
    """A row's leading text, and the `count` numbers that end it."""
    # Commas separate the fields only where nothing else does; otherwise they are decimal commas.
    for separator in (r",?[\s;]+", r"\s*,\s*"):
        gaps = list(re.finditer(separator, " " + line if separator.startswith(",") else "," + line))[-count:]
        ends = [gap.start() for gap in gaps[1:]] + [len(line) + 1]
        fields = [gap.string[gap.end() : end] for gap, end in zip(gaps, ends)]
        try:
            values = [float(field.strip('"').replace(",", ".").replace("\u2212", "-")) for field in fields]
        except ValueError:
            continue
        if len(values) == count and all(map(math.isfinite, values)):
            return line[: max(gaps[0].start() - 1, 0)].strip().strip('"'), values
    raise InputError(
        f"{path}, line {number}: expected it to end with {count} numbers, got {line[:80]!r}. Mend that line."
    )


def find_file(folder: Path, name: str) -> Path:
    """The file that `name` means, though it be written for Windows, another machine or another letter case.

    If there is none, the path as written.
    """
    written = name.strip().replace("\\", "/")
    parts = [part for part in written.split("/") if part not in ("", ".")]
    if (folder / written).is_file():
        return folder / written
    is_absolute = re.match(r"/|[A-Za-z]:", written)
    for start in range(len(parts) if is_absolute else 1):
        found: Path | None = folder
        for part in parts[start:]:
            found = found and _child(found, part)
        if found and found.is_file():
            return found
    return folder / written


def _child(folder: Path, name: str) -> Path | None:
    if (folder / name).exists():
        return folder / name

    def folded(text: str) -> str:
        return unicodedata.normalize("NFKC", text).casefold()

    matches = [entry for entry in folder.iterdir() if folded(entry.name) == folded(name)] if folder.is_dir() else []
    return matches[0] if len(matches) == 1 else None
