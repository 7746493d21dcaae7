"""Measures each channel's background noise, for array32's adaptive biasing."""

from array import array

import micropython
from micropython import const

TYPE_CHECKING = False
if TYPE_CHECKING:
    from viper import ptr16

    from drivers.ring import Block

# 66 ms a channel, which puts the estimate within about 3 %.
_SAMPLES = const(2048)


@micropython.viper
def tally(samples: ptr16, first: int, end: int, stride: int, histogram: ptr16) -> int:
    while first < end:
        level = (samples[first] + 127) & 0xFF
        histogram[level] = histogram[level] + 1
        first += stride
    return 0


@micropython.viper
def quantile(histogram: ptr16, rank: int) -> int:
    """The level below which `rank` samples lie, in 1/256 of a count."""
    level = 0
    while rank >= histogram[level]:
        rank -= histogram[level]
        level += 1
    return (level << 8) + (rank << 8) // histogram[level]


class BackgroundMeter:
    """Takes the quartiles of one channel at a time, which spikes hardly move."""

    def __init__(self, channels: "list[int]") -> None:
        self.waiting = channels
        self._channel = -1

    def measure(self, block: "Block", channels: "list[int]") -> "tuple[int, float] | None":
        """Use a block that holds `channels`. Once one is done: (channel, standard deviation in counts)."""
        if self._channel not in channels:
            present = [channel for channel in self.waiting if channel in channels]
            if not present:
                return None
            self._channel, self._count, self._histogram = present[0], 0, array("H", bytearray(512))
        channel, histogram = self._channel, self._histogram
        tally(
            block.samples, channels.index(channel), block.frames * block.channels, block.channels, histogram
        )
        self._count += block.frames
        if self._count < _SAMPLES:
            return None
        self.waiting.remove(channel)
        self._channel = -1
        spread = (quantile(histogram, 3 * self._count // 4) - quantile(histogram, self._count // 4)) / 256
        # Rounding to counts, and spreading each count evenly again, add 1/12 of a count squared each.
        return channel, max(0, (spread / 1.349) ** 2 - 1 / 6) ** 0.5
