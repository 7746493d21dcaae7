"""array32 on the emulator's pins."""

from typing import Any

import numpy as np

from host_tools.emulator.pins.clocked import Wiring, recorded_channels
from host_tools.simulator.chips.array32 import Array32

_NEVER = 1 << 62
_FIFO_WORDS = 8
_FRAMES_AHEAD = 32


class _Wiring(Wiring):
    """If `chip.by_words` is set, the captured words go straight into PIO's FIFO, on time.

    That leaves the PIO program out and is some 30 times quicker, for measuring the CPU's load.
    """

    def _edge(self, level: bool) -> None:
        if not self.chip.by_words:
            super()._edge(level)
        elif level:
            pio = self._emulated.mcu.pio[0]
            pio.machines[0].next_due_fp = _NEVER
            pio.recompute_due()
            self._words: list[int] = []
            self._halves: list[int] = []
            self._strobe = 0
            self._next_word_ns = self._emulated.now_ns
            self._wait_for_words()

    def _wait_for_words(self) -> None:
        words_per_frame = 10 if self.chip.output_pins == 1 else 16
        self._due_ns = self._next_word_ns + _FIFO_WORDS / words_per_frame * 1e9 / self.chip.rate_hz
        self._emulated.call_at(self._due_ns, self._fill_fifo)

    def _fill_fifo(self) -> None:
        mcu = self._emulated.mcu
        machine = mcu.pio[0].machines[0]
        if not machine.enabled:
            return
        if len(self._words) < _FIFO_WORDS:
            self._words[:0] = self._captured_words()[::-1].tolist()
        for _ in range(_FIFO_WORDS):
            machine.rx_fifo.push(self._words.pop())
        mcu.dma.set_dreq(machine.dreq_rx)
        self._next_word_ns = self._due_ns
        self._wait_for_words()

    def _captured_words(self) -> Any:
        levels = self.chip.clock(_FRAMES_AHEAD * self.chip.frame_clocks, self._next_word_ns)
        if self.chip.output_pins == 1:
            return np.packbits(levels.astype(np.uint8), bitorder="little").view("<u4")
        strobes = np.concatenate([[self._strobe], levels >> 13])
        self._strobe = strobes[-1]
        self._halves += levels[strobes[1:] > strobes[:-1]].tolist()
        whole = len(self._halves) // 2 * 2
        words, self._halves = np.array(self._halves[:whole], "<u2").view("<u4"), self._halves[whole:]
        return words


def attach(emulated: Any, settings: dict[str, Any]) -> Any:
    wiring = _Wiring(emulated, Array32, settings)
    channels = recorded_channels(settings["front_end"], 8)
    wiring.chip.by_words = False
    wiring.chip.expected = lambda: 128 - wiring.converted()[:, channels].astype(np.int16)
    return wiring.chip
