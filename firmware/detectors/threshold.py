"""The `threshold` detector: a level crossing, found in the main loop or in the sampling interrupt."""

from array import array

import micropython
from micropython import const

from drivers.ring import COUNT_MASK, Block
from firmware.detectors.background import Background
from firmware.detectors.detector import Detector, next_mark
from firmware.detectors.feed import Feed
from firmware.filters.steps import int32_array

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

    from viper import ptr8, ptr16, ptr32

    from firmware.pipeline import Pipeline

# Cycles of the RP2040.
_SAMPLE_CYCLES = const(160)
_SLICE_CYCLES = const(45_000)
_INTERRUPT_CYCLES = const(12_000)

_LONGEST_CHUNK_S = 0.0004
# Crossings that the interrupt can hold for the main loop.
_QUEUE = const(64)

_NO_LEVEL = const(0xFFFF)  # as in `background`

_SAMPLES = const(0)
_CHANNELS = const(1)
_DEAD = const(2)
# From here on, each channel's polarity (0 for both) and its wait.
_STATES = const(3)


@micropython.viper
def _find_crossings(table: ptr32, values: ptr16, levels: ptr16, marks: ptr8) -> int:
    """A channel can fire when its wait is 0. The last step down needs the signal below half the level."""
    channels, samples = table[_CHANNELS], table[_SAMPLES]
    count = 0
    for channel in range(channels):
        polarity, wait = table[_STATES + 2 * channel], table[_STATES + 2 * channel + 1]
        at = channel
        while at < samples:
            value, level = values[at] << 16 >> 16, levels[at]
            if polarity < 0 or (polarity == 0 and value < 0):
                value = 0 - value
            marks[at] = 0
            if wait > 1:
                wait -= 1
            elif level == _NO_LEVEL:
                wait = 1
            elif wait == 1:
                wait = int(2 * value > level)
            elif value > level:
                marks[at] = 1
                wait = table[_DEAD]
                count += 1
            at += channels
        table[_STATES + 2 * channel + 1] = wait
    return count


def create(pipeline: "Pipeline", tables: "dict[str, Any]") -> "Threshold":
    return Threshold(pipeline, tables)


class Threshold(Detector):
    def __init__(self, pipeline: "Pipeline", tables: "dict[str, Any]") -> None:
        super().__init__(pipeline, tables)
        feed = self._feed = Feed(
            tables["feed"], self._columns, self._ranges, self._blanks.mask, pipeline.board
        )
        self._slice_frames = feed.max_frames
        levels = self.for_each(tables["levels"])
        self._background = Background(tables["background"], levels, feed.max_frames, 1, True)
        self._table = array("i", (0, self.channels, tables["dead"]))
        for polarity in self.for_each(tables["polarity"]):
            self._table.extend(array("i", (polarity, 0)))
        self._marks = bytearray(len(feed.usable))
        self._hook: Callable[[int, int], None] | None = None
        self._in_interrupt = False
        # Position, channel and value of each crossing, from the hook's side to `poll`.
        self._queue = int32_array(3 * _QUEUE)
        self._queued = self._reported = self._dropped = self._counted_as_lost = 0
        self._expected_position = 0
        self._cycles_per_frame = (
            feed.cycles_per_frame + self._background.cycles_per_frame + self.channels * _SAMPLE_CYCLES
        )
        self.add_cost(self._cycles_per_frame, _SLICE_CYCLES)

    def watch(self, hook: "Callable[[int, int], None]") -> None:
        """Call hook(position, column) at every crossing, as soon as this front end allows.

        That is in the sampling interrupt, unless its ring holds something other than linear samples.
        """
        pipeline, self._hook = self._pipeline, hook
        if getattr(pipeline.front_end, "ring_layout", ()) is None or "expand" in pipeline.raw.info:
            return
        rate_hz = pipeline.raw.rate_hz
        frames = max(
            1, min(pipeline.chunk_frames, self._slice_frames, int(rate_hz * _LONGEST_CHUNK_S + 0.01))
        )
        pipeline.chunk_frames, pipeline.watcher = frames, self._on_frames
        self._in_interrupt = True
        if self._reference is not None:
            pipeline.raw.stages.remove(self._reference)
            self._source.stages.remove(self)
            pipeline.raw.stages.append(self)
        self.add_cost(self._cycles_per_frame + _INTERRUPT_CYCLES / frames, 0)

    def _on_frames(self, samples: memoryview, offset: int, frames: int, stride: int) -> None:
        """Interrupt: these frames have just been sampled."""
        end = self._pipeline.front_end.ring.written
        position = (end - frames) & COUNT_MASK
        if position != self._expected_position:
            self._feed.interrupt()
        self._expected_position = end
        # An interrupt that came late brings more than one chunk.
        while frames:
            count = frames if frames < self._slice_frames else self._slice_frames
            masked = self._blanks.mark(position, count, False)
            if self._reference is None:
                self._find(samples, offset, count, stride, masked, position)
            else:
                referenced = self._reference.apply(samples, offset, count, stride)
                self._find(referenced, 0, count, self.channels, masked, position)
            frames -= count
            offset += count * stride
            position = _advanced(position, count)

    def write(self, block: Block) -> None:
        if not self._in_interrupt:
            super().write(block)
            return
        self.poll()
        self.index += block.frames
        for gate in self._gates:
            gate.release(self.index)

    def examine(self, block: Block, offset: int, frames: int, masked: int) -> None:
        self._find(block.samples, offset, frames, block.channels, masked, self.index & COUNT_MASK)

    def _find(
        self, samples: memoryview, offset: int, frames: int, stride: int, masked: int, position: int
    ) -> None:
        """Interrupt, or the main loop."""
        feed, channels = self._feed, self.channels
        feed.run(samples, offset, frames, stride, masked)
        self._background.run(feed.output, frames, feed.usable, 0)
        self._table[_SAMPLES] = frames * channels
        at = -1
        for _ in range(_find_crossings(self._table, feed.output, self._background.levels, self._marks)):
            at = next_mark(self._marks, at + 1)
            crossing = _advanced(position, at // channels)
            if self._hook is not None:
                self._hook(crossing, self._columns[at % channels])
            self._enqueue(crossing, at % channels, feed.output[at])
            if not self._in_interrupt:
                self.poll()

    def _enqueue(self, position: int, channel: int, value: int) -> None:
        """Interrupt, or the main loop."""
        following = (self._queued + 1) % _QUEUE
        if following == self._reported:
            self._dropped += 1
            return
        at = 3 * self._queued
        self._queue[at] = position
        self._queue[at + 1] = channel
        self._queue[at + 2] = value
        self._queued = following

    def poll(self) -> None:
        pipeline = self._pipeline
        for _ in range((self._queued - self._reported) % _QUEUE):
            position, channel, value = self._queue[3 * self._reported : 3 * self._reported + 3]
            self._reported = (self._reported + 1) % _QUEUE
            index = pipeline.index_of(position)
            self.report("threshold", index, channel, amplitude_uv=self.microvolts(channel, value))
        dropped = self._dropped
        pipeline.lost_events += dropped - self._counted_as_lost
        self._counted_as_lost = dropped

    def finish(self) -> None:
        self.poll()
        super().finish()


@micropython.viper
def _advanced(position: int, frames: int) -> int:
    """The sum modulo 2**30, without the heap that bytecode would need on the way there."""
    return position + frames & 0x3FFFFFFF
