"""array32's Calibration mode and its noise-adaptive biasing. Both act while it records."""

from array import array

import micropython
from micropython import const

from drivers.array32 import CONVENTION, Array32

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from viper import ptr16

    from drivers.board import Board
    from drivers.ring import Block

_BANK_FRAMES = const(65_536)
_TOP_BIAS = const(15)
# 66 ms of each channel's background, which gives its level within about 3 %.
_BACKGROUND_SAMPLES = const(2048)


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


def deviation_counts(histogram: "Any", samples: int) -> float:
    """The noise's standard deviation, from the quartiles, which spikes hardly move."""
    spread = (quantile(histogram, 3 * samples // 4) - quantile(histogram, samples // 4)) / 256
    # Rounding to counts, and spreading each count evenly again, add 1/12 of a count squared each.
    return max(0, (spread / 1.349) ** 2 - 1 / 6) ** 0.5


class SelfAdjusting(Array32):
    def __init__(self, board: "Board", settings: "dict[str, Any]") -> None:
        self._rotates = settings["mode"] == "calibration"
        adapts = settings["bias"] == "auto"
        if self._rotates and (settings["channels"] not in (None, 32) or settings["labels"]):
            raise ValueError("calibration visits all 32 channels; leave out front_end.channels and labels")
        settings = dict(settings, bias=_TOP_BIAS if adapts else settings["bias"])
        super().__init__(board, dict(settings, channels=32) if self._rotates else settings)
        # Those in the blocks, those whose background is still to be measured, and the one being measured.
        self._present = self._chosen
        self._unmeasured = []
        self._measuring = -1
        for channel in self._chosen if adapts else ():
            if self._codes["band"][channel]:
                self._unmeasured.append(channel)
            else:
                self._codes["bias"][channel] = CONVENTION["lfp_bias"]
        if self._rotates:
            self.bank_frames = _BANK_FRAMES
            self.banks = [self._description(self._chosen[first : first + 8]) for first in range(0, 32, 8)]
            self._turn_to(0)

    def read(self, block: "Block", drain: bool) -> bool:
        max_frames = block.max_frames
        if self._rotates:
            turn, done_frames = divmod(self.ring.delivered, _BANK_FRAMES)
            if self._present[0] != turn % 4 * 8:
                self._turn_to(turn % 4)
                self.ring.plan = self._plan
            block.max_frames = min(max_frames, _BANK_FRAMES - done_frames)
        filled = super().read(block, drain)
        block.max_frames = max_frames
        if filled and self._unmeasured and self._active and not block.gap_cause:
            self._measure(block)
        return filled

    def _turn_to(self, bank: int) -> None:
        self._present, self.info = self._chosen[8 * bank : 8 * bank + 8], self.banks[bank]
        self._select(self._present)

    def _measure(self, block: "Block") -> None:
        """Take one channel after another at full current."""
        if self._measuring not in self._present:
            waiting = [channel for channel in self._unmeasured if channel in self._present]
            if not waiting:
                return
            self._measuring, self._samples, self._histogram = waiting[0], 0, array("H", bytearray(512))
        column = self._present.index(self._measuring)
        tally(block.samples, column, block.frames * block.channels, block.channels, self._histogram)
        self._samples += block.frames
        if self._samples >= _BACKGROUND_SAMPLES:
            self._set_bias(self._measuring, self.info["labels"][column])
            self._unmeasured.remove(self._measuring)
            self._measuring = -1

    def _set_bias(self, channel: int, label: str) -> None:
        """Give a channel the least current that keeps its own noise below the background."""
        noise_uv = CONVENTION["noise_uv"]
        total_uv = deviation_counts(self._histogram, self._samples) * self._step_uv(channel)
        background_uv = max(0, total_uv**2 - noise_uv[_TOP_BIAS] ** 2) ** 0.5
        bias = 0
        while bias < _TOP_BIAS and noise_uv[bias] > background_uv:
            bias += 1
        self._codes["bias"][channel] = bias
        self._program(channel % 8)
        self.report("bias", channel=label, bias=bias, background_uv=round(background_uv, 1))
