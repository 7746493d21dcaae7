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

# Cycles of the RP2040: (viper, assembly). `python benchmarks/signal_costs.py` measures them.
_SECTION_CYCLES = (420, 110)
_TAP_CYCLES = (62, 9)
_SUM_CYCLES = (130, 45)
_CIC_CYCLES = const(120)
_COMB_CYCLES = const(330)


def create(table: "list[Any]", channels: int, max_frames: int, board: "Board") -> Step:
    kind = table[0]
    if kind == "iir":
        return Sections(table[1], channels, max_frames, board)
    if kind == "cic":
        return Cic(table[1], table[2], table[3], channels, max_frames)
    return Fir(table, channels, max_frames, board)


# A second-order section is two trapezoidal integrators in a loop (a state-variable filter). It has
# the response of the bilinear biquad, but its one frequency coefficient has an exponent of its own,
# so that 0.5 Hz is as exact as 500 Hz. The states have 8 bits below a count, and what an increment
# loses below those is carried to the next, which leaves no dead band and no limit cycle. Corners
# above a quarter of the rate are mirrored below it by turning the states' sign at every step.
#
# A section's table; the last three words are the assembly's scratch.
_SAMPLES = const(0)
_CHANNELS = const(1)
_DAMPING = const(2)  # 14 fraction bits
_SCALE = const(3)  # 15 fraction bits
_GAIN = const(4)  # 15 + shift fraction bits
_SHIFT = const(5)
_SIGN = const(6)
_HIGH = const(7)  # the output's weights, 0 or 1
_BAND = const(8)
_LOW = const(9)


@micropython.viper
def run_section(table: ptr32, source: ptr16, target: ptr16, states: ptr32) -> object:
    """Each channel's states are the first integrator, its remainder, the second, and its remainder."""
    samples, channels = table[_SAMPLES], table[_CHANNELS]
    damping, scale, gain = table[_DAMPING], table[_SCALE], table[_GAIN]
    shift, sign = table[_SHIFT], table[_SIGN]
    mask = (1 << shift) - 1
    for channel in range(channels):
        first, first_rest = states[4 * channel], states[4 * channel + 1]
        second, second_rest = states[4 * channel + 2], states[4 * channel + 3]
        at = channel
        while at < samples:
            value = first << 1
            value = (value >> 15) * damping + ((value & 0x7FFF) * damping >> 15)
            value = (source[at] << 16 >> 8) - value - second
            high = (value >> 15) * scale + ((value & 0x7FFF) * scale >> 15)
            value = (high >> 15) * gain + ((high & 0x7FFF) * gain >> 15) + first_rest
            first_rest = value & mask
            value >>= shift
            band = first + value
            first = (band + value) * sign
            value = (band >> 15) * gain + ((band & 0x7FFF) * gain >> 15) + second_rest
            second_rest = value & mask
            value >>= shift
            low = second + value
            second = (low + value) * sign
            value = high * table[_HIGH] + band * table[_BAND] + low * table[_LOW] + 128 >> 8
            if value > 32767:
                value = 32767
            elif value < -32768:
                value = -32768
            target[at] = value
            at += channels
        states[4 * channel] = first
        states[4 * channel + 1] = first_rest
        states[4 * channel + 2] = second
        states[4 * channel + 3] = second_rest


class Sections(Step):
    def __init__(self, sections: "list[list[int]]", channels: int, max_frames: int, board: "Board") -> None:
        super().__init__(channels, max_frames)
        self.cycles_per_sample = len(sections) * _SECTION_CYCLES[board.has_thumb]
        self._kernel = load(__name__ + "_thumb").run_section if board.runs_thumb else run_section
        self._tables = [array("i", [0, channels] + section + [0, 0, 0]) for section in sections]
        self._states = [int32_array(4 * channels) for _ in sections]
        self._started = False

    def run(self, samples: memoryview, frames: int) -> int:
        """Interrupt-safe."""
        for number in range(len(self._tables)):
            table, states = self._tables[number], self._states[number]
            if not self._started:
                _settle(table, samples, states)
            table[_SAMPLES] = frames * self.channels
            self._kernel(table, samples, self.output, states)
            samples = self.output
        self._started = True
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


# A weighted sum's table, after _SAMPLES (of the output) and _CHANNELS; two words of scratch follow.
_OLDEST = const(2)  # where the first output's oldest frame starts
_FACTOR = const(3)
_TAPS = const(4)


@micropython.viper
def run_fir(table: ptr32, source: ptr16, taps: ptr32, target: ptr16) -> object:
    channels, count, shift = table[_CHANNELS], table[_TAPS], table[_SHIFT]
    oldest = table[_OLDEST]
    written = 0
    while written < table[_SAMPLES]:
        for channel in range(channels):
            at = oldest + channel
            total = 1 << shift - 1
            for tap in range(count):
                total += (source[at] << 16 >> 16) * taps[tap]
                at += channels
            total >>= shift
            if total > 32767:
                total = 32767
            elif total < -32768:
                total = -32768
            target[written + channel] = total
        written += channels
        oldest += channels * table[_FACTOR]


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
        self.cycles_per_sample = len(packed) * (count * _TAP_CYCLES[thumb] + _SUM_CYCLES[thumb]) / factor
        self._kernel = load(__name__ + "_thumb").run_fir if board.runs_thumb else run_fir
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
            for taps, output in zip(self._taps, self.outputs):
                self._kernel(table, self.history.samples, taps, output)
        self.phase += made * self.factor - frames
        return made


# A CIC's table has _CHANNELS, _FACTOR, _GAIN and _SHIFT as above, and:
_FRAMES = const(0)
_PHASE = const(2)
_STRIDE = const(6)


@micropython.viper
def run_cic(table: ptr32, source: ptr16, target: ptr16, states: ptr32) -> int:
    """Four integrators, which wrap and may, then four combs at the low rate. Returns the frames made."""
    channels, stride, gain = table[_CHANNELS], table[_STRIDE], table[_GAIN]
    made = phase = 0
    for channel in range(channels):
        own = 8 * channel
        first, second = states[own], states[own + 1]
        third, fourth = states[own + 2], states[own + 3]
        at = channel
        made = 0
        phase = table[_PHASE]
        for _ in range(table[_FRAMES]):
            first += source[at] << 16 >> 16
            second += first
            third += second
            fourth += third
            at += stride
            phase -= 1
            if phase < 0:
                phase = table[_FACTOR] - 1
                value = fourth
                for comb in range(own + 4, own + 8):
                    earlier = states[comb]
                    states[comb] = value
                    value -= earlier
                value = (value >> 15) * gain + ((value & 0x7FFF) * gain >> 15)
                value = (value >> table[_SHIFT] - 1) + 1 >> 1
                if value > 32767:
                    value = 32767
                elif value < -32768:
                    value = -32768
                target[made * channels + channel] = value
                made += 1
        states[own] = first
        states[own + 1] = second
        states[own + 2] = third
        states[own + 3] = fourth
    table[_PHASE] = phase
    return made


class Cic(Step):
    def __init__(self, factor: int, gain: int, shift: int, channels: int, max_frames: int) -> None:
        super().__init__(channels, max(4, -(-max_frames // factor)))
        self.factor = factor
        self.cycles_per_sample = _CIC_CYCLES + _COMB_CYCLES / factor
        self._table = array("i", (4 * factor, channels, 0, factor, gain, shift, 0))
        self._states = int32_array(8 * channels)

    def run(self, samples: memoryview, frames: int) -> int:
        table = self._table
        if not table[_STRIDE]:
            # With no stride, the first frame is read over and over until it fills the filter.
            run_cic(table, samples, self.output, self._states)
            table[_STRIDE] = self.channels
        table[_FRAMES] = frames
        return run_cic(table, samples, self.output, self._states)
