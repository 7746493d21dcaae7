"""BLE, through bleak. protocols/links/ble.py explains the credits."""

import asyncio
import contextlib
import errno
import functools
import threading
from collections.abc import Coroutine
from typing import Any, TypeVar

from host_tools.extras import require
from host_tools.transport import Transport
from protocols.links import wire

_Result = TypeVar("_Result")

_FIND_TIMEOUT_S = 3.0
_CONNECT_TIMEOUT_S = 10.0
_MAX_VALUE_BYTES = 512
# A quarter of the node's smallest window, which is 48 notifications of 20 bytes.
_CREDIT_EVERY_BYTES = 240
# The node keeps few unread writes, so after this many the host waits for a response.
_WRITES_PER_RESPONSE = 16
_BYTES_PER_RESPONSE = 1024


@functools.cache
def _event_loop() -> asyncio.AbstractEventLoop:
    """On a thread of its own, so that BLE also works where a loop is running already, as in Jupyter."""
    loop = asyncio.new_event_loop()
    threading.Thread(target=loop.run_forever, name="neurotap-ble", daemon=True).start()
    return loop


def run(coroutine: Coroutine[Any, Any, _Result]) -> _Result:
    """Wait for a bleak call, with its failures as OSError."""
    future = asyncio.run_coroutine_threadsafe(with_os_errors(coroutine), _event_loop())
    try:
        return future.result()
    finally:
        future.cancel()


async def with_os_errors(coroutine: Coroutine[Any, Any, _Result]) -> _Result:
    try:
        return await coroutine
    except (require("bleak.exc", "ble").BleakError, EOFError) as error:
        raise OSError(errno.EIO, f"Bluetooth: {error}") from error
    except FileNotFoundError as error:
        raise OSError(errno.ENODEV, "this computer's Bluetooth service is not running") from error


def advertised_nodes(duration_s: float) -> list[tuple[str, str, int]]:
    """The name, Bluetooth address and signal strength in dBm of every node that advertises."""
    scanner = require("bleak", "ble").BleakScanner
    seen = run(scanner.discover(duration_s, return_adv=True, service_uuids=[wire.BLE_SERVICE]))
    return [(heard.local_name or "", device.address, heard.rssi) for device, heard in seen.values()]


class BleTransport(Transport):
    bytes_per_second = 2000.0
    patience_s = 20.0

    def __init__(self, name: str) -> None:
        """`name` is the node's, or its Bluetooth address."""
        self.address = f"ble://{name}"
        self._bleak = require("bleak", "ble")
        self._name = name
        self._device: Any = None
        self._connection: _Connection | None = None

    def open(self) -> None:
        self.close()
        # Known from the last connection, the node need not be looked for, unless that fails.
        device, self._device = self._device or run(self._find()), None
        connection = _Connection(self._bleak, device)
        run(connection.open())
        self._connection, self._device = connection, device

    def read(self, timeout_s: float) -> bytes:
        return run(self._connected().read(timeout_s))

    def write(self, data: bytes) -> None:
        run(self._connected().write(data))

    def close(self) -> None:
        connection, self._connection = self._connection, None
        if connection is not None:
            run(connection.close())

    async def _find(self) -> Any:
        def is_wanted(device: Any, heard: Any) -> bool:
            return self._name == heard.local_name or self._name.lower() == device.address.lower()

        device = await self._bleak.BleakScanner.find_device_by_filter(
            is_wanted, _FIND_TIMEOUT_S, service_uuids=[wire.BLE_SERVICE]
        )
        if device is None:
            raise OSError(
                errno.EHOSTUNREACH, "no node of that name is advertising; is another host connected?"
            )
        return device

    def _connected(self) -> "_Connection":
        if self._connection is None:
            raise OSError(errno.ENOTCONN, "not connected")
        return self._connection


class _Connection:
    """Lives on the event loop, where it returns credits even while nobody reads."""

    def __init__(self, bleak: Any, device: Any) -> None:
        self._bleak = bleak
        self._device = device
        self._received = bytearray()
        self._received_bytes = 0
        self._credited_bytes = 0
        self._crediting: asyncio.Task[None] | None = None
        self._news = asyncio.Event()
        self._is_lost = False

    async def open(self) -> None:
        self._client = self._bleak.BleakClient(
            self._device, lambda _: self._lose(), [wire.BLE_SERVICE], timeout=_CONNECT_TIMEOUT_S
        )
        try:
            await self._client.connect()
            await self._client.start_notify(wire.BLE_TO_HOST, self._on_notification)
        except BaseException:
            await self.close()
            raise

    async def read(self, timeout_s: float) -> bytes:
        if not self._received and not self._is_lost:
            self._news.clear()
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(timeout_s):
                    await self._news.wait()
        data = bytes(self._received)
        self._received.clear()
        if not data:
            self._check_connected()
        return data

    async def write(self, data: bytes) -> None:
        start = writes = unanswered_bytes = 0
        while start < len(data):
            self._check_connected()
            characteristic = self._client.services.get_characteristic(wire.BLE_TO_NODE)
            # Asked every time, because the MTU may grow in the middle of a connection.
            piece = data[
                start : start + min(characteristic.max_write_without_response_size, _MAX_VALUE_BYTES)
            ]
            start += len(piece)
            writes += 1
            unanswered_bytes += len(piece)
            wait = writes >= _WRITES_PER_RESPONSE or unanswered_bytes >= _BYTES_PER_RESPONSE
            async with asyncio.timeout(_CONNECT_TIMEOUT_S):
                await self._client.write_gatt_char(characteristic, piece, response=wait)
            if wait:
                writes = unanswered_bytes = 0

    async def close(self) -> None:
        self._lose()
        with contextlib.suppress(OSError):
            await with_os_errors(self._client.disconnect())

    def _on_notification(self, _characteristic: Any, value: bytearray) -> None:
        self._received += value
        self._received_bytes += len(value)
        self._news.set()
        if self._owes_credit() and (self._crediting is None or self._crediting.done()):
            self._crediting = asyncio.get_running_loop().create_task(self._give_credit())

    def _owes_credit(self) -> bool:
        return not self._is_lost and self._received_bytes - self._credited_bytes >= _CREDIT_EVERY_BYTES

    async def _give_credit(self) -> None:
        try:
            while self._owes_credit():
                self._credited_bytes = self._received_bytes
                count = (self._credited_bytes & 0xFFFF).to_bytes(2, "little")
                await with_os_errors(self._client.write_gatt_char(wire.BLE_CREDIT, count, response=False))
        except OSError:
            self._lose()

    def _lose(self) -> None:
        self._is_lost = True
        self._news.set()

    def _check_connected(self) -> None:
        if self._is_lost:
            raise ConnectionResetError(errno.ECONNRESET, "the Bluetooth connection was lost")
