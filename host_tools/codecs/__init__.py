"""The host's half of each codec: decoders, and the fitter that designs tables for the node."""

from typing import Protocol, cast

import numpy as np
from numpy.typing import NDArray

from host_tools.model import StreamInfo
from protocols.codecs import NAMES

# Fitting takes the square of this in memory and time. Wider streams are coded without a table.
_MAX_FITTED_CHANNELS = 256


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
    """The first call for a codec loads its compiled kernels, which takes a second or more."""
    return create_decoder(stream.codec, stream.channels, stream.max_error)


def create_decoder(codec: str, channels: int, max_error: int) -> Decoder:
    if codec not in NAMES:
        raise ValueError(f"this version of neurotap has no codec called {codec!r}; it has {', '.join(NAMES)}")
    if type(max_error) is not int or not 0 <= max_error <= 255 or channels < 1:
        raise ValueError(f"no node sends {channels} channels with a max_error of {max_error!r}")
    if codec == "raw":
        return RawDecoder(channels)
    if codec in ("mcf", "mcs"):
        from host_tools.codecs.blend import BlendDecoder

        return BlendDecoder(channels, max_error, adaptive=codec == "mcs")
    if codec == "fast" and not max_error:
        from host_tools.codecs.fast import FastDecoder

        return FastDecoder(channels)
    from host_tools.codecs.fitted import FittedDecoder

    return FittedDecoder(channels, max_error)


def fitter_for(stream: StreamInfo, decoder: Decoder) -> Fitter | None:
    """`decoder` is the one whose samples the fitter will be fed."""
    if stream.codec != "fitted" or stream.channels > _MAX_FITTED_CHANNELS:
        return None
    from host_tools.codecs.fitted import FittedDecoder
    from host_tools.codecs.fitter import TableFitter

    return TableFitter(cast(FittedDecoder, decoder), stream.rate_hz)
