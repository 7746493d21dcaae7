"""The `fitted` codec: sparse weights from the host, and a range coder.

The node checks only that a table's taps stay within the history. Whatever its weights, the decoder
forms the same predictions, so a bad one costs only bits. Until one arrives, each channel leans on the
step that the survey found.
"""

# Viper cannot spell `-> None`, so a kernel with no result says `-> object`.
# mypy: disable-error-code="return"

import struct

import micropython
from micropython import const

from protocols.codecs import kernel, range_coder, taps
from protocols.codecs.predictive import PredictiveEncoder, words

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from viper import ptr32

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
_NO_GAIN = const(8)

_MAX_TABLE_BYTES = const(2048)
_MAX_ROW_BYTES = const(100)
# A bit for each key after a new table, set if the key holds a copy: the first two, so that one damaged
# packet cannot take the table out of a file, and the sixth against longer damage.
_KEYS_WITH_COPIES = const(0b100011)
_TABLE_REPEAT_FRAMES = const(7000)


@micropython.viper
def _begin(rows: ptr32, history: ptr32, state: ptr32, channels: int) -> object:
    for index in range(rows[_WINDOW]):
        history[index] = 0
    rows[_CURSOR] = rows[_WINDOW]
    row = _ROWS
    for channel in range(channels):
        row += 4 + (rows[row + 1] >> 2)
        rows[row - 1] = state[_FIRST_FRAME * channels + channel] ^ 0x8000


class FittedEncoder(PredictiveEncoder):
    def __init__(
        self, channels: int, rate_hz: float, max_error: int, thumb: bool, takes_tables: bool
    ) -> None:
        step = 2 * max_error + 1
        super().__init__(channels, rate_hz, _GAIN + 1, range_coder.LEVEL_PER_COUNT, step)
        self.fill_column(_GAIN, _NO_GAIN)
        self._takes_tables = takes_tables
        self._quantiser = max_error << 8 | 0x8000 // step << 16 if max_error else 0
        self._coder = range_coder.RangeCoder(channels, thumb)
        row_words = taps.ROW_EXTRA_WORDS + (taps.MAX_TAPS if takes_tables else 4)
        self._rows = words(_ROWS + channels * row_words)
        self._rows[_WINDOW] = channels * max(4, min(16, 512 // channels))
        self._history = words(self._rows[_WINDOW])
        # Room for the largest table is asked for from the start, because the resend buffer is sized by it.
        self.key_bytes += 4 + min(_MAX_TABLE_BYTES, _MAX_ROW_BYTES * channels) * takes_tables
        self._table = b""
        self._table_format = ""
        # Counts the tables, from 1; 0 in a key means that the survey's columns follow.
        self._table_number = 0
        self._copies_due = 0
        self._frames_to_repeat = 0
        self._predict = kernel("fitted", thumb)
        self._survey = kernel("survey", thumb)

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
        self._copies_due = _KEYS_WITH_COPIES

    def _fill_rows(self, table: bytes) -> int:
        rows = self._rows
        rows[_ROWS_END] = taps.from_table(
            rows, table, len(table), _ROWS, self.channels, rows[_WINDOW], self._quantiser
        )
        return rows[_ROWS_END]

    def _table_is_due(self) -> bool:
        return self._table_number > 0 and (self._copies_due & 1 == 1 or self._frames_to_repeat <= 0)

    def survey(self, samples: "Any", frames: int) -> None:
        if not self._table_number:
            self._survey(samples, self.state, frames, self.channels)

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

    def key_sent(self, frames: int) -> None:
        if self._table_is_due():
            self._frames_to_repeat = _TABLE_REPEAT_FRAMES - frames
        self._copies_due >>= 1

    @micropython.native
    def write_frames(self, samples: "Any", first: int, frames: int, out: memoryview, position: int) -> int:
        if self._frames_to_repeat > 0:
            self._frames_to_repeat -= frames
        if first == frames:
            return position
        rows = self._rows
        at = (position >> 1) + self.lead_words
        rows[_FIRST] = first = first * self.channels
        rows[_STOP] = stop = frames * self.channels
        rows[_RESIDUALS] = at
        self._predict(self._history, rows, samples, out)
        return self._coder.write(out, self.state, position, at + first, stop - first)
