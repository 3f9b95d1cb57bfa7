"""Tables of names and numbers, as people and spreadsheets save them."""

import math
import re
import unicodedata
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from nerfstudio_relight.errors import InputError
from nerfstudio_relight.files.faults import FaultList
from nerfstudio_relight.files.images import IMAGE_SUFFIXES
from nerfstudio_relight.files.text import read_text

MAX_TABLE_BYTES = 4 * 2**20
MAX_ROWS = 20_000
_MAX_LINE_LENGTH = 2000
_MAX_TITLE_LINES = 8
_MAX_MAGNITUDE = 1e30  # well within float32
# Commas separate the fields only where nothing else does; otherwise they are decimal commas.
_SEPARATORS = (re.compile(r",?[\s;|]+"), re.compile(r"\s*,\s*"))
_ANY_SEPARATOR = re.compile(r"[\s;|,]+")
_SPREADSHEET_ERROR = re.compile(r'"?#([A-Z/0]+[!?]|N/?[AV]\b|##+[\s;,"]+-?\d+[.,]\d)')  # #DIV/0!, #N/A, ###
_COLUMN_LETTER = re.compile(r"(?<![a-z])l?([xyzrgb])(?![a-z])", re.IGNORECASE)  # as in x, Lx or dir_x
_COUNT = re.compile(r'"?(\d{1,9})([.,]0+)?"?')
_IMAGE_SUFFIX = "(" + "|".join(re.escape(suffix) for suffix in (*IMAGE_SUFFIXES, ".npy")) + ")"
_HAS_IMAGE_NAME = re.compile(rf"{_IMAGE_SUFFIX}\b", re.IGNORECASE)
_ENDS_WITH_SPARE_NUMBER = re.compile(rf'({_IMAGE_SUFFIX}"?[\s;|,]+[-+.,\d\s;e"]+|^[-+]?\d*[.,]\d+)$', re.IGNORECASE)


class Row(NamedTuple):
    """One line of a table."""

    name: str
    """The text before the numbers, which may be empty."""
    values: list[float]


class Table(NamedTuple):
    """A file's rows, and what came before them."""

    rows: list[Row]
    stated_count: int | None
    """A number alone on a line above the rows."""
    notes: tuple[str, ...]
    """For the user: which lines were skipped."""


class _Line(NamedTuple):
    number: int
    text: str


def read_table(path: Path, columns: int, check: Callable[[Row], None]) -> Table:
    """Reads rows that end in `columns` numbers, after any title, header and count. One error names every bad row.

    `check` raises ValueError for a row that the caller cannot use.
    """
    lines = _read_lines(path)
    start = _count_title_lines(lines, columns)
    counts = [match for line in lines[:start] if (match := _COUNT.fullmatch(line.text))]
    titles = [line for line in lines[:start] if not _COUNT.fullmatch(line.text)]
    rows = []
    faults = FaultList(path, "line", "Mend each such line.")
    for number, text in titles:
        with faults.at(number):
            _check_column_order(text)
    for number, text in lines[start:]:
        with faults.at(number):
            try:
                rows.append(split_row(text, columns))
                check(rows[-1])
            except ValueError as error:
                raise ValueError(f"{error}, got {text[:80]!r}") from error
    faults.raise_if_any()
    notes = tuple(f"{path.name}, line {number}: {text[:60]!r} is taken for a heading." for number, text in titles)
    return Table(rows, int(counts[0][1]) if counts else None, notes)


def _check_column_order(heading: str) -> None:
    """The columns are read by position, so a header that puts them in another order must not be skipped."""
    letters = "".join(_COLUMN_LETTER.findall(heading)).lower()
    for order in ("xyz", "rgb"):
        if sorted(letters) == sorted(order) and letters != order:
            raise ValueError(f"expected the columns in the order {' '.join(order)}, got {heading[:80]!r}")


def _read_lines(path: Path) -> list[_Line]:
    """The lines that are neither blank nor comments, numbered from 1."""
    lines = []
    for number, line in enumerate(read_text(path, MAX_TABLE_BYTES).splitlines(), 1):
        text = line.strip().strip(",;|").strip()  # spreadsheets pad their rows with separators
        is_comment = text.startswith("#") and not _SPREADSHEET_ERROR.match(text)
        if is_comment or not text.strip('",;| \t'):
            continue
        lines.append(_Line(number, text))
        if len(lines) > MAX_ROWS or len(text) > _MAX_LINE_LENGTH:
            raise InputError(
                f"{path}: is over the limit of {MAX_ROWS:,} rows of {_MAX_LINE_LENGTH:,} characters. Check the path."
            )
    return lines


def _count_title_lines(lines: list[_Line], columns: int) -> int:
    """How many lines precede the rows. A damaged first row must not pass for a title, so any likeness makes a row."""
    first_lines = lines[:_MAX_TITLE_LINES]
    # Above a count that is right, even a line of numbers, such as a date, is a title.
    counts = [(index, _COUNT.fullmatch(line.text)) for index, line in enumerate(first_lines)]
    start = next((index for index, count in counts if count and int(count[1]) == len(lines) - index - 1 > 0), 0)
    if any(_HAS_IMAGE_NAME.search(line.text) for line in lines[:start]):
        start = 0
    for index, line in enumerate(first_lines[start:], start):
        if not _COUNT.fullmatch(line.text) and _looks_like_row(line.text, columns):
            return index
    return 0 if len(lines) > 1 else sum(bool(_COUNT.fullmatch(line.text)) for line in lines)


def _looks_like_row(text: str, columns: int) -> bool:
    if _HAS_IMAGE_NAME.search(text) or _SPREADSHEET_ERROR.match(text):
        return True
    last_fields = _ANY_SEPARATOR.split(text)[-columns:] if columns else []
    return sum(_parse_number(field) is not None for field in last_fields) >= max(columns - 1, 1)


def split_row(line: str, columns: int) -> Row:
    """A row's leading text, and the numbers that end it. Raises ValueError if there are more or fewer of them."""
    if not columns:
        if _SPREADSHEET_ERROR.match(line):
            raise ValueError("expected a name")
        return Row(line.strip('"'), [])
    # A separator is put before the line, so that every field follows one.
    for separator, padded in zip(_SEPARATORS, (" " + line, "," + line)):
        gaps = list(separator.finditer(padded))[-columns:]
        ends = [gap.start() for gap in gaps[1:]] + [len(padded)]
        fields = [_parse_number(padded[gap.end() : end]) for gap, end in zip(gaps, ends)]
        values = [value for value in fields if value is not None]
        name = padded[1 : gaps[0].start()].strip()
        if len(values) == columns and not _ENDS_WITH_SPARE_NUMBER.search(name) and not _SPREADSHEET_ERROR.match(name):
            return Row(name.strip('"'), values)
    raise ValueError(f"expected it to end with {columns} numbers")


def _parse_number(field: str) -> float | None:
    """Accepts quotes, a decimal comma and a typographic minus sign. None if it is not a finite number."""
    try:
        value = float(unicodedata.normalize("NFKC", field).strip('"').replace(",", ".").replace("\N{MINUS SIGN}", "-"))
    except ValueError:
        return None
    return value if math.fabs(value) < _MAX_MAGNITUDE and "_" not in field else None
