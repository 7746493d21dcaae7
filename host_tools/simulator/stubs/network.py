"""`network`: a WiFi radio that takes time to join, and fails as each port's does."""

from types import SimpleNamespace
from typing import Any

from host_tools.simulator.air import LOOPBACK, Air, air_of

_JOIN_NS = 400_000_000
_STATUSES = {
    "rp2": {"idle": 0, "joining": 1, "joined": 3, "no network": -2, "wrong password": -3},
    "esp32": {"idle": 1000, "joining": 1001, "joined": 1010, "no network": 201, "wrong password": 202},
}


class _Wlan:
    IF_STA, IF_AP = 0, 1
    PM_NONE, PM_PERFORMANCE, PM_POWERSAVE = 0, 1, 2
    hardware: Any
    air: Air

    def __init__(self, interface: int = 0) -> None:
        self._is_access_point = interface == self.IF_AP
        self._is_esp32 = self.hardware.port == "esp32"
        self._is_active = False
        self._access_point = {"ssid": "default", "key": "", "security": 0}
        self._credentials = "", ""
        self._state = "idle"
        self._outcome_ns = 0

    def active(self, on: bool | None = None) -> bool:
        if on is not None:
            self._is_active = on
            self._state = self._state if on else "idle"
            if self._is_access_point:
                self.air.access_point = dict(self._access_point) if on else None
        return self._is_active

    def config(self, pm: int | None = None, **access_point: Any) -> None:
        if self._is_esp32 and not self._is_active:
            raise OSError("Wifi Invalid Mode")
        if access_point.keys() - self._access_point.keys():
            raise ValueError("unknown config param")
        if pm is not None:
            self.air.power_saving = pm != self.PM_NONE
        self._access_point.update(access_point)
        if self._is_esp32:  # a Pico's access point keeps what it was switched on with
            self.active(True)

    def connect(self, ssid: str, key: str = "") -> None:
        if not self._is_active:
            raise OSError("STA must be active")
        if self._is_esp32 and self._state != "idle":
            raise OSError("Wifi Internal Error")
        self._credentials = ssid, key
        self._state = "joining"
        self._outcome_ns = self.hardware.clock.now_ns + _JOIN_NS

    def disconnect(self) -> None:
        self._state = "idle"

    def isconnected(self) -> bool:
        return self.status() == _STATUSES[self.hardware.port]["joined"]

    def status(self) -> int:
        ssid, key = self._credentials
        networks = {ssid: key} if self.air.networks is None else self.air.networks
        # An ESP32 keeps trying by itself. A Pico stays where its last attempt ended.
        is_trying = self._state == "joining" or (self._is_esp32 and self._state != "idle")
        if (is_trying and self.hardware.clock.now_ns >= self._outcome_ns) or self._state == "joined":
            if not self.air.in_range or ssid not in networks:
                self._state = "no network"
            else:
                self._state = "joined" if networks[ssid] == key else "wrong password"
        return _STATUSES[self.hardware.port][self._state]

    def ifconfig(self) -> tuple[str, str, str, str]:
        address = LOOPBACK if self._is_access_point or self.isconnected() else "0.0.0.0"
        return address, "255.0.0.0", LOOPBACK, LOOPBACK


def build(hardware: Any) -> SimpleNamespace:
    air = air_of(hardware)

    def hostname(name: str) -> None:
        if len(name) > 32:
            raise ValueError
        air.hostname = name

    def country(code: str) -> None:
        if len(code) != 2:
            raise ValueError

    wlan = type("WLAN", (_Wlan,), {"hardware": hardware, "air": air})
    return SimpleNamespace(WLAN=wlan, hostname=hostname, country=country)
