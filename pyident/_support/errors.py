"""The errors and the warning category that pyident raises."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


class PyidentError(Exception):
    """Any failure that pyident can explain. The message names the cause and the way out."""


class InputError(PyidentError, ValueError):
    """An argument, a file or the data cannot be used. Exit status 2 at the command line."""


class RunError(PyidentError, RuntimeError):
    """The input was valid, but the work failed. Exit status 1 at the command line."""


class PyidentWarning(UserWarning):
    """A serious finding, or any finding that has no result object to carry it."""

    @property
    def finding(self) -> Any:
        """The `Finding`, with its code."""
        return self.args[0]


@contextmanager
def located(place: object) -> Iterator[None]:
    """Put the place in front of any complaint about the input."""
    try:
        yield
    except InputError as error:
        error.args = (f"{place}: {error}",)
        raise
