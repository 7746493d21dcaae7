"""The fixed engine's first stages of decimation: cascaded integrators and combs."""

from array import array

import micropython
from micropython import const

from firmware.filters.steps import Step, int32_array

TYPE_CHECKING = False
if TYPE_CHECKING:
    from viper import ptr16, ptr32

# Cycles of the RP2040, for each sample that goes in and for each that comes out.
_CIC_CYCLES = const(145)
_COMB_CYCLES = const(420)

_FRAMES = const(0)
_CHANNELS = const(1)
_PHASE = const(2)  # frames to pass over before the next output
_FACTOR = const(3)
_GAIN = const(4)  # 15 + shift fraction bits
_SHIFT = const(5)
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
