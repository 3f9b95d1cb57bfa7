"""How bad input is reported."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager


class InputError(ValueError):
    """Something that the user supplied cannot be used. The message names the file, the cause and the fix."""


@contextmanager
def exit_on_input_error() -> Iterator[None]:
    """Ends a command on an InputError with its message and no traceback, which would not help the user."""
    try:
        yield
    except InputError as error:
        sys.exit(f"error: {error}")
