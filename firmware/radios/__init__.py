"""The radios. None of this code is loaded unless the settings ask for one."""

from firmware.part import Part

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from firmware.node import Node


def installed_name(node: "Node") -> str:
    """The name from `flash`. A host may configure another, but the node stays where it can be found."""
    return str(node.installed.get("node", {}).get("name") or "neurotap")


class Radio(Part):
    """A part that brings links, which the server fetches with `accept(now_ms)`."""

    # What its links are planned to carry.
    bytes_per_second = 0

    def __init__(self, node: "Node") -> None:
        from firmware.radios.door import door_of

        self._door = door_of(node)
        self._door.listeners.append(self)

    def accept(self, now_ms: int) -> "Any":
        raise NotImplementedError

    def status(self, status: "dict[str, Any]") -> None:
        status["refused_packets"] = self._door.refused_packets

    def close(self) -> None:
        self._door.listeners.remove(self)
