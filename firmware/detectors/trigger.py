"""Triggered mode: a stream is sent only around events, and is a gap called "untriggered" elsewhere.

The gate is a delay line. A frame leaves it once no later event could ask for it, so the link never
has to carry the moments before an event all at once.
"""

from micropython import const

from drivers.ring import Block, int16_buffer
from firmware.pipeline import Stage, Tap

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from firmware.pipeline import Pipeline

# Cycles of the RP2040.
_SAMPLE_CYCLES = const(20)
_BLOCK_CYCLES = const(60_000)


class Gate(Stage):
    def __init__(self, source: Tap, pipeline: "Pipeline", before_s: float, after_s: float) -> None:
        raw = pipeline.raw
        self._factor = round(raw.rate_hz / source.rate_hz)
        self._before, self._after = round(before_s * source.rate_hz), round(after_s * source.rate_hz)
        self._lag = round((source.info.get("delay_s", 0) - raw.info.get("delay_s", 0)) * source.rate_hz)
        self._capacity = self._before + raw.max_frames // self._factor + 2
        frame_bytes, most_bytes = 2 * source.channels, pipeline.board.ring_bytes
        if pipeline.board.enforces_budget and self._before * frame_bytes > most_bytes:
            raise ValueError(
                "detect.before_s is %g, but the %s has room for %.3f s of this stream"
                % (before_s, pipeline.board.name, (most_bytes // frame_bytes - 1) / source.rate_hz)
            )
        self._samples = int16_buffer(self._capacity * source.channels)
        self.tap = Tap(source.name, source.info, pipeline.frames_per_block(source))
        self.cycles_per_second = source.rate_hz * (
            source.channels * _SAMPLE_CYCLES + _BLOCK_CYCLES * self._factor / raw.max_frames
        )
        self._block = Block(source.channels, 0)
        self._written = self._released = 0
        # Frames that are wanted, as [first, end], and that are missing, as [first, end, cause].
        self._windows: list[list[int]] = []
        self._gaps: list[list[Any]] = []
        source.stages.append(self)

    def open_around(self, index: int) -> None:
        frame = index // self._factor + max(0, self._lag)
        first, end = frame - self._before, frame + self._after + 1
        if self._windows and first <= self._windows[-1][1]:
            self._windows[-1][1] = end
        else:
            self._windows.append([first, end])

    def write(self, block: Block) -> None:
        channels, capacity = block.channels, self._capacity
        if block.gap_cause:
            self._gaps.append([self._written, self._written + block.frames, block.gap_cause])
            self._written += block.frames
            return
        done = 0
        while done < block.frames:
            place = self._written % capacity
            count = min(block.frames - done, capacity - place)
            self._pass_on(self._written + count - capacity)
            self._samples[place * channels : (place + count) * channels] = block.samples[
                done * channels : (done + count) * channels
            ]
            done += count
            self._written += count

    def release(self, index: int) -> None:
        """Every event before this index of the front end is known."""
        self._pass_on(min(self._written, index // self._factor - self._before))

    def drain(self) -> None:
        self._pass_on(self._written)
        self.tap.finish()

    def _pass_on(self, end: int) -> None:
        block = self._block
        while self._released < end:
            first = block.first_index = self._released
            stop, block.gap_cause = self._next_piece(first)
            stop = min(stop, end)
            if not block.gap_cause:
                place = first % self._capacity
                stop = min(stop, first + self._capacity - place, first + self.tap.max_frames)
                block.samples = self._samples[place * block.channels :]
            block.frames = stop - first
            self.tap.write(block)
            self._released = stop

    def _next_piece(self, first: int) -> "tuple[int, str | None]":
        """Up to where the frames from `first` on are alike, and why they are not sent, if they are not."""
        windows, gaps = self._windows, self._gaps
        for spans in (windows, gaps):
            while spans and spans[0][1] <= first:
                spans.pop(0)
        if not windows or first < windows[0][0]:
            return windows[0][0] if windows else self._written, "untriggered"
        if gaps and gaps[0][0] <= first:
            return min(gaps[0][1], windows[0][1]), gaps[0][2]
        return min(gaps[0][0] if gaps else self._written, windows[0][1]), None
