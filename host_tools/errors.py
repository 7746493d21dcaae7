"""The errors that users see as a message, without a traceback."""

from collections.abc import Iterator
from contextlib import contextmanager


class NeurotapError(Exception):
    """Something failed. The command line exits with status 1."""


class InputError(NeurotapError, ValueError):
    """Bad input or a refused setting. The command line exits with status 2."""


class LinkError(NeurotapError, ConnectionError):
    """The node cannot be reached, or has stopped answering."""


@contextmanager
def refusing(*kinds: type[Exception]) -> Iterator[None]:
    """Present these errors as bad input. Node code refuses with a plain ValueError."""
    try:
        yield
    except kinds as error:
        raise InputError(str(error)) from error
