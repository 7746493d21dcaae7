"""A radio module on a UART. Anyone in range may be at its other end, so it needs the key."""

import machine

from drivers.ticks import ticks_diff, ticks_ms
from firmware.radios import Radio
from protocols.links.uart import UartLink, window_bytes

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from firmware.node import Node

KEYS: "dict[str, tuple]" = {
    "baud": (115200, int, 300, 4_000_000),
    "bytes_per_second": (None, int, 10, 400_000),
    "tx_pin": (0, int, 0, 48),
    "rx_pin": (1, int, 0, 48),
}


def create(node: "Node", settings: "dict[str, Any]", tables: "Any") -> "UartRadio":
    baud, tx, rx = settings["baud"], settings["tx_pin"], settings["rx_pin"]
    # Ten bits a byte, less the 2 % by which a UART's clock may be slow.
    line_rate = baud * 49 // 500
    bytes_per_second = settings["bytes_per_second"] or line_rate
    if bytes_per_second > line_rate:
        raise ValueError(
            "uart.bytes_per_second is %d, but %d baud carry %d" % (bytes_per_second, baud, line_rate)
        )
    if node.board.port == "rp2":
        number = (tx + 4) >> 3 & 1
        if tx % 4 or rx % 4 != 1 or (rx + 4) >> 3 & 1 != number or max(tx, rx) > 21:
            raise ValueError(
                "uart.tx_pin and uart.rx_pin are %d and %d, but a Pico's UARTs are on "
                "0 and 1, 4 and 5, 8 and 9, 12 and 13, 16 and 17, or 20 and 21" % (tx, rx)
            )
    elif min(tx, rx) <= 1:
        raise ValueError("on an ESP32, set uart.tx_pin and uart.rx_pin to two free pins other than 0 and 1")
    else:
        number = 1  # 0 is the console
    rx_bytes = max(256, window_bytes(line_rate))
    # The ESP32's driver keeps a header with every write, in memory that is not the heap's.
    tx_bytes = rx_bytes if node.board.port == "rp2" else 2 * rx_bytes
    uart = machine.UART(
        number, baud, tx=machine.Pin(tx), rx=machine.Pin(rx), txbuf=tx_bytes, rxbuf=rx_bytes, timeout=0
    )
    return UartRadio(node, uart, bytes_per_second)


class UartRadio(Radio):
    def __init__(self, node: "Node", uart: "Any", bytes_per_second: int) -> None:
        super().__init__(node)
        self._uart = uart
        self._asked_ms = ticks_ms()
        link = UartLink(uart, bytes_per_second, self._elapsed_ms)
        self.bytes_per_second = link.bytes_per_second
        self._unclaimed: UartLink | None = link

    def _elapsed_ms(self) -> int:
        before_ms, self._asked_ms = self._asked_ms, ticks_ms()
        return abs(ticks_diff(self._asked_ms, before_ms))

    def accept(self, now_ms: int) -> "UartLink | None":
        link, self._unclaimed = self._unclaimed, None
        return link

    def close(self) -> None:
        super().close()
        self._uart.deinit()
