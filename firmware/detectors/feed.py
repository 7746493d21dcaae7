"""Prepares a detector's input: picks its channels, lowers the rate, and takes the baseline away.

Samples that are blanked, missing or clipped never get through. A short hole is bridged with the
last good sample. After a longer one, or any clipping, the output counts as unusable until the
filters behind it have settled.
"""

from array import array

import micropython
from micropython import const

from drivers.ring import int16_buffer

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from viper import ptr8, ptr16, ptr32

    from drivers.board import Board

# Cycles of the RP2040 for each sample that goes in, and for each that comes out.
_INPUT_CYCLES = const(210)
_OUTPUT_CYCLES = const(430)
# Longer slices would cost more heap than they save time.
_MAX_SAMPLES = const(768)

_OFFSET = const(0)
_FRAMES = const(1)
_STRIDE = const(2)
_MASKED = const(3)
_PHASE = const(4)  # frames until the next output
_CHANNELS = const(5)
_FACTOR = const(6)
_BRIDGE = const(7)  # in input frames
_SETTLE = const(8)  # in output frames
_LEAK = const(9)  # the baseline's share of each output, with 14 fraction bits
# A steady baseline, for a level: it outlasts holes, and a value pulls it with four spreads at most.
# Otherwise it starts afresh after a hole, so that a band's filters get no step.
_STEADY = const(10)

# A channel's state.
_COLUMN = const(0)
_LOWEST = const(1)
_HIGHEST = const(2)
_HELD = const(3)
_HOLE = const(4)  # frames since the last good one
_WAIT = const(5)  # outputs until one is usable; above _SETTLE if the present one is spoilt
_SUM = const(6)
_BASELINE = const(7)  # 14 fraction bits
_SEEN = const(8)  # outputs in the baseline, for as long as it is their plain mean
_SPREAD = const(9)  # the mean magnitude, with 14 fraction bits
_STATE_WORDS = const(10)


@micropython.viper
def _gather(source: ptr16, table: ptr32, states: ptr32, mask: ptr8, target: ptr16, usable: ptr8) -> int:
    channels, factor = table[_CHANNELS], table[_FACTOR]
    stride, masked = table[_STRIDE], table[_MASKED]
    made = phase = 0
    for channel in range(channels):
        own = channel * _STATE_WORDS
        at = table[_OFFSET] + states[own + _COLUMN]
        lowest, highest = states[own + _LOWEST], states[own + _HIGHEST]
        held, hole, wait = states[own + _HELD], states[own + _HOLE], states[own + _WAIT]
        total, baseline, seen = states[own + _SUM], states[own + _BASELINE], states[own + _SEEN]
        made, phase = 0, table[_PHASE]
        for frame in range(table[_FRAMES]):
            value = source[at] << 16 >> 16
            at += stride
            if masked != 0 and mask[frame] != 0:
                if hole < table[_BRIDGE]:
                    hole += 1
                else:
                    wait = table[_SETTLE] + 1
            elif value > lowest and value < highest:
                held, hole = value, 0
            else:
                hole, wait = table[_BRIDGE], table[_SETTLE] + 1
            total += held
            phase -= 1
            if phase == 0:
                phase, value = factor, 0
                if wait <= table[_SETTLE]:
                    if factor > 1:
                        total = (total + (factor >> 1)) // factor
                    if seen == 0:
                        baseline = total << 14
                    value = total - (baseline + 0x2000 >> 14)
                    if value > 32767:
                        value = 32767
                    elif value < -32767:
                        value = -32767
                    share, pull = table[_LEAK], value
                    if seen * share < 0x4000:
                        seen += 1
                        share = 0x4000 // seen
                    if table[_STEADY]:
                        spread = states[own + _SPREAD]
                        size, most = value if value > 0 else 0 - value, (spread >> 12) + 4
                        if size > most:
                            size, pull = most, most if value > 0 else 0 - most
                        states[own + _SPREAD] = spread + (size - (spread + 0x2000 >> 14)) * share
                    baseline += pull * share
                elif table[_STEADY] == 0:
                    seen = 0
                target[made * channels + channel] = value
                usable[made * channels + channel] = int(wait == 0)
                if wait > 0:
                    wait -= 1
                total = 0
                made += 1
        states[own + _HELD] = held
        states[own + _HOLE] = hole
        states[own + _WAIT] = wait
        states[own + _SUM] = total
        states[own + _BASELINE] = baseline
        states[own + _SEEN] = seen
    table[_PHASE] = phase
    return made


class Feed:
    """Output frame k is the mean of the input frames up to `last_index(k)`, through the design's sections."""

    def __init__(
        self,
        design: "dict[str, Any]",
        columns: "list[int]",
        ranges: "list[Any]",
        mask: bytearray,
        board: "Board",
    ) -> None:
        channels = len(columns)
        self.factor: int = design["factor"]
        self.max_frames = max(1, min(-(-len(mask) // self.factor), _MAX_SAMPLES // channels))
        self.max_input_frames = min(len(mask), self.max_frames * self.factor)
        self._mask = mask
        self._table = array("i", (0, 0, 0, 0, self.factor, channels, self.factor))
        for key in ("bridge", "settle", "leak", "steady"):
            self._table.append(design[key])
        self._states = array("i")
        for column, limits in zip(columns, ranges):
            self._states.extend(
                array("i", (column, limits[0], limits[1], 0, design["bridge"], 0, 0, 0, 0, 0))
            )
        self.usable = bytearray(self.max_frames * channels)
        self.sections = None
        cycles = _OUTPUT_CYCLES
        if design["sections"]:
            from firmware.filters.fixed import Sections

            self.sections = Sections(design["sections"], channels, self.max_frames, board)
            self.output = self.sections.output
            cycles += int(self.sections.cycles_per_sample)
        else:
            self.output = int16_buffer(self.max_frames * channels)
        # For a caller that cannot afford `run`: the kernel, and its arguments after the first.
        self.kernel = (_gather, self._table, self._states, mask, self.output, self.usable)
        self.cycles_per_frame = channels * (_INPUT_CYCLES + cycles / self.factor)

    def run(self, samples: memoryview, offset: int, frames: int, stride: int, masked: int) -> int:
        """Interrupt-safe: returns how many frames are now in `output` and `usable`."""
        table = self._table
        table[_OFFSET] = offset
        table[_FRAMES] = frames
        table[_STRIDE] = stride
        table[_MASKED] = masked
        made = _gather(samples, table, self._states, self._mask, self.output, self.usable)
        if made and self.sections is not None:
            self.sections.run(self.output, made)
        return made

    def interrupt(self) -> None:
        """Interrupt-safe: frames went by that `run` never saw."""
        for own in range(0, len(self._states), _STATE_WORDS):
            self._states[own + _WAIT] = self._table[_SETTLE] + 1

    def last_index(self, frame: int) -> int:
        return (frame + 1) * self.factor - 1
