"""The lossless `fast` codec: one multiplication and an adaptive Rice code per sample.

From each sample, a share of its source is taken off: of the channel's own last sample, or of an
earlier channel's present one. The residual is the change in what remains.
"""

# Viper cannot spell `-> None`, so a kernel with no result says `-> object`.
# mypy: disable-error-code="return"

import micropython
from micropython import const

from protocols.codecs import kernel
from protocols.codecs.predictive import PredictiveEncoder, words

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from viper import ptr32

# The state's columns. Keys do not send the last.
_PREVIOUS = const(2)
_SOURCE = const(3)
_GAIN = const(4)
_REMAINDER = const(5)
_NO_GAIN = const(8)
_LEVEL_PER_COUNT = const(16)


@micropython.viper
def _begin(state: ptr32, channels: int) -> object:
    for channel in range(channels):
        previous = _PREVIOUS * channels + channel
        source = state[previous - state[_SOURCE * channels + channel]] - 0x8000
        gain = state[_GAIN * channels + channel] - _NO_GAIN
        state[_REMAINDER * channels + channel] = (state[previous] - 0x8000 - (gain * source >> 3)) & 0xFFFF


class FastEncoder(PredictiveEncoder):
    def __init__(self, channels: int, rate_hz: float, thumb: bool) -> None:
        super().__init__(channels, rate_hz, _REMAINDER + 1, _LEVEL_PER_COUNT, 1)
        self.fill_column(_GAIN, _NO_GAIN)
        self._encode = kernel("fast", thumb)
        self._survey = kernel("survey", thumb)
        # Five arguments for the kernel, and room for the assembly's notes.
        self._job = words(9)
        self._job[0] = channels

    def survey(self, samples: "Any", frames: int) -> None:
        self._survey(samples, self.state, frames, self.channels)

    def write_key(self, out: memoryview, position: int) -> int:
        _begin(self.state, self.channels)
        return self.write_columns(_REMAINDER, out, position)

    @micropython.native
    def write_frames(self, samples: "Any", first: int, frames: int, out: memoryview, position: int) -> int:
        if first == frames:
            return position
        job = self._job
        job[1], job[2], job[3] = first, frames, position
        job[4] = self.lead_words
        return self._encode(samples, self.state, out, job)
