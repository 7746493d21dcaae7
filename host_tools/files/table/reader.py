"""Reads samples from CSV, TSV or OpenBCI text. The file is read twice, first to find its scale."""

import re
from collections.abc import Iterator
from datetime import UTC, datetime
from fractions import Fraction
from itertools import pairwise
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from host_tools.errors import InputError
from host_tools.files import limits
from host_tools.files.fitting import Fit, described
from host_tools.files.frames import finite_runs
from host_tools.files.table import columns
from host_tools.files.table.sheet import Sheet, is_missing, moment_in
from host_tools.files.table.timing import CounterColumn, TimeColumn
from host_tools.model import End, Event, Gap, Item, RecordingInfo
from host_tools.text import begins_in_code_page

_STATED_RATE = re.compile(
    r"\b(?:sampl\w*[ _]?(?:rate|freq\w*)|rate(?:_hz)?|s?freq|srate|fs)\b(?:\s*[(\[]hz[)\]])?[\s=:,;\"]+"
    r"(\d+(?:\.\d+|,\d+(?=\s*k?hz))?)\s*(k?)",
    re.IGNORECASE,
)
# Seconds since 1970 for the years 2001 to 2096.
_UNIX_TIMES_S = (1e9, 4e9)
_SLOWEST_UNSTATED_HZ = 2
# A jump of a week in a table's times is a fault in the table.
_MAX_GAP_S = 7 * 86400


class Reader:
    def __init__(self, path: Path, rate_hz: float | None = None) -> None:
        self.remarks: list[str] = []
        self._path = path
        if listed := re.search(r"[._](events|channels|electrodes|scans)\.tsv$", path.name):
            raise InputError(f"{path} lists a recording's {listed[1]}, not its samples; give the recording")
        self._sheet = sheet = Sheet(path)
        self._openbci = "openbci" in sheet.preamble.lower()
        self._columns = found = (columns.classify_openbci if self._openbci else columns.classify)(sheet)
        if not found.signals:
            raise InputError(f"{path} has no column of samples{found.why_ignored}")
        # The clock is read with the signals, as the last column.
        clock = found.counter if self._openbci or found.time is None else found.time
        self._read_columns = found.signals + ([] if clock is None else [clock])
        sheet.choose_decimal_mark(self._read_columns)
        stated = Fraction(str(rate_hz)) if rate_hz else self._stated_rate()
        if stated is None and (clock is None or clock != found.time):
            raise InputError(
                f"{path} does not give its sample rate{found.why_ignored}. Add a first line such as"
                " `# rate_hz = 250`, or a column of seconds under the heading `time`"
            )
        self._start_time: datetime | None = None
        self._clock = None if clock is None else self._make_clock(clock, stated)
        self._rows = 0
        self._fit = Fit.survey(self._survey(), len(found.signals))
        rate = self._choose_rate(stated)
        units = [unit or "uV" for unit in found.units]
        self._stream = self._fit.apply(described(rate, found.labels, units))
        self.info = RecordingInfo((self._stream,), self._start_time)
        self.duration_s = max(self._rows / float(rate), self._clock.span_s if self._clock else 0)
        self._remark()

    def items(self) -> Iterator[Item]:
        rate, channels = self._stream.rate, self._stream.channels
        if self._clock:
            self._clock.rewind()
        next_index = 0
        markers = dict.fromkeys(self._columns.markers, "")
        for values, rows in self._chunks():
            skipped = np.zeros(len(values), np.int64)
            if self._clock:
                skipped = self._clock.missing_before(values[:, -1], float(rate))
            if skipped.max() > _MAX_GAP_S * rate:
                line = rows[int(skipped.argmax())][0]
                raise InputError(f"{self._path} jumps ahead by more than a week at line {line}")
            indices = next_index + np.cumsum(skipped + 1) - 1
            yield from self._marker_events(rows, indices, markers)
            for start, end in pairwise(sorted({0, *np.flatnonzero(skipped).tolist(), len(values)})):
                first = int(indices[start])
                if first > next_index:
                    yield Gap(0, next_index, first - next_index, "skipped")
                yield from finite_runs(first, values[start:end, :channels], self._fit)
                next_index = first + end - start
        self.duration_s = float(next_index / rate)
        yield End("file-ended")

    def _chunks(self) -> Iterator[tuple[NDArray[np.float64], list[tuple[int, str]]]]:
        """Where there is a clock, it alone tells how many samples a row without any number stands for."""
        for values, rows in self._sheet.chunks(self._read_columns):
            kept = np.isfinite(values).any(axis=1) | (self._clock is None)
            if kept.any():
                yield values[kept], [rows[index] for index in np.flatnonzero(kept)]

    def _marker_events(
        self, rows: list[tuple[int, str]], indices: NDArray[np.int64], last: dict[int, str]
    ) -> Iterator[Event]:
        """An event wherever a column of markers changes to something other than nothing or 0."""
        for (_, line), index in zip(rows, indices.tolist(), strict=True) if last else ():
            cells = self._sheet.cells(line)
            for column in last:
                text = cells[column].strip() if column < len(cells) else ""
                if text != last[column] and not is_missing(text) and text.strip("0.,"):
                    yield Event("marker", index / self._stream.rate, fields={"text": text})
                last[column] = text

    def _stated_rate(self) -> Fraction | None:
        match = _STATED_RATE.search(self._sheet.preamble)
        return Fraction(match[1].replace(",", ".")) * (1000 if match[2] else 1) if match else None

    def _make_clock(self, column: int, stated: Fraction | None) -> TimeColumn | CounterColumn:
        found = self._columns
        first = next(self._sheet.chunks([column]), (np.zeros((1, 1)),))[0][:, 0]
        unit_s = found.time_unit_s
        if found.time is not None:
            times = first if column == found.time else next(self._sheet.chunks([found.time]), ([[0]],))[0][0]
            for candidate in [unit_s] if unit_s else [1.0, 1e-3, 1e-6, 1e-9]:
                if _UNIX_TIMES_S[0] < times[0] * candidate < _UNIX_TIMES_S[1]:
                    unit_s, self._start_time = candidate, datetime.fromtimestamp(times[0] * candidate, UTC)
            written = self._sheet.sample[0][found.time]
            if ":" in written:
                self._start_time = moment_in(written)
        if column != found.time:
            # A Cyton counts to 255, and a Ganglion to 200.
            modulus = 201 if len(found.signals) == 4 else 256
            return CounterColumn(first, modulus if self._openbci and np.nanmax(first) < modulus else None)
        if unit_s is None:
            step = float(np.nanmean(np.diff(first))) if len(first) > 1 else 0
            if stated and step > 0:
                unit_s = min(
                    (1.0, 1e-3, 1e-6, 1 / float(stated)), key=lambda u: abs(np.log(step * u * stated))
                )
            elif step > 1 / _SLOWEST_UNSTATED_HZ:
                raise InputError(
                    f"{self._path} is ambiguous: {self._sheet.names[column]!r} rises by {step:g} a row,"
                    " in no stated unit. Name the column `time (s)` or `time (ms)`"
                )
        return TimeColumn(unit_s or 1.0, first)

    def _survey(self) -> Iterator[NDArray[np.float64]]:
        channels = len(self._columns.signals)
        self._partly_blank = 0
        for values, rows in self._chunks():
            self._rows += len(values)
            if isinstance(self._clock, TimeColumn) and (row := self._clock.survey(values[:, -1])) is not None:
                raise InputError(
                    f"time runs backwards at line {rows[row][0]} of {self._path}; sort or split it"
                )
            finite = np.isfinite(values[:, :channels])
            self._partly_blank += int((finite.any(axis=1) & ~finite.all(axis=1)).sum())
            yield values[:, :channels]

    def _choose_rate(self, stated: Fraction | None) -> Fraction:
        measured = self._clock.rate() if isinstance(self._clock, TimeColumn) else None
        rate = measured if stated is None else stated
        if rate is None:
            raise InputError(f"the times in {self._path} do not rise, so they give no sample rate")
        limits.check_rate(self._path, float(rate))
        if measured and abs(measured / rate - 1) > 0.01:
            self.remarks.append(
                f"the rate is taken as {float(rate):g} Hz; the times give {float(measured):g} Hz"
            )
        if isinstance(self._clock, TimeColumn) and self._clock.jitter_s * rate > 0.9:
            self.remarks.append(f"the times are uneven; samples are taken as even, at {float(rate):g} Hz")
        return rate

    def _remark(self) -> None:
        sheet, found = self._sheet, self._columns
        self.remarks += self._fit.remarks(self._stream)
        if not all(found.units):
            self.remarks.append(
                "values without a unit are taken as µV; a heading such as `Fz (mV)` gives one"
            )
        if found.ignored:
            self.remarks.append(f"columns left out: {', '.join(map(repr, found.ignored))}")
        if begins_in_code_page(self._path) and not "".join(sheet.names).isascii():
            self.remarks.append("the file is not UTF-8, so its labels are read as Windows-1252")
        if sheet.cut_off:
            self.remarks.append("the last row is cut off and is left out")
        if sheet.unreadable:
            self.remarks.append(f"{sheet.unreadable} rows are unreadable: {sheet.first_unreadable}")
        if self._partly_blank > sheet.unreadable:
            self.remarks.append(
                f"{self._partly_blank} rows lack some of their values, and are gaps as a whole"
            )
