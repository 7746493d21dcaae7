"""An analog front end on the emulator's ADC."""

from typing import Any

import numpy as np
from rp2040py.peripherals.adc import RPADC

from host_tools.simulator.chips.analog import AnalogAmplifier

_FIRST_GPIO = 26
_START_MANY = 1 << 3
_PULL_DOWN = 1 << 2
_SCANS_AHEAD = 64


class _RoundRobinAdc(RPADC):
    """rp2040py masks the next input's number wrongly, and so never leaves input 0."""

    @property
    def _active_channel(self) -> int:
        return self.cs >> 12 & 7

    @_active_channel.setter
    def _active_channel(self, channel: int) -> None:
        self.cs = self.cs & ~(7 << 12) | channel << 12


class _Emulated(AnalogAmplifier):
    def __init__(self, emulated: Any, settings: dict[str, Any]) -> None:
        super().__init__(emulated, emulated.analog, settings, emulated.board, np.random.default_rng(0))
        self._mcu, adc = emulated.mcu, emulated.mcu.adc
        adc.__class__ = _RoundRobinAdc
        self._start_conversion, adc.on_adc_read = adc.on_adc_read, self._on_conversion
        # By GPIO: every code that has been worked out, and how many of them the ADC has taken.
        self._codes: dict[int, list[int]] = {}
        self._taken: dict[int, int] = {}
        emulated.watch(self.power_pin, lambda level: self._taken.clear() if level else None)

    def expected(self) -> Any:
        codes = np.transpose([self._codes[gpio] for gpio in self.wired_pins])
        kept = codes[:: round(self._rate_hz / (self._settings["rate_hz"] or 20_000))]
        return (np.maximum(kept, 24) - round(self.response.zero_v / 3.3 * 4096)).astype(np.int16)

    def _on_conversion(self, channel: int) -> None:
        adc, gpio = self._mcu.adc, _FIRST_GPIO + channel
        if adc.cs & _START_MANY and gpio in self.wired_pins:
            if not self._taken:
                pulled_down = [pin for pin in self.input_pins if self._mcu.gpio[pin].pad_value & _PULL_DOWN]
                self.begin(48e6 / adc.divider / (adc.cs >> 16 & 31).bit_count(), pulled_down)
                self._codes = {pin: [] for pin in self.input_pins}
            taken = self._taken.get(gpio, 0)
            if taken == len(self._codes[gpio]):
                for pin, volts in self.outputs(_SCANS_AHEAD).items():
                    self._codes[pin] += np.clip(np.rint(volts / 3.3 * 4096), 0, 4095).astype(int).tolist()
            self._taken[gpio] = taken + 1
            adc.channel_values[channel] = self._codes[gpio][taken]
        self._start_conversion(channel)


def attach(emulated: Any, settings: dict[str, Any]) -> AnalogAmplifier:
    return _Emulated(emulated, settings["front_end"])
