"""The wire commands. Each takes the request and returns the reply, both as JSON objects."""

import gc

from firmware import settings, states, wiring

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from firmware.node import Node
    from firmware.session import Session

    Json = dict[str, Any]

_MAX_DURATION_S = 366 * 86400


def _duration_s(request: "Json") -> "float | None":
    duration_s: Any = request.get("duration_s")
    if duration_s is None or (type(duration_s) in (int, float) and 0 < duration_s <= _MAX_DURATION_S):
        return duration_s
    raise ValueError("duration_s must be a positive number of seconds, a year at most")


class Commands:
    def __init__(self, node: "Node") -> None:
        self._node = node

    def run(self, request: "Any", session: "Session") -> "Json":
        """Raises ValueError for a request that is refused."""
        if not isinstance(request, dict) or not isinstance(request.get("command"), str):
            raise ValueError("a command is a JSON object with its name under `command`")
        if request["command"] == "impedance":
            # It drives the electrodes, so it is refused wherever a recording would be.
            states.after(self._node.state, "start")
        owners: list[Any] = [self]
        for owner in owners + self._node.ordered_parts + [self._node.front_end]:
            handler = getattr(owner, "command_" + request["command"], None)
            if handler is not None:
                return handler(request, session) or {}
        raise ValueError(
            "with its present settings, the node has no command called " + request["command"][:40]
        )

    def command_describe(self, request: "Json", session: "Session") -> "Json":
        return self._node.describe()

    def command_installed(self, request: "Json", session: "Session") -> "Json":
        return {"settings": settings.public(self._node.installed)}

    def command_status(self, request: "Json", session: "Session") -> "Json":
        status = self._node.status()
        if request.get("heap"):
            gc.collect()
            status["heap_free"] = gc.mem_free()  # type: ignore[attr-defined]
        return status

    def command_preview(self, request: "Json", session: "Session") -> "Json":
        """What a front end would deliver, so that the host can design for its true rate."""
        if self._node.recording is not None:
            # Loading a driver could take the time and the heap that the recording needs.
            raise ValueError("the node is recording; stop it before changing its settings")
        self._node.make_room()
        resolved = settings.resolve_section("front_end", request.get("front_end", {}))
        return wiring.front_end_for(self._node.board, resolved).info

    def command_configure(self, request: "Json", session: "Session") -> "Json":
        given, tables = request.get("settings"), request.get("tables", {})
        if not isinstance(given, dict) or not isinstance(tables, dict):
            raise ValueError("configure needs `settings`, and `tables` if any, as JSON objects")
        node = self._node
        node.server.check_not_taken(session)
        if node.recording is None and node.outbox.acknowledged:
            node.outbox.begin(0)  # what its host left behind must not keep the heap from the new settings
        node.configure(given, tables)
        return node.describe()

    def command_start(self, request: "Json", session: "Session") -> "Json":
        duration_s = _duration_s(request)
        self._node.server.check_not_taken(session)
        recording_id = self._node.start_recording(duration_s, session)
        self._node.server.receiver = session
        return {"recording_id": recording_id}

    def command_join(self, request: "Json", session: "Session") -> "Json":
        """Hand over a recording that the button began, unless a host has already had part of it."""
        node, duration_s = self._node, _duration_s(request)
        if node.outbox.acknowledged or not node.outbox.kept():
            return {"recording_id": 0}
        node.server.check_not_taken(session)
        if node.recording is not None:
            node.limit_recording(duration_s)
        node.server.receiver = session
        return {"recording_id": node.outbox.recording_id}

    def command_stop(self, request: "Json", session: "Session") -> None:
        self._node.server.check_not_taken(session)
        self._node.stop_recording("stopped")
