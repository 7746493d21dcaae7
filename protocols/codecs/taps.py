"""The `fitted` predictor's rows: how they are laid out, and how they are filled.

A tap weighs the step (sample minus the one before, on its channel) that lies some distance back in
the order of coding. Each channel has a row of 32-bit words:

    half of 2**shift | bytes of taps | taps... | control | previous sample

A tap's word has the weight in its high half and minus twice the distance in its low half. Taps come
in fours, padded with zero weights. The control word is shift + (max_error << 8) + (reciprocal << 16).
"""

import micropython
from micropython import const

TYPE_CHECKING = False
if TYPE_CHECKING:
    from viper import ptr8, ptr32

MAX_TAPS = const(16)
# The words of a row besides its taps.
ROW_EXTRA_WORDS = const(4)
_TABLE_VERSION = const(1)
_MAX_SHIFT = const(14)
_UNUSED_TAP = const(0xFFFE)

# What a table's next number means.
_COUNT = const(0)
_SHIFT = const(1)
_GAP = const(2)
_WEIGHT = const(3)


@micropython.viper
def from_sources(rows: ptr32, state: ptr32, row: int, channels: int, quantiser: int) -> int:
    """Fill the rows from `row` on with one tap each, as the survey chose. Returns their end."""
    for channel in range(channels):
        distance = state[3 * channels + channel]
        if distance == 0:
            distance = channels
        rows[row] = 4
        rows[row + 1] = 16
        rows[row + 2] = (state[4 * channels + channel] - 8) << 16 | (0x10000 - 2 * distance)
        rows[row + 3] = _UNUSED_TAP
        rows[row + 4] = _UNUSED_TAP
        rows[row + 5] = _UNUSED_TAP
        rows[row + 6] = quantiser | 3
        row += 4 + ROW_EXTRA_WORDS
    return row


@micropython.viper
def from_table(
    rows: ptr32, table: ptr8, size: int, row: int, channels: int, window: int, quantiser: int
) -> int:
    """Fill the rows from `row` on from a host's table. Returns their end, or 0 if it is malformed."""
    if size < 1 or table[0] != _TABLE_VERSION:
        return 0
    position = 1
    bits = 0
    count = 0
    field = _COUNT
    taps_left = 0
    tap = 0
    distance = 0
    while channels:
        # An exponential Golomb number: the zeros in front say how much longer than usual it is.
        length = 5 if field == _WEIGHT else 3
        number = 0 - (1 << (length - 1))
        value = 0
        while length:
            if count == 0:
                if position == size or length > 17:
                    return 0
                bits = table[position]
                position += 1
                count = 8
            count -= 1
            value = value << 1 | (bits >> count & 1)
            length += -1 if value else 1
        number += value
        if field == _COUNT:
            if number > MAX_TAPS:
                return 0
            taps_left = number
            padded = (number + 3) & -4 if number else 4
            rows[row + 1] = 4 * padded
            tap = row + 2
            for unused in range(tap + number, tap + padded):
                rows[unused] = _UNUSED_TAP
            distance = 0
        elif field == _SHIFT:
            if number > _MAX_SHIFT:
                return 0
            rows[row] = 1 << number >> 1
            row += ROW_EXTRA_WORDS + (rows[row + 1] >> 2)
            rows[row - 2] = quantiser | number
        elif field == _GAP:
            distance += number + 1
            if distance > window:
                return 0
        else:
            if number > 0xFFFF:
                return 0
            rows[tap] = ((number >> 1) ^ (0 - (number & 1))) << 16 | (0x10000 - 2 * distance)
            tap += 1
            taps_left -= 1
        if field & 1 == 0:
            field += 1
        elif taps_left:
            field = _GAP
        else:
            field = _COUNT
            channels -= 1
    return row if position == size else 0
