"""Estimates battery life from a budget of currents. No entry was measured on a neurotap node."""

from typing import Any

from host_tools.errors import InputError

_THESIS = "Oreggioni 2018"
_ESP32_MANUAL = "Espressif's manual of the ESP32-PICO-ZERO, table 6"

# (mA, source)
_BOARD_IDLE = {
    "rp2": (21.0, "a Pico W in light sleep, reported in github.com/adafruit/circuitpython/issues/7047"),
    "esp32": (30.0, "assumed"),
}
_BOARD_BUSY = {
    "rp2": (
        33.0,
        "a Pico W at work, reported in github.com/tomjorquera/pico-micropython-lowpower-workaround/issues/17",
    ),
    "esp32": (50.0, "assumed"),
}
_RHD_MA_PER_CHANNEL = 2.1 / 64
_FRONT_ENDS = {"array32": (1.8, "the whole implant while recording, Wattanapanitch 2011, section 4.8")}
# (mA while listening, mA while sending, bytes per second while sending, source)
_RADIOS = {
    "wifi": (
        110.0,
        178.0,
        600_000,
        f"receiving and sending 802.11n, {_ESP32_MANUAL}; assumed for a Pico W too",
    ),
    "ble": (2.0, 10.0, 25_000, f"BLE at 200 kbit/s, {_THESIS}, section 2.5; listening is assumed"),
    "uart": (20.0, 20.0, 100_000, f"a classic Bluetooth module, {_THESIS}, section 2.5"),
}
# The share of the time for which a WiFi radio that saves power still listens. Assumed.
_DOZING_SHARE = {"power_save": 0.5, "battery_save": 0.15}
_DEFAULT_CAPACITY_MAH = 1000.0


def estimate(description: dict[str, Any], chip: str) -> dict[str, Any]:
    """From a node's description. `power.currents_ma` replaces any entry, and can add others."""
    settings, predicted = description["settings"], description["predicted"]
    power = settings.get("power", {})
    port = "esp32" if description["board"].startswith("esp32") else "rp2"
    (idle_ma, idle_source), (busy_ma, busy_source) = _BOARD_IDLE[port], _BOARD_BUSY[port]
    entries = {
        "board": (idle_ma, idle_source),
        "cpu": (
            (busy_ma - idle_ma) * predicted["cpu_load"],
            f"the predicted load of {busy_ma:g} mA: {busy_source}",
        ),
        "front_end": _front_end(chip, description),
    }
    for radio, (listening_ma, sending_ma, bytes_per_second, source) in _RADIOS.items():
        if radio in settings:
            if radio == "wifi" and settings["wifi"].get("power_save"):
                listening_ma *= _DOZING_SHARE["battery_save" if power.get("battery_save") else "power_save"]
                source += "; the share of dozing is assumed"
            share = min(1.0, predicted["bytes_per_second"] / bytes_per_second)
            entries[radio] = (listening_ma * (1 - share) + sending_ma * share, source)
    for name, current_ma in power.get("currents_ma", {}).items():
        if type(current_ma) not in (int, float) or not 0 <= current_ma <= 10_000:
            raise InputError(f"power.currents_ma.{name} is {current_ma!r}, but must be from 0 to 10000")
        entries[name] = (current_ma, "power.currents_ma")
    total_ma = sum(current_ma for current_ma, _ in entries.values())
    capacity_mah = power.get("battery_mah", _DEFAULT_CAPACITY_MAH)
    return {
        "estimated_hours": round(capacity_mah / total_ma, 1) if total_ma else None,
        "battery_mah": capacity_mah,
        "estimated_ma": round(total_ma, 1),
        "estimates": {name: {"ma": round(ma, 2), "source": source} for name, (ma, source) in entries.items()},
    }


def _front_end(chip: str, description: dict[str, Any]) -> tuple[float, str]:
    if chip.startswith("rhd"):
        channels = max((len(stream["labels"]) for stream in description["streams"]), default=32)
        return (
            channels * _RHD_MA_PER_CHANNEL,
            f"64 channels at 1 kHz, {_THESIS}, section 6.2; more at faster rates",
        )
    return _FRONT_ENDS.get(chip, (2.0, "assumed"))
