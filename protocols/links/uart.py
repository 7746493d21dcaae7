"""A UART as a link, for a radio module that acts as a serial cable."""

from protocols.links import Link

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any


def window_bytes(bytes_per_second: int) -> int:
    """The most that waits in the UART's buffer: enough to keep it busy for a slow turn of the main loop."""
    return max(32, min(2048, bytes_per_second // 10))


class UartLink(Link):
    """Sends by the clock, because a write into a full buffer blocks and neither port says how full it is."""

    name = "uart"
    is_permanent = True

    def __init__(self, uart: "Any", bytes_per_second: int, elapsed_ms: "Callable[[], int]") -> None:
        # The rest is for status, clock probes and resends.
        self.bytes_per_second = bytes_per_second * 4 // 5
        self._line_rate = bytes_per_second
        self._uart = uart
        # The time since it was last called.
        self._elapsed_ms = elapsed_ms
        self._window_bytes = window_bytes(bytes_per_second)
        self._queued_millibytes = 0

    def receive(self) -> bytes:
        # Asked for more than is there, a read waits for each further byte.
        waiting = self._uart.any()
        return (waiting and self._uart.read(min(waiting, 512))) or b""

    def send(self, data: memoryview) -> int:
        drained = min(self._elapsed_ms(), 2000) * self._line_rate
        self._queued_millibytes = max(0, self._queued_millibytes - drained)
        room = self._window_bytes - (self._queued_millibytes + 999) // 1000
        if room < min(len(data), self._window_bytes // 4):
            return 0
        sent = self._uart.write(data[:room]) or 0
        self._queued_millibytes += 1000 * sent
        return sent
