"""The board's USB serial console as a link.

Packets go out as they are. They come in as lines of `#` and base64, so that byte 3 never occurs:
Ctrl-C keeps working for mpremote, and a board that sits at its prompt sees only comments.

A console read blocks until its buffer is full, and only one byte is ever known to be there. Asking
for each costs 4,000 cycles. So a line may declare, by byte 0x1F after its `#`, that it is 64 bytes
long. That is one USB packet, which arrives whole or not at all, and can be read in one call.
"""

import select
from binascii import a2b_base64

from micropython import const

from protocols.links import Link

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

_MAX_LINE_BYTES = const(128)
_MAX_BYTES_PER_CALL = const(256)
_WHOLE_LINE_MARK = const(0x1F)
_WHOLE_LINE_BYTES = const(64)


class UsbLink(Link):
    name = "usb"
    is_cable = True

    def __init__(self, console_in: "Any", console_out: "Any", bytes_per_second: int) -> None:
        self.bytes_per_second = bytes_per_second
        self._in = console_in
        self._out = console_out
        self._readable: Any = select.poll()
        self._readable.register(console_in, select.POLLIN)
        self._writable: Any = select.poll()
        self._writable.register(console_out, select.POLLOUT)
        self._byte = bytearray(1)
        self._line = bytearray(_MAX_LINE_BYTES)
        self._line_bytes = 0
        self._previous = 0
        # A UART, which is what a slow console is, can lose the end of a line.
        self._rest_of_line = bytearray(_WHOLE_LINE_BYTES - 2) if bytes_per_second > 100_000 else None

    def receive(self) -> bytes:
        for _ in self._readable.ipoll(0):
            return self._read_lines()
        return b""

    def _read_lines(self) -> bytes:
        received, left = b"", _MAX_BYTES_PER_CALL
        while left > 0:
            self._in.readinto(self._byte)
            value = self._byte[0]
            left -= 1
            if value > 0x23:
                if self._line_bytes < _MAX_LINE_BYTES:
                    self._line[self._line_bytes] = value
                    self._line_bytes += 1
            else:
                if value == 0x0A:
                    received += _decoded(self._line[: self._line_bytes])
                elif value == _WHOLE_LINE_MARK and self._previous == 0x23 and self._rest_of_line:
                    left -= self._in.readinto(self._rest_of_line)
                    received += _decoded(self._rest_of_line)
                self._line_bytes = 0
            self._previous = value
            for _ in self._readable.ipoll(0):
                break
            else:
                break
        return received

    def send(self, data: memoryview) -> int:
        # A write into a full console would wait half a second for the host.
        for _ in self._writable.ipoll(0):
            # The ESP32's console is a blocking UART: keep each write to about 20 ms.
            return self._out.write(data[: self.bytes_per_second // 50]) or 0
        return 0


def _decoded(line: bytearray) -> bytes:
    try:
        return a2b_base64(line)
    except ValueError:
        return b""  # someone typed at the console
