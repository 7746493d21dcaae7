"""Bluetooth Low Energy: a GATT service for one host at a time, advertised under the node's name."""

from micropython import const

from drivers.board import load
from drivers.ticks import ticks_diff
from firmware.radios import Radio, installed_name
from protocols.links import wire
from protocols.links.ble import BleLink

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from firmware.node import Node

KEYS: "dict[str, tuple]" = {
    "bytes_per_second": (10_000, int, 100, 200_000),
    "advertise_ms": (100, int, 20, 2000),
}

_CENTRAL_CONNECT = const(1)
_CENTRAL_DISCONNECT = const(2)
_GATTS_WRITE = const(3)
_MTU_EXCHANGED = const(21)
_WRITE = const(0x04 | 0x08)
_NOTIFY = const(0x10)
_MTU = const(515)
# An advertisement holds 31 bytes, of which a field's length and type take two.
_MAX_NAME_BYTES = const(29)
# A Pico has one connection, so a stranger who held it must give others a turn.
_BARRED_MS = const(10_000)


def create(node: "Node", settings: "dict[str, Any]", tables: "Any") -> "Ble":
    if node.board.port == "rp2" and not node.board.name.endswith("-w"):
        raise ValueError("the %s has no radio; ble needs a Pico W, a Pico 2 W or an ESP32" % node.board.name)
    name = installed_name(node).encode()
    if len(name) > _MAX_NAME_BYTES:
        raise ValueError("node.name has %d bytes, and ble allows %d" % (len(name), _MAX_NAME_BYTES))
    return Ble(node, settings, name)


class Ble(Radio):
    def __init__(self, node: "Node", settings: "dict[str, Any]", name: bytes) -> None:
        bluetooth = load("bluetooth")
        uuid = bluetooth.UUID
        self._settings = settings
        self.bytes_per_second = settings["bytes_per_second"]
        # Flags (discoverable, no classic Bluetooth) and the service; the name answers a scan.
        self._advertisement = b"\x02\x01\x06\x11\x07" + bytes(uuid(wire.BLE_SERVICE))
        self._scan_response = bytes((len(name) + 1, 0x09)) + name
        self._link: BleLink | None = None
        self._served: BleLink | None = None
        self._is_advertising = False
        self._barred: object = None
        self._barred_at_ms = 0
        ble = self._ble = bluetooth.BLE()
        ble.active(True)
        ble.config(mtu=_MTU, gap_name=name)
        characteristics = (
            (uuid(wire.BLE_TO_HOST), _NOTIFY),
            (uuid(wire.BLE_TO_NODE), _WRITE),
            (uuid(wire.BLE_CREDIT), _WRITE),
        )
        handles = ble.gatts_register_services(((uuid(wire.BLE_SERVICE), characteristics),))
        self._to_host, self._to_node, self._credit = handles[0]
        ble.gatts_set_buffer(self._to_node, 2 * _MTU, True)
        ble.irq(self._on_event)
        super().__init__(node)

    def _on_event(self, event: int, data: "Any") -> None:
        """Soft interrupt: note what happened for the main loop."""
        link = self._link
        if event == _CENTRAL_CONNECT:
            self._is_advertising = False
            self._link = BleLink(self._ble, data[0], self._to_host, bytes(data[2]), self.bytes_per_second)
        elif link is None or not data or data[0] != link.connection:
            return
        elif event == _CENTRAL_DISCONNECT:
            link.is_connected = False
            self._link = None
        elif event == _MTU_EXCHANGED:
            link.mtu = data[1]
        elif event == _GATTS_WRITE:
            value = self._ble.gatts_read(data[1])
            if data[1] == self._to_node:
                link.written(value)
            elif data[1] == self._credit and len(value) == 2:
                link.credited_bytes = value[0] | value[1] << 8

    def accept(self, now_ms: int) -> "BleLink | None":
        link, served = self._link, self._served
        if served is not None and served.was_turned_away:
            served.was_turned_away = False
            self._barred, self._barred_at_ms = served.peer, now_ms
        if ticks_diff(now_ms, self._barred_at_ms) > _BARRED_MS:
            self._barred = None
        if link is None:
            if not self._is_advertising:
                self._advertise()
        elif link is not served:
            self._served = link
            if link.peer != self._barred:
                return link
            link.close()
        return None

    def _advertise(self) -> None:
        # Set first, because a connection may clear it before the call returns.
        self._is_advertising = True
        try:
            self._ble.gap_advertise(
                1000 * self._settings["advertise_ms"], self._advertisement, resp_data=self._scan_response
            )
        except OSError:
            self._is_advertising = False

    def status(self, status: "dict[str, Any]") -> None:
        super().status(status)
        link = self._link
        status["ble"] = {"mtu": link and link.mtu}

    def close(self) -> None:
        super().close()
        if self._link is not None:
            self._link.close()
        self._ble.active(False)
