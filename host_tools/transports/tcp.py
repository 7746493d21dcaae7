"""TCP, to a node that listens or from a node that dials out."""

import errno
import socket

from host_tools.errors import InputError
from host_tools.transport import Transport
from host_tools.transports import join_address

DEFAULT_PORT = 7420
_CONNECT_TIMEOUT_S = 1.0
_WRITE_TIMEOUT_S = 2.0


class _SocketTransport(Transport):
    _socket: socket.socket | None = None

    def read(self, timeout_s: float) -> bytes:
        connection = self._connected()
        connection.settimeout(max(0.0, timeout_s))
        try:
            data = connection.recv(1 << 16)
        except (TimeoutError, BlockingIOError):
            return b""
        if not data:
            raise ConnectionResetError(errno.ECONNRESET, "the node closed the connection")
        return data

    def write(self, data: bytes) -> None:
        connection = self._connected()
        connection.settimeout(_WRITE_TIMEOUT_S)
        connection.sendall(data)

    def close(self) -> None:
        if self._socket is not None:
            self._socket.close()
            self._socket = None

    def _adopt(self, connection: socket.socket) -> None:
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._socket = connection

    def _connected(self) -> socket.socket:
        if self._socket is None:
            raise OSError(errno.ENOTCONN, "not connected")
        return self._socket


class TcpTransport(_SocketTransport):
    def __init__(self, host: str, port: int) -> None:
        self.address = "tcp://" + join_address(host, port)
        self._target = host, port

    def open(self) -> None:
        self.close()
        self._adopt(socket.create_connection(self._target, _CONNECT_TIMEOUT_S))


class ListeningTransport(_SocketTransport):
    """Waits for a node to call."""

    def __init__(self, host: str, port: int) -> None:
        try:
            self._listener = socket.create_server((host, port))
        except OSError as error:
            raise InputError(f"cannot listen on {join_address(host, port)}: {error.strerror}") from error
        self._listener.settimeout(_CONNECT_TIMEOUT_S)
        self.address = "listen://" + join_address(host, self._listener.getsockname()[1])

    def open(self) -> None:
        self.close()
        self._adopt(self._listener.accept()[0])
