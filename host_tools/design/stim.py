"""What the host works out for a stimulator. The limits themselves are checked by the node's own guard."""

from typing import Any

from host_tools.errors import refusing
from host_tools.simulator import node_module


def safe_pins(settings: dict[str, Any]) -> list[int]:
    """The pins that boot.py must drive low."""
    if "stim" not in settings:
        return []
    with refusing(ValueError):
        return [node_module("firmware.stim").with_defaults(settings["stim"])["pin"]]
