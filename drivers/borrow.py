"""Code that plans or sets up is needed only for a moment, and the heap is needed all the time."""

import sys

from drivers.board import load

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any


def borrow(name: str) -> "Any":
    """Import a module of a package, and let it be collected once the caller has dropped it."""
    module = load(name)
    package, _, last = name.rpartition(".")
    if sys.modules.pop(name, None) is not None:
        delattr(sys.modules[package], last)
    return module
