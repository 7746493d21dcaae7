"""TCP connections, on non-blocking sockets."""

import errno
import socket
from time import ticks_diff, ticks_ms  # type: ignore[attr-defined]

from micropython import const

from protocols.links import Link

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

# The Pico's lwIP blocks when a write empties its 8000-byte pool or its 32 segments. So writes stay small,
# and pause while the host is silent: what a dead connection holds, the next one lacks.
_MAX_SEND_BYTES = const(1024)
_SMALL_SEND_BYTES = const(400)
_MAX_UNANSWERED_SMALL_SENDS = const(16)
# Beyond this many bytes, the host has so long to answer.
_UNANSWERED_BYTES = const(1500)
_ANSWER_MS = const(250)
# The last two come from a call that is still being put through.
_NOT_YET = (errno.EAGAIN, errno.EINPROGRESS, errno.ENOTCONN)


class TcpLink(Link):
    name = "tcp"
    bytes_per_second = 300_000
    is_closed = False

    def __init__(self, connection: "Any", peer: object) -> None:
        self.peer = peer
        self._socket = connection
        # Since the host was last heard, and when the bytes became many.
        self._small_sends = self._sent_bytes = self._many_since_ms = 0
        connection.setblocking(False)
        if hasattr(socket, "TCP_NODELAY"):
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def receive(self) -> bytes:
        try:
            data = self._socket.recv(512)
        except OSError as error:
            if error.errno in _NOT_YET:
                return b""
            raise
        if not data:
            raise OSError(errno.ECONNRESET)
        self._small_sends = self._sent_bytes = 0
        return data

    def send(self, data: memoryview) -> int:
        if self._sent_bytes < _UNANSWERED_BYTES:
            self._many_since_ms = ticks_ms()
        elif not 0 <= ticks_diff(ticks_ms(), self._many_since_ms) < _ANSWER_MS:
            return 0
        if self._small_sends >= _MAX_UNANSWERED_SMALL_SENDS:
            return 0
        try:
            sent = self._socket.send(data[:_MAX_SEND_BYTES])
        except OSError as error:
            if error.errno in (errno.EAGAIN, errno.ENOMEM):
                return 0
            raise
        self._small_sends += sent < _SMALL_SEND_BYTES
        self._sent_bytes += sent
        return sent

    def close(self) -> None:
        self.is_closed = True
        self._socket.close()


class TcpListener:
    def __init__(self, host: str, port: int) -> None:
        self._socket = socket.socket()
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        self._socket.bind(socket.getaddrinfo(host, port)[0][-1])
        self._socket.listen(2)
        self._socket.setblocking(False)

    def accept(self, now_ms: int) -> "TcpLink | None":
        try:
            connection, address = self._socket.accept()
        except OSError:
            return None
        return link_or_none(connection, address[0])

    def close(self) -> None:
        self._socket.close()


def link_or_none(connection: "Any", peer: object) -> "TcpLink | None":
    try:
        return TcpLink(connection, peer)
    except OSError:
        connection.close()  # it was reset already, and a board has only a few sockets
        return None
