"""The `threshold` detector: a level crossing, found in the main loop or in the sampling interrupt."""

# mypy: disable-error-code="return, has-type"
from array import array

import micropython
from micropython import const

from drivers.ring import COUNT_MASK, Block
from firmware.detectors.background import Background
from firmware.detectors.blanks import forget_spans, mark_spans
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
_INTERRUPT_CYCLES = const(15_500)  # with the front end's handler, which runs so often only for this
_INTERRUPT_STEP_CYCLES = const(4000)

_LONGEST_CHUNK_S = 0.005
# With more, a garbage collection would outlast a train's lease.
_MOST_INTERRUPT_LOAD = 0.4
# Crossings that the interrupt can hold for the main loop.
_QUEUE = const(64)

_NO_LEVEL = const(0xFFFF)  # as in `background`

_SAMPLES = const(0)
_CHANNELS = const(1)
_DEAD = const(2)
_NEXT_POSITION = const(3)
_MOST_FRAMES = const(4)
# From here on, each channel's polarity (0 for both) and its wait.
_STATES = const(5)

# In the tables of `blanks`, of `feed` and of `background`.
_PENDING_BLANKS = const(65)
_FEED_OFFSET = const(0)
_FEED_FRAMES = const(1)
_FEED_STRIDE = const(2)
_FEED_MASKED = const(3)
_BACKGROUND_FRAMES = const(0)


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


@micropython.viper
def _find(parts: object, samples: object, offset: int, frames: int, stride: int, masked: int) -> int:
    """Interrupt, or the main loop: run the feed and the background, and mark the crossings."""
    (
        gather, feed, feed_states, mask, values, usable,
        follow, background, states, levels,
        filter_in_place, own, marks,
    ) = parts  # type: ignore[misc]  # fmt: skip
    table = ptr32(feed)
    table[_FEED_OFFSET] = offset
    table[_FEED_FRAMES] = frames
    table[_FEED_STRIDE] = stride
    table[_FEED_MASKED] = masked
    gather(samples, feed, feed_states, mask, values, usable)
    if filter_in_place:
        filter_in_place(values, frames)
    table = ptr32(background)
    table[_BACKGROUND_FRAMES] = frames
    follow(background, states, values, usable, levels)
    table = ptr32(own)
    table[_SAMPLES] = frames * table[_CHANNELS]
    return int(_find_crossings(own, values, levels, marks))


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
        self._table = array("i", (0, self.channels, tables["dead"], 0, feed.max_frames))
        for polarity in self.for_each(tables["polarity"]):
            self._table.extend(array("i", (polarity, 0)))
        self._marks = bytearray(len(feed.usable))
        self._hook: Callable[[int, int], None] | None = None
        self._in_interrupt = False
        # Position, channel and value of each crossing, from the hook's side to `poll`.
        self._queue = int32_array(3 * _QUEUE)
        self._queued = self._reported = self._dropped = self._counted_as_lost = 0
        self._parts = (
            feed.kernel
            + self._background.kernel
            + (feed.sections and feed.sections.run, self._table, self._marks)
        )
        # In one piece, since each attribute costs the interrupt as much as a whole tuple.
        reference = self._reference and self._reference.apply
        self._for_watching = (self._table, self._blanks.spans, reference, self._parts)
        self._cycles_per_frame = (
            feed.cycles_per_frame + self._background.cycles_per_frame + self.channels * _SAMPLE_CYCLES
        )
        self.add_cost(self._cycles_per_frame, _SLICE_CYCLES)

    def watch(self, hook: "Callable[[int, int], None]", every_us: int) -> None:
        """Call hook(position, column) at every crossing, looking this often if the CPU allows.

        That is in the sampling interrupt, unless its ring holds something other than linear samples.
        """
        pipeline, self._hook = self._pipeline, hook
        if getattr(pipeline.front_end, "ring_layout", ()) is None or "expand" in pipeline.raw.info:
            return
        steps = (self._reference is not None) + (self._feed.sections is not None)
        cycles = _INTERRUPT_CYCLES + steps * _INTERRUPT_STEP_CYCLES
        frames = self._frames_per_interrupt(every_us, cycles)
        pipeline.chunk_frames, pipeline.watcher = frames, self._on_frames
        self._in_interrupt = True
        if self._reference is not None:
            pipeline.raw.stages.remove(self._reference)
            self._source.stages.remove(self)
            pipeline.raw.stages.append(self)
        self.add_cost(self._cycles_per_frame + cycles / frames, 0)

    def _frames_per_interrupt(self, every_us: int, cycles_per_interrupt: int) -> int:
        pipeline = self._pipeline
        rate_hz, board = pipeline.raw.rate_hz, pipeline.board
        most = max(1, min(pipeline.chunk_frames, self._slice_frames, int(rate_hz * _LONGEST_CHUNK_S)))
        frames = max(1, min(most, int(rate_hz * every_us / 1e6 + 0.01)))
        while True:
            per_frame = self._cycles_per_frame + cycles_per_interrupt / frames
            load = (self._cycles_per_second + per_frame * rate_hz) / board.cpu_hz
            if load <= _MOST_INTERRUPT_LOAD or (frames == most and not board.enforces_budget):
                return frames
            if frames == most:
                raise ValueError(
                    "watching for crossings takes %d %% of the CPU in an interrupt, and the limit is %d %%; "
                    "fewer detect.channels, or front_end.rate_hz = %d, would fit"
                    % (
                        100 * load + 0.99,
                        100 * _MOST_INTERRUPT_LOAD + 0.5,
                        0.9 * rate_hz * _MOST_INTERRUPT_LOAD / load,
                    )
                )
            frames += 1

    @micropython.viper
    def _on_frames(self, samples: object, offset: int, frames: int, stride: int, position: int) -> object:
        """Interrupt: these frames have just been sampled. Bytecode would take four times as long."""
        own, spans, reference, parts = self._for_watching
        table = ptr32(own)
        if position != table[_NEXT_POSITION]:
            self._feed.interrupt()
        table[_NEXT_POSITION] = position + frames & 0x3FFFFFFF
        # An interrupt that came late brings more than one chunk.
        while frames:
            count = frames if frames < table[_MOST_FRAMES] else table[_MOST_FRAMES]
            masked = 0
            if ptr32(spans)[_PENDING_BLANKS]:
                forget_spans(spans, position)
                masked = int(mark_spans(spans, self._blanks.mask, position, count, 0))
            if reference:
                referenced = reference(samples, offset, count, stride)
                found = int(_find(parts, referenced, 0, count, table[_CHANNELS], masked))
            else:
                found = int(_find(parts, samples, offset, count, stride, masked))
            if found:
                self._announce(found, position)
            frames -= count
            offset += count * stride
            position = position + count & 0x3FFFFFFF

    def write(self, block: Block) -> None:
        if not self._in_interrupt:
            super().write(block)
            return
        self.poll()
        self.index += block.frames
        for gate in self._gates:
            gate.release(self.index)

    def examine(self, block: Block, offset: int, frames: int, masked: int) -> None:
        found = _find(self._parts, block.samples, offset, frames, block.channels, masked)
        self._announce(found, self.index & COUNT_MASK)

    def _announce(self, count: int, position: int) -> None:
        """Interrupt, or the main loop: pass on the crossings that are marked, from this position on."""
        at = -1
        while count:
            count -= 1
            at = next_mark(self._marks, at + 1)
            # Going through a negative number keeps the sum off the heap.
            crossing = (position - COUNT_MASK - 1 + at // self.channels) & COUNT_MASK
            if self._hook is not None:
                self._hook(crossing, self._columns[at % self.channels])
            self._enqueue(crossing, at)
            if not self._in_interrupt:
                self.poll()

    def _enqueue(self, position: int, mark: int) -> None:
        """Interrupt, or the main loop."""
        following = (self._queued + 1) % _QUEUE
        if following == self._reported:
            self._dropped += 1
            return
        at = 3 * self._queued
        self._queue[at] = position
        self._queue[at + 1] = mark % self.channels
        self._queue[at + 2] = self._feed.output[mark]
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
