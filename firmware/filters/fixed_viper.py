"""The fixed engine's kernels. `fixed_thumb` has their twins in assembly."""

# mypy: disable-error-code="return"
import micropython
from micropython import const

TYPE_CHECKING = False
if TYPE_CHECKING:
    from viper import ptr16, ptr32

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
