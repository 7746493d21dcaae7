"""Follows the background of a magnitude, and gives the level that an event must pass.

The background is the magnitude's mean and its mean deviation. Both are updated once an epoch: as
plain averages at first, so that they are soon good, and later with a fixed memory. Values more
than four deviations above the mean are left out, so that events do not raise the level. Leaving
out is rationed to a fifth of the time, which lets a background that has really risen be learnt.
"""

# mypy: disable-error-code="return"
from array import array

import micropython
from micropython import const

from drivers.ring import int16_buffer

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from viper import ptr8, ptr16, ptr32

# The level while the background is unknown or the input is unusable. Nothing passes it.
_NO_LEVEL = const(0xFFFF)
# Of the RP2040, for each value.
_CYCLES = const(290)
_FIXED_CYCLES = const(110)

_FRAMES = const(0)
_FIRST_FLAG = const(1)  # the frame of `usable` that goes with the first value
_CHANNELS = const(2)
_FLAG_STEP = const(3)
_SIGN_BIT = const(4)  # 0x8000 if the values are signed
_EPOCH = const(5)  # values in an epoch, 1024 at most
_LEARN = const(6)  # epochs before there is a level
_MEMORY = const(7)  # epochs
_MEAN_WEIGHT = const(8)  # the level's weights, with 6 fraction bits
_DEVIATION_WEIGHT = const(9)

# A channel's state.
_LEVEL = const(0)
_FIXED = const(1)
_EPOCHS = const(2)
_COUNT = const(3)
_SUM = const(4)
_DEVIATION_SUM = const(5)  # 4 fraction bits
_MEAN = const(6)  # 12 fraction bits, like the deviation
_DEVIATION = const(7)
_OUTLIER = const(8)
_CREDIT = const(9)
_STATE_WORDS = const(10)


@micropython.viper
def _end_epoch(table: ptr32, states: ptr32, own: int) -> object:
    epochs = states[own + _EPOCHS]
    if epochs < table[_MEMORY]:
        epochs += 1
    mean, deviation = states[own + _MEAN], states[own + _DEVIATION]
    mean += (((states[own + _SUM] << 4) // table[_EPOCH] << 8) - mean + (epochs >> 1)) // epochs
    if epochs > 1:  # the first epoch had no mean to deviate from
        deviation += ((states[own + _DEVIATION_SUM] // table[_EPOCH] << 8) - deviation + (epochs >> 1)) // (
            epochs - 1
        )
    states[own + _EPOCHS] = epochs
    states[own + _MEAN] = mean
    states[own + _DEVIATION] = deviation
    # A steady hum or a silent channel hardly deviates, but that makes no tiny change an event.
    mean = mean >> 8 if mean > 0x800 else 8
    deviation = deviation >> 8 if deviation >> 8 > (mean >> 4) + 4 else (mean >> 4) + 4
    if 2 * epochs >= table[_LEARN] and epochs > 1:
        states[own + _OUTLIER] = (mean + 4 * deviation >> 4) + 1
    if epochs >= table[_LEARN]:
        level = (mean * table[_MEAN_WEIGHT] >> 1) + (deviation * table[_DEVIATION_WEIGHT] >> 1) >> 9
        states[own + _LEVEL] = level if level < _NO_LEVEL else _NO_LEVEL - 1


@micropython.viper
def _follow(table: ptr32, states: ptr32, values: ptr16, usable: ptr8, levels: ptr16) -> object:
    channels, sign_bit, epoch = table[_CHANNELS], table[_SIGN_BIT], table[_EPOCH]
    flag_step, end = table[_FLAG_STEP] * channels, table[_FRAMES] * channels
    for channel in range(channels):
        own = channel * _STATE_WORDS
        level, learns = states[own + _LEVEL], states[own + _FIXED] == 0
        count, total, deviations = states[own + _COUNT], states[own + _SUM], states[own + _DEVIATION_SUM]
        mean, outlier, credit = states[own + _MEAN] >> 8, states[own + _OUTLIER], states[own + _CREDIT]
        flag = table[_FIRST_FLAG] * channels + channel
        at = channel
        while at < end:
            levels[at] = level if usable[flag] else _NO_LEVEL
            if learns and usable[flag] != 0:
                value = (values[at] ^ sign_bit) - sign_bit
                if value < 0:
                    value = 0 - value
                if value > outlier and credit >= 4:
                    credit -= 4
                else:
                    if value > outlier:
                        value = outlier
                    if credit < 16 * epoch:
                        credit += 1
                    total += value
                    value = (value << 4) - mean
                    deviations += value if value > 0 else 0 - value
                    count += 1
                    if count == epoch:
                        states[own + _SUM] = total
                        states[own + _DEVIATION_SUM] = deviations
                        _end_epoch(table, states, own)
                        count = total = deviations = 0
                        level, outlier = states[own + _LEVEL], states[own + _OUTLIER]
                        mean = states[own + _MEAN] >> 8
            at += channels
            flag += flag_step
        states[own + _COUNT] = count
        states[own + _SUM] = total
        states[own + _DEVIATION_SUM] = deviations
        states[own + _CREDIT] = credit


class Background:
    """`fixed_levels` has each channel's level, or 0 where it is to be learnt."""

    def __init__(
        self, design: "list[int]", fixed_levels: "list[Any]", max_frames: int, flag_step: int, signed: bool
    ) -> None:
        channels = len(fixed_levels)
        self._table = array("i", [0, 0, channels, flag_step, 0x8000 if signed else 0] + design)
        self._states = array("i")
        for level in fixed_levels:
            self._states.extend(array("i", (level or _NO_LEVEL, level, 0, 0, 0, 0, 0, 0, _NO_LEVEL, 0)))
        self.levels = int16_buffer(channels * max_frames)
        # For a caller that cannot afford `run`.
        self.kernel = (_follow, self._table, self._states, self.levels)
        self.cycles_per_frame = sum(_FIXED_CYCLES if level else _CYCLES for level in fixed_levels)

    def run(self, values: memoryview, frames: int, usable: bytearray, first_flag: int) -> None:
        """Interrupt-safe: fill `levels`, as unsigned words, for these values."""
        self._table[_FRAMES] = frames
        self._table[_FIRST_FLAG] = first_flag
        _follow(self._table, self._states, values, usable, self.levels)
