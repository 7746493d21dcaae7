"""The `fast` codec's kernel."""

import micropython
from micropython import const

from protocols.codecs.rice import write

TYPE_CHECKING = False
if TYPE_CHECKING:
    from viper import ptr16, ptr32

# The state's columns.
_PREVIOUS = const(2)
_SOURCE = const(3)
_GAIN = const(4)
_REMAINDER = const(5)

# The job's words.
_CHANNELS = const(0)
_FIRST = const(1)
_FRAMES = const(2)
_POSITION = const(3)
_LEAD_WORDS = const(4)


@micropython.viper
def run(samples: ptr16, state: ptr32, out: ptr16, job: ptr32) -> int:
    """Returns the code's end, or 0 if it outgrew its room."""
    channels = job[_CHANNELS]
    first = job[_FIRST] * channels
    stop = job[_FRAMES] * channels
    residuals = (job[_POSITION] >> 1) + job[_LEAD_WORDS]
    at = residuals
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
    return int(write(out, state, job[_POSITION], residuals, job[_FRAMES] - job[_FIRST], channels))
