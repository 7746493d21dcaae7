"""Calls the host that `wifi.receiver` names, and again whenever the call has ended."""

import errno
import socket

from micropython import const

from drivers.ticks import ticks_diff
from protocols.links import tcp, wire

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

_LOOK_UP_EVERY_MS = const(30_000)


class Dialer:
    def __init__(self, receiver: str) -> None:
        parts = (receiver if ":" in receiver else receiver + ":%d" % wire.TCP_PORT).split(":")
        if len(parts) != 2 or not parts[0] or not parts[1].isdigit() or not 1 <= int(parts[1]) <= 65535:
            raise ValueError("wifi.receiver is %s, but must be HOST:PORT, such as 10.0.0.2:7420" % receiver)
        self._host, self._port = parts[0], int(parts[1])
        self._address: Any = None
        self._looked_up_ms: int | None = None
        self._call: tcp.TcpLink | None = None

    def dial(self, now_ms: int, may_block: bool) -> "tcp.TcpLink | None":
        """A new call, which nobody may have answered yet, unless the last one is still open."""
        if self._call is not None and not self._call.is_closed:
            return None
        last_ms = self._looked_up_ms
        is_due = last_ms is None or abs(ticks_diff(now_ms, last_ms)) > _LOOK_UP_EVERY_MS
        # Looking up a name blocks for as long as the server takes.
        if (is_due and may_block) or self._host.replace(".", "").isdigit():
            self._looked_up_ms = now_ms
            self._address = socket.getaddrinfo(self._host, self._port)[0][-1]
        if self._address is None:
            return None
        connection = socket.socket()
        connection.setblocking(False)
        try:
            connection.connect(self._address)
        except OSError as error:
            if error.errno != errno.EINPROGRESS:
                connection.close()
                return None
        self._call = tcp.link_or_none(connection, None)
        return self._call
