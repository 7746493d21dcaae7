"""Intan chips on the emulator's pins. Every edge is checked against the datasheet's timing."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from host_tools.simulator.intan.chip import Chip, ProtocolViolation
from host_tools.simulator.intan.headstage import Headstage
from host_tools.simulator.intan.wiring import bus_pins, recorded_channels

_NEVER_NS = -1e12
_MOST_VIOLATIONS = 20


class PinHeadstage(Headstage):
    def __init__(self, emulated: Any, front_end: Mapping[str, Any], chips: list[Chip]) -> None:
        super().__init__(chips, emulated.analog, lambda: front_end["rate_hz"] or 1000)
        self.violations: list[str] = []
        # When each frame's first amplifier was sampled.
        self.conversions_ns: list[float] = []
        self._front_end = front_end
        self._batches: list[NDArray[np.uint16]] = []
        self.listeners.append(self._keep)
        self._timing, self._bits = chips[0].timing, chips[0].command_bits
        self._clock = emulated.mcu.clock
        pins = bus_pins(emulated.board, front_end)
        self._drive = emulated.mcu.gpio[pins.miso].set_input_value
        self._selected: int | None = None
        self._about_to_sample: int | None = None
        self._mosi = 0
        self._edge_ns = self._mosi_ns = _NEVER_NS
        self._selected_ns, self._deselected_ns = [_NEVER_NS] * len(chips), [_NEVER_NS] * len(chips)
        self._drive(True)
        emulated.watch(pins.sclk, self._on_clock)
        emulated.watch(pins.mosi, self._on_data)
        for chip in range(len(chips)):
            emulated.watch(pins.cs + chip, partial(self._on_select, chip))

    def expected(self) -> NDArray[np.int16]:
        """What the chips sent since they were last identified, in the order of the stream's channels."""
        channels = recorded_channels(self._front_end, self.chips[0].inputs)
        words = np.concatenate(self._batches)[:, channels] if self._batches else np.zeros((0, len(channels)))
        numbers = self._front_end.get("aux") or []
        numbers = range(1, numbers + 1) if isinstance(numbers, int) else numbers
        volts = [self.chips[0].aux_v[number - 1] for number in numbers]  # type: ignore[attr-defined]
        aux = np.tile(np.rint(np.array(volts) / 37.4e-6) - 32768, (len(words), 1))
        return np.hstack([words.astype(np.int16), aux.astype(np.int16)])

    def _keep(self, first_frame: int, words: NDArray[np.uint16]) -> None:
        if not first_frame:
            self._batches = []
        self._batches.append(words)

    def _violated(self, what: str) -> None:
        if len(self.violations) < _MOST_VIOLATIONS:
            self.violations.append(f"at {self._clock.nanos:.0f} ns: {what}")

    def _require(self, what: str, since_ns: float, least_ns: float) -> None:
        if self._clock.nanos - since_ns < least_ns:
            self._violated(f"{what} took {self._clock.nanos - since_ns:.0f} ns, and needs {least_ns}")

    def _on_data(self, level: bool) -> None:
        self._mosi, self._mosi_ns = level, self._clock.nanos

    def _on_select(self, chip: int, level: bool) -> None:
        if not level:
            self._begin_word(chip)
        elif self._selected == chip:
            self._end_word(chip)

    def _begin_word(self, chip: int) -> None:
        # A pin that is let go falls too, as at a reset. Only clocks make it a word.
        self._overlaps = self._selected is not None
        self._selected, self._rises, self._command = chip, 0, 0
        self._edge_ns = self._word_ns = self._clock.nanos
        self._drive(True)
        model = self.chips[chip]
        try:
            low, high = self.reply(chip)
        except ProtocolViolation as violation:
            self._violated(str(violation))
            low = high = 0
        # What follows each rising edge at double rate, and what follows each falling one, from bit 15 or 31.
        self._on_rise = low if model.double_rate else None
        self._on_fall = high if model.double_rate else ((high << 16 | low) << 1 | 1)
        if not model.double_rate:
            self._drive(self._on_fall >> self._bits & 1)

    def _on_clock(self, level: bool) -> None:
        chip = self._selected
        if chip is None:
            return
        now_ns = self._clock.nanos
        if now_ns - self._edge_ns < self._timing.pulse:
            self._require("a level of SCLK, or the lead of CS,", self._edge_ns, self._timing.pulse)
        self._edge_ns = now_ns
        if level:
            if now_ns - self._mosi_ns < self._timing.setup:
                self._require("the setup of MOSI", self._mosi_ns, self._timing.setup)
            self._command = self._command << 1 | self._mosi
            self._rises += 1
            if self._rises == 1:
                self._on_first_clock(chip)
            if self._on_rise is not None and self._rises <= 16:
                self._drive(self._on_rise >> 16 - self._rises & 1)
        elif 0 < self._rises <= self._bits:
            self._drive(self._on_fall >> self._bits - self._rises & 1)
            if self._rises == self.chips[chip].acting_edge:
                self._act(chip, now_ns)

    def _on_first_clock(self, chip: int) -> None:
        if self._overlaps:
            self._violated("two chips are selected")
        lead_ns = self._clock.nanos - self._word_ns
        self._require("CS high", self._deselected_ns[chip] + lead_ns, self._timing.deselected)
        self._require("a word's cycle", self._selected_ns[chip] + lead_ns, self._timing.word)
        self._selected_ns[chip] = self._word_ns
        if self._about_to_sample == chip:
            self._about_to_sample = None
            del self.conversions_ns[self.frame :]
            self.conversions_ns.append(self._word_ns)
        if not self.chips[chip].acting_edge:
            self._act(chip, self._word_ns)

    def _act(self, chip: int, time_ns: float) -> None:
        try:
            if self.chips[chip].is_connected:
                self.chips[chip].act(time_ns)
        except ProtocolViolation as violation:
            self._violated(str(violation))

    def _end_word(self, chip: int) -> None:
        self._selected = None
        if not self._rises:
            return
        self._require("the lag of CS", self._edge_ns, self._timing.pulse)
        self._deselected_ns[chip] = self._clock.nanos
        if self._rises != self._bits:
            self._violated(f"a word had {self._rises} clocks")
            return
        frame = self.frame
        self.receive(chip, self._command, self._clock.nanos)
        if self.frame > frame:
            self._about_to_sample = chip
