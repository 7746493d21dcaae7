"""What runs on a battery needs: magnet, charger, battery voltage, LED, and batched traffic."""

from machine import ADC, Pin
from micropython import const

from drivers.switch import Switch
from drivers.ticks import ticks_diff, ticks_ms
from firmware.part import Part

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from firmware.node import Node
    from firmware.pipeline import Pipeline
    from firmware.recording import Recording

KEYS = {
    "magnet_pin": (None, int, 0, 48),
    "charger_pin": (None, int, 0, 48),
    "charger_level": (0, int, 0, 1),
    "battery_pin": (None, int, 0, 48),
    "battery_divider": (2, float, 1, 100),
    "low_battery_v": (3.3, float, 0, 50),
    "led_pin": (None, object),
    "battery_save": (False, bool),
    # Only the host's estimate of battery life uses these.
    "battery_mah": (None, float, 0.001, 1_000_000),
    "currents_ma": (None, dict),
}

_TURN_MS = const(20)
_BATTERY_EVERY_MS = const(250)
# A burst of the radio pulls the voltage down for less than this many readings.
_LOW_READINGS = const(4)
# A battery recovers a little without its load, which must not count as charged.
_RECOVERED_SHARE = 1.06
_RP2_REFERENCE_V = 3.3
# Two seconds in 16 slots, the lowest bit first.
_LED_PATTERNS = {
    "idle": 0x0001,
    "programming": 0x3333,
    "recording": 0xFFFF,
    "charging": 0x00FF,
    "low-battery": 0x0005,
    "fault": 0x5555,
}
_LED_SLOT_SHIFT = const(7)
_SHORTEST_BATCH_MS = const(1500)
_LONGEST_BATCH_MS = const(2200)


def create(node: "Node", settings: "dict[str, Any]", tables: None) -> "Power":
    return Power(node, settings)


class Power(Part):
    def __init__(self, node: "Node", settings: "dict[str, Any]") -> None:
        self._node, self._settings = node, settings
        self._switches = {
            cause: Switch(settings[key], level)
            for cause, key, level in (
                ("magnet", "magnet_pin", 0),
                ("charging", "charger_pin", settings["charger_level"]),
            )
            if settings[key] is not None
        }
        led_pin = settings["led_pin"]
        if not (led_pin is None or led_pin == "LED" or type(led_pin) is int):
            raise ValueError('power.led_pin must be a GPIO number, or "LED" for the one on a Pico')
        self._led = None if led_pin is None else Pin(led_pin, Pin.OUT, value=0)
        self._led_level = 0
        self._adc: Any = None
        self._shared_adc: Any = None
        self._battery_v: float | None = None
        self._low_readings = 0
        self._turn_ms = self._battery_ms = self._batch_ms = ticks_ms()
        if settings["battery_pin"] is not None:
            options = {"atten": ADC.ATTN_11DB} if node.board.port == "esp32" else {}
            try:
                self._adc = ADC(Pin(settings["battery_pin"]), **options)
            except ValueError:
                raise ValueError("power.battery_pin is %d, which has no ADC" % settings["battery_pin"])
            for _ in range(_LOW_READINGS):
                self._read_battery()

    def attach(self, pipeline: "Pipeline") -> None:
        # A front end that keeps the ADC running reads the battery along with its channels.
        share = getattr(pipeline.front_end, "share_adc", None)
        self._shared_adc = share(self._settings["battery_pin"]) if share and self._adc else None

    def before_recording(self) -> None:
        self._report_levels()

    def started(self, recording: "Recording") -> None:
        self._battery_ms = self._batch_ms = ticks_ms()

    def poll(self, now_ms: int) -> None:
        if self._settings["battery_save"]:
            self._batch_traffic(now_ms)
        if ticks_diff(now_ms, self._turn_ms) < _TURN_MS:
            return
        self._turn_ms = now_ms
        for switch in self._switches.values():
            switch.update(now_ms)
        if self._adc is not None and ticks_diff(now_ms, self._battery_ms) >= _BATTERY_EVERY_MS:
            self._battery_ms = now_ms
            self._read_battery()
        self._report_levels()
        level = _LED_PATTERNS[self._node.state] >> (now_ms >> _LED_SLOT_SHIFT & 15) & 1
        if self._led is not None and level != self._led_level:
            self._led_level = level
            self._led.value(level)

    def status(self, status: "dict[str, Any]") -> None:
        status["battery_v"] = self._battery_v
        if self._settings["battery_save"]:
            status["battery_save"] = True

    def close(self) -> None:
        self._node.outbox.is_held = False
        if self._led is not None:
            self._led.value(0)

    def _read_battery(self) -> None:
        adc = self._shared_adc if self._shared_adc and self._node.recording else self._adc
        pin_v = adc.read_uv() / 1e6 if hasattr(adc, "read_uv") else adc.read_u16() * _RP2_REFERENCE_V / 65535
        self._battery_v = volts = round(pin_v * self._settings["battery_divider"], 3)
        low_v = self._settings["low_battery_v"]
        if volts < low_v:
            self._low_readings = min(self._low_readings + 1, _LOW_READINGS)
        elif self._low_readings < _LOW_READINGS or volts > low_v * _RECOVERED_SHARE:
            self._low_readings = 0

    def _report_levels(self) -> None:
        holding = [cause for cause in self._switches if self._switches[cause].is_on]
        if self._low_readings == _LOW_READINGS:
            holding.append("low-battery")
        state = self._node.state
        if not holding and not self.alarms:
            return
        before, self.alarms = self.alarms, tuple(holding)
        for cause in holding:
            if cause not in before:
                self._node.alarm(cause)
        if state == "recording" and holding:
            recording: Any = self._node.recording
            for cause in holding:
                recording.pipeline.report(cause, battery_v=self._battery_v)
        for cause in before:
            if cause not in holding:
                self._node.take_input("no-" + cause)
        for cause in holding:
            self._node.take_input(cause)

    def _batch_traffic(self, now_ms: int) -> None:
        """Keep packets back, and send them all when the host's status poll has woken the radio anyway."""
        outbox, receiver = self._node.outbox, self._node.server.receiver
        if self._node.recording is None or receiver is None or 5 * outbox.used_bytes > len(outbox.buffer):
            outbox.is_held = False
        elif outbox.is_held:
            was_polled = ticks_diff(receiver.heard_ms, self._batch_ms) >= _SHORTEST_BATCH_MS
            outbox.is_held = not was_polled and ticks_diff(now_ms, self._batch_ms) < _LONGEST_BATCH_MS
        elif not outbox.kept():
            outbox.is_held, self._batch_ms = True, now_ms
