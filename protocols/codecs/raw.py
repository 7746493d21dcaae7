"""The `raw` codec, which also shows what every encoder offers."""

import struct

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any


class Encoder:
    def __init__(self, channels: int) -> None:
        self.channels = channels
        self._copied_frames = -1
        self._copy_format = ""

    def max_bytes(self, frames: int) -> int:
        """The room that the next `encode` needs, which may be more than the payload takes."""
        return 2 + 2 * frames * self.channels

    def encode(self, samples: "Any", frames: int, out: memoryview, offset: int) -> int:
        """Write one payload at `out[offset:]` and return its end. `samples` is left as it is."""
        struct.pack_into("<H", out, offset, frames)
        return self.copy(samples, frames, out, offset + 2)

    def restart(self) -> None:
        """Frames were lost: make the next payload decodable without the ones just before it."""

    def load_table(self, table: bytes) -> None:
        """Take a table from the host's fitter. Raises ValueError if it is malformed."""
        raise ValueError("this codec takes no table")

    def copy(self, samples: "Any", frames: int, out: memoryview, position: int) -> int:
        # A slice cannot copy between item sizes, but MicroPython's `s` takes any buffer as its bytes.
        size = 2 * frames * self.channels
        if frames != self._copied_frames:
            self._copied_frames, self._copy_format = frames, "%ds" % size
        struct.pack_into(self._copy_format, out, position, samples)
        return position + size
