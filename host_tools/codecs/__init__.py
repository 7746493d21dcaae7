"""The host's half of each codec: decoders, and the fitter that designs tables for the node."""

from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from host_tools.model import StreamInfo


class Decoder(Protocol):
    def decode(self, payload: bytes) -> NDArray[np.int16]:
        """A payload's samples, shaped (frames, channels). Raises ValueError if it cannot be decoded."""

    def restart(self) -> None:
        """Payloads are missing: refuse those that build on them."""


class Fitter(Protocol):
    def feed(self, samples: NDArray[np.int16]) -> bytes | None:
        """Learn from decoded samples. Returns a table for the node whenever a new one pays."""


class RawDecoder:
    def __init__(self, channels: int) -> None:
        self._channels = channels

    def decode(self, payload: bytes) -> NDArray[np.int16]:
        frames = int.from_bytes(payload[:2], "little")
        if len(payload) != 2 + 2 * frames * self._channels:
            raise ValueError(f"{len(payload)} bytes are not {frames} raw frames of {self._channels} channels")
        return np.frombuffer(payload, "<i2", offset=2).reshape(frames, self._channels).astype(np.int16)

    def restart(self) -> None:
        """Every raw payload stands by itself."""


def decoder_for(stream: StreamInfo) -> Decoder:
    if stream.codec != "raw":
        raise ValueError(f"this version of neurotap has no codec called {stream.codec!r}")
    return RawDecoder(stream.channels)


def fitter_for(stream: StreamInfo) -> Fitter | None:
    return None
