"""WiFi: joins a network or opens one, takes calls, calls a receiver, and says its name to `scan`."""

import socket
import struct

from micropython import const

from drivers.board import load
from drivers.ticks import ticks_add, ticks_diff, ticks_ms
from firmware.radios import Radio, installed_name
from protocols import packets
from protocols.links import tcp, wire

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from firmware.node import Node

KEYS: "dict[str, tuple]" = {
    "mode": ("join", str, "join", "access-point"),
    "ssid": (None, str),
    "password": (None, str),
    "port": (wire.TCP_PORT, int, 1, 65535),
    "receiver": (None, str),
    "country": (None, str),
    "power_save": (False, bool),
}

_CHECK_EVERY_MS = const(250)
_JOIN_TIMEOUT_MS = const(15_000)
# WPA2 with AES alone. The Pico's port names only the mixed mode, which allows WPA.
_WPA2 = {"rp2": 0x00400004, "esp32": 3}


def create(node: "Node", settings: "dict[str, Any]", tables: "Any") -> "Wifi":
    if node.board.port == "rp2" and not node.board.name.endswith("-w"):
        raise ValueError("the %s has no radio; wifi needs a Pico W, a Pico 2 W or an ESP32" % node.board.name)
    name = installed_name(node)
    if len(name) > 32 or "-" in (name[0], name[-1]) or not all(_fits_host_name(each) for each in name):
        raise ValueError(
            "node.name is %s, but wifi needs at most 32 letters, digits and inner hyphens" % name
        )
    is_access_point = settings["mode"] == "access-point"
    ssid = settings["ssid"] or (name if is_access_point else "")
    if not 1 <= len(ssid.encode()) <= 32:
        raise ValueError("wifi.ssid must be the network's name, of 1 to 32 bytes")
    password = settings["password"] or ""
    if (password or is_access_point) and not 8 <= len(password.encode()) <= 63:
        raise ValueError("wifi.password must have 8 to 63 characters")
    country = settings["country"]
    if country is not None and not (len(country) == 2 and country.isalpha() and country.isupper()):
        raise ValueError("wifi.country is %s, but must be two capital letters, such as DE" % country)
    return Wifi(node, settings, name, ssid, password)


def _fits_host_name(character: str) -> bool:
    return character < "\x80" and (character.isalpha() or character.isdigit() or character == "-")


class Wifi(Radio):
    bytes_per_second = tcp.TcpLink.bytes_per_second

    def __init__(self, node: "Node", settings: "dict[str, Any]", name: str, ssid: str, password: str) -> None:
        self._node = node
        self._credentials = ssid, password
        self._is_access_point = settings["mode"] == "access-point"
        self._address: str | None = None
        self._joins = 0
        receiver = settings["receiver"]
        self._dialer = None if receiver is None else load("firmware.radios.dialer").Dialer(receiver)
        self._check_ms = self._rejoin_ms = ticks_ms()
        self._name_packet = packets.build(
            packets.HANDSHAKE, struct.pack("<H", settings["port"]) + name.encode(), 0, 0, 0, wire.NAME
        )
        self._start_radio(settings, name)
        self._listener = tcp.TcpListener("0.0.0.0", settings["port"])
        self._finder: Any = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        self._finder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        self._finder.bind(socket.getaddrinfo("0.0.0.0", wire.TCP_PORT)[0][-1])
        self._finder.setblocking(False)
        super().__init__(node)

    def _start_radio(self, settings: "dict[str, Any]", name: str) -> None:
        network = load("network")
        port = self._node.board.port
        network.hostname(name)
        if settings["country"]:
            network.country(settings["country"])
        wlan = self._wlan = network.WLAN(network.WLAN.IF_AP if self._is_access_point else network.WLAN.IF_STA)
        # The ESP32 takes an access point's settings only while it is on, and the Pico only before.
        if port == "esp32":
            wlan.active(True)
        if self._is_access_point:
            wlan.config(ssid=self._credentials[0], key=self._credentials[1], security=_WPA2[port])
        wlan.active(True)
        try:
            wlan.config(pm=wlan.PM_PERFORMANCE if settings["power_save"] else wlan.PM_NONE)
        except (OSError, RuntimeError):
            pass  # an ESP32 insists on saving power while Bluetooth is on

    def accept(self, now_ms: int) -> "tcp.TcpLink | None":
        if ticks_diff(now_ms, self._check_ms) >= 0:
            self._check_ms = ticks_add(now_ms, _CHECK_EVERY_MS)
            try:
                if self._stay_joined(now_ms):
                    self._say_name()
                    call = self._dialer and self._dialer.dial(now_ms, self._may_block())
                    if call:
                        return call
            except (OSError, RuntimeError):
                pass  # the radio is busy or the network is gone, and the next check tries again
        return self._listener.accept(now_ms)

    def _may_block(self) -> bool:
        stim: Any = self._node.parts.get("stim")
        return self._node.recording is None and not (stim and stim.is_armed())

    def _stay_joined(self, now_ms: int) -> bool:
        wlan = self._wlan
        if self._is_access_point or wlan.isconnected():
            if self._address is None:
                self._address = wlan.ifconfig()[0]
                self._joins += 1
            self._rejoin_ms = now_ms
            return True
        self._address = None
        # The Pico gives up on a network that it does not find, and says so with a negative status.
        wait_ms = ticks_diff(self._rejoin_ms, now_ms)
        if wait_ms <= 0 or (wlan.status() < 0 and wait_ms < _JOIN_TIMEOUT_MS - 1000):
            self._rejoin_ms = ticks_add(now_ms, _JOIN_TIMEOUT_MS)
            if self._node.board.port == "esp32":
                wlan.disconnect()  # it refuses to connect while its own retries run
            wlan.connect(*self._credentials)
        return False

    def _say_name(self) -> None:
        try:
            question, asker = self._finder.recvfrom(packets.OVERHEAD_BYTES + wire.WHO_BYTES)
        except OSError:
            return
        if question == packets.build(packets.HANDSHAKE, bytes(wire.WHO_BYTES), 0, 0, 0, wire.WHO):
            self._finder.sendto(self._name_packet, asker)

    def status(self, status: "dict[str, Any]") -> None:
        super().status(status)
        status["wifi"] = {"address": self._address, "joins": self._joins}

    def close(self) -> None:
        super().close()
        self._listener.close()
        self._finder.close()
        self._wlan.active(False)
