"""The `fast-ripple` detector: a band's energy above its background, if it is a true oscillation.

The envelope, averaged over a few cycles, must pass its level. A sharp transient does that too, by
ringing the filter, and two tests tell it apart. Its envelope is at half its peak only for as long
as the filter rings, which is less than the minimum duration. And it is broad: the unfiltered
signal's slope gains far more energy than the band can account for.
"""

# mypy: disable-error-code="return"
from array import array

import micropython
from micropython import const

from firmware.detectors.detector import next_mark
from firmware.detectors.envelope import EnvelopeDetector
from firmware.filters.steps import History

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from viper import ptr8, ptr16, ptr32

    from firmware.pipeline import Pipeline

# Cycles of the RP2040.
_VALUE_CYCLES = const(500)
_SLICE_CYCLES = const(90_000)

_NO_LEVEL = const(0xFFFF)  # as in `background`

_SAMPLES = const(0)
_ENVELOPE_START = const(1)  # where the first new frame is, in the envelope's history
_SIGNAL_START = const(2)  # and where the frame that goes with it is, in the signal's
_CHANNELS = const(3)
_FACTOR = const(4)  # signal frames for each of the envelope's
_WINDOW = const(5)  # these four count the envelope's frames
_SHORTEST = const(6)
_SPAN = const(7)
_DEAD = const(8)
_SIGNAL_SPAN = const(9)  # the signal's frames from the span's start up to now
_ALLOWANCE = const(10)  # slope energy for each unit of band energy, with 4 fraction bits
# From here on, each channel's wait, and the background of its slope with 8 fraction bits.
_STATES = const(11)


@micropython.viper
def _average(table: ptr32, envelope: ptr16, means: ptr16) -> object:
    """Twice the envelope's mean over the window, so that it keeps half counts."""
    channels, start = table[_CHANNELS], table[_ENVELOPE_START]
    back, scale = table[_WINDOW] * channels, 0x10000 // table[_WINDOW]
    for channel in range(channels):
        total = 0
        for age in range(1, table[_WINDOW] + 1):
            total += envelope[start + channel - age * channels]
        at = channel
        while at < table[_SAMPLES]:
            total += envelope[start + at] - envelope[start + at - back]
            means[at] = (total * scale >> 14) + 1 >> 1
            at += channels


@micropython.viper
def _oscillates(
    table: ptr32, envelope: ptr16, at: int, signal: ptr16, now: int, level: int, slope: int
) -> bool:
    """Look back from `envelope[at]` and `signal[now]`. `level` and `slope` stand for their backgrounds."""
    channels = table[_CHANNELS]
    peak = lasting = 0
    for age in range(table[_SPAN]):
        if envelope[at - age * channels] > peak:
            peak = envelope[at - age * channels]
    for age in range(table[_WINDOW]):
        lasting += int(2 * envelope[at - age * channels] > peak)
    if lasting < table[_SHORTEST]:
        return False
    # Scale down until the squares fit. A slope of over four times the peak is too much in any case.
    shift = 0
    while peak >> shift > 255:
        shift += 1
    # The level is about four times the background's envelope, which has been doubled.
    band_excess = 0 - table[_SPAN] * ((level >> shift) * (level >> shift) >> 4)
    for age in range(table[_SPAN]):
        value = envelope[at - age * channels] >> shift
        band_excess += value * value
    # For noise, the mean square is 1.57 times the square of the mean magnitude.
    slope = slope >> shift + 6 if slope >> shift + 6 < 2048 else 2048
    excess = 0 - table[_SIGNAL_SPAN] * (slope * slope * 25 >> 8)
    for _ in range(table[_SIGNAL_SPAN]):
        value = (signal[now] << 16 >> 16) - (signal[now - channels] << 16 >> 16) >> shift
        if value > 2047 or value < -2047:
            return False
        excess += value * value
        if excess > 0x3FFFFFFF:
            return False
        now -= channels
    return excess < (band_excess + 8 >> 4) * table[_ALLOWANCE]


@micropython.viper
def _find_ripples(
    table: ptr32, means: ptr16, levels: ptr16, envelope: ptr16, signal: ptr16, marks: ptr8
) -> int:
    channels, samples = table[_CHANNELS], table[_SAMPLES]
    step = table[_FACTOR] * channels
    count = 0
    for channel in range(channels):
        wait, background = table[_STATES + 2 * channel], table[_STATES + 2 * channel + 1]
        now = table[_SIGNAL_START] + channel
        at = channel
        while at < samples:
            level = levels[at]
            marks[at] = 0
            if means[at] <= level:
                slope = (signal[now] << 16 >> 8) - (signal[now - channels] << 16 >> 8)
                if slope < 0:
                    slope = 0 - slope
                if slope > 4 * background + 256 and level != _NO_LEVEL:
                    slope = 4 * background + 256
                background += slope - background + 64 >> 7
                if wait > 0:
                    wait -= 1
            elif wait > 0:
                wait = table[_DEAD]
            elif _oscillates(table, envelope, table[_ENVELOPE_START] + at, signal, now, level, background):
                marks[at] = 1
                wait = table[_DEAD]
                count += 1
            at += channels
            now += step
        table[_STATES + 2 * channel] = wait
        table[_STATES + 2 * channel + 1] = background
    return count


def create(pipeline: "Pipeline", tables: "dict[str, Any]") -> "FastRipple":
    return FastRipple(pipeline, tables)


class FastRipple(EnvelopeDetector):
    def __init__(self, pipeline: "Pipeline", tables: "dict[str, Any]") -> None:
        table = array("i", [0, 0, 0, 0, 0] + tables["shape"])
        super().__init__(pipeline, tables, table[_SIGNAL_SPAN])
        table[_CHANNELS], table[_FACTOR] = self.channels, self._fir.factor
        table.extend(array("i", [0, 0] * self.channels))
        self._table = table
        self._envelope = History(self.channels, table[_SPAN], self._fir.max_frames)
        self._means = self._fir.outputs[1]  # free once the envelope is made
        self.add_envelope_cost(_VALUE_CYCLES, _SLICE_CYCLES)

    def judge(self, envelope: memoryview, frames: int, first_fed: int) -> None:
        table, channels, means, signal = self._table, self.channels, self._means, self._fir.history
        table[_SAMPLES] = frames * channels
        table[_ENVELOPE_START] = self._envelope.append(envelope, frames)
        table[_SIGNAL_START] = signal.start + first_fed * channels
        _average(table, self._envelope.samples, means)
        self._background.run(means, frames, self._feed.usable, first_fed)
        levels, marks = self._background.levels, self._marks
        at = -1
        for _ in range(_find_ripples(table, means, levels, self._envelope.samples, signal.samples, marks)):
            at = next_mark(marks, at + 1)
            amplitude_uv = self.microvolts(at % channels, envelope[at])
            self.report("fast-ripple", self.index_of_mark(at), at % channels, amplitude_uv=amplitude_uv)
