"""One BLE connection as a link: notifications out, writes in, and credits to pace the notifications.

The Pico's stack queues notifications on the heap without limit, so the host reports how many bytes
it has received, and the node stays within a window of that.
"""

import errno

from micropython import const

from protocols.links import Link

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

_ATT_HEADER_BYTES = const(3)
_MAX_VALUE_BYTES = const(512)
# Each queued notification costs heap beyond its bytes, so both are limited.
_WINDOW_BYTES = const(4096)
_WINDOW_NOTIFICATIONS = const(48)
_MAX_UNREAD_BYTES = const(4096)
_MAX_UNREAD_WRITES = const(128)
_COUNT_MASK = const(0xFFFF)


class BleLink(Link):
    name = "ble"

    def __init__(self, ble: "Any", connection: int, to_host: int, peer: bytes, bytes_per_second: int) -> None:
        self.connection = connection
        self.peer = peer
        self.bytes_per_second = bytes_per_second
        self.was_turned_away = False
        # The radio's interrupt sets these three.
        self.is_connected = True
        self.mtu = 23
        self.credited_bytes = 0
        self._ble = ble
        self._to_host = to_host
        self._sent_bytes = 0
        self._writes: list[bytes] = []
        self._written_bytes = 0
        self._read_bytes = 0

    def written(self, data: bytes) -> None:
        """Soft interrupt: keep what the host wrote. What does not fit fails its CRC and is sent again."""
        unread_bytes = (self._written_bytes - self._read_bytes) & _COUNT_MASK
        if unread_bytes < _MAX_UNREAD_BYTES and len(self._writes) < _MAX_UNREAD_WRITES:
            self._written_bytes = (self._written_bytes + len(data)) & _COUNT_MASK
            self._writes.append(data)

    def receive(self) -> bytes:
        if not self.is_connected:
            raise OSError(errno.ENOTCONN)
        data = b""
        while self._writes and len(data) < _MAX_UNREAD_BYTES // 4:
            data += self._writes.pop(0)
        self._read_bytes = (self._read_bytes + len(data)) & _COUNT_MASK
        return data

    def send(self, data: memoryview) -> int:
        # A longer notification would be cut without a word.
        most = min(self.mtu - _ATT_HEADER_BYTES, _MAX_VALUE_BYTES)
        room = min(_WINDOW_BYTES, _WINDOW_NOTIFICATIONS * most)
        room -= (self._sent_bytes - self.credited_bytes) & _COUNT_MASK
        sent = 0
        for _ in range(4):
            size = min(most, len(data) - sent)
            if not 0 < size <= room - sent or not self.is_connected:
                break
            try:
                self._ble.gatts_notify(self.connection, self._to_host, data[sent : sent + size])
            except OSError as error:
                if error.errno != errno.ENOMEM:
                    raise
                break
            sent += size
        self._sent_bytes = (self._sent_bytes + sent) & _COUNT_MASK
        return sent

    def close(self) -> None:
        if self.is_connected:
            self.is_connected = False
            try:
                self._ble.gap_disconnect(self.connection)
            except OSError:
                pass  # the other end was first

    def turn_away(self) -> None:
        self.was_turned_away = self.is_connected
        self.close()
