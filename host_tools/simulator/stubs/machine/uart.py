"""`machine.UART`: bytes leave at the baud rate, a full buffer would block, and unread input overflows."""

from typing import Any

from host_tools.simulator.hardware import Hardware

_BITS_PER_BYTE = 10


class SerialLine:
    """One direction of a serial line."""

    def __init__(self, hardware: Hardware, baud: int) -> None:
        self._clock = hardware.clock
        self._byte_ns = _BITS_PER_BYTE * 10**9 // baud
        self._bytes = bytearray()
        self._idle_at_ns = 0

    def waiting(self) -> int:
        """Bytes that have not gone through yet."""
        return max(0, -((self._clock.now_ns - self._idle_at_ns) // self._byte_ns))

    def put(self, data: bytes | memoryview) -> None:
        self._idle_at_ns = max(self._idle_at_ns, self._clock.now_ns) + len(data) * self._byte_ns
        self._bytes += data

    def take(self) -> bytes:
        count = len(self._bytes) - self.waiting()
        data = bytes(self._bytes[:count])
        del self._bytes[:count]
        return data


def build(hardware: Hardware) -> type:
    class UART:
        """Its far end is `hardware.devices["uart", number]`, with the lines `outgoing` and `incoming`."""

        def __init__(
            self, number: int, baudrate: int, *, tx: Any, rx: Any, txbuf: int, rxbuf: int, timeout: int
        ) -> None:
            if hardware.port == "rp2":
                pins = ((0, 12, 16, 28), (4, 8, 20, 24))[number]
                if tx.number not in pins or rx.number - 1 not in pins:
                    raise ValueError("bad TX or RX pin")
            self.outgoing, self.incoming = SerialLine(hardware, baudrate), SerialLine(hardware, baudrate)
            self._txbuf, self._rxbuf = txbuf, rxbuf
            self._received = b""
            hardware.devices["uart", number] = self

        def any(self) -> int:
            self._received = (self._received + self.incoming.take())[: self._rxbuf]
            return len(self._received)

        def read(self, size: int) -> bytes | None:
            if size > self.any():
                raise RuntimeError("a UART read of more than has arrived would wait for each byte")
            data, self._received = self._received[:size], self._received[size:]
            return data or None

        def write(self, data: bytes | memoryview) -> int:
            if self.outgoing.waiting() + len(data) > self._txbuf:
                raise RuntimeError("a UART write of more than its buffer takes would block")
            self.outgoing.put(data)
            return len(data)

        def deinit(self) -> None:
            pass

    return UART
