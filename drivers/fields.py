"""The kernel that checks the frames a chip sends, and reads the samples out of them.

Bit k of the captured stream is bit k % 8 of byte k // 8. Frames are a whole number of bytes
long, but may start at any bit. The kernel goes down one field of every frame at a time, so that
the shift is worked out once. It follows a plan, an array of 32-bit integers:

    0  the first frame's bit position     4 to 9   two marks that a frame must have, each
    1  bytes per frame                             as (bit offset, mask, value), 16 bits at most
    2  frames to read; overwritten        10 on    for each channel, the bit offset of 9 bits
    3  channels                                    that the table turns into its sample
"""

import micropython
from micropython import const

TYPE_CHECKING = False
if TYPE_CHECKING:
    from viper import ptr8, ptr16, ptr32

# In a table, this marks a field that no working chip sends. Samples are 255 at most.
INVALID = const(256)


@micropython.viper
def unpack(raw: ptr8, samples: ptr16, plan: ptr32, table: ptr16) -> int:
    """Returns how many frames in a row are good."""
    frame_bytes = plan[1]
    frames = plan[2]
    channels = plan[3]
    for mark in range(4, 10, 3):
        position = plan[0] + plan[mark]
        at = position >> 3
        for frame in range(frames):
            bits = ((raw[at + 2] << 8 | raw[at + 1]) << 8 | raw[at]) >> (position & 7)
            if bits & plan[mark + 1] != plan[mark + 2]:
                frames = frame
                break
            at += frame_bytes
    for channel in range(channels):
        position = plan[0] + plan[10 + channel]
        at = position >> 3
        for frame in range(frames):
            sample = table[((raw[at + 1] << 8 | raw[at]) >> (position & 7)) & 0x1FF]
            if sample == INVALID:
                frames = frame
                break
            samples[frame * channels + channel] = sample
            at += frame_bytes
    return frames
