"""The spike detector's work on groups: turns crossings into spikes, and noise into levels.

A spike is a peak beyond the level that no larger one follows within the dead time, and that is
not the filter's ringing after one six times as large. Each is added to the counts, and written
as a record of a SPIKES packet (docs/detectors.md).
"""

# mypy: disable-error-code="return, has-type"
import micropython
from micropython import const

TYPE_CHECKING = False
if TYPE_CHECKING:
    from viper import ptr8, ptr16, ptr32

# The table and the states are `spike_scan`'s. Viper needs their places as constants of its own module.
_SOURCE = const(0)
_NEWEST = const(1)
_SCANNED = const(2)
_NEW_KNOT = const(3)
_FIRST_KNOT = const(4)
_LAST_KNOT = const(5)
_STRIDE = const(6)
_CHANNELS = const(7)
_GROUP_BITS = const(8)
_STATE_WORDS = const(9)
_QUIET_GROUPS = const(10)
_COLUMN = const(0)
_QUIET = const(4)
_CAP = const(5)
_LEVEL = const(6)
_NOISE_SUM = const(7)
_NOISE_GROUPS = const(8)
_HOLDS = const(9)
_CROSSING = const(10)
_LINK = const(11)

# This module's part of the table. These five change as it runs.
_GROUP = const(17)  # the newest group's number in the ring
_CLOCK = const(18)  # the scanned group's end, in frames from the packet's index
_BIN_END = const(19)  # likewise
_USED = const(20)  # words of records
_UNTIL_EPOCH = const(21)  # groups
_RING_GROUPS = const(22)
_KNOT_LAG = const(23)  # groups from the newest to the one whose knot it gives
_SCAN_LAG = const(24)  # and to the one that is scanned
_KNOTS = const(25)  # where in a state they are, one for each group of the ring
_DEAD = const(26)  # frames
_BEFORE_PEAK = const(27)
_SNIPPET = const(28)  # frames in a record, which may be 0
_THRESHOLD = const(29)  # noise deviations, with 4 fraction bits
_LEARN_EPOCHS = const(30)
_MEMORY_EPOCHS = const(31)

# This module's part of a state.
_POLARITY = const(12)  # a spike's sign, or 0 for either
_EPOCHS = const(13)  # negative if the level is fixed
_NOISE = const(14)  # the deviation, with 14 fraction bits
_PEAK = const(15)
_AGE = const(16)  # frames from the peak to the scanned group's end
_TAIL = const(17)  # that group's last value, if it had a crossing

# What a channel holds: a peak that waits out the dead time, or one after which the filter rings.
_PENDING = const(1)
_RINGING = const(2)

_EPOCH_GROUPS = const(32)
_RECORD_WORDS = const(4)
# Records are sent once they fill this much.
_FULL_WORDS = const(512)
_BLANKED = const(-2)


@micropython.viper
def _record(table: ptr32, ring: ptr16, states: ptr32, found: ptr16, channel: int, age: int) -> object:
    """`found` has two bins of counts, then a packet's payload: two words, and the records."""
    own, channels, time = channel * table[_STATE_WORDS], table[_CHANNELS], table[_CLOCK] - age
    found[channel if time < table[_BIN_END] else channels + channel] += 1
    written = 2 * channels + 2 + table[_USED]
    table[_USED] += _RECORD_WORDS + table[_SNIPPET]
    value = states[own + _PEAK] + 128 >> 8
    found[written] = time
    found[written + 1] = time >> 16
    found[written + 2] = channel
    found[written + 3] = value if value << 16 >> 16 == value else value >> 31 ^ 0x7FFF
    written += _RECORD_WORDS
    end = written + table[_SNIPPET]

    bits, stride, groups = table[_GROUP_BITS], table[_STRIDE], table[_RING_GROUPS]
    frame = (table[_FIRST_KNOT] - table[_KNOTS] + 1 << bits) - age - table[_BEFORE_PEAK]
    if frame < 0:
        frame += groups << bits
    group, within, knots = frame >> bits, frame & (1 << bits) - 1, own + table[_KNOTS]
    while written < end:
        following = group + 1 if group + 1 < groups else 0
        slope = states[knots + following] - states[knots + group] >> bits
        line = states[knots + group] + slope * within - 128
        at = ((group << bits) + within) * stride + states[own + _COLUMN]
        stop = written + (1 << bits) - within
        if stop > end:
            stop = end
        while written < stop:
            value = (ring[at] << 16 >> 8) - line >> 8
            if value << 16 >> 16 != value:
                value = value >> 31 ^ 0x7FFF
            found[written] = value
            line += slope
            at += stride
            written += 1
        group, within = following, 0


@micropython.viper
def _attend(table: ptr32, ring: ptr16, states: ptr32, found: ptr16, link: int) -> object:
    size, dead, stride = 1 << table[_GROUP_BITS], table[_DEAD], table[_STRIDE]
    while link:
        channel = table[_CHANNELS] - link
        own = channel * table[_STATE_WORDS]
        link, holds, level = states[own + _LINK], states[own + _HOLDS], states[own + _LEVEL]
        peak_age, height, earlier = states[own + _AGE] + size, states[own + _PEAK], 0
        if height < 0:
            height = 0 - height
        if states[own + _CROSSING] < 0:
            age = (0 - states[own + _CROSSING]) // (2 * stride)
            polarity, line = states[own + _POLARITY], states[own + table[_FIRST_KNOT]]
            slope = states[own + table[_LAST_KNOT]] - line >> table[_GROUP_BITS]
            line += slope * (size - age)
            at = table[_SCANNED] + (size - age) * stride + states[own + _COLUMN]
            if age == size and holds != 0:
                earlier = states[own + _TAIL]
            while age:
                signed = (ring[at] << 16 >> 8) - line
                value = signed * polarity if polarity else signed if signed > 0 else 0 - signed
                # A value that is below the one before it is the tail of an earlier peak.
                if value > level and value > earlier:
                    if holds == _PENDING and peak_age - age > dead:
                        _record(table, ring, states, found, channel, peak_age)
                        holds = _RINGING
                    if holds == 0 or value > height or (holds == _RINGING and 6 * value > height):
                        states[own + _PEAK] = signed
                        holds, height, peak_age = _PENDING, value, age
                earlier = value
                line += slope
                at += stride
                age -= 1
        if holds == _PENDING and peak_age > dead:
            _record(table, ring, states, found, channel, peak_age)
            holds = _RINGING
        if holds == _RINGING and earlier <= level:
            rings = height > 6 * level and peak_age <= table[_KNOT_LAG] * size
            holds = holds if rings else 0
        states[own + _AGE] = peak_age
        states[own + _HOLDS] = holds
        states[own + _TAIL] = earlier


@micropython.viper
def _learn(table: ptr32, states: ptr32) -> object:
    """Magnitudes are capped at 1.25 deviations, so that spikes count for little.

    For Gaussian noise their mean is then 0.697 deviations, and moves by 0.433 for each deviation
    that the noise is larger than was thought. Without a cap, in the first epoch, it is 0.798.
    """
    for channel in range(table[_CHANNELS]):
        own = channel * table[_STATE_WORDS]
        epochs, groups, noise = states[own + _EPOCHS], states[own + _NOISE_GROUPS], states[own + _NOISE]
        mean = states[own + _NOISE_SUM] // groups if 2 * groups >= _EPOCH_GROUPS else 0
        states[own + _NOISE_SUM] = 0
        states[own + _NOISE_GROUPS] = 0
        if epochs < 0 or mean < 16:  # a flat channel has nothing to teach
            continue
        if epochs < table[_MEMORY_EPOCHS]:
            epochs += 1
        if epochs == 1:
            noise = 80 * mean
        else:
            # The estimate falls by half at most, whatever this straight line says.
            change = 148 * (mean - (noise >> 6) * 89 // 128)
            noise += ((change if change > 0 - (noise >> 1) else 0 - (noise >> 1)) + (epochs >> 1)) // epochs
        if noise < 0x2000:  # half a count
            noise = 0x2000
        elif noise > 0x4000000:
            noise = 0x4000000
        states[own + _EPOCHS] = epochs
        states[own + _NOISE] = noise
        states[own + _CAP] = (noise >> 6) * 5 >> 2
        if epochs >= table[_LEARN_EPOCHS]:
            states[own + _LEVEL] = (noise >> 6) * table[_THRESHOLD] >> 4


@micropython.viper
def take_bin(found: ptr16, counts: ptr16, channels: int) -> object:
    for channel in range(channels):
        counts[channel] = found[channel]
        found[channel] = found[channels + channel]
        found[channels + channel] = 0


@micropython.viper
def silence(table: ptr32, states: ptr32) -> object:
    """Frames are left out. No channel is looked at until the filters have forgotten what came before."""
    for channel in range(table[_CHANNELS]):
        states[channel * table[_STATE_WORDS] + _QUIET] = table[_QUIET_GROUPS]


@micropython.viper
def run_groups(parts: object, samples: object, offset: int, groups: int, first: int) -> int:
    """Run up to `groups` groups from `samples[offset]` on, and return how many it did.

    It stops when a bin is complete or the records are full. `first` is the first frame's place in
    the blanks' mask, or -1 if none is blanked, or _BLANKED if all are.
    """
    scan, table_object, ring, states, found, mask_object = parts  # type: ignore[misc]
    table, mask = ptr32(table_object), ptr8(mask_object)
    size, ring_groups, knots = 1 << table[_GROUP_BITS], table[_RING_GROUPS], table[_KNOTS]
    words = size * table[_STRIDE]
    done = 0
    while done < groups and table[_USED] < _FULL_WORDS and table[_CLOCK] < table[_BIN_END] + table[_DEAD]:
        table[_UNTIL_EPOCH] -= 1
        if table[_UNTIL_EPOCH] == 0:
            table[_UNTIL_EPOCH] = _EPOCH_GROUPS
            _learn(table_object, states)
        table[_CLOCK] += size
        table[_SOURCE] = offset + done * words
        group = table[_GROUP] + 1 if table[_GROUP] + 1 < ring_groups else 0
        table[_GROUP] = group
        table[_NEWEST] = group * words
        earlier = group - table[_KNOT_LAG]
        table[_NEW_KNOT] = knots + (earlier if earlier >= 0 else earlier + ring_groups)
        earlier = group - table[_SCAN_LAG]
        if earlier < 0:
            earlier += ring_groups
        table[_SCANNED] = earlier * words
        table[_FIRST_KNOT] = knots + earlier
        table[_LAST_KNOT] = knots + (earlier + 1 if earlier + 1 < ring_groups else 0)
        blanked = int(first == _BLANKED)
        if first >= 0:
            for frame in range(first + done * size, first + (done + 1) * size):
                blanked |= mask[frame]
        if blanked:
            silence(table_object, states)
        else:
            link = int(scan(table_object, samples, ring, states))
            if link:
                _attend(table_object, ring, states, found, link)
        done += 1
    return done
