"""Links to an emulated node. They run the board while they wait, and keep its time."""

from host_tools.emulator.chip import Chip
from host_tools.emulator.wifi import AccessPoint, TcpConnection
from host_tools.transport import Transport

_CONNECT_TIMEOUT_S = 1.0


class _EmulatedTransport(Transport):
    def __init__(self, chip: Chip) -> None:
        self._chip = chip

    def now_s(self) -> float:
        return self._chip.now_s

    def wait(self, duration_s: float) -> None:
        self._chip.run_for(duration_s)


class UsbTransport(_EmulatedTransport):
    address = "the emulated board's USB"
    is_console = True

    def open(self) -> None:
        if not self._chip.run_until(lambda: self._chip.console.connected, _CONNECT_TIMEOUT_S):
            raise OSError("the board is not on the USB bus")

    def read(self, timeout_s: float) -> bytes:
        console = self._chip.console
        self._chip.run_until(lambda: console.received, timeout_s)
        return console.take()

    def write(self, data: bytes) -> None:
        self._chip.console.write(data)


class WifiTransport(_EmulatedTransport):
    address = "the emulated board's WiFi"

    def __init__(self, chip: Chip, access_point: AccessPoint, port: int) -> None:
        super().__init__(chip)
        self._access_point = access_point
        self._port = port
        self._connection: TcpConnection | None = None

    def open(self) -> None:
        self.close()
        tcp = self._connection = self._access_point.connect(self._port)
        self._chip.run_until(lambda: tcp.established or tcp.closed, _CONNECT_TIMEOUT_S)
        self._live_connection()

    def read(self, timeout_s: float) -> bytes:
        tcp = self._live_connection()
        self._chip.run_until(lambda: tcp.received or tcp.closed, timeout_s)
        data = bytes(tcp.received)
        tcp.received.clear()
        return data

    def write(self, data: bytes) -> None:
        self._live_connection().write(data)

    def close(self) -> None:
        if self._connection:
            self._connection.close()

    def _live_connection(self) -> TcpConnection:
        tcp = self._connection
        if tcp is None or tcp.closed or not tcp.established:
            raise ConnectionError(f"no connection to port {self._port}")
        return tcp
