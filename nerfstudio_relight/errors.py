"""How bad input is reported."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager


class InputError(ValueError):
    """Something that the user supplied cannot be used. The message names the file, the cause and the cure."""


@contextmanager
def exit_on_input_error() -> Iterator[None]:
    """Ends a command with the message alone, since a traceback says nothing about a bad file."""
    try:
        yield
    except InputError as error:
        sys.exit(f"error: {error}")
