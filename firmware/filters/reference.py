"""Subtracts a reference: another channel, or the average of all."""

# mypy: disable-error-code="return"
from array import array

import micropython
from micropython import const

from drivers.ring import Block
from firmware.filters.steps import ranges_of
from firmware.pipeline import Stage, Tap

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from viper import ptr16, ptr32

# In place of the column to subtract.
AVERAGE = const(-1)

# Cycles of the RP2040: for each output from two channels, or from one and the average, and for
# each sample that enters the average.
_OUTPUT_CYCLES = (405, 310)
_AVERAGE_CYCLES = const(70)
_CYCLES_PER_BLOCK = const(20_000)

_OFFSET = const(0)
_FRAMES = const(1)
_STRIDE = const(2)
_AVERAGED = const(3)  # how many columns; 0 if no output needs the average
_OUTPUTS = const(4)
_PAIRS = const(5)  # from here on: column, and column to subtract


@micropython.viper
def subtract(table: ptr32, source: ptr16, columns: ptr32, target: ptr16) -> object:
    """`columns` has three words for each: a gain with 15 fraction bits, and the counts that mean clipping."""
    start, averaged = table[_OFFSET], table[_AVERAGED]
    average = written = 0
    for _ in range(table[_FRAMES]):
        if averaged:
            average = 0
            for column in range(averaged):
                average += (source[start + column] << 16 >> 16) * columns[3 * column] >> 8
            average = average // averaged << 7
        for output in range(table[_OUTPUTS]):
            column = table[_PAIRS + 2 * output]
            sample = source[start + column] << 16 >> 16
            value = sample * columns[3 * column] >> 1
            clipped = sample <= columns[3 * column + 1] or sample >= columns[3 * column + 2]
            column = table[_PAIRS + 2 * output + 1]
            if column == AVERAGE:
                value -= average
            else:
                sample = source[start + column] << 16 >> 16
                value -= sample * columns[3 * column] >> 1
                clipped = clipped or sample <= columns[3 * column + 1] or sample >= columns[3 * column + 2]
            value = value + 0x2000 >> 14
            if clipped or value < -32768:
                value = -32768
            elif value > 32767:
                value = 32767
            target[written] = value
            written += 1
        start += table[_STRIDE]


class Reference(Stage):
    """With `marks_clipping`, an output is at its lowest count wherever one of its two inputs is clipped."""

    def __init__(self, source: Tap, design: "dict[str, Any]", marks_clipping: bool) -> None:
        pairs, labels = design["pairs"], source.info["labels"]
        averaged = source.channels if pairs[0][1] == AVERAGE else 0
        self._table = array("i", [0, 0, 0, averaged, len(pairs)] + [end for pair in pairs for end in pair])
        gains = design.get("gains") or [32768] * source.channels
        self._columns = array("i")
        for gain, limits in zip(gains, ranges_of(source)):
            for word in (gain, limits[0], limits[1]) if marks_clipping else (gain, -32769, 32768):
                self._columns.append(word)
        info = dict(source.info, **design["info"])
        info["labels"] = [
            labels[plus] + "-" + labels[minus] if design["bipolar"] else labels[plus] for plus, minus in pairs
        ]
        self.tap = Tap(source.name, info, source.max_frames)
        self.cycles_per_second = source.rate_hz * (
            len(pairs) * _OUTPUT_CYCLES[averaged > 0]
            + averaged * _AVERAGE_CYCLES
            + _CYCLES_PER_BLOCK / source.max_frames
        )
        self._block = Block(len(pairs), source.max_frames)
        source.stages.append(self)

    @micropython.viper
    def apply(self, samples: object, offset: int, frames: int, stride: int) -> object:
        """Interrupt-safe: the referenced frames."""
        own, referenced = self._table, self._block.samples
        table = ptr32(own)
        table[_OFFSET] = offset
        table[_FRAMES] = frames
        table[_STRIDE] = stride
        subtract(own, samples, self._columns, referenced)
        return referenced

    def write(self, block: Block) -> None:
        own = self._block
        own.first_index, own.frames, own.gap_cause = block.first_index, block.frames, block.gap_cause
        if not block.gap_cause:
            self.apply(block.samples, 0, block.frames, block.channels)
        self.tap.write(own)

    def finish(self) -> None:
        self.tap.finish()
