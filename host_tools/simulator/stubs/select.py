"""`select`, for stubs that have `readable()` and `writable()`."""

from types import SimpleNamespace
from typing import Any

from host_tools.simulator.hardware import Hardware

_POLLIN, _POLLOUT = 1, 4


class _Poll:
    def __init__(self) -> None:
        self._masks: dict[Any, int] = {}

    def register(self, stream: Any, mask: int = _POLLIN | _POLLOUT) -> None:
        self._masks[stream] = mask

    def unregister(self, stream: Any) -> None:
        self._masks.pop(stream, None)

    def poll(self, timeout_ms: int = -1) -> list[tuple[Any, int]]:
        if timeout_ms:
            raise RuntimeError("a poll that waits would stall the main loop")
        ready = []
        for stream, mask in self._masks.items():
            events = _POLLIN if mask & _POLLIN and stream.readable() else 0
            events |= _POLLOUT if mask & _POLLOUT and stream.writable() else 0
            if events:
                ready.append((stream, events))
        return ready

    ipoll = poll


def build(hardware: Hardware) -> SimpleNamespace:
    return SimpleNamespace(poll=_Poll, POLLIN=_POLLIN, POLLOUT=_POLLOUT, POLLERR=8, POLLHUP=16)
