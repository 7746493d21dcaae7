"""Analog front ends: a plain amplifier, Oreggioni's programmable one, and Shoaran's two."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from host_tools.simulator.amplifier import Amplifier, band_pass
from host_tools.simulator.analog import AnalogInput
from host_tools.simulator.clocked_chip import ProtocolViolation, SimulatedWires, Wires

# board: (input pins, select pins, power pin), as the documented wiring has them. Others are Picos.
_WIRING = {
    "esp32": ((32, 33, 34, 35, 36, 39), (18, 19, 21, 22, 23), 4),
    "esp32-s3": ((1, 2, 4, 5, 6, 7, 8, 9, 10), (11, 12, 13, 14, 15), 21),
}
_PICO_WIRING = ((26, 27, 28), (2, 3, 4, 5, 6), 7)
_PLAIN_NOISE_UV = 1.0


@dataclass(frozen=True)
class Response:
    gain: float
    highpass_hz: float | None
    lowpass_hz: float | None
    noise_uv: float
    zero_v: float
    supply_v: float
    # The output's amplitude at 1 % distortion, where that is known.
    linear_v: float | None = None


def _oreggioni(select: int) -> Response:
    """Two pins choose the second stage's divider, and three the load capacitor."""
    coarse, capacitor = select & 3, select >> 2
    if coarse > 2 or capacitor > 5:
        raise ProtocolViolation(f"the select pins are {select:05b}, which chooses nothing")
    lowpass_hz = (5000, 3000, 1000, 500, 300, 100)[capacitor]
    narrowest_uv, widest_uv = (0.40, 1.46) if coarse else (1.14, 1.87)
    noise_uv = np.sqrt(np.interp(lowpass_hz, (100, 5000), (narrowest_uv**2, widest_uv**2)))
    gain_db = np.linspace(58.1, 99.3, 3)[coarse]
    return Response(10 ** (gain_db / 20), 18, lowpass_hz, noise_uv, 1.65, 3.3, 0.483 / 2)


def _response(settings: dict[str, Any], select: int) -> Response:
    if settings["profile"] == "oreggioni":
        response = _oreggioni(select)
    elif settings["profile"] == "shoaran-two-stage":
        response = Response(10 ** (45.2 / 20), 18, 3300, 1.77, 0.9, 1.8)
    elif settings["profile"] == "shoaran-tunable":
        corners_hz = (30, 50, 90, 160)[select & 3], (2500, 1600, 1100, 700)[select >> 2 & 3]
        response = Response(10 ** (39.9 / 20), *corners_hz, 1.30, 0.9, 1.8)
    else:
        gain = 1000 if settings["gain_db"] is None else 10 ** (settings["gain_db"] / 20)
        response = Response(gain, settings["highpass_hz"], settings["lowpass_hz"], _PLAIN_NOISE_UV, 1.65, 3.3)
    # These two settings are what the user has measured on this very amplifier.
    return replace(
        response, **{key: settings[key] for key in ("gain", "zero_v") if settings[key] is not None}
    )


class AnalogAmplifier:
    def __init__(
        self,
        wires: Wires,
        analog: AnalogInput,
        settings: dict[str, Any],
        board: str,
        random: np.random.Generator,
    ) -> None:
        input_pins, select_pins, power_pin = _WIRING.get(board, _PICO_WIRING)
        self.input_pins = settings["input_pins"] or input_pins
        chosen = settings["channels"] or (len(self.input_pins) if settings["input_pins"] else 1)
        # The others are not wired to the amplifier, and may carry a battery's voltage.
        self.wired_pins = [
            self.input_pins[n] for n in (chosen if isinstance(chosen, list) else range(chosen))
        ]
        self.power_pin = power_pin if settings["power_pin"] is None else settings["power_pin"]
        self._select_pins = select_pins if settings["select_pins"] is None else settings["select_pins"]
        self._wires, self._analog, self._settings, self._random = wires, analog, settings, random
        self._outages_s: list[tuple[float, float]] = []

    @property
    def powered(self) -> bool:
        return self._wires.level(self.power_pin)

    def unplug(self, at_s: float, for_s: float = np.inf) -> None:
        self._outages_s.append((at_s, at_s + for_s))

    def begin(self, rate_hz: float, pulled_down: Any) -> None:
        """The ADC begins to sample each pin at this rate."""
        select = sum(self._wires.level(pin) << bit for bit, pin in enumerate(self._select_pins))
        response = self.response = _response(self._settings, select)
        sections = band_pass(response.highpass_hz, response.lowpass_hz, rate_hz)
        linear_uv = response.linear_v and response.linear_v * 1e6 / abs(response.gain)
        self._amplifier = Amplifier(sections, len(self.input_pins), self._random, linear_uv)
        self._analog.begin(rate_hz, len(self.input_pins))
        # A pin that nothing drives or pulls keeps some charge, and looks like a quiet signal.
        self._floating_v = np.where(np.isin(self.input_pins, pulled_down), 0, 1.2)
        self._rate_hz, self.frames = rate_hz, 0

    def outputs(self, frames: int) -> dict[int, Any]:
        """The next frames, in volts by GPIO."""
        response = self.response
        microvolts = self._amplifier.amplify(self._analog.read(frames), response.noise_uv)
        volts = (
            np.clip(response.zero_v + microvolts * response.gain / 1e6, 0, response.supply_v) * self.powered
        )
        times_s = (self.frames + np.arange(frames)) / self._rate_hz
        for first_s, end_s in self._outages_s:
            volts[(first_s <= times_s) & (times_s < end_s)] = self._floating_v
        self.frames += frames
        return dict(zip(self.input_pins, volts.T, strict=True))


class _Simulated(AnalogAmplifier):
    """On a Pico, `peripherals/adc_scan.py` reads it. An ESP32 reads the pins' voltages one by one."""

    def __init__(self, node: Any, settings: dict[str, Any]) -> None:
        hardware, self._node = node.hardware, node
        self._own_wires = SimulatedWires(hardware)
        super().__init__(self._own_wires, node.analog, settings, hardware.board_name, hardware.random)
        hardware.devices["analog amplifier"] = self
        self._first_read_ns: int | None = None
        self._own_wires.watch(self.power_pin, lambda _: setattr(self, "_first_read_ns", None))
        if hardware.port == "esp32":
            for gpio in self.wired_pins:
                hardware.pin(gpio).volts = partial(self._volts, gpio)

    def detach(self) -> None:
        self._own_wires.release()
        for gpio in self.wired_pins:
            self._node.hardware.pin(gpio).volts = 0.0

    def _volts(self, gpio: int) -> float:
        now_ns = self._node.hardware.clock.now_ns
        if not self.powered:
            return 0.0
        if self._first_read_ns is None:
            self._first_read_ns = now_ns
            self.begin(self._node.firmware.recording.pipeline.raw.rate_hz, ())
        due = round((now_ns - self._first_read_ns) * self._rate_hz / 1e9) + 1 - self.frames
        if due > 0:
            self._latest = self.outputs(due)
        return float(self._latest[gpio][-1])


def attach(node: Any, settings: dict[str, Any]) -> AnalogAmplifier:
    return _Simulated(node, settings["front_end"])
