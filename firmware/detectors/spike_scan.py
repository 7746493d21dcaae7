"""The spike detector's work on every sample: a linear-phase band-pass, the noise, and the level.

A recursive high-pass would turn each trough into two smaller lobes, and a direct linear-phase one
needs a hundred taps. So the samples are taken in groups of a power of two. A triangle over two
groups gives one value, a short filter over those values gives the baseline at the start of an
earlier group (a knot), and the band is the delayed signal less the straight line between knots.
The low-pass is a few taps, applied in place. The signal waits in a ring of whole groups.

Values of the band, knots and levels have 8 fraction bits; taps have 13.
"""

import micropython
from micropython import const

TYPE_CHECKING = False
if TYPE_CHECKING:
    from viper import ptr16, ptr32

# The table. Places in the samples and the ring count words, and places in a state count from its start.
_SOURCE = const(0)  # the new group, in the samples
_NEWEST = const(1)  # and its place in the ring
_SCANNED = const(2)  # the group to scan, in the ring
_NEW_KNOT = const(3)
_FIRST_KNOT = const(4)  # those at either end of the scanned group
_LAST_KNOT = const(5)
_STRIDE = const(6)
_CHANNELS = const(7)
_GROUP_BITS = const(8)
_STATE_WORDS = const(9)
_QUIET_GROUPS = const(10)
_BASELINE_TAPS = const(11)  # how many
_SMOOTHING_TAPS = const(12)
# 13 to 16 are the assembly's scratch, and up to _TAPS is `spike_peaks`'s.
_TAPS = const(32)

# A channel's state.
_COLUMN = const(0)
_LOWEST = const(1)  # the lowest count that is not clipped
_SPAN = const(2)  # and how far above it the highest is
_CARRY = const(3)  # the last group's half of the triangle
_QUIET = const(4)  # groups until nothing clipped or missing is left in the filters
_CAP = const(5)  # magnitudes count towards the noise up to this
_LEVEL = const(6)
_NOISE_SUM = const(7)
_NOISE_GROUPS = const(8)
_HOLDS = const(9)  # not 0 while `spike_peaks` has business with this channel
_CROSSING = const(10)  # bytes from the scanned group's end back to its first value beyond the level, if < 0
_LINK = const(11)  # the next channel that needs attention, counted from the last one as 1; 0 for none
# Up to _FILTERS is `spike_peaks`'s. Each filter then has its output and a word a tap; the knots follow.
_FILTERS = const(18)


@micropython.viper
def _filter(table: ptr32, taps: int, count: int, states: ptr32, own: int, value: int) -> int:
    """One step of a filter in transposed form. Its last word stays 0."""
    for tap in range(count):
        states[own + tap] = states[own + tap + 1] + table[taps + tap] * value
    return states[own]


@micropython.viper
def scan_group(table: ptr32, samples: ptr16, ring: ptr16, states: ptr32) -> int:
    """Take one group in and scan an older one. Returns the first _LINK."""
    stride, bits = table[_STRIDE], table[_GROUP_BITS]
    baseline_taps, smoothing_taps = table[_BASELINE_TAPS], table[_SMOOTHING_TAPS]
    attention = 0
    for channel in range(table[_CHANNELS]):
        own = channel * table[_STATE_WORDS]
        column, lowest, span = states[own + _COLUMN], states[own + _LOWEST], states[own + _SPAN]
        source, newest = table[_SOURCE] + column, table[_NEWEST] + column
        total = ramp = 0
        for frame in range(1 << bits):
            value = samples[source + frame * stride]
            ring[newest + frame * stride] = value
            value = (value << 16 >> 16) - lowest
            if value < 0 or value > span:
                states[own + _QUIET] = table[_QUIET_GROUPS]
            total += value
            ramp += total
        value = (ramp + states[own + _CARRY] >> 2 * bits - 2) + 1 >> 1
        states[own + _CARRY] = (total << bits) - ramp
        value = int(_filter(table, _TAPS, baseline_taps, states, own + _FILTERS, value))
        states[own + table[_NEW_KNOT]] = (value >> 6) + (lowest << 8)

        if smoothing_taps:
            smoothing = own + _FILTERS + baseline_taps + 1
            for frame in range(1 << bits):
                value = ring[newest + frame * stride] << 16 >> 16
                value = int(_filter(table, _TAPS + baseline_taps, smoothing_taps, states, smoothing, value))
                value = (value >> 12) + 1 >> 1
                if value > 32767:
                    value = 32767
                elif value < -32768:
                    value = -32768
                ring[newest + frame * stride] = value

        if states[own + _QUIET]:
            states[own + _QUIET] -= 1
            states[own + _HOLDS] = 0
            continue
        line = states[own + table[_FIRST_KNOT]]
        slope = states[own + table[_LAST_KNOT]] - line >> bits
        cap, scanned = states[own + _CAP], table[_SCANNED] + column
        total, crossing = 0, states[own + _LEVEL]
        for frame in range(1 << bits):
            value = (ring[scanned + frame * stride] << 16 >> 8) - line
            line += slope
            if value < 0:
                value = 0 - value
            if value > cap:
                if crossing >= 0 and value > crossing:
                    crossing = 2 * stride * (frame - (1 << bits))
                value = cap
            total += value
        states[own + _NOISE_SUM] += total >> bits
        states[own + _NOISE_GROUPS] += 1
        if crossing < 0 or states[own + _HOLDS] != 0:
            states[own + _CROSSING] = crossing
            states[own + _LINK] = attention
            attention = table[_CHANNELS] - channel
    return attention
