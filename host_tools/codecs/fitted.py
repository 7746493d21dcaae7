"""Decodes the `fitted` codec, and `fast` with an error bound."""

import numpy as np
from numba import njit
from numpy.typing import NDArray

from host_tools.codecs.predictive import KEY, Payload, PredictiveDecoder
from host_tools.codecs.residuals import read_range
from host_tools.codecs.table import Table, window_frames

Integers = NDArray[np.int64]


@njit(
    "void(uint16[:, ::1], int64[:, ::1], int64[:, ::1], int64[::1], int64,"
    " int64[::1], int16[::1], int16[:, ::1])",
    cache=True,
    nogil=True,
)
def _rebuild(
    folded: NDArray[np.uint16],
    distances: Integers,
    weights: Integers,
    shifts: Integers,
    max_error: int,
    previous: Integers,
    steps: NDArray[np.int16],
    samples: NDArray[np.int16],
) -> None:
    """`steps` holds the window before the block, then room for the block's own."""
    cursor = len(steps) - samples.size
    for frame in range(samples.shape[0]):
        for channel in range(samples.shape[1]):
            total = 1 << shifts[channel] >> 1
            for tap in range(weights.shape[1]):
                total += weights[channel, tap] * steps[cursor - distances[channel, tap]]
            predicted = previous[channel] + np.int16(total >> shifts[channel])
            code = np.int64(folded[frame, channel])
            residual = (code >> 1) ^ -(code & 1)
            if max_error:
                predicted = min(max(predicted, -32768), 32767)
                sample = min(max(predicted + residual * (2 * max_error + 1), -32768), 32767)
            else:
                sample = np.int16(predicted + residual)
            steps[cursor] = sample - previous[channel]
            samples[frame, channel] = previous[channel] = sample
            cursor += 1


def table_in(payload: bytes) -> bytes:
    """The table that a payload holds, if it holds one."""
    reader = Payload(payload)
    _, kind = reader.numbers("<HB")
    if kind != KEY:
        return b""
    _, size = reader.numbers("<HH")
    return reader.take(size)


class FittedDecoder(PredictiveDecoder):
    def __init__(self, channels: int, max_error: int) -> None:
        super().__init__(channels)
        self.max_error = max_error
        # The last table outlives a gap, because most keys only name it.
        self.table = Table.empty(channels)
        self._table_number = 0

    def read_key(self, payload: Payload) -> Integers:
        number, size = payload.numbers("<HH")
        if size:
            self.table, self._table_number = Table.from_bytes(payload.take(size), self.channels), number
        elif number and number != self._table_number:
            raise ValueError(f"the payload builds on codec table {number}, which is missing")
        first = self.read_shared_columns(payload)
        if not number:
            sources, gains = payload.sources_and_gains(self.channels)
            distances = np.where(sources, sources, self.channels)
            self.table = Table(distances.reshape(-1, 1), gains.reshape(-1, 1), np.full(self.channels, 3))
            self._table_number = 0
        self._previous = first
        self._window = np.zeros(self.channels * window_frames(self.channels), np.int16)
        return first

    def read_frames(self, code: bytes, samples: NDArray[np.int16]) -> None:
        folded = read_range(code, self.levels, len(samples))
        steps = np.concatenate([self._window, np.empty(samples.size, np.int16)])
        table = self.table
        _rebuild(
            folded,
            table.distances,
            table.weights,
            table.shifts,
            self.max_error,
            self._previous,
            steps,
            samples,
        )
        self._window = steps[samples.size :]
