"""A recording as a benchmark's input."""

from typing import Any

import numpy as np

from host_tools.errors import InputError
from host_tools.simulator.signals import Microvolts, RecordedSignal, Signal

_MAX_SAMPLES = 8_000_000


class FillingSignal(Signal):
    """A file on every input and without an end, because silence would flatter the codec.

    Inputs that the file has no channel for get its channels again, from another moment. At its end
    it plays backwards, so there is no jump.
    """

    def __init__(self, reader: Any, frame_for_frame: bool) -> None:
        recorded = RecordedSignal(reader)
        self._microvolts = recorded.read(_MAX_SAMPLES // recorded.channels)
        if not len(self._microvolts):
            raise InputError("the source holds no samples")
        self._file_rate_hz = None if frame_for_frame else recorded.rate_hz

    def rewind(self, rate_hz: float, channels: int) -> None:
        length, file_channels = self._microvolts.shape
        copies = -(-channels // file_channels)
        self.rate_hz, self.channels = self._file_rate_hz or rate_hz, copies * file_channels
        self._starts = np.arange(copies) * length // copies

    def read(self, frames: int) -> Microvolts:
        length = len(self._microvolts)
        positions = (np.arange(frames)[:, None] + self._starts) % (2 * length)
        self._starts = self._starts + frames
        return self._microvolts[np.minimum(positions, 2 * length - 1 - positions)].reshape(frames, -1)
