"""The lossless `fast` codec: one multiplication and an adaptive Rice code per sample.

From each sample, a share of its source is taken off: of the channel's own last sample, or of an
earlier channel's present one. The residual is the change in what remains.
"""

# Viper cannot spell `-> None`, so a kernel with no result says `-> object`.
# mypy: disable-error-code="return"

import micropython
from micropython import const

from protocols.codecs import rice, survey
from protocols.codecs.predictive import PredictiveEncoder, words

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from viper import ptr16, ptr32

# The state's columns. Keys do not send the last.
_PREVIOUS = const(2)
_SOURCE = const(3)
_GAIN = const(4)
_REMAINDER = const(5)


@micropython.viper
def _begin(state: ptr32, channels: int) -> object:
    for channel in range(channels):
        previous = _PREVIOUS * channels + channel
        source = state[previous - state[_SOURCE * channels + channel]] - 0x8000
        gain = state[_GAIN * channels + channel] - 8
        state[_REMAINDER * channels + channel] = (state[previous] - 0x8000 - (gain * source >> 3)) & 0xFFFF


@micropython.viper
def _predict(
    samples: ptr16, out: ptr16, state: ptr32, at: int, first: int, stop: int, channels: int
) -> object:
    """Leave folded residuals at `out[at:]`, channel after channel."""
    for channel in range(channels):
        distance = state[_SOURCE * channels + channel]
        gain = state[_GAIN * channels + channel] - 8
        previous = state[_PREVIOUS * channels + channel]
        remainder = state[_REMAINDER * channels + channel]
        index = first + channel
        while index < stop:
            source = (samples[index - distance] ^ 0x8000 if distance else previous) - 0x8000
            previous = samples[index] ^ 0x8000
            residual = 0 - remainder
            remainder = previous - 0x8000 - (gain * source >> 3)
            residual += remainder
            out[at] = (residual << 1) ^ (0 - (residual >> 15 & 1))
            at += 1
            index += channels
        state[_PREVIOUS * channels + channel] = previous
        state[_REMAINDER * channels + channel] = remainder & 0xFFFF


class FastEncoder(PredictiveEncoder):
    def __init__(self, channels: int, rate_hz: float, thumb: bool) -> None:
        super().__init__(channels, rate_hz, _REMAINDER + 1, rice.LEVEL_PER_COUNT, 1)
        for channel in range(channels):
            self.state[_GAIN * channels + channel] = survey.NO_GAIN
        self._thumb_kernel = None
        if thumb:
            from protocols.codecs import fast_thumb

            self._thumb_kernel = fast_thumb.encode
            self._job = words(fast_thumb.JOB_WORDS)
            self._job[0] = channels

    def survey(self, samples: "Any", frames: int) -> None:
        survey.choose_sources(samples, self.state, frames, self.channels)

    def write_key(self, out: memoryview, position: int) -> int:
        _begin(self.state, self.channels)
        return self.write_columns(_REMAINDER, out, position)

    def write_frames(self, samples: "Any", first: int, frames: int, out: memoryview, position: int) -> int:
        if first == frames:
            return position
        if self._thumb_kernel:
            job = self._job
            job[1], job[2], job[3] = first, frames, position
            return self._thumb_kernel(samples, self.state, out, job)
        channels = self.channels
        at = self.residuals_at(position, frames)
        _predict(samples, out, self.state, at, first * channels, frames * channels, channels)
        return rice.write(out, self.state, position, at, frames - first, channels)
