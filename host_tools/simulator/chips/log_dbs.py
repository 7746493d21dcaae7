"""The recording half of Lee's chip: eight amplifiers, two filters and a logarithmic pipeline ADC."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import signal

from host_tools.simulator.amplifier import Amplifier, band_pass
from host_tools.simulator.clocked_chip import ClockedChip, Levels, ProtocolViolation, plug_into

_GAIN = 100
_NOISE_UV = 5.29
_FILTER_TAPS = 21
_FILTER_CORNER_HZ = 1000


def logarithmic_codes(shares: Any, log_c: float) -> Any:
    """Sign and magnitude for inputs given as shares of the range: five 1.5-bit stages and a 2-bit flash."""
    residue = np.maximum(np.abs(shares), 1e-30)
    magnitude = np.zeros(residue.shape, np.int64)
    for stage in range(1, 6):
        span = log_c / 2**stage
        region = (residue >= 10 ** (-1.25 * span)).astype(int) + (residue >= 10 ** (-0.75 * span))
        residue = residue * 10 ** (span * (2 - region) / 2)
        magnitude += region << 6 - stage
    flash = sum(residue >= 10 ** (-log_c * steps / 128) for steps in (1, 2, 3))
    return (magnitude + flash + 128 * (shares < 0)).astype(np.uint8)


class LogDbs(ClockedChip):
    output_pins = 9
    channels = 8
    clock_ns = 5000
    frame_clocks = 8

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        # Each is called with (mode, bus value) for a write to the stimulator's registers.
        self.write_listeners: list[Callable[[int, int], None]] = []
        self.is_clocked: Callable[[], bool] = lambda: False
        self._lose_state()
        self._wires.watch(self.settings["power_pin"], lambda level: self._switch(bool(level)))
        self._wires.watch(self.settings["strobe_pin"], self._strobe)

    @property
    def analog_on(self) -> bool:
        return self.powered

    @property
    def clock_running(self) -> bool:
        return self.is_clocked()

    def _lose_state(self) -> None:
        super()._lose_state()
        self._amplifier = Amplifier(band_pass(10.8, 5700, self.rate_hz), 8, self._random)
        self._choose_filter(0)
        # The multiplexer wakes up on any channel.
        self._pending = np.zeros(self._random.integers(8), np.uint16)

    def _choose_filter(self, mode: int) -> None:
        self.mode = mode
        self._taps = signal.firwin(_FILTER_TAPS, _FILTER_CORNER_HZ, fs=self.rate_hz)
        if mode == 2:
            self._taps = signal.unit_impulse(_FILTER_TAPS, "mid") - self._taps
        self._filter_state = np.zeros((_FILTER_TAPS - 1, 8))

    def _strobe(self, level: bool) -> None:
        if not level or not self._is_listening():
            return
        mode, value = (
            sum(self._wires.level(pin) << bit for bit, pin in enumerate(self.settings[key]))
            for key in ("mode_pins", "bus_pins")
        )
        if mode < 3:
            self._choose_filter(mode)
        else:
            for listener in self.write_listeners:
                listener(mode, value)

    def check_clock(self, period_ns: float) -> None:
        if not self.clock_running:
            raise ProtocolViolation("the node reads the chip, but gives it no clock")
        super().check_clock(period_ns)

    def _convert(self, frames: int) -> Any:
        volts = self._amplifier.amplify(self._electrodes(frames), _NOISE_UV) * _GAIN / 1e6
        if self.mode:
            volts, self._filter_state = signal.lfilter(self._taps, 1, volts, axis=0, zi=self._filter_state)
        return logarithmic_codes(volts / self.settings["range_v"], self.settings["log_c"])

    def _encode(self, converted: Any) -> Levels:
        levels = converted.astype(np.uint16)
        levels[:, 0] |= 256
        return levels.ravel()


def attach(node: Any, settings: dict[str, Any]) -> LogDbs:
    chip, devices = plug_into(node, LogDbs, settings), node.hardware.devices
    chip.is_clocked = lambda: devices.get(("pwm", chip.settings["clock_pin"])) == 1e9 / chip.clock_ns
    chip.write_listeners.append(lambda *write: devices.get("log-dbs writes", lambda *_: None)(*write))
    return chip
