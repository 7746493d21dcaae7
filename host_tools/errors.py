"""The errors that users see as a message, without a traceback."""


class NeurotapError(Exception):
    """Something failed. The command line exits with status 1."""


class InputError(NeurotapError, ValueError):
    """Bad input or a refused setting. The command line exits with status 2."""


class LinkError(NeurotapError, ConnectionError):
    """The node cannot be reached, or has stopped answering."""
