"""`socket` over real sockets, with the boards' small buffers and short sends.

A simulated board calls no address but loopback, and listens elsewhere only where `Air.addresses` says.
"""

import errno
import ipaddress
import os
import socket
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

from host_tools.simulator.air import LOOPBACK, Air, air_of

# lwIP's send buffer and segment size on each port.
_SEND_BUFFER_BYTES = {"rp2": 6400, "esp32": 5744}
_SEGMENT_BYTES = {"rp2": 800, "esp32": 1440}
_TCP_NODELAY = {"rp2": 0x40, "esp32": 1}
_SOL_SOCKET, _IPPROTO_TCP = 1, 6
_STREAM, _DATAGRAM = 1, 2


def _as_on_a_board(call: Callable[..., Any], *arguments: Any) -> Any:
    """MicroPython has one OSError, which carries only a number."""
    try:
        return call(*arguments)
    except BlockingIOError:
        raise OSError(errno.EAGAIN, "EAGAIN") from None
    except BrokenPipeError:
        raise OSError(errno.ECONNRESET, "ECONNRESET") from None


class _Socket:
    def __init__(self, air: Air, port: str, real: socket.socket) -> None:
        self._air = air
        self._port = port
        self._real = real
        self._real.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _SEND_BUFFER_BYTES[port])
        air.sockets.add(real)

    def setblocking(self, blocking: bool) -> None:
        self._real.setblocking(blocking)

    def setsockopt(self, level: int, option: int, value: int) -> None:
        if (level, option) == (_IPPROTO_TCP, _TCP_NODELAY[self._port]):
            self._real.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, value)

    def bind(self, address: tuple[str, int]) -> None:
        key = ("tcp" if self._real.type == socket.SOCK_STREAM else "udp"), address[1]
        host, port = self._air.addresses.get(key, (LOOPBACK, 0))
        if ":" in host:
            self.close()
            self._real = socket.socket(socket.AF_INET6)
            self._air.sockets.add(self._real)
        if os.name == "posix":  # on Windows this option would let two programs share the port
            self._real.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            self._real.bind((host, port))
        except OSError:
            self.close()
            raise
        self._air.addresses[key] = host, self._real.getsockname()[1]

    def listen(self, backlog: int = 2) -> None:
        # A full queue makes a PC wait a second before it tries again, which would only slow tests.
        self._real.listen(max(backlog, 64))

    def accept(self) -> tuple["_Socket", tuple[str, int]]:
        real, peer = _as_on_a_board(self._real.accept)
        if not self._air.in_range:
            real.close()
            raise OSError(errno.EAGAIN, "EAGAIN")
        real.setblocking(True)
        return _Socket(self._air, self._port, real), peer[:2]

    def connect(self, address: tuple[str, int]) -> None:
        self._check_route(address)
        self._real.connect_ex(address)
        if not self._real.getblocking():
            raise OSError(errno.EINPROGRESS, "EINPROGRESS")

    def recv(self, size: int) -> bytes:
        self._check_range()
        return _as_on_a_board(self._real.recv, size)

    def send(self, data: bytes | memoryview) -> int:
        self._check_range()
        # Nothing says that a board takes all that it is given, so this one takes a segment.
        return _as_on_a_board(self._real.send, data[: _SEGMENT_BYTES[self._port]])

    def recvfrom(self, size: int) -> tuple[bytes, tuple[str, int]]:
        self._check_range()
        return _as_on_a_board(self._real.recvfrom, size)

    def sendto(self, data: bytes, address: tuple[str, int]) -> int:
        self._check_route(address)
        return _as_on_a_board(self._real.sendto, data, address)

    def close(self) -> None:
        self._air.sockets.discard(self._real)
        self._real.close()

    def _check_route(self, address: tuple[str, int]) -> None:
        if not self._air.in_range or not ipaddress.ip_address(address[0]).is_loopback:
            raise OSError(errno.EHOSTUNREACH, "EHOSTUNREACH")

    def _check_range(self) -> None:
        if not self._air.in_range:
            raise OSError(errno.EAGAIN, "EAGAIN")


def _getaddrinfo(host: str, port: int, *_: int) -> list[tuple[int, int, int, str, tuple[str, int]]]:
    try:
        address = str(ipaddress.IPv4Address(LOOPBACK if host == "localhost" else host))
    except ValueError:
        raise OSError(-2, "no such host") from None
    return [(2, 1, 0, "", (address, port))]


def build(hardware: Any) -> SimpleNamespace:
    air = air_of(hardware)
    hardware.on_close.append(air.close_sockets)

    def new_socket(family: int = 2, kind: int = _STREAM) -> _Socket:
        real = socket.socket(type=socket.SOCK_STREAM if kind == _STREAM else socket.SOCK_DGRAM)
        return _Socket(air, hardware.port, real)

    return SimpleNamespace(
        socket=new_socket,
        getaddrinfo=_getaddrinfo,
        AF_INET=2,
        SOCK_STREAM=_STREAM,
        SOCK_DGRAM=_DATAGRAM,
        SOL_SOCKET=_SOL_SOCKET,
        SO_REUSEADDR=4,
        IPPROTO_TCP=_IPPROTO_TCP,
        TCP_NODELAY=_TCP_NODELAY[hardware.port],
    )
