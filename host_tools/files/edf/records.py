"""An EDF+ file that grows a record at a time and is valid after every step."""

import contextlib
import os
from collections.abc import Sequence
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from fractions import Fraction
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from host_tools.files.edf import annotations, signals
from host_tools.files.edf.annotations import TICKS_PER_S, AnnotationQueue
from host_tools.files.edf.header import (
    ANNOTATION_LABELS,
    FIRST_YEAR,
    LAST_YEAR,
    MONTHS,
    RECORD_COUNT_OFFSET,
    Header,
    Signal,
    encode_field,
)
from host_tools.files.edf.layout import Layout
from host_tools.files.frames import FrameQueue
from host_tools.model import INT16_RANGE, RecordingInfo, StreamInfo

# In the recording field. It tells the reader that our conventions hold, and which version of them.
EQUIPMENT = "neurotap-1"


def first_sample_lead_s(streams: Sequence[StreamInfo]) -> Fraction:
    """How long before the events' time 0 the file begins: the most delayed stream shows that moment."""
    return max((Fraction(f"{stream.delay_s:.7f}") for stream in streams), default=Fraction(0))


def leading_frames(streams: Sequence[StreamInfo]) -> list[int]:
    """The fill before each stream that lines it up with the most delayed one."""
    lead_s = first_sample_lead_s(streams)
    return [round((lead_s - first_sample_lead_s([stream])) * stream.rate) for stream in streams]


class RecordFile:
    """Writes what waits in `frames`, `gaps` and `events` as records."""

    def __init__(
        self,
        path: Path,
        info: RecordingInfo,
        sample_bytes: int,
        layout: Layout,
        gaps: AnnotationQueue,
        events: AnnotationQueue,
    ) -> None:
        self.layout = layout
        self.frames = [FrameQueue(stream) for stream in info.streams]
        self.gaps, self.events = gaps, events
        self.records = 0
        self.remarks: list[str] = []
        self.streams = list(info.streams)
        self.names = signals.stream_names(info.streams) if len(info.streams) > 1 else [""]
        self._stretches = layout.stretches(info.streams) or [Fraction(1)]
        self._record_ticks = int(layout.record_s * TICKS_PER_S)
        self._last_annotations = b""
        start = _file_start(info)
        self._start_ticks = start.microsecond * 10 if start else 0
        date = f"{start.day:02}-{MONTHS[start.month - 1]}-{start.year}" if start else "X"
        recording = f"Startdate {date} X X {EQUIPMENT}" + (" UTC" if start and start.tzinfo else "")
        self.header = Header(sample_bytes, recording, start, True, 1, layout.record_s, ())
        self._describe()
        self._size, self._record_bytes = self.header.size, self.header.record_bytes
        self._file = open(path, "wb", buffering=0)  # noqa: SIM115
        # Some readers refuse a file without records, so one of padding stands in until the first is ready.
        try:
            self._write_at(0, self.header.encode() + self._take_record(0))
        except OSError:
            self._file.close()
            raise

    @property
    def record_ready(self) -> bool:
        pairs = zip(self.frames, self.layout.frames, strict=True)
        return bool(self.frames) and all(queue.waiting >= frames for queue, frames in pairs)

    @property
    def annotation_backlog_bytes(self) -> int:
        return self.gaps.waiting_bytes + self.events.waiting_bytes

    def append(self, may_wait_bytes: int = 0) -> None:
        """Add a record, padded if frames are lacking. The count is raised only once the record is there.

        Up to `may_wait_bytes` of annotations are held back for the records that cover their onsets.
        """
        offset = self._size + self.records * self._record_bytes
        record = self._take_record(may_wait_bytes, annotated=True)
        try:
            self._write_at(offset, record)
        except OSError:
            with contextlib.suppress(OSError):
                self._file.truncate(max(offset, self._size + self._record_bytes))
            raise
        self.records += 1
        self._write_at(RECORD_COUNT_OFFSET, encode_field(self.records, 8))

    def top_up(self) -> None:
        """Put waiting annotations into the room that the last record has left."""
        self._last_annotations = self._with_waiting(self._last_annotations, 0)
        end = self._size + self.records * self._record_bytes
        self._write_at(end - self.layout.annotation_bytes, self._last_annotations)

    def note_measured_rate(self, rate_hz: float) -> None:
        self.header = replace(self.header, recording=f"{self.header.recording} measured={rate_hz:.10g}Hz")
        self._write_header()

    def close(self) -> None:
        if not self._file.closed:
            with contextlib.suppress(OSError), self._file:
                os.fsync(self._file.fileno())

    def reopen(self) -> None:
        if self._file.closed:
            self._file = open(self._file.name, "r+b", buffering=0)  # noqa: SIM115

    def _describe(self) -> None:
        described, self.remarks = signals.describe(self.streams, self.layout.frames)
        width = self.header.sample_bytes
        top = 1 << 8 * width - 1
        room = self.layout.annotation_bytes // width
        described.append(Signal(ANNOTATION_LABELS[width], "", "", -1.0, 1.0, -top, top - 1, "", room))
        self.header = replace(self.header, signals=tuple(described))
        self._ranges = [np.array(stream.ranges).T for stream in self.streams]

    def _write_header(self) -> None:
        self._write_at(0, replace(self.header, records=max(1, self.records)).encode())

    def _write_at(self, offset: int, data: bytes) -> None:
        self._file.seek(offset)
        rest = memoryview(data)
        while rest:
            rest = rest[self._file.write(rest) :]

    def _take_record(self, may_wait_bytes: int, annotated: bool = False) -> bytes:
        start_ticks = self._start_ticks + self.records * self._record_ticks
        notes = annotations.encode(start_ticks, 0, b"")
        parts = []
        for number, (queue, frames) in enumerate(zip(self.frames, self.layout.frames, strict=True)):
            if queue.waiting < frames:
                used_ticks = round(Fraction(queue.waiting * self._record_ticks, frames))
                text = self.padding_text(number)
                notes += annotations.encode(start_ticks + used_ticks, self._record_ticks - used_ticks, text)
            samples = queue.take(frames)
            self._widen_ranges(number, samples)
            parts.append(self.header.encode_samples(samples))
        self._last_annotations = self._with_waiting(notes, may_wait_bytes) if annotated else notes
        return b"".join(parts) + self._last_annotations.ljust(self.layout.annotation_bytes, b"\0")

    def padding_text(self, stream: int) -> bytes:
        name = self.names[stream]
        return (f"{annotations.PADDING} of {name}" if name else annotations.PADDING).encode()

    def _with_waiting(self, notes: bytes, may_wait_bytes: int) -> bytes:
        """Add what fits. Gaps go first, so that fill is never on disk without its mark."""
        end_ticks = (self.records + 1) * self._record_ticks
        for queue in (self.gaps, self.events):
            while waiting := queue.peek():
                if waiting.onset_ticks >= end_ticks and self.annotation_backlog_bytes <= may_wait_bytes:
                    break
                stretch = self._stretches[waiting.stream]
                onset_ticks = self._start_ticks + round(waiting.onset_ticks * stretch)
                encoded = annotations.encode(
                    onset_ticks, round(waiting.duration_ticks * stretch), waiting.text
                )
                if len(notes) + len(encoded) > self.layout.annotation_bytes:
                    break
                notes += encoded
                queue.drop(waiting)
        return notes

    def _widen_ranges(self, number: int, samples: NDArray[np.int16]) -> None:
        """Some readers clip to the declared range, so it must grow before a sample beyond it is written."""
        low, high = self._ranges[number]
        beyond = (samples.min(axis=0) < low) | (samples.max(axis=0) > high)
        if beyond.any():
            stream = self.streams[number]
            ranges = tuple(
                INT16_RANGE if wide else old for wide, old in zip(beyond, stream.ranges, strict=True)
            )
            self.streams[number] = replace(stream, ranges=ranges)
            self._describe()
            self._write_header()


def _file_start(info: RecordingInfo) -> datetime | None:
    if info.start_time is None:
        return None
    start = info.start_time.astimezone(UTC) if info.start_time.tzinfo else info.start_time
    start -= timedelta(seconds=float(first_sample_lead_s(info.streams)))
    return start if FIRST_YEAR <= start.year <= LAST_YEAR else None
