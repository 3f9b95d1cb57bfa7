"""Gathering the faults of a file's rows or frames, so that one message reports them all."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from nerfstudio_relight.errors import InputError

_MAX_FAULTS = 200  # that differ; with more, the file is not of the expected kind
_MAX_PLACES_SHOWN = 20  # for one fault


def some_of(items: Sequence[object], most: int) -> str:
    """The first items, with commas between them, and the count of the rest."""
    shown = ", ".join(map(str, items[:most]))
    return shown if len(items) <= most else f"{shown} and {len(items) - most} more"


class FaultList:
    """The faults of one file.

    Args:
        path: The file.
        unit: What it is made of, such as "line" or "frame".
        cure: A sentence that tells the user what to do, which ends the message.
    """

    def __init__(self, path: Path, unit: str, cure: str) -> None:
        self.path = path
        self.cure = cure
        self._unit = unit
        self._places_by_fault: dict[str, list[object]] = {}

    @contextmanager
    def at(self, place: object) -> Iterator[None]:
        """Records a ValueError or an OSError from the block as a fault of the line or frame `place`, and goes on."""
        try:
            yield
        except (ValueError, OSError) as error:
            fault = str(error).removeprefix(f"{self.path}: ").removesuffix(self.cure).rstrip(". ")
            self._places_by_fault.setdefault(fault, []).append(place)
        if len(self._places_by_fault) >= _MAX_FAULTS:
            raise InputError(f"{self._summary()}. The rest was not read. {self.cure}".rstrip())

    def raise_if_any(self) -> None:
        """Raises one InputError that lists the faults."""
        if self._places_by_fault:
            raise InputError(f"{self._summary()}. {self.cure}".rstrip())

    def _summary(self) -> str:
        lines = []
        for fault, places in self._places_by_fault.items():
            unit = self._unit if len(places) == 1 else f"{self._unit}s"
            lines.append(f"{unit} {some_of(places, _MAX_PLACES_SHOWN)}: {fault}")
        return f"{self.path}, " + ";\n  ".join(lines)
