"""The host's end of the emulated USB serial console."""

from collections.abc import Callable
from typing import Any

from rp2040py.usb.cdc import USBCDC

# A 64-byte packet takes about this long on a full-speed bus.
_PACKET_US = 53


class Console:
    """Like a real host, it sends a packet only when it has data. rp2040py's sends empty ones."""

    def __init__(self, mcu: Any, on_news: Callable[[], None]) -> None:
        self.received = bytearray()
        self.connected = False
        self._usb = mcu.usb_ctrl
        self._on_news = on_news
        self._unsent = bytearray()
        # (endpoint, size) while the device waits for a packet.
        self._request: tuple[int, int] | None = None
        cdc = USBCDC(self._usb)
        cdc.on_serial_data = self._receive
        cdc.on_device_connected = self._connect
        self._serve_control_read, self._reset_cdc = self._usb.on_endpoint_read, self._usb.on_reset
        self._usb.on_endpoint_read = self._serve_read

    def write(self, data: bytes) -> None:
        self._unsent += data
        self._deliver()

    def take(self, count: int | None = None) -> bytes:
        """Remove and return what has arrived, or its first `count` bytes."""
        data = bytes(self.received[:count])
        del self.received[:count]
        return data

    def _receive(self, data: bytes | bytearray) -> None:
        self.received += data
        self._on_news()

    def _connect(self) -> None:
        self.connected = True
        self._on_news()

    def disconnect(self) -> None:
        self._reset_cdc()
        self.connected = False
        self._request = None
        self._unsent.clear()

    def _serve_read(self, endpoint: int, size: int) -> None:
        if endpoint == 0:
            self._serve_control_read(endpoint, size)
        else:
            self._request = endpoint, size
            self._deliver()

    def _deliver(self) -> None:
        if self._request and self._unsent:
            (endpoint, size), self._request = self._request, None
            self._usb.endpoint_read_done(endpoint, bytes(self._unsent[:size]), _PACKET_US)
            del self._unsent[:size]
