"""Exceptions as messages."""


def explain(error: BaseException) -> str:
    """An exception in words that a host can show."""
    if isinstance(error, (ValueError, OSError)) and len(error.args) == 1 and isinstance(error.args[0], str):
        return error.args[0]
    return "%s: %s" % (type(error).__name__, error)
