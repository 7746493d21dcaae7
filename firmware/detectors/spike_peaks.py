"""The spike detector's work on groups: turns crossings into spikes, and noise into levels.

A spike is a peak beyond the level that no larger one follows within the dead time, and that is
not the filter's ringing after one six times as large. Each is added to the counts, and written
as a record of a SPIKES packet (docs/detectors.md).
"""

# mypy: disable-error-code="return"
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
_ATTENTION = const(9)
_CROSSED = const(1)

# This module's part of the table. These five change as it runs.
GROUP = const(17)  # the newest group's number in the ring
CLOCK = const(18)  # the scanned group's end, in frames from the packet's index
BIN_END = const(19)  # likewise
USED = const(20)  # words of records
UNTIL_EPOCH = const(21)  # groups
RING_GROUPS = const(22)
KNOT_LAG = const(23)  # groups from the newest to the one whose knot it gives
SCAN_LAG = const(24)  # and to the one that is scanned
KNOTS = const(25)  # where in a state they are, one for each group of the ring
DEAD = const(26)  # frames
BEFORE_PEAK = const(27)
SNIPPET = const(28)  # frames in a record, which may be 0
THRESHOLD = const(29)  # noise deviations, with 4 fraction bits
LEARN_EPOCHS = const(30)
MEMORY_EPOCHS = const(31)

# This module's part of a state.
POLARITY = const(10)  # a spike's sign, or 0 for either
EPOCHS = const(11)  # negative if the level is fixed
NOISE = const(12)  # the deviation, with 14 fraction bits
_PEAK = const(13)
_AGE = const(14)  # frames from the peak to the scanned group's end
# Bits of a state's attention: a peak waits out the dead time, or was so large that the filter still rings.
_PENDING = const(2)
_RINGING = const(4)

EPOCH_GROUPS = const(32)
RECORD_WORDS = const(4)
# Records are sent once they fill this much.
FULL_WORDS = const(512)


@micropython.viper
def _trace(
    table: ptr32, ring: ptr16, states: ptr32, own: int, age: int, frames: int, values: ptr32
) -> object:
    """The band's values, from `age` frames before the scanned group's end."""
    bits, stride, groups = table[_GROUP_BITS], table[_STRIDE], table[RING_GROUPS]
    frame = (table[_FIRST_KNOT] - table[KNOTS] + 1 << bits) - age
    if frame < 0:
        frame += groups << bits
    group, within = frame >> bits, frame & (1 << bits) - 1
    knots = own + table[KNOTS]
    done = 0
    while done < frames:
        following = group + 1 if group + 1 < groups else 0
        slope = states[knots + following] - states[knots + group] >> bits
        line = states[knots + group] + slope * within
        at = ((group << bits) + within) * stride + states[own + _COLUMN]
        end = done + (1 << bits) - within
        if end > frames:
            end = frames
        while done < end:
            values[done] = (ring[at] << 16 >> 8) - line
            line += slope
            at += stride
            done += 1
        group, within = following, 0


@micropython.viper
def _record(table: ptr32, ring: ptr16, states: ptr32, channel: int, values: ptr32, found: ptr16) -> object:
    """`found` has two bins of counts, and the records after them."""
    own, channels = channel * table[_STATE_WORDS], table[_CHANNELS]
    time, frames = table[CLOCK] - states[own + _AGE], table[SNIPPET]
    found[channel if time < table[BIN_END] else channels + channel] += 1
    if frames:
        _trace(table, ring, states, own, states[own + _AGE] + table[BEFORE_PEAK], frames, values)
    at = 2 * channels + table[USED]
    found[at] = time
    found[at + 1] = time >> 16
    found[at + 2] = channel
    values[frames] = states[own + _PEAK]
    for number in range(frames + 1):
        value = values[number] + 128 >> 8
        if value > 32767:
            value = 32767
        elif value < -32768:
            value = -32768
        found[at + (RECORD_WORDS + number if number < frames else 3)] = value
    table[USED] += RECORD_WORDS + frames


@micropython.viper
def _attend(table: ptr32, ring: ptr16, states: ptr32, values: ptr32, found: ptr16) -> object:
    size, dead, state_words = 1 << table[_GROUP_BITS], table[DEAD], table[_STATE_WORDS]
    own = 0 - state_words
    for channel in range(table[_CHANNELS]):
        own += state_words
        if states[own + _ATTENTION] == 0:
            continue
        holds = states[own + _ATTENTION] & _PENDING + _RINGING
        peak, peak_age = states[own + _PEAK], states[own + _AGE] + size
        height = peak if peak > 0 else 0 - peak
        largest, age = states[own + _LEVEL], 0
        if states[own + _ATTENTION] & _CROSSED:
            _trace(table, ring, states, own, size + 1, size + 1, values)
            polarity = states[own + POLARITY]
            # A value that is below the one before it is the tail of an earlier peak.
            earlier = 0x7FFFFFF
            for frame in range(size + 1):
                value = values[frame]
                if polarity < 0 or (polarity == 0 and value < 0):
                    value = 0 - value
                if value > largest and value > earlier:
                    largest, age = value, size + 1 - frame
                earlier = value
        new_peak = values[size + 1 - age] if age else 0
        # A smaller peak must not put the record off, since the ring keeps a snippet only so long.
        if holds == _PENDING and peak_age - (age if largest > height else 0) > dead:
            states[own + _AGE] = peak_age
            _record(table, ring, states, channel, values, found)
            holds = _RINGING
        stands_alone = holds == _RINGING and 6 * largest > height and peak_age - age > dead
        if age != 0 and (holds == 0 or largest > height or stands_alone):
            states[own + _PEAK] = new_peak
            holds, peak_age = _PENDING, age
        elif holds == _RINGING and (peak_age > table[KNOT_LAG] * size or height < 6 * states[own + _LEVEL]):
            holds = 0
        states[own + _AGE] = peak_age
        states[own + _ATTENTION] = holds


@micropython.viper
def _learn(table: ptr32, states: ptr32) -> object:
    """Magnitudes are capped at 1.25 deviations, so that spikes count for little.

    For Gaussian noise their mean is then 0.697 deviations, and moves by 0.433 for each deviation
    that the noise is larger than was thought. Without a cap, in the first epoch, it is 0.798.
    """
    for channel in range(table[_CHANNELS]):
        own = channel * table[_STATE_WORDS]
        epochs, groups, noise = states[own + EPOCHS], states[own + _NOISE_GROUPS], states[own + NOISE]
        mean = states[own + _NOISE_SUM] // groups if 2 * groups >= EPOCH_GROUPS else 0
        states[own + _NOISE_SUM] = 0
        states[own + _NOISE_GROUPS] = 0
        if epochs < 0 or mean < 16:  # a flat channel has nothing to teach
            continue
        if epochs < table[MEMORY_EPOCHS]:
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
        states[own + EPOCHS] = epochs
        states[own + NOISE] = noise
        states[own + _CAP] = (noise >> 6) * 5 >> 2
        if epochs >= table[LEARN_EPOCHS]:
            states[own + _LEVEL] = (noise >> 6) * table[THRESHOLD] >> 4


@micropython.viper
def _begin_group(table: ptr32, states: ptr32, mask: ptr8, first: int) -> bool:
    """Move the table on by a group, and say whether to scan it. `first` is its place in `mask`, or -1."""
    groups, size = table[RING_GROUPS], 1 << table[_GROUP_BITS]
    table[UNTIL_EPOCH] -= 1
    if table[UNTIL_EPOCH] == 0:
        table[UNTIL_EPOCH] = EPOCH_GROUPS
        _learn(table, states)
    group = table[GROUP] + 1 if table[GROUP] + 1 < groups else 0
    table[GROUP] = group
    table[CLOCK] += size
    table[_NEWEST] = group * size * table[_STRIDE]
    earlier = group - table[KNOT_LAG]
    table[_NEW_KNOT] = table[KNOTS] + (earlier if earlier >= 0 else earlier + groups)
    earlier = group - table[SCAN_LAG]
    if earlier < 0:
        earlier += groups
    table[_SCANNED] = earlier * size * table[_STRIDE]
    table[_FIRST_KNOT] = table[KNOTS] + earlier
    table[_LAST_KNOT] = table[KNOTS] + (earlier + 1 if earlier + 1 < groups else 0)
    if first >= 0:
        for frame in range(first, first + size):
            if mask[frame]:
                for channel in range(table[_CHANNELS]):
                    states[channel * table[_STATE_WORDS] + _QUIET] = table[_QUIET_GROUPS]
                return False
    return True


@micropython.viper
def run_groups(parts, samples: object, offset: int, groups: int, mask: object, first: int) -> int:  # type: ignore[no-untyped-def]  # noqa: ANN001
    """Run up to `groups` groups from `samples[offset]` on. Stops early when the records are full."""
    scan, table_object, ring, states, values, found = parts
    table = ptr32(table_object)
    size = 1 << table[_GROUP_BITS]
    done = 0
    while done < groups and table[USED] < FULL_WORDS:
        table[_SOURCE] = offset + done * size * table[_STRIDE]
        scans = _begin_group(table_object, states, mask, first + done * size if first >= 0 else -1)
        if scans and scan(table_object, samples, ring, states):
            _attend(table_object, ring, states, values, found)
        done += 1
    return done
