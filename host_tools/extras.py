"""Imports of optional dependencies."""

import importlib
from typing import Any

from host_tools.errors import NeurotapError


def require(module: str, extra: str) -> Any:
    """Import `module`, or say which command installs it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise NeurotapError(
            f'this needs {error.name}, which is not installed. Run: pip install "neurotap[{extra}]"'
            f' (in a checkout: pip install ".[{extra}]")'
        ) from error
