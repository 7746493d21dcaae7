"""A recording's events and gaps as one table in order of onset. It is sorted on disk, so any number fits."""

import csv
import json
import re
import sqlite3
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import Any, NamedTuple, TextIO

import numpy as np
from numpy.typing import NDArray

from host_tools.files.frames import GapJoiner
from host_tools.model import Event, Gap, Item, StreamInfo

GAP_KIND = "BAD_gap"
FIRST_COLUMNS = ("onset", "duration", "trial_type", "channel")
_BATCH_ROWS = 10_000
_PICTURES = {code: 0x2400 + code for code in range(32)} | {0x7F: 0x2421}
_PICTURES |= dict.fromkeys([*range(0x80, 0xA0), 0x2028, 0x2029], 0xFFFD)
_FORMULA = re.compile(r"\s*[=+\-@]")


class Row(NamedTuple):
    onset_s: float
    duration_s: float
    kind: str
    channel: str | None
    fields: dict[str, Any]
    waveform: NDArray[np.float32] | None

    @property
    def name(self) -> str:
        """What to call it where there is room for one text only."""
        if self.kind == GAP_KIND and "cause" in self.fields:
            return f"{GAP_KIND} {self.fields['cause']}"
        return str(self.fields.get("text") or self.kind) if self.kind == "marker" else self.kind


def storable(text: str) -> str:
    """Without what C strings and UTF-8 cannot hold."""
    return text.encode(errors="backslashreplace").decode().replace("\0", "␀")


def visible(text: str) -> str:
    """On one line, and with nothing that a terminal would obey."""
    return storable(text).translate(_PICTURES)


def text_cell(text: str) -> str:
    """Text that a spreadsheet does not take for a formula."""
    shown = visible(text)
    return f"'{shown}" if _FORMULA.match(shown) else shown


def cell(value: Any) -> str:
    if value is None or value == "":
        return "n/a"
    if isinstance(value, str):
        return text_cell(value)
    return repr(value) if isinstance(value, float) else json.dumps(value)


def write_tsv(file: TextIO, header: Sequence[str], rows: Iterable[Iterable[Any]]) -> None:
    writer = csv.writer(file, delimiter="\t", lineterminator="\n")
    writer.writerow(map(text_cell, header))
    writer.writerows(map(cell, row) for row in rows)


class EventTable:
    def __init__(self, streams: Sequence[StreamInfo]) -> None:
        self.counts: Counter[str] = Counter()
        # The names of all fields, in order of first appearance, and whether each holds only numbers.
        self.field_is_numeric: dict[str, bool] = {}
        self.waveforms = 0
        self.end_s = 0.0
        self._streams = streams
        self._joiner = GapJoiner()
        # With no name, SQLite keeps the table in a temporary file that it removes.
        self._database = sqlite3.connect("")
        self._database.execute("CREATE TABLE events (onset, duration, kind, channel, fields, waveform)")

    def add(self, item: Item) -> None:
        """Take an event or a gap, and ignore any other item."""
        if isinstance(item, Event):
            fields = dict(item.fields)
            if item.sample_index is not None:
                fields["sample_index"] = item.sample_index
            waveform = fields.pop("waveform", None)
            wave = None if waveform is None else np.asarray(waveform, np.float32)
            self._insert(
                Row(float(item.onset_s), float(item.duration_s), item.kind, item.channel, fields, wave)
            )
        elif isinstance(item, Gap):
            for gap in self._joiner.add(item):
                self._insert_gap(gap)

    def finish(self) -> None:
        """Call after the last item, before reading."""
        for gap in self._joiner.finish():
            self._insert_gap(gap)

    def close(self) -> None:
        self._database.close()

    def rows(self, kinds: Sequence[str] = ()) -> Iterator[Row]:
        """Those of the given kinds, or all."""
        where = f"WHERE kind IN ({','.join('?' * len(kinds))})" if kinds else ""
        for *row, fields, wave in self._database.execute(
            f"SELECT * FROM events {where} ORDER BY onset, rowid", tuple(kinds)
        ):
            yield Row._make(
                (*row, json.loads(fields), None if wave is None else np.frombuffer(wave, np.float32))
            )

    def batches(self, kinds: Sequence[str] = ()) -> Iterator[list[Row]]:
        rows = self.rows(kinds)
        while batch := list(islice(rows, _BATCH_ROWS)):
            yield batch

    def header(self, waveforms: bool = False) -> list[str]:
        others = [f"{name}_" if name in FIRST_COLUMNS else name for name in self.field_is_numeric]
        return [*FIRST_COLUMNS, *others, *["waveform"] * waveforms]

    def cells(self, kinds: Sequence[str] = (), waveforms: bool = False) -> Iterator[list[Any]]:
        """The values under `header`."""
        for row in self.rows(kinds):
            values = [round(row.onset_s, 9), round(row.duration_s, 9), row.kind, row.channel]
            values += map(row.fields.get, self.field_is_numeric)
            if waveforms:
                values.append(None if row.waveform is None else [float(str(value)) for value in row.waveform])
            yield values

    def _insert_gap(self, gap: Gap) -> None:
        stream = self._streams[gap.stream]
        fields: dict[str, Any] = {"cause": gap.cause, "samples": gap.frames}
        if len(self._streams) > 1:
            fields["stream"] = stream.name
        onset_s = float(gap.first_index / stream.rate) - stream.delay_s
        self._insert(Row(onset_s, float(gap.frames / stream.rate), GAP_KIND, None, fields, None))

    def _insert(self, row: Row) -> None:
        kind, channel = storable(row.kind), row.channel and storable(row.channel)
        self.counts[kind] += 1
        self.end_s = max(self.end_s, row.onset_s + row.duration_s)
        for name, value in row.fields.items():
            is_number = isinstance(value, int | float | None)
            self.field_is_numeric[name] = is_number and self.field_is_numeric.get(name, True)
        self.waveforms += row.waveform is not None
        wave = None if row.waveform is None else row.waveform.tobytes()
        values = (row.onset_s, row.duration_s, kind, channel, json.dumps(row.fields), wave)
        self._database.execute("INSERT INTO events VALUES (?, ?, ?, ?, ?, ?)", values)
