"""Brings a signal to the rate and channel count at which a chip model samples it."""

from collections.abc import Callable

import numpy as np

from host_tools.simulator.signals import Microvolts, Signal

_BATCH_FRAMES = 2048
_SINC_LOBES = 16
_KAISER_BETA = 8.0


class AnalogInput:
    def __init__(self, signal: Signal) -> None:
        self.signal = signal
        # Each is given (microvolts, rate_hz) on every read, and returns what the electrodes then carry.
        self.shapers: list[Callable[[Microvolts, float], Microvolts]] = []
        self.on_begin: list[Callable[[], object]] = []
        # The signal's length, once that is known.
        self.duration_s: float | None = None

    def begin(self, rate_hz: float, channels: int) -> None:
        self.rate_hz, self.channels = rate_hz, channels
        self.signal.rewind(rate_hz, channels)
        self.duration_s = None
        self._step = self.signal.rate_hz / rate_hz
        self._ready = np.zeros((0, channels))
        self._made_frames = self._fetched_frames = 0
        # Source frames from `_history_first` on; those before the signal's start are silent.
        self._reach = int(np.ceil(_SINC_LOBES * max(1, self._step)))
        self._history = np.zeros((self._reach, channels))
        self._history_first = -self._reach
        for listener in self.on_begin:
            listener()

    def read(self, frames: int) -> Microvolts:
        """The next frames, in full: silent on inputs that the signal lacks, and after its end."""
        if len(self._ready) < frames:
            count = max(frames - len(self._ready), _BATCH_FRAMES)
            made = self._fetch(count) if abs(self._step - 1) < 1e-12 else self._resample(count)
            self._ready = np.concatenate([self._ready, made])
        microvolts, self._ready = self._ready[:frames], self._ready[frames:]
        for shaper in self.shapers:
            microvolts = shaper(microvolts, self.rate_hz)
        return microvolts

    def _fetch(self, frames: int) -> Microvolts:
        padded = np.zeros((frames, self.channels))
        if self.duration_s is None:
            given = self.signal.read(frames)[:, : self.channels]
            padded[: len(given), : given.shape[1]] = given
            self._fetched_frames += len(given)
            if len(given) < frames:
                self.duration_s = self._fetched_frames / self.signal.rate_hz
        return padded

    def _resample(self, frames: int) -> Microvolts:
        """Windowed-sinc interpolation, cut off at the lower of the two Nyquist frequencies."""
        from scipy import sparse, special

        positions = (self._made_frames + np.arange(frames)) * self._step - self._history_first
        self._made_frames += frames
        taps = positions.astype(np.int64)[:, None] + np.arange(1 - self._reach, self._reach + 1)
        lacking = int(taps[-1, -1]) + 1 - len(self._history)
        if lacking > 0:
            self._history = np.concatenate([self._history, self._fetch(lacking)])
        distance = (taps - positions[:, None]) / max(1, self._step)
        window = special.i0(_KAISER_BETA * np.sqrt(np.maximum(0, 1 - (distance / _SINC_LOBES) ** 2)))
        weights = np.sinc(distance) * window
        weights /= weights.sum(axis=1, keepdims=True)
        rows = np.arange(frames + 1) * taps.shape[1]
        matrix = sparse.csr_array((weights.ravel(), taps.ravel(), rows), shape=(frames, len(self._history)))
        made = matrix @ self._history
        spent = max(0, int(taps[-1, 0]))
        self._history, self._history_first = self._history[spent:], self._history_first + spent
        return made
