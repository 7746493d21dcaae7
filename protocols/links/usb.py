"""The board's USB serial console as a link.

Packets go out as they are. They come in as lines of `#` and base64, so that byte 3 never occurs:
Ctrl-C keeps working for mpremote, and a board that sits at its prompt sees only comments.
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

    def receive(self) -> bytes:
        # A console read blocks until its buffer is full, and only one byte is known to be there.
        received = b""
        ready, read_into, byte, line = self._readable.ipoll, self._in.readinto, self._byte, self._line
        length = self._line_bytes
        for _ in range(_MAX_BYTES_PER_CALL):
            for _ in ready(0):
                read_into(byte)
                break
            else:
                break
            value = byte[0]
            if value > 0x23:
                if length < _MAX_LINE_BYTES:
                    line[length] = value
                    length += 1
                continue
            if value == 0x0A:
                try:
                    received += a2b_base64(line[:length])
                except ValueError:
                    pass  # someone typed at the console
            length = 0
        self._line_bytes = length
        return received

    def send(self, data: memoryview) -> int:
        # A write into a full console would wait half a second for the host.
        for _ in self._writable.ipoll(0):
            # The ESP32's console is a blocking UART: keep each write to about 20 ms.
            return self._out.write(data[: self.bytes_per_second // 50]) or 0
        return 0
