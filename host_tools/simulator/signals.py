"""Voltages at the electrodes, for the chip models to sample."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from host_tools.errors import InputError
from host_tools.files.units import microvolt_factors
from host_tools.model import Block, Gap

Microvolts = NDArray[np.float64]


class Signal:
    """A generated signal has no rate or channel count of its own: it takes those of its sampler."""

    rate_hz = 0.0
    channels = 0

    def rewind(self, rate_hz: float, channels: int) -> None:
        """Sampling starts, at this rate and on this many inputs."""

    def read(self, frames: int) -> Microvolts:
        """The next frames, shaped (frames, channels). Fewer mean that the signal has ended."""
        raise NotImplementedError


class ArraySignal(Signal):
    def __init__(self, microvolts: ArrayLike, rate_hz: float) -> None:
        values = np.asarray(microvolts, dtype=np.float64)
        self._microvolts = values.reshape(len(values), -1)
        self.rate_hz, self.channels = rate_hz, self._microvolts.shape[1]
        self._position = 0

    def rewind(self, rate_hz: float, channels: int) -> None:
        self._position = 0

    def read(self, frames: int) -> Microvolts:
        self._position += frames
        return self._microvolts[self._position - frames : self._position]


class Sine(Signal):
    def __init__(self, amplitude_uv: float, frequency_hz: float, channel: int = 0) -> None:
        self._amplitude_uv, self._frequency_hz = amplitude_uv, frequency_hz
        self.channels = channel + 1
        self._position = 0

    def rewind(self, rate_hz: float, channels: int) -> None:
        self.rate_hz, self._position = rate_hz, 0

    def read(self, frames: int) -> Microvolts:
        times_s = (self._position + np.arange(frames)) / self.rate_hz
        self._position += frames
        microvolts = np.zeros((frames, self.channels))
        microvolts[:, -1] = self._amplitude_uv * np.sin(2 * np.pi * self._frequency_hz * times_s)
        return microvolts


class Background(Signal):
    """1/f noise that neighbouring channels share, waxing and waning alpha, and mains hum."""

    _DENSITY_AT_1_HZ_UV = 12.0
    _NEIGHBOUR_CORRELATION = 0.85
    _ALPHA_HZ, _ALPHA_UV = 10.0, 20.0
    _MAINS_HZ, _MAINS_UV = 50.0, 4.0

    def __init__(self, seed: int = 0) -> None:
        self._seed = seed

    def rewind(self, rate_hz: float, channels: int) -> None:
        from scipy import signal

        self.rate_hz, self.channels, self._position = rate_hz, channels, 0
        self._random = np.random.default_rng(self._seed)
        # A pole in every decade, with a zero half a decade above it, falls by 3 dB an octave.
        poles_hz = 0.3 * 10.0 ** np.arange(max(1, np.ceil(np.log10(rate_hz / 0.6))))
        poles, zeros = (np.exp(-2 * np.pi * poles_hz * ratio / rate_hz) for ratio in (1, 10**0.5))
        self._sections = signal.zpk2sos(zeros, poles, 1)
        gain = abs(signal.sosfreqz(self._sections, [1.0], fs=rate_hz)[1][0])
        self._white_uv = self._DENSITY_AT_1_HZ_UV * np.sqrt(rate_hz / 2) / gain
        self._state = np.zeros((len(self._sections), 2, channels))
        self._hum_uv = self._MAINS_UV * self._random.uniform(0.5, 1.5, channels)

    def read(self, frames: int) -> Microvolts:
        from scipy import signal

        white = self._random.standard_normal((frames, self.channels))
        shared = self._NEIGHBOUR_CORRELATION
        white[:, 1:] *= np.sqrt(1 - shared**2)
        white = signal.lfilter([self._white_uv], [1, -shared], white, axis=1)
        microvolts, self._state = signal.sosfilt(self._sections, white, axis=0, zi=self._state)
        turns = 2 * np.pi * (self._position + np.arange(frames)) / self.rate_hz
        self._position += frames
        waxing = 0.6 + 0.25 * np.sin(0.23 * turns) + 0.15 * np.sin(0.61 * turns + self._seed)
        alpha = self._ALPHA_UV * waxing * np.sin(self._ALPHA_HZ * turns + 2 * np.sin(0.17 * turns))
        microvolts += np.outer(alpha, np.linspace(1, 0.3, self.channels))
        return microvolts + np.outer(np.sin(self._MAINS_HZ * turns), self._hum_uv)


class FrameSource:
    """A reader's first stream, in pieces of any length."""

    def __init__(self, reader: Any) -> None:
        if not reader.info.streams:
            raise InputError("the source holds no signal")
        self.stream = reader.info.streams[0]
        self._items: Iterator[Any] = (
            item for item in reader.items() if isinstance(item, Block | Gap) and item.stream == 0
        )
        self._item: Block | Gap | None = None
        self._used = 0

    def take(self, frames: int) -> Block | Gap | None:
        """At most `frames` frames, all present or all missing. None at the end."""
        while self._item is None or self._used == self._item.frames:
            self._item, self._used = next(self._items, None), 0
            if self._item is None:
                return None
        item, first = self._item, self._used
        self._used = min(item.frames, first + frames)
        if isinstance(item, Gap):
            return Gap(0, item.first_index + first, self._used - first, item.cause)
        return Block(0, item.first_index + first, item.samples[first : self._used])


class RecordedSignal(Signal):
    """A file's voltages. Its gaps are silent, and a unit that is no voltage is taken for microvolts."""

    def __init__(self, reader: Any) -> None:
        self._reader = reader
        self._source = FrameSource(reader)
        stream = self._source.stream
        self.rate_hz, self.channels = stream.rate_hz, stream.channels
        self._scale = microvolt_factors(stream)

    def rewind(self, rate_hz: float, channels: int) -> None:
        self._source = FrameSource(self._reader)

    def read(self, frames: int) -> Microvolts:
        microvolts, filled = np.zeros((frames, self.channels)), 0
        while filled < frames and (piece := self._source.take(frames - filled)) is not None:
            if isinstance(piece, Block):
                microvolts[filled : filled + piece.frames] = self._source.stream.scaled(piece.samples)
            filled += piece.frames
        return microvolts[:filled] * self._scale
