"""TCP, to a node that listens or from a node that dials out."""

import contextlib
import errno
import socket

from host_tools.errors import InputError
from host_tools.transport import Transport
from host_tools.transports import discovery, join_address

_CONNECT_TIMEOUT_S = 1.0
_WRITE_TIMEOUT_S = 2.0
_MAX_CALLERS = 32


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
        self._hang_up()

    def _hang_up(self) -> None:
        if self._socket is not None:
            self._socket.close()
            self._socket = None

    def _adopt(self, connection: socket.socket) -> None:
        self._socket = connection
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def _connected(self) -> socket.socket:
        if self._socket is None:
            raise OSError(errno.ENOTCONN, "not connected")
        return self._socket


class TcpTransport(_SocketTransport):
    def __init__(self, host: str, port: int) -> None:
        self.address = "tcp://" + join_address(host, port)
        self._host, self._port = host, port
        self._last_address: str | None = None

    def open(self) -> None:
        self._hang_up()
        # Looking a name up can take longer than the node's buffer lasts, so its last address comes first.
        address, self._last_address = self._last_address, None
        try:
            connection = socket.create_connection((address or self._host, self._port), _CONNECT_TIMEOUT_S)
        except socket.gaierror as error:
            connection = socket.create_connection((self._ask_around(error), self._port), _CONNECT_TIMEOUT_S)
        self._adopt(connection)
        self._last_address = connection.getpeername()[0]

    def _ask_around(self, error: socket.gaierror) -> str:
        """Not every computer resolves `.local` names."""
        if self._host.endswith(".local"):
            for name, address, _ in discovery.answering_nodes(discovery.broadcast_targets(), 1.0):
                if name.lower() + b".local" == self._host.encode():
                    return address
        raise error


class ListeningTransport(_SocketTransport):
    """Waits for a node to call. It listens from the start, so that `address` has the port that 0 chose."""

    patience_s = 60.0
    takes_calls = True

    def __init__(self, host: str, port: int) -> None:
        try:
            self._listener: socket.socket | None = socket.create_server((host, port))
        except OSError as error:
            raise InputError(f"cannot listen on {join_address(host, port)}: {error.strerror}") from error
        self._bound = self._listener.getsockname()
        self.address = "listen://" + join_address(host, self._bound[1])
        self._callers: list[tuple[socket.socket, str]] = []
        # When each address last had its turn, counted in turns.
        self._turns: dict[str, int] = {}

    def open(self) -> None:
        self._hang_up()
        listener = self._listener = self._listener or socket.create_server(self._bound)
        listener.settimeout(0 if self._callers else _CONNECT_TIMEOUT_S)
        with contextlib.suppress(BlockingIOError, TimeoutError):
            for _ in range(_MAX_CALLERS):
                connection, address = listener.accept()
                self._callers.append((connection, address[0]))
                listener.settimeout(0)
        if not self._callers:
            raise TimeoutError(errno.ETIMEDOUT, "no node has called; is this address its wifi.receiver?")
        # Addresses take turns, each with its newest call, so that a stranger's calls cannot crowd a node out.
        self._callers.reverse()
        self._callers.sort(key=lambda caller: self._turns.get(caller[1], 0))
        connection, host = self._callers.pop(0)
        self._turns[host] = max(self._turns.values(), default=0) + 1
        self._keep_callers(_MAX_CALLERS)
        self._callers.reverse()
        self._adopt(connection)

    def close(self) -> None:
        self._hang_up()
        self._keep_callers(0)
        if self._listener is not None:
            self._listener.close()
            self._listener = None

    def _keep_callers(self, count: int) -> None:
        while len(self._callers) > count:
            self._callers.pop()[0].close()
