"""What the viewer keeps of a recording: the last minute of a live one, or all of a file, on disk."""

import tempfile
import threading
from collections.abc import Iterator
from typing import IO, NamedTuple

import numpy as np
from numpy.typing import NDArray

from host_tools.model import Block, Event, Gap, Item, RecordingInfo, StreamInfo

_MAX_SPAN_S = 60.0
_MAX_SPAN_SAMPLES = 16_000_000
_MARK = np.dtype([("onset_s", "f8"), ("end_s", "f8"), ("name", "i4"), ("channel", "i4")])


class Span(NamedTuple):
    """An event or a gap."""

    onset_s: float
    end_s: float
    name: str
    channel: str | None = None


class Spans:
    """In 24 bytes each, since a file can hold millions of spikes."""

    def __init__(self) -> None:
        self._rows = np.zeros(256, _MARK)
        self._count = 0
        self._texts: list[str | None] = [None]
        self._numbers: dict[str | None, int] = {None: 0}

    def add(self, span: Span, keep_from_s: float, joins: bool = False) -> None:
        """With `joins`, a span that continues the last one lengthens it."""
        row = span.onset_s, span.end_s, self._number(span.name), self._number(span.channel)
        if joins and self._count:
            last = self._rows[self._count - 1]
            if (last["end_s"], last["name"]) == (row[0], row[2]):
                last["end_s"] = span.end_s
                return
        if self._count == len(self._rows):
            kept = self._rows[self._rows["end_s"] >= keep_from_s]
            self._rows, self._count = np.concatenate([kept, np.zeros(len(kept) + 256, _MARK)]), len(kept)
        self._rows[self._count] = row
        self._count += 1

    def between(self, start_s: float, end_s: float, most: int) -> list[Span]:
        """Past `most`, the commonest kinds are thinned out, so that a marker among spikes still shows."""
        rows = self._rows[: self._count]
        rows = rows[(rows["end_s"] >= start_s) & (rows["onset_s"] <= end_s)]
        if len(rows) > most:
            names = np.unique(rows["name"])[:most]
            groups = (rows[rows["name"] == name] for name in names)
            rows = np.concatenate([group[:: -(-len(group) * len(names) // most)] for group in groups])
        texts = self._texts
        return [
            Span(onset, end, str(texts[name]), texts[channel]) for onset, end, name, channel in rows.tolist()
        ]

    def _number(self, text: str | None) -> int:
        if text not in self._numbers:
            self._numbers[text] = len(self._texts)
            self._texts.append(text)
        return self._numbers[text]


class Track:
    """One stream in a temporary file, which for a live recording is a ring."""

    def __init__(self, stream: StreamInfo, is_live: bool) -> None:
        self.stream = stream
        self.frames = 0
        self.gaps = Spans()
        self.max_span_s = min(_MAX_SPAN_S, _MAX_SPAN_SAMPLES / stream.channels / stream.rate_hz)
        self._capacity = int((self.max_span_s + 2) * stream.rate_hz) + 1 if is_live else 1 << 62
        self._file: IO[bytes] = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115

    @property
    def first_frame(self) -> int:
        return max(0, self.frames - self._capacity)

    def time_s(self, frame: float) -> float:
        return frame / self.stream.rate_hz - self.stream.delay_s

    def add(self, item: Block | Gap) -> None:
        if isinstance(item, Gap):
            span = Span(
                self.time_s(item.first_index), self.time_s(item.first_index + item.frames), item.cause
            )
            self.gaps.add(span, self.time_s(self.first_frame), joins=True)
        else:
            for first, stop in self._pieces(item.first_index, item.first_index + item.frames):
                data = memoryview(item.samples[first:stop].tobytes())
                while data:
                    data = data[self._file.write(data) :]
        self.frames = item.first_index + item.frames

    def read(self, first_index: int, stop_index: int) -> NDArray[np.int16]:
        """What lies in a gap means nothing."""
        samples = np.zeros((stop_index - first_index, self.stream.channels), np.int16)
        for first, stop in self._pieces(first_index, stop_index):
            self._file.readinto(samples[first:stop].data)  # type: ignore[attr-defined]
        return samples

    def close(self) -> None:
        self._file.close()

    def _pieces(self, first_index: int, stop_index: int) -> Iterator[tuple[int, int]]:
        """Seeks to each run of these frames in turn, and yields its bounds among them."""
        index = first_index
        while index < stop_index:
            place = index % self._capacity
            stop = min(stop_index, index + self._capacity - place)
            self._file.seek(place * 2 * self.stream.channels)
            yield index - first_index, stop - first_index
            index = stop


class Store:
    """One thread adds while another draws; both hold `lock`."""

    def __init__(self, info: RecordingInfo, is_live: bool) -> None:
        self.name = str(info.node.get("name", ""))
        self.tracks = [Track(stream, is_live) for stream in info.streams]
        self.events = Spans()
        self.lock = threading.Lock()
        self._is_live = is_live

    def add(self, item: Item) -> None:
        with self.lock:
            if isinstance(item, Block | Gap):
                self.tracks[item.stream].add(item)
            elif isinstance(item, Event):
                name = str(item.fields.get("text", "")) if item.kind == "marker" else item.kind
                span = Span(float(item.onset_s), float(item.onset_s + item.duration_s), name, item.channel)
                self.events.add(span, span.onset_s - 2 * _MAX_SPAN_S if self._is_live else -np.inf)

    def close(self) -> None:
        with self.lock:
            for track in self.tracks:
                track.close()
