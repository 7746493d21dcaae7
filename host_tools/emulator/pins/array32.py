"""array32 on the emulator's pins."""

from typing import Any

import numpy as np

from host_tools.emulator.pins.clocked import Wiring, recorded_channels
from host_tools.simulator.chips.array32 import Array32

_NEVER = 1 << 62
_FIFO_WORDS = 8
_WORDS_AHEAD = 320


class _Wiring(Wiring):
    """If `chip.by_words` is set, the serial line's words go straight into PIO's FIFO, on time.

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
            self._next_word_ns = self._emulated.now_ns
            self._wait_for_words()

    def _wait_for_words(self) -> None:
        self._emulated.call_at(self._next_word_ns + 32 * _FIFO_WORDS * self.chip.clock_ns, self._fill_fifo)

    def _fill_fifo(self) -> None:
        mcu = self._emulated.mcu
        machine = mcu.pio[0].machines[0]
        if not machine.enabled:
            return
        if not self._words:
            bits = self.chip.clock(32 * _WORDS_AHEAD, self._next_word_ns).astype(np.uint8)
            self._words = np.packbits(bits, bitorder="little").view("<u4")[::-1].tolist()
        for _ in range(_FIFO_WORDS):
            machine.rx_fifo.push(self._words.pop())
        mcu.dma.set_dreq(machine.dreq_rx)
        self._next_word_ns += 32 * _FIFO_WORDS * self.chip.clock_ns
        self._wait_for_words()


def attach(emulated: Any, settings: dict[str, Any]) -> Any:
    wiring = _Wiring(emulated, Array32, settings)
    channels = recorded_channels(settings["front_end"], 8)
    wiring.chip.by_words = False
    wiring.chip.expected = lambda: 128 - wiring.converted()[:, channels].astype(np.int16)
    return wiring.chip
