"""Telling an error in the user's own code from one in ours."""

from collections.abc import Iterator
from contextlib import contextmanager

OWN_ERROR = "This error was raised inside your own code."


@contextmanager
def own_code() -> Iterator[None]:
    """Mark an error as the user's, so that the command line shows its traceback."""
    try:
        yield
    except Exception as error:
        if OWN_ERROR not in getattr(error, "__notes__", ()):
            error.add_note(OWN_ERROR)
        raise
