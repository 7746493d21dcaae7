"""Serial ports: a board's USB console, or a radio module that acts as a serial cable."""

import errno
import os
from contextlib import suppress

import serial

from host_tools.transport import Transport

_CONSOLE_BAUD = 115200
_BITS_PER_BYTE = 10
# Setting a port's timeout reconfigures it, so reads wait in steps of this length instead.
_READ_STEP_S = 0.005
_WRITE_TIMEOUT_S = 2.0
_MAX_READ_BYTES = 1 << 16


class _SerialTransport(Transport):
    def __init__(self, port: str, baud: int) -> None:
        self._port_name = port
        self._baud = baud
        self.bytes_per_second = baud / _BITS_PER_BYTE
        self._port: serial.Serial | None = None

    def open(self) -> None:
        self.close()
        if os.path.isfile(self._port_name):
            raise OSError(errno.ENOTTY, "it is a file, not a port; `neurotap replay` takes a recording")
        try:
            self._port = serial.serial_for_url(
                self._port_name,
                baudrate=self._baud,
                timeout=_READ_STEP_S,
                write_timeout=_WRITE_TIMEOUT_S + 8192 / self.bytes_per_second,
                # Two readers of one port would each get half of the bytes.
                exclusive=True,
            )
        except (ValueError, OverflowError) as error:
            raise OSError(errno.EINVAL, str(error)) from error
        except serial.SerialException as error:
            raise _explained(error) from error

    def read(self, timeout_s: float) -> bytes:
        port = self._opened()
        deadline_s = self.now_s() + timeout_s
        data = b""
        while not data and self.now_s() < deadline_s:
            data = port.read(1)
        # Some of pyserial's URL handlers report one waiting byte however many there are.
        while len(data) < _MAX_READ_BYTES and (waiting := port.in_waiting):
            data += port.read(waiting)
        return data

    def write(self, data: bytes) -> None:
        self._opened().write(data)

    def close(self) -> None:
        port, self._port = self._port, None
        if port is not None:
            # Closing drops DTR first on Windows, and RTS without DTR resets an ESP32.
            with suppress(OSError):
                port.rts = False
            port.close()

    def _opened(self) -> serial.Serial:
        if self._port is None:
            raise OSError(errno.ENOTCONN, "the port is not open")
        return self._port


class ConsoleTransport(_SerialTransport):
    is_console = True

    def __init__(self, port: str) -> None:
        super().__init__(port, _CONSOLE_BAUD)
        self.address = port


class UartTransport(_SerialTransport):
    def __init__(self, port: str, baud: int) -> None:
        super().__init__(port, baud)
        self.address = f"uart://{port}?baud={baud}"


def _explained(error: serial.SerialException) -> OSError:
    advice = {
        errno.ENOENT: "there is no such port; `neurotap scan` lists the nodes that it can find",
        errno.EACCES: "no permission to use the port; on Linux, join the group that owns it (dialout)",
        errno.EAGAIN: "another program is using the port",
        errno.EBUSY: "another program is using the port",
    }
    if error.errno is None:
        return error
    return OSError(error.errno, advice.get(error.errno) or os.strerror(error.errno))
