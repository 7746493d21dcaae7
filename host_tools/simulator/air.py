"""The network around a simulated board, shared by its `socket` and `network` stubs."""

import select
import socket
import time
from typing import Any

LOOPBACK = "127.0.0.1"


class Air:
    def __init__(self) -> None:
        # The networks that a board can join, by SSID, with their passwords. None stands for any.
        self.networks: dict[str, str] | None = None
        self.in_range = True
        # Where a port of the board, such as ("tcp", 7420), really listens.
        # Any other gets a free port on loopback, which is noted here.
        self.addresses: dict[tuple[str, int], tuple[str, int]] = {}
        self.sockets: set[socket.socket] = set()
        # What the board made of its radio.
        self.hostname = ""
        self.access_point: dict[str, Any] | None = None
        self.power_saving = True

    def wait_for_traffic(self, timeout_s: float) -> None:
        """Sleep until one of the board's TCP sockets has something to read, or the time is over."""
        if streams := [each for each in self.sockets if each.type == socket.SOCK_STREAM]:
            select.select(streams, [], [], timeout_s)
        else:
            time.sleep(timeout_s)

    def close_sockets(self) -> None:
        while self.sockets:
            self.sockets.pop().close()


def air_of(hardware: Any) -> Air:
    if "air" not in hardware.devices:
        hardware.devices["air"] = Air()
    return hardware.devices["air"]
