"""A cache that an interrupted render cannot corrupt."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Generic, TypeVar

Value = TypeVar("Value")


@dataclass(frozen=True)
class _Entry(Generic[Value]):
    """A cached value and its key."""

    key: Hashable
    value: Value


class LastValueCache(Generic[Value]):
    """Keeps the value for the most recent key.

    The viewer may interrupt a render partway, and renders may run in parallel. The key and the value are therefore
    stored in one assignment.
    """

    def __init__(self) -> None:
        self._entry: _Entry[Value] | None = None

    def get(self, key: Hashable, compute: Callable[[], Value]) -> Value:
        """The cached value if `key` is the most recent one, and otherwise the result of `compute`."""
        entry = self._entry
        if entry is None or entry.key != key:
            entry = _Entry(key, compute())
            self._entry = entry
        return entry.value
