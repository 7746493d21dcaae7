"""Codecs: each turns a block of int16 frames into the payload of one data packet.

Every payload starts with its frame count, as a little-endian uint16.
"""

import struct

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

NAMES = ("raw",)
# What `codec.name` becomes when it is not set: the first that the CPU can afford.
PREFERRED = ("raw",)


def cycles_per_sample(name: str, max_error: int, thumb: bool) -> int:
    return 10


def expected_bits_per_sample(name: str, max_error: int) -> float:
    return 16


def create(name: str, channels: int, rate_hz: float, max_error: int, thumb: bool) -> "Encoder":
    if max_error:
        raise ValueError("codec.max_error is %d, but the raw codec is always exact" % max_error)
    return Encoder(channels)


class Encoder:
    def __init__(self, channels: int) -> None:
        self.channels = channels

    def max_bytes(self, frames: int) -> int:
        """The room that `encode` needs."""
        return 2 + 2 * frames * self.channels

    def encode(self, samples: "Any", frames: int, out: memoryview, offset: int) -> int:
        """Write one payload at `out[offset:]` and return its end. `samples` is left as it is."""
        struct.pack_into("<H", out, offset, frames)
        end = offset + self.max_bytes(frames)
        out[offset + 2 : end] = bytes(samples[: frames * self.channels])
        return end

    def restart(self) -> None:
        """Frames were lost: make the next payload decodable by itself."""

    def load_table(self, table: bytes) -> None:
        """Take a table from the host's fitter. Raises ValueError if it is malformed."""
        raise ValueError("this codec takes no table")
