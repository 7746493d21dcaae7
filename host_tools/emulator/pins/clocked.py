"""Wires the model of a research ASIC to the emulator's pins, edge by edge."""

from typing import Any

import numpy as np

from host_tools.simulator.clocked_chip import ClockedChip

# Levels are asked for this many clocks ahead at most, because numpy is slow on single values.
_CLOCKS_AHEAD = 64
# A longer wait for an edge means that the clock had stopped.
_PAUSE_NS = 20_000


class Wiring:
    def __init__(self, emulated: Any, chip_class: type[ClockedChip], settings: dict[str, Any]) -> None:
        self.chip: Any = chip_class(
            emulated, emulated.analog, settings["front_end"], np.random.default_rng(0)
        )
        self.chip.converted = []
        self.last_edge_ns = -np.inf
        self._emulated = emulated
        first = self.chip.settings["data_pin"]
        self._drivers = [
            emulated.mcu.gpio[first + bit].set_input_value for bit in range(self.chip.output_pins)
        ]
        self._levels = 0
        self._ahead: list[int] = []
        self._asking = False
        self.chip.on_silenced = self._silence
        emulated.watch(self.chip.settings["clock_pin"], self._edge)

    def converted(self) -> Any:
        """What the ADC has given since the recording began."""
        return np.concatenate(self.chip.converted)[self.chip.lead_frames :]

    def _edge(self, level: bool) -> None:
        if not level:
            return
        now_ns = self._emulated.now_ns
        period_ns, self.last_edge_ns = now_ns - self.last_edge_ns, now_ns
        if not self._ahead:
            if period_ns < _PAUSE_NS:
                self.chip.check_clock(period_ns)
            self._asking = True
            self._ahead = self.chip.clock(min(_CLOCKS_AHEAD, self.chip.frame_clocks), now_ns)[::-1].tolist()
            self._asking = False
        self._drive(self._ahead.pop())

    def _silence(self) -> None:
        if not self._asking:
            self._ahead = []
            self._drive(0)

    def _drive(self, levels: int) -> None:
        changed, self._levels = levels ^ self._levels, levels
        while changed:
            bit = changed.bit_length() - 1
            self._drivers[bit](levels >> bit & 1)
            changed ^= 1 << bit


def recorded_channels(settings: dict[str, Any], default: int) -> list[int]:
    choice = settings["channels"] or default
    return choice if isinstance(choice, list) else list(range(choice))
