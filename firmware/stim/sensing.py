"""The loop's view of the signal: it hides every pulse from the detector, and notices bad data."""

import math

from micropython import const

from drivers.ticks import ticks_diff, ticks_ms
from firmware.pipeline import Stage
from firmware.stim.guard import train_length_us

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

    from drivers.ring import Block
    from drivers.stimulator import Stimulator
    from firmware.pipeline import Pipeline
    from firmware.stim.trains import Train

# How long the detector stays blind after a whole train, and after each pulse where it looks between them.
_AFTER_TRAIN_MS = const(20)
_AFTER_PULSE_MS = const(1)
_MOST_BLANKED = 0.75
# The detector remembers 32 spans.
_PULSES_PER_BLOCK = const(24)
_SHORT_BLOCK_MS = const(16)
_RING_S = 0.1
_LATE_BLOCK_MS = const(250)


class Spans:
    """Equal spans of `frames`, one every `period` frames from `first`, that begin no later than `last`."""

    def __init__(self, first: int, period: float, frames: int, last: int) -> None:
        self.first, self.period, self.frames, self.last = first, period, frames, last
        self.done = 0


class Sensing(Stage):
    """Comes before the detector, and tells it of the pulses in each block just before it gets there."""

    def __init__(
        self, pipeline: "Pipeline", detector: "Any", device: "Stimulator", blank_ms: "float | None"
    ) -> None:
        self.fault: str | None = None
        # Called for every block of good samples.
        self.on_block: Callable[[], None] = lambda: None
        self._pipeline = pipeline
        self._detector = detector
        self._device = device
        self._blank_ms = blank_ms
        self._frames_per_us = pipeline.raw.rate_hz / 1e6
        # The amplifier's own filter takes three periods of its corner to forget an artifact.
        info = pipeline.raw.info
        self._ringing_us = 1e6 * (3 / (info.get("lowpass_hz") or 1e9) + info.get("delay_s", 0))
        self._pending: list[Spans] = []
        self._latest = Spans(0, 1, 0, 0)
        self._block_ms = ticks_ms()
        pipeline.raw.stages.insert(0, self)

    def prepare(self, trains: "list[Train]", block_ms: float, needs_room: bool) -> None:
        """Shorten the blocks to suit these trains, and refuse any that leave no time to sense."""
        pipeline = self._pipeline
        most = 1000 * block_ms * self._frames_per_us
        for train in trains:
            period_us = train.pulses[0].period_us
            if self._looks_between(train):
                most = min(most, _PULSES_PER_BLOCK * period_us * self._frames_per_us)
            elif needs_room:
                blind_us = self._span_frames(train, 1, _AFTER_PULSE_MS) / self._frames_per_us
                raise ValueError(
                    "the detector is blanked for %d of every %d us, and the limit is %d %%; "
                    "stim.rate_hz = %d would pass, or lower stim.blank_ms or raise front_end.rate_hz"
                    % (blind_us, period_us, 100 * _MOST_BLANKED, 1e6 * _MOST_BLANKED / blind_us)
                )
        pipeline.block_frames = max(1, min(pipeline.block_frames, int(most)))

    def enlarge_ring(self) -> None:
        """An overrun would be a fault, so the ring must outlast a garbage collection within a command."""
        pipeline = self._pipeline
        front_end, board, rate_hz = pipeline.front_end, pipeline.board, pipeline.raw.rate_hz
        frames = chunk_frames = pipeline.chunk_frames if pipeline.watcher else 1 + int(rate_hz * _RING_S / 8)
        while frames < _RING_S * rate_hz:
            frames *= 2
        wanted_bytes = front_end.ring_bytes(frames, chunk_frames)
        # An RHS2116's playlist shares the ring's memory, and must not take it from the frames.
        table_bytes = front_end.ring_bytes(0, 1)
        most_bytes = max(board.ring_bytes + table_bytes, front_end.least_ring_bytes)
        pipeline.ring_bytes = min(most_bytes, max(pipeline.ring_bytes, wanted_bytes))
        least_bytes = min(wanted_bytes, (3 * pipeline.ring_bytes + table_bytes) // 4)
        pipeline.least_ring_bytes = max(least_bytes, front_end.least_ring_bytes)
        if pipeline.watcher is None:
            return
        # The interrupt stretches every pause, and leaves the ring no time to spare.
        if wanted_bytes > most_bytes and board.enforces_budget:
            raise ValueError(
                "the loop needs a ring of %d bytes, and the %s has %d; front_end.rate_hz = %d would fit"
                % (wanted_bytes, board.name, most_bytes, rate_hz * board.ring_bytes / wanted_bytes / 2)
            )
        pipeline.least_ring_bytes = min(wanted_bytes, pipeline.ring_bytes)
        pipeline.block_ms = min(pipeline.block_ms, _SHORT_BLOCK_MS)
        pipeline.block_frames = min(pipeline.block_frames, pipeline.frames_per_block(pipeline.raw))

    def is_behind(self) -> bool:
        return self._pipeline.front_end.ring.backlog() > 3 * self._pipeline.block_frames // 2

    def _looks_between(self, train: "Train") -> bool:
        period_us = train.pulses[0].period_us
        return (
            self._detector is not None
            and train.is_open
            and all(pulse.period_us == period_us for pulse in train.pulses)
            and self._span_frames(train, 1, _AFTER_PULSE_MS)
            <= _MOST_BLANKED * period_us * self._frames_per_us
        )

    def _span_frames(self, train: "Train", count: int, default_ms: int) -> int:
        length_us = self._device.start_delay_us + train_length_us(train.pulses, count)
        length_us += self._device.recovery_us + self._ringing_us
        length_us += 1000 * (default_ms if self._blank_ms is None else self._blank_ms)
        # One more, because the train began at some moment within its first frame.
        return 1 + math.ceil(length_us * self._frames_per_us)

    def whole_frames(self, train: "Train", count: int) -> int:
        """The frames that a train of `count` pulses hides, if the detector does not look between them."""
        return self._span_frames(train, count, _AFTER_TRAIN_MS)

    def began(self, train: "Train", count: int, first_index: int, is_blanked: bool) -> None:
        """A train has started. `is_blanked` if the detector has been told already."""
        if self._looks_between(train):
            period = train.pulses[0].period_us * self._frames_per_us
            # And one more, for the rounding of each span's start.
            frames = 1 + self._span_frames(train, 1, _AFTER_PULSE_MS)
            self._latest = Spans(first_index, period, frames, first_index + int((count - 1) * period))
        else:
            self._latest = Spans(first_index, 1, self.whole_frames(train, count), first_index)
        if self._detector is not None and not is_blanked:
            self._pending.append(self._latest)

    def ended(self, train: "Train", count: int) -> int:
        """The train is over after `count` pulses. Marks what was hidden, and returns the index of its end."""
        spans = self._latest
        pattern = {}
        if self._looks_between(train):
            spans.last = spans.first + int((count - 1) * spans.period)
            pattern = {"span_frames": spans.frames, "period_frames": spans.period}
        else:
            planned, spans.frames = spans.frames, self.whole_frames(train, count)
            if self._detector is not None and spans.frames < planned:
                self._detector.unblank(spans.first + spans.frames)
        end = spans.last + spans.frames
        if count:
            self._pipeline.emit("blanked", spans.first, frames=end - spans.first, **pattern)
        return end

    def write(self, block: "Block") -> None:
        self._block_ms = ticks_ms()
        if block.gap_cause:
            self.fault = "overrun" if block.gap_cause == "overrun" else "bad-data"
        if not self.fault:
            self.on_block()
        end = block.first_index + block.frames
        while self._pending:
            spans = self._pending[0]
            first = spans.first + int(spans.done * spans.period)
            if first > spans.last:
                self._pending.pop(0)
            elif first < end:
                self._detector.blank(first, spans.frames)
                spans.done += 1
            else:
                break

    def armed(self, now_ms: int) -> None:
        self.fault, self._block_ms = None, now_ms

    def check(self, now_ms: int) -> "str | None":
        """What is wrong with the signal. An exception switches the sampling interrupt off without a word."""
        expected_ms = self._pipeline.block_frames / self._frames_per_us / 1000
        if ticks_diff(now_ms, self._block_ms) > 2 * expected_ms + _LATE_BLOCK_MS:
            return "no-data"
        return self.fault
