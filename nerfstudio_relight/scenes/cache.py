"""A cache that an interrupted render cannot corrupt."""

from collections.abc import Callable, Hashable
from typing import Generic, TypeVar

Value = TypeVar("Value")


class LastValueCache(Generic[Value]):
    """The value for the last key. Both change in one assignment, so a render that is cancelled at any line, or runs
    beside another, can never leave a key with the wrong value."""

    def __init__(self) -> None:
        self._entry: tuple[Hashable, Value] | None = None

    def get(self, key: Hashable, compute: Callable[[], Value]) -> Value:
        entry = self._entry
        if entry is None or entry[0] != key:
            entry = self._entry = key, compute()
        return entry[1]
