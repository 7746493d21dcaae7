"""`bluetooth`: MicroPython's peripheral API, with the habits of each port's stack.

The stub keeps what the firmware sees. A BLE stack may take over the air: it finds the radio in
`hardware.devices["ble"]`, sends `notifications` and `advertisement`, and calls `event` and `written`.
"""

import errno
import uuid
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

from host_tools.simulator.hardware import Hardware

CENTRAL_CONNECT, CENTRAL_DISCONNECT, GATTS_WRITE, MTU_EXCHANGED = 1, 2, 3, 21
_MAX_MTU = {"rp2": 1017, "esp32": 527}
_MAX_ADVERTISEMENT_BYTES = 31
# NimBLE refuses a notification when its pool is used up. BTstack queues on the heap without a limit.
_NIMBLE_BUFFERS = 12


class Uuid:
    def __init__(self, text: str) -> None:
        self.text = text

    def __bytes__(self) -> bytes:
        return uuid.UUID(self.text).bytes[::-1]


@dataclass
class Attribute:
    uuid: str
    flags: int
    value: bytes = b""
    capacity: int = 20
    appends: bool = False


class Radio:
    def __init__(self, hardware: Hardware) -> None:
        self.service = ""
        self.attributes: dict[int, Attribute] = {}
        # Advertising data and scan response, while advertising.
        self.advertisement: tuple[bytes, bytes] | None = None
        self.preferred_mtu = 256
        self.connection: int | None = None
        self.mtu = 23
        self.notifications: deque[tuple[int, bytes]] = deque()
        self.wants_to_disconnect = False
        # What a test may want to know.
        self.most_queued_bytes = 0
        self.refused_notifications = 0
        self._hardware = hardware
        self._is_active = False
        self._handler: Callable[[int, tuple[Any, ...]], object] = lambda event, data: None

    def active(self, on: bool | None = None) -> bool:
        if on is not None:
            self._is_active = on
            if not on:
                self.advertisement, self.wants_to_disconnect = None, True
        return self._is_active

    def config(self, *, mtu: int, gap_name: bytes) -> None:
        self._check_active()
        if mtu > _MAX_MTU[self._hardware.port]:
            raise OSError(errno.EINVAL, "EINVAL")
        self.preferred_mtu = mtu

    def irq(self, handler: Callable[[int, tuple[Any, ...]], object]) -> None:
        self._handler = handler

    def gatts_register_services(self, services: Any) -> tuple[tuple[int, ...], ...]:
        self._check_active()
        ((service, characteristics),) = services
        self.service = service.text
        self.attributes = {
            16 + 3 * number: Attribute(name.text, flags)
            for number, (name, flags) in enumerate(characteristics)
        }
        return (tuple(self.attributes),)

    def gatts_set_buffer(self, handle: int, size: int, append: bool = False) -> None:
        self.attributes[handle].capacity, self.attributes[handle].appends = size, append

    def gatts_read(self, handle: int) -> bytes:
        attribute = self.attributes[handle]
        value = attribute.value
        if attribute.appends:
            attribute.value = b""
        return value

    def gatts_notify(self, connection: int, handle: int, data: bytes | memoryview) -> None:
        if connection != self.connection:
            raise OSError(errno.ENOTCONN, "ENOTCONN")
        if self._hardware.port == "esp32" and len(self.notifications) >= _NIMBLE_BUFFERS:
            self.refused_notifications += 1
            raise OSError(errno.ENOMEM, "ENOMEM")
        self.notifications.append((handle, bytes(data[: self.mtu - 3])))
        queued_bytes = sum(len(value) for _, value in self.notifications)
        self.most_queued_bytes = max(self.most_queued_bytes, queued_bytes)

    def gap_advertise(self, interval_us: int, adv_data: bytes, *, resp_data: bytes) -> None:
        self._check_active()
        if max(len(adv_data), len(resp_data)) > _MAX_ADVERTISEMENT_BYTES:
            raise OSError(errno.EINVAL, "EINVAL")
        self.advertisement = adv_data, resp_data

    def gap_disconnect(self, connection: int) -> bool:
        self.wants_to_disconnect = connection == self.connection
        return self.wants_to_disconnect

    def event(self, kind: int, *data: Any) -> None:
        """The stack reports an event, with the values that MicroPython's handler gets."""
        if kind in (CENTRAL_CONNECT, CENTRAL_DISCONNECT):
            self.connection = data[0] if kind == CENTRAL_CONNECT else None
            self.advertisement, self.mtu, self.wants_to_disconnect = None, 23, False
            self.notifications.clear()
        elif kind == MTU_EXCHANGED:
            self.mtu = data[1]
        self._handler(kind, data)

    def written(self, handle: int, value: bytes) -> None:
        attribute = self.attributes[handle]
        attribute.value = ((attribute.value if attribute.appends else b"") + value)[: attribute.capacity]
        self.event(GATTS_WRITE, self.connection, handle)

    def _check_active(self) -> None:
        if not self._is_active:
            raise OSError(errno.ENODEV, "ENODEV")


def build(hardware: Hardware) -> SimpleNamespace:
    radio = hardware.devices["ble"] = Radio(hardware)
    hardware.on_close.append(lambda: radio.active(False))
    return SimpleNamespace(BLE=lambda: radio, UUID=Uuid)
