"""What the decoders of the compressing codecs share: a payload's head, and the columns of a key."""

import struct

import numpy as np
from numpy.typing import NDArray

from protocols.packets import MAX_PAYLOAD_BYTES

_VERBATIM, _CONTINUED, KEY = 0x10, 0x11, 0x12
# Any block can be sent as raw samples, so none is larger than this.
_MAX_SAMPLES = MAX_PAYLOAD_BYTES // 2
# Levels stay below 2**24, unless a key has rounded them up.
_MAX_LEVEL_BITS = 25
_NO_GAIN = 8


class Payload:
    """Reads a payload from the front, and raises ValueError at its end."""

    def __init__(self, data: bytes) -> None:
        self._data = bytes(data)
        self._position = 0

    def take(self, size: int) -> bytes:
        if self._position + size > len(self._data):
            raise ValueError(f"a payload of {len(self._data)} bytes is cut short")
        self._position += size
        return self._data[self._position - size : self._position]

    def numbers(self, layout: str) -> tuple[int, ...]:
        return struct.unpack(layout, self.take(struct.calcsize(layout)))

    def rest(self) -> bytes:
        return self.take(len(self._data) - self._position)

    def column(self, channels: int, most: int | NDArray[np.int64]) -> NDArray[np.int64]:
        """One value for each channel, from 0 to `most`."""
        least, width = self.numbers("<HB")
        if width > 16:
            raise ValueError(f"a key has a column {width} bits wide, and the limit is 16")
        packed = np.frombuffer(self.take((channels * width + 7) // 8), np.uint8)
        bits = np.unpackbits(packed, count=channels * width, bitorder="little").reshape(channels, width)
        values = least + bits @ (1 << np.arange(width, dtype=np.int64))
        if (values > most).any():
            raise ValueError("a key holds a value that is out of range")
        return values

    def sources_and_gains(self, channels: int) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
        """How many channels back each channel's source is (0 for its own past), and its gain in eighths."""
        sources = self.column(channels, np.arange(channels))
        return sources, self.column(channels, 2 * _NO_GAIN) - _NO_GAIN


class PredictiveDecoder:
    def __init__(self, channels: int) -> None:
        self.channels = channels
        self.levels = np.zeros(channels, np.int64)
        self._in_step = False

    def read_key(self, payload: Payload) -> NDArray[np.int64]:
        """Take on a key's state, and return its first frame."""
        raise NotImplementedError

    def read_frames(self, code: bytes, samples: NDArray[np.int16]) -> None:
        """Fill `samples` from the coded residuals."""
        raise NotImplementedError

    def read_shared_columns(self, payload: Payload) -> NDArray[np.int64]:
        """Set the levels, and return the first frame."""
        self.levels = 3 << payload.column(self.channels, _MAX_LEVEL_BITS) >> 2
        return payload.column(self.channels, 0xFFFF) - 0x8000

    def restart(self) -> None:
        self._in_step = False

    def decode(self, payload: bytes) -> NDArray[np.int16]:
        in_step, self._in_step = self._in_step, False
        reader = Payload(payload)
        frames, kind = reader.numbers("<HB")
        if frames * self.channels > _MAX_SAMPLES:
            raise ValueError(f"no payload holds {frames} frames of {self.channels} channels")
        samples = np.empty((frames, self.channels), np.int16)
        coded = samples
        if kind == _VERBATIM:
            samples[:] = np.frombuffer(reader.take(samples.nbytes), "<i2").reshape(samples.shape)
            coded = samples[:0]
        elif kind not in (_CONTINUED, KEY) or not frames:
            raise ValueError(
                f"this version of neurotap knows no payload of kind {kind:#x} and {frames} frames"
            )
        elif kind == KEY:
            samples[0] = self.read_key(reader)
            coded = samples[1:]
        elif not in_step:
            raise ValueError("the payload builds on one that is missing")
        code = reader.rest()
        if len(coded):
            self.read_frames(code, coded)
        elif code:
            raise ValueError(f"a payload has {len(code)} bytes after its last frame")
        self._in_step = kind != _VERBATIM
        return samples
