"""The `beta` detector: a band's envelope, and the bursts in which it stays above its level."""

from array import array

import micropython
from micropython import const

from drivers.ring import Block
from firmware.detectors.detector import next_mark
from firmware.detectors.envelope import EnvelopeDetector
from firmware.filters.steps import divided_rate
from firmware.pipeline import Tap

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from viper import ptr8, ptr16, ptr32

    from firmware.pipeline import Pipeline

# Cycles of the RP2040.
_VALUE_CYCLES = const(7000)  # most of it is the events
_SLICE_CYCLES = const(150_000)
_SENT_FRAME_CYCLES = const(28_000)

_NO_LEVEL = const(0xFFFF)  # as in `background`

_SAMPLES = const(0)
_CHANNELS = const(1)
_SHORTEST = const(2)
# From here on, for how many frames each channel has been above its level, up to the shortest burst.
_RUNS = const(3)

_STARTS = const(1)
_ENDS = const(2)


@micropython.viper
def _find_bursts(table: ptr32, envelope: ptr16, levels: ptr16, marks: ptr8) -> int:
    channels, shortest = table[_CHANNELS], table[_SHORTEST]
    count = 0
    for channel in range(channels):
        run = table[_RUNS + channel]
        at = channel
        while at < table[_SAMPLES]:
            mark = 0
            if envelope[at] > levels[at]:
                if run < shortest:
                    run += 1
                    mark = _STARTS if run == shortest else 0
            elif run < shortest:
                run = 0
            elif levels[at] != _NO_LEVEL:
                run = 0
                mark = _ENDS
            marks[at] = mark
            count += int(mark != 0)
            at += channels
        table[_RUNS + channel] = run
    return count


def create(pipeline: "Pipeline", tables: "dict[str, Any]") -> "Beta":
    return Beta(pipeline, tables)


class Beta(EnvelopeDetector):
    def __init__(self, pipeline: "Pipeline", tables: "dict[str, Any]") -> None:
        super().__init__(pipeline, tables)
        self._table = array("i", [0, self.channels, tables["shortest"]] + [0] * self.channels)
        factor = self._feed.factor * self._fir.factor
        self._shortest_frames = tables["shortest"] * factor
        # The index at which each channel's present burst was reported.
        self._bursts: dict[int, int] = {}
        # The largest channel's envelope in microvolts, or None while no channel is usable.
        self.amplitude: float | None = None
        self._tap = None
        # Why frames were last left out, and the index up to which that still spoils the envelope.
        self._gap_cause, self._spoilt_until = "", -1
        self._settle_frames = (tables["feed"]["settle"] + 1) * self._feed.factor
        if "envelope" in tables["send"]:
            info = dict(tables["envelope"], labels=[label + " beta" for label in self.labels])
            info["rate"] = divided_rate(self._source, factor)
            self._tap = Tap("beta", info, self._fir.max_frames)
            self._tap.max_frames = pipeline.frames_per_block(self._tap)
            self._block = Block(self.channels, 1)
            self._cycles_per_second += _SENT_FRAME_CYCLES * self._tap.rate_hz
            pipeline.outputs = pipeline.outputs + [self._tap]
        self.add_envelope_cost(_VALUE_CYCLES, _SLICE_CYCLES)

    def examine(self, block: Block, offset: int, frames: int, masked: int) -> None:
        if masked:
            self._gap_cause = block.gap_cause or "blanked"
            self._spoilt_until = self.index + frames + self._settle_frames
        super().examine(block, offset, frames, masked)

    def judge(self, envelope: memoryview, frames: int, first_fed: int) -> None:
        channels, usable = self.channels, self._feed.usable
        self._background.run(envelope, frames, usable, first_fed)
        last, last_flag = (frames - 1) * channels, (first_fed + (frames - 1) * self._fir.factor) * channels
        self.amplitude = None
        for channel in range(channels):
            if usable[last_flag + channel]:
                self.amplitude = max(
                    self.amplitude or 0.0, envelope[last + channel] * self._steps_uv[channel]
                )
        self._table[_SAMPLES] = frames * channels
        at = -1
        for _ in range(_find_bursts(self._table, envelope, self._background.levels, self._marks)):
            at = next_mark(self._marks, at + 1)
            self._report_mark(at, envelope[at])
        if self._tap is not None:
            self._send(self._tap, envelope, frames, first_fed)

    def _report_mark(self, at: int, value: int) -> None:
        index, channel = self.index_of_mark(at), at % self.channels
        if self._marks[at] == _STARTS:
            self._bursts[channel] = index
            self.active = True
            self.report("beta", index, channel, amplitude_uv=self.microvolts(channel, value))
        else:
            frames = index - self._bursts.pop(channel) + self._shortest_frames
            self.active = bool(self._bursts)
            self.report("beta-end", index, channel, length_s=round(frames / self._source.rate_hz, 3))

    def _send(self, tap: Tap, envelope: memoryview, frames: int, first_fed: int) -> None:
        """What missing or blanked samples spoil is a gap. What clipping spoils is shown as clipped."""
        block, channels = self._block, self.channels
        for frame in range(frames):
            flag = (first_fed + frame * self._fir.factor) * channels
            usable = self._feed.usable[flag : flag + channels]
            block.samples[:] = envelope[frame * channels : (frame + 1) * channels]
            if not all(usable):
                for channel in range(channels):
                    if not usable[channel]:
                        block.samples[channel] = 32767
            block.first_index, block.frames = self._frames_done + frame, 1
            block.gap_cause = None
            if not any(usable) and self.index_of_mark(frame * channels) <= self._spoilt_until:
                block.gap_cause = self._gap_cause
            tap.write(block)
