"""The `fixed` engine: integer filters that need nothing wider than a 32-bit product."""

# mypy: disable-error-code="return"
from array import array

import micropython
from micropython import const

from drivers.board import load
from drivers.ring import int16_buffer
from firmware.filters.steps import History, Step, int32_array, unpack_taps

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from viper import ptr16, ptr32

    from drivers.board import Board

# Cycles of the RP2040: (viper, assembly). `python -m benchmarks.signal_costs` measures them.
_SECTION_CYCLES = (410, 132)
_TAP_CYCLES = (85, 9)
_SUM_CYCLES = (130, 55)
_COPY_CYCLES = const(15)

# Places in the kernels' tables, which `fixed_viper` describes.
_SAMPLES = const(0)
_CHANNELS = const(1)
_OLDEST = const(2)
_GAIN = const(4)
_TAPS = const(4)
_SHIFT = const(5)
_SIGN = const(6)


def create(table: "list[Any]", channels: int, max_frames: int, board: "Board") -> Step:
    kind = table[0]
    if kind == "iir":
        return Sections(table[1], channels, max_frames, board)
    if kind == "cic":
        return load("firmware.filters.cic").Cic(table[1], table[2], table[3], channels, max_frames)
    return Fir(table, channels, max_frames, board)


def _kernels(board: "Board") -> "Any":
    return load("firmware.filters.fixed_" + ("thumb" if board.runs_thumb else "viper"))


class Sections(Step):
    def __init__(self, sections: "list[list[int]]", channels: int, max_frames: int, board: "Board") -> None:
        super().__init__(channels, max_frames)
        self.cycles_per_sample = len(sections) * _SECTION_CYCLES[board.has_thumb]
        self._kernel = _kernels(board).run_section
        self._sections = [
            (array("i", [0, channels] + section + [0, 0, 0]), int32_array(4 * channels))
            for section in sections
        ]

    @micropython.viper
    def run(self, samples: object, frames: int) -> int:
        """Interrupt-safe."""
        kernel, output = self._kernel, self.output
        for own, states in self._sections:
            table = ptr32(own)
            if table[_SAMPLES] == 0:  # it has never run
                _settle(own, samples, states)
            table[_SAMPLES] = frames * table[_CHANNELS]
            kernel(own, samples, output, states)
            samples = output
        return frames


@micropython.viper
def _settle(table: ptr32, source: ptr16, states: ptr32) -> object:
    """Give a section the states that a constant first frame would have left."""
    for channel in range(table[_CHANNELS]):
        value = source[channel] << 16 >> 16
        if table[_SIGN] > 0:
            states[4 * channel + 2] = value << 8
        else:
            states[4 * channel] = 0 - (value * (table[_GAIN] >> 1) >> 6 + table[_SHIFT])


class Fir(Step):
    """Computes only the frames that decimation keeps. Several sets of taps give several `outputs`."""

    def __init__(
        self, table: "list[Any]", channels: int, max_frames: int, board: "Board", keep_frames: int = 0
    ) -> None:
        _, factor, shift, *packed = table
        super().__init__(channels, -(-max_frames // factor))
        self.factor = factor
        self._taps = [unpack_taps(taps) for taps in packed]
        count = len(self._taps[0])
        self.outputs = [self.output] + [int16_buffer(len(self.output)) for _ in packed[1:]]
        self.history = History(channels, max(count - 1, keep_frames), max_frames)
        thumb = board.has_thumb
        sums = len(packed) * (count * _TAP_CYCLES[thumb] + _SUM_CYCLES[thumb])
        self.cycles_per_sample = sums / factor + _COPY_CYCLES
        self._kernel = _kernels(board).run_fir
        self._table = array("i", (0, channels, 0, factor, count, shift, 0, 0))
        # Of the frames that come next, the one that gives the next output.
        self.phase = 0

    def run(self, samples: memoryview, frames: int) -> int:
        table, channels = self._table, self.channels
        start = self.history.append(samples, frames)
        made = (frames - self.phase + self.factor - 1) // self.factor
        if made:
            table[_SAMPLES] = made * channels
            table[_OLDEST] = start + (self.phase + 1 - table[_TAPS]) * channels
            for number in range(len(self._taps)):
                self._kernel(table, self.history.samples, self._taps[number], self.outputs[number])
        self.phase += made * self.factor - frames
        return made
