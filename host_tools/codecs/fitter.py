"""Watches a `fitted` stream, and decides when a new table is worth its bytes."""

import numpy as np
from numpy.typing import NDArray

from host_tools.codecs import least_squares
from host_tools.codecs.fitted import FittedDecoder
from host_tools.codecs.table import Table, window_frames

# A row is one frame with the window before it. A fast signal is sampled, so the work does not grow with it.
_ROWS_PER_SECOND = 500
_FIRST_FIT_ROWS = 320
_MAX_ROWS_BETWEEN_FITS = 2048
# Taking a table in keeps the node busy, so a fast signal must wait for these too.
_FIRST_FIT_S = 0.1
_MIN_S_BETWEEN_FITS = 2.0
_MEMORY_ROWS = 8192
_ROWS_PER_UPDATE = 128

# The node reads its console a byte at a time.
_MAX_TABLE_BYTES = 2048
_BITS_PER_TAP = 14
# How the node repeats a table in the stream.
_COPIES = 3
_REPEAT_FRAMES = 7000
# A table is expected to serve for this many times as long as the recording has run.
_LIFETIME = 4
# A tap that was picked from hundreds flatters itself by about this many bits, on the rows it was fitted to.
_OPTIMISM_BITS = 6
# In bits per sample. A smaller gain is not worth the node's time.
_MIN_GAIN = 0.005


class TableFitter:
    def __init__(self, decoder: FittedDecoder, rate_hz: float) -> None:
        # It shows which table the node really uses, so one that was lost on the way is made again.
        self._decoder = decoder
        self._channels = channels = decoder.channels
        self._rate_hz = rate_hz
        self._row_frames = window_frames(channels) + 1
        self._stride = max(1, round(rate_hz / _ROWS_PER_SECOND))
        self._step_variance = (2 * decoder.max_error + 1) ** 2 / 12
        self._recent = np.empty((0, channels), np.int16)
        self._frames = 0
        self._waiting: list[NDArray[np.float64]] = []
        self._covariance = np.zeros((channels * self._row_frames,) * 2)
        self._total_weight = 0.0
        self._rows = 0
        self._next_fit_rows = _FIRST_FIT_ROWS
        self._next_fit_frames = _FIRST_FIT_S * rate_hz

    def feed(self, samples: NDArray[np.int16]) -> bytes | None:
        """Learn from decoded samples. Returns a table for the node whenever a new one pays."""
        self._collect(samples)
        waiting = sum(map(len, self._waiting))
        if waiting >= max(1, min(_ROWS_PER_UPDATE, self._next_fit_rows - self._rows)):
            self._update()
        if self._rows < self._next_fit_rows or self._frames < self._next_fit_frames:
            return None
        self._next_fit_rows = self._rows + min(self._rows, _MAX_ROWS_BETWEEN_FITS)
        self._next_fit_frames = self._frames + _MIN_S_BETWEEN_FITS * self._rate_hz
        return self._better_table()

    def _collect(self, samples: NDArray[np.int16]) -> None:
        recent = np.concatenate([self._recent, samples])
        self._recent = recent[-self._row_frames :]
        self._frames += len(samples)
        ends = np.arange(self._row_frames, len(recent))
        # The first tables matter most, so they get every frame. Scattering the rest avoids locking onto hum.
        if self._rows >= _MAX_ROWS_BETWEEN_FITS:
            indices = self._frames - len(recent) + ends
            ends = ends[indices * 0.6180339887498949 % 1 * self._stride < 1]
        if len(ends):
            steps = np.diff(recent, axis=0)
            rows = steps[ends[:, None] + np.arange(-self._row_frames, 0)]
            self._waiting.append(rows.reshape(len(ends), -1).astype(np.float64))

    def _update(self) -> None:
        rows = np.concatenate(self._waiting)
        self._waiting = []
        # Bits go with the logarithm of a residual, so an artifact must count for no more than a quiet row.
        weights = 1 / (np.einsum("ij,ij->i", rows, rows) / rows.shape[1] + self._step_variance)
        # A row in which nothing moves says nothing about any table.
        weights *= rows.any(axis=1)
        rows *= np.sqrt(weights)[:, None]
        kept = np.exp(-len(rows) / _MEMORY_ROWS)
        self._covariance *= kept
        self._covariance += rows.T @ rows
        self._total_weight = kept * self._total_weight + weights.sum()
        self._rows += len(rows)

    def _better_table(self) -> bytes | None:
        floor = self._total_weight * self._step_variance
        if floor < 1e-9:
            return None
        # Prices are in bits per frame.
        new_bit_price = _COPIES / max(_LIFETIME * self._frames, _MIN_S_BETWEEN_FITS * self._rate_hz)
        bit_price = new_bit_price + 1 / _REPEAT_FRAMES
        optimism = _OPTIMISM_BITS / min(self._rows, 2 * _MEMORY_ROWS)
        pressure = 1.0
        while True:
            tap_price = pressure * (optimism + _BITS_PER_TAP * bit_price)
            table = least_squares.fit(self._covariance, self._channels, floor, tap_price, bit_price)
            data = table.to_bytes()
            if len(data) <= _MAX_TABLE_BYTES or not table.weights.any():
                break
            pressure *= 3

        def cost(table: Table) -> float:
            upkeep = np.count_nonzero(table.weights) * (optimism + _BITS_PER_TAP / _REPEAT_FRAMES)
            return least_squares.bits_per_frame(table, self._covariance, floor) + upkeep

        gain = cost(self._decoder.table) - cost(table)
        if gain < 8 * len(data) * new_bit_price + _MIN_GAIN * self._channels:
            return None
        return data
