"""The `fitted` codec: sparse weights from the host, and a range coder.

The node never judges a table. Whatever its weights, the decoder forms the same predictions, so a
bad one costs only bits. Until one arrives, each channel leans on the step that the survey found.
"""

# Viper cannot spell `-> None`, so a kernel with no result says `-> object`.
# mypy: disable-error-code="return"

import struct

import micropython
from micropython import const

from protocols.codecs import range_coder, survey, taps
from protocols.codecs.predictive import PredictiveEncoder, words

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from viper import ptr16, ptr32

# The job, in the words before the first row. The assembly keeps its own notes in two more.
_FIRST = const(0)
_STOP = const(1)
_RESIDUALS = const(2)
_CURSOR = const(3)
_WINDOW = const(4)
_ROWS_END = const(5)
_ROWS = const(8)

# The state's columns: the shared three, then the survey's source and gain.
_FIRST_FRAME = const(2)
_GAIN = const(4)

_MAX_TABLE_BYTES = const(4096)
# A new table is in two keys running, so that one damaged packet cannot take it out of a file.
_NEW_TABLE_COPIES = const(2)
_TABLE_REPEAT_FRAMES = const(7500)


@micropython.viper
def _begin(rows: ptr32, history: ptr32, state: ptr32, channels: int) -> object:
    for index in range(rows[_WINDOW]):
        history[index] = 0
    rows[_CURSOR] = rows[_WINDOW]
    row = _ROWS
    for channel in range(channels):
        row += 4 + (rows[row + 1] >> 2)
        rows[row - 1] = state[_FIRST_FRAME * channels + channel] ^ 0x8000


# The history holds every step twice, a window apart, so that no tap has to wrap around.
@micropython.viper
def _predict(history: ptr16, rows: ptr32, samples: ptr16, out: ptr16) -> object:
    """Leave the folded residual of `samples[index]` at `out[rows[_RESIDUALS] + index]`."""
    index = rows[_FIRST]
    cursor = rows[_CURSOR]
    window = rows[_WINDOW]
    row = _ROWS
    while index < rows[_STOP]:
        total = rows[row]
        taps_end = row + 2 + (rows[row + 1] >> 2)
        row += 2
        while row < taps_end:
            tap = rows[row]
            row += 1
            if tap >> 16:
                step = history[cursor - 0x8000 + ((tap & 0xFFFF) >> 1)]
                total += ((step ^ 0x8000) - 0x8000) * (((tap >> 16 & 0xFFFF) ^ 0x8000) - 0x8000)
        control = rows[row]
        previous = rows[row + 1]
        total >>= control & 0xFF
        sample = samples[index]
        residual = sample - previous - total
        max_error = control >> 8 & 0xFF
        if max_error:
            predicted = ((previous & 0xFFFF) ^ 0x8000) + ((total & 0xFFFF) ^ 0x8000) - 0x8000
            predicted = 0 if predicted < 0 else 0xFFFF if predicted > 0xFFFF else predicted
            error = (sample ^ 0x8000) - predicted
            step = 2 * max_error + 1
            residual = (error + max_error) // step
            sample = predicted + residual * step
            sample = (0 if sample < 0 else 0xFFFF if sample > 0xFFFF else sample) ^ 0x8000
        rows[row + 1] = sample
        history[cursor] = sample - previous
        history[cursor - window] = sample - previous
        out[rows[_RESIDUALS] + index] = (residual << 1) ^ (0 - (residual >> 15 & 1))
        index += 1
        cursor += 1
        row += 2
        if row == rows[_ROWS_END]:
            row = _ROWS
            if cursor == 2 * window:
                cursor = window
    rows[_CURSOR] = cursor


class FittedEncoder(PredictiveEncoder):
    def __init__(
        self, channels: int, rate_hz: float, max_error: int, thumb: bool, takes_tables: bool
    ) -> None:
        step = 2 * max_error + 1
        super().__init__(channels, rate_hz, _GAIN + 1, range_coder.LEVEL_PER_COUNT, step)
        for channel in range(channels):
            self.state[_GAIN * channels + channel] = survey.NO_GAIN
        self._takes_tables = takes_tables
        self._quantiser = max_error << 8 | 0x8000 // step << 16 if max_error else 0
        self._coder = range_coder.RangeCoder(channels, thumb)
        row_words = taps.ROW_EXTRA_WORDS + (taps.MAX_TAPS if takes_tables else 4)
        self._rows = words(_ROWS + channels * row_words)
        self._rows[_WINDOW] = channels * max(4, min(16, 512 // channels))
        self._history = words(self._rows[_WINDOW])
        self._table = b""
        self._table_format = ""
        # Counts the tables, from 1; 0 in a key means that the survey's columns follow.
        self._table_number = 0
        self._copies_due = 0
        self._frames_to_repeat = 0
        self._predict: Any = _predict
        if thumb:
            from protocols.codecs import fitted_thumb

            self._predict = fitted_thumb.predict

    def load_table(self, table: bytes) -> None:
        if not self._takes_tables:
            raise ValueError("this codec takes no table")
        if len(table) > _MAX_TABLE_BYTES:
            raise ValueError("a table has %d bytes at most, not %d" % (_MAX_TABLE_BYTES, len(table)))
        # Even a refused table has overwritten the rows, and only a key can make up for that.
        self.restart()
        if not self._fill_rows(table):
            self._fill_rows(self._table)
            raise ValueError("the table is malformed, or is not for %d channels" % self.channels)
        self._table, self._table_format = bytes(table), "<HH%ds" % len(table)
        self._table_number = self._table_number % 0xFFFF + 1
        self._copies_due = _NEW_TABLE_COPIES

    def _fill_rows(self, table: bytes) -> int:
        rows = self._rows
        rows[_ROWS_END] = taps.from_table(
            rows, table, len(table), _ROWS, self.channels, rows[_WINDOW], self._quantiser
        )
        return rows[_ROWS_END]

    def _table_is_due(self) -> bool:
        return self._table_number > 0 and (self._copies_due > 0 or self._frames_to_repeat <= 0)

    def max_bytes(self, frames: int) -> int:
        return super().max_bytes(frames) + 4 + len(self._table)

    def survey(self, samples: "Any", frames: int) -> None:
        if not self._table_number:
            survey.choose_sources(samples, self.state, frames, self.channels)

    def write_key(self, out: memoryview, position: int) -> int:
        rows = self._rows
        if not self._table_number:
            rows[_ROWS_END] = taps.from_sources(rows, self.state, _ROWS, self.channels, self._quantiser)
        _begin(rows, self._history, self.state, self.channels)
        if self._table_is_due():
            size = len(self._table)
            struct.pack_into(self._table_format, out, position, self._table_number, size, self._table)
            position += size
        else:
            struct.pack_into("<HH", out, position, self._table_number, 0)
        return self.write_columns((_FIRST_FRAME if self._table_number else _GAIN) + 1, out, position + 4)

    def key_sent(self) -> None:
        if self._table_is_due():
            self._copies_due = max(0, self._copies_due - 1)
            self._frames_to_repeat = _TABLE_REPEAT_FRAMES

    def write_frames(self, samples: "Any", first: int, frames: int, out: memoryview, position: int) -> int:
        if self._frames_to_repeat > 0:
            self._frames_to_repeat -= frames
        if first == frames:
            return position
        rows = self._rows
        at = self.residuals_at(position, frames)
        rows[_FIRST] = first = first * self.channels
        rows[_STOP] = stop = frames * self.channels
        rows[_RESIDUALS] = at
        self._predict(self._history, rows, samples, out)
        return self._coder.write(out, self.state, position, at + first, stop - first)
