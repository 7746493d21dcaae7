"""Kernels that read bit fields out of the frames that a chip sends.

Bit k of the captured stream is bit k % 8 of byte k // 8. Frames are a whole number of bytes
long, but may start at any bit. Both kernels take a `plan`, an array of 32-bit integers:

    0  the first frame's bit position     2  frames to read
    1  bytes per frame                    3  number of fields

and then the fields. They go down one field of every frame at a time, so the shift is worked out
once. Both return how many frames in a row are good.
"""

import micropython
from micropython import const

TYPE_CHECKING = False
if TYPE_CHECKING:
    from viper import ptr8, ptr16, ptr32

POSITION = const(0)
FRAMES = const(2)
# A table entry above 255 marks a field that no working chip sends.
INVALID = const(256)


@micropython.viper
def frames_in_sync(raw: ptr8, plan: ptr32) -> int:
    """Each field is (bit offset, mask, value), 16 bits at most, and must hold its value."""
    at = 0
    frame_bytes = plan[1]
    frames = plan[2]
    for field in range(plan[3]):
        position = plan[0] + plan[4 + 3 * field]
        mask = plan[5 + 3 * field] << (position & 7)
        value = plan[6 + 3 * field] << (position & 7)
        at = position >> 3
        end = at + frames * frame_bytes
        while at < end and (((raw[at + 2] << 8) | raw[at + 1]) << 8 | raw[at]) & mask == value:
            at += frame_bytes
        if at < end:
            frames = (at - (position >> 3)) // frame_bytes
    return frames


@micropython.viper
def gather(raw: ptr8, samples: ptr16, plan: ptr32, table: ptr16) -> int:
    """Each field is the bit offset of 9 bits, which `table` turns into one channel's sample."""
    frame_bytes = plan[1]
    frames = plan[2]
    channels = plan[3]
    for channel in range(channels):
        position = plan[0] + plan[4 + channel]
        at = position >> 3
        shift = position & 7
        to = channel
        frame = 0
        while frame < frames:
            sample = table[((raw[at + 1] << 8 | raw[at]) >> shift) & 0x1FF]
            if sample == INVALID:
                frames = frame
            samples[to] = sample
            at += frame_bytes
            to += channels
            frame += 1
    return frames
