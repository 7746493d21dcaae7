"""What the steps of both engines, and the detectors, have in common."""

from array import array
from binascii import a2b_base64

from drivers.ring import int16_buffer

TYPE_CHECKING = False
if TYPE_CHECKING:
    from firmware.pipeline import Tap


class Step:
    """Filters frames of int16 samples. It starts as if its first frame had always been there."""

    # One frame comes out for every `factor` that go in: for the first, and so on.
    factor = 1
    # Of the RP2040, for each sample that goes in.
    cycles_per_sample = 0.0

    def __init__(self, channels: int, max_frames: int) -> None:
        self.channels = channels
        self.max_frames = max_frames
        self.output = int16_buffer(channels * max_frames)

    def run(self, samples: memoryview, frames: int) -> int:
        """Take one or more frames, and return how many are now in `output`."""
        raise NotImplementedError

    def flush(self) -> int:
        """No more will come. Returns how many frames that were held back are now in `output`."""
        return 0


class History:
    """Frames in one piece of memory, where `keep_frames` older ones precede the newest."""

    def __init__(self, channels: int, keep_frames: int, max_frames: int) -> None:
        self.samples = int16_buffer(channels * (keep_frames + max_frames))
        self._channels = channels
        self._keep = channels * keep_frames
        self._end = -1
        # Where in `samples` the newest frames start.
        self.start = 0

    def append(self, samples: memoryview, frames: int) -> int:
        """Returns `start`."""
        kept, start, count = self.samples, self._end, frames * self._channels
        if start < 0:
            start = self._keep
            repeat_frame(samples, kept, self._channels, start // self._channels)
        elif start + count > len(kept):
            kept[: self._keep] = kept[start - self._keep : start]
            start = self._keep
        self.start, self._end = start, start + count
        kept[start : self._end] = samples[:count]
        return start


def repeat_frame(source: memoryview, target: memoryview, channels: int, frames: int) -> None:
    """Fill `target` with copies of the first frame of `source`."""
    filled, end = channels, channels * frames
    if frames:
        target[:channels] = source[:channels]
    while filled < end:
        count = min(filled, end - filled)
        target[filled : filled + count] = target[:count]
        filled += count


def ranges_of(tap: "Tap") -> "list[list[int]]":
    """Each channel's lowest and highest count."""
    ranges = tap.info.get("range", (-32768, 32767))
    return ranges if isinstance(ranges[0], list) else [ranges] * tap.channels


def divided_rate(tap: "Tap", factor: int) -> "list[int]":
    """The exact rate of one frame for every `factor` of a tap's."""
    numerator, denominator = tap.info["rate"]
    return [numerator, denominator * factor]


def int32_array(length: int) -> array:
    return array("i", bytes(4 * length))


def unpack_taps(packed: str) -> array:
    """The host sends taps as base64 of little-endian int16, oldest sample's first."""
    return array("i", array("h", a2b_base64(packed.encode())))
