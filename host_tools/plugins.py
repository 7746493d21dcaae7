"""Finds modules by naming convention."""

import importlib
from typing import Any


def optional_module(name: str) -> Any:
    """The module, or None if there is no such file. A fault inside it is not hidden."""
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError as error:
        if error.name == name:
            return None
        raise
