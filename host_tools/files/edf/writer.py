"""Writes EDF+C or BDF+C while a recording runs.

The length of a recording and the number of its events are known only at its end. So the file is first
completed with a padded last record, and then, where that helps, copied into records that fit exactly.
The copy replaces the file in one step, and the file is whole without it.
"""

import math
import os
from dataclasses import replace
from fractions import Fraction
from pathlib import Path

from host_tools.files.edf import annotations, layout
from host_tools.files.edf.annotations import MAX_TEXT_BYTES, OVERHEAD_BYTES, AnnotationQueue
from host_tools.files.edf.header import FIRST_YEAR, LAST_YEAR
from host_tools.files.edf.layout import Layout
from host_tools.files.edf.records import RecordFile, first_sample_lead_s, leading_frames
from host_tools.files.frames import GapJoiner
from host_tools.model import Block, End, Event, Gap, Item, RecordingInfo

_MARKER_BYTES_PER_S = 2000
_SPIKE_BYTES_PER_CHANNEL_S = 3000
_MAX_SPIKE_BYTES_PER_S = 200_000
_TIME_STAMP_BYTES = 20
_PADDING_NOTE_BYTES = OVERHEAD_BYTES + 36
# A longer file keeps its padding, because copying it would hold up the end of a recording.
_MAX_TIDIED_BYTES = 1 << 30


class Writer:
    def __init__(self, path: Path, info: RecordingInfo) -> None:
        self._path = path
        self._info = info
        self._sample_bytes = 3 if path.suffix.lower() == ".bdf" else 2
        self._lead_s = first_sample_lead_s(info.streams)
        self._leading_frames = leading_frames(info.streams)
        # The live file marks a long gap a record at a time. Its copy gets one mark for the whole.
        self._unmarked, self._growing, self._whole_gaps = GapJoiner(), GapJoiner(), AnnotationQueue()
        self._measured_rate_hz: float | None = None
        self._spikes = 0
        self._finished = False
        self._fixed_bytes = _TIME_STAMP_BYTES + _PADDING_NOTE_BYTES * len(info.streams)
        least_bytes = self._fixed_bytes + MAX_TEXT_BYTES + OVERHEAD_BYTES
        live = layout.live_layout(info.streams, self._sample_bytes, least_bytes, _event_bytes_per_s(info))
        self._file = RecordFile(path, info, self._sample_bytes, live, AnnotationQueue(), AnnotationQueue())
        for number, frames in enumerate(self._leading_frames):
            if frames:
                self._file.frames[number].put_fill(frames)
                duration_s = frames / info.streams[number].rate
                for queue in (self._file.gaps, self._whole_gaps):
                    queue.put(number, Fraction(0), duration_s, [self._file.padding_text(number)])

    def write(self, item: Item) -> None:
        """After an OSError, such as a full disk, the file stays valid and takes nothing more."""
        if self._finished:
            return
        try:
            self._accept(item)
            if self._file.record_ready:
                self._mark(self._unmarked.finish(), self._file.gaps)
            while self._file.record_ready:
                self._file.append()
        except OSError as error:
            self._release()
            error.filename = error.filename or str(self._path)
            raise

    def close(self) -> list[str]:
        if self._finished:
            return []
        try:
            self._mark(self._unmarked.finish(), self._file.gaps)
            self._mark(self._growing.finish(), self._whole_gaps)
            while not self._file.records or any(queue.waiting for queue in self._file.frames):
                self._file.append()
            if self._measured_rate_hz:
                self._file.note_measured_rate(self._measured_rate_hz)
            self._file.top_up()
            self._tidy()
            while self._file.annotation_backlog_bytes:
                self._file.append()
        finally:
            self._release()
        return self._remarks()

    def _release(self) -> None:
        self._finished = True
        for part in (self._file, self._file.gaps, self._file.events, self._whole_gaps):
            part.close()

    def _accept(self, item: Item) -> None:
        match item:
            case Block():
                self._file.frames[item.stream].put(item.samples)
            case Gap():
                self._file.frames[item.stream].put_fill(item.frames)
                self._mark(self._unmarked.add(item), self._file.gaps)
                self._mark(self._growing.add(item), self._whole_gaps)
            case Event():
                self._add_event(item)
            case End(clock_ratio=float(ratio)) if self._info.streams:
                self._measured_rate_hz = self._info.streams[0].rate_hz * ratio

    def _add_event(self, event: Event) -> None:
        file = self._file
        self._spikes += event.kind == "spike" and bool(event.fields)
        file.events.put(0, event.onset_s + self._lead_s, event.duration_s, annotations.event_texts(event))
        # Without signals, nothing else would carry the event to the disk.
        if not self._info.streams:
            if file.records:
                file.top_up()
            while file.annotation_backlog_bytes:
                file.append()

    def _mark(self, gaps: list[Gap], queue: AnnotationQueue) -> None:
        for gap in gaps:
            rate = self._info.streams[gap.stream].rate
            text = annotations.gap_text(gap.cause, gap.frames, self._file.names[gap.stream])
            onset_s = (gap.first_index + self._leading_frames[gap.stream]) / rate
            queue.put(gap.stream, onset_s, gap.frames / rate, [text.encode(errors="replace")])

    def _padding_frames(self) -> list[int]:
        file = self._file
        return [
            file.records * n - queue.total for queue, n in zip(file.frames, file.layout.frames, strict=True)
        ]

    def _tidy(self) -> None:
        """Copy the file if it is padded, has a gap in pieces, or has too little or much room."""
        file, streams = self._file, self._info.streams
        if not streams:
            return
        annotation_bytes = self._whole_gaps.total_bytes + file.events.total_bytes
        least_bytes = _TIME_STAMP_BYTES + max(self._whole_gaps.longest_bytes, file.events.longest_bytes)
        totals = [queue.total for queue in file.frames]
        exact = layout.final_layout(
            streams, self._sample_bytes, totals, annotation_bytes, least_bytes, file.layout
        )
        roomy = layout.with_room(file.layout, file.records, annotation_bytes, least_bytes + self._fixed_bytes)
        better = exact or roomy
        records = max(1, *(math.ceil(total / n) for total, n in zip(totals, better.frames, strict=True)))
        old_bytes = file.records * file.header.record_bytes
        helps = (
            (exact and any(self._padding_frames()))
            or self._whole_gaps.total_bytes < file.gaps.total_bytes
            or better.rate_error(streams) < file.layout.rate_error(streams)
            or records * better.record_bytes(streams, self._sample_bytes) < 0.7 * old_bytes
        )
        if file.annotation_backlog_bytes or (helps and old_bytes <= _MAX_TIDIED_BYTES):
            spare_bytes = better.annotation_bytes - least_bytes - (0 if exact else self._fixed_bytes)
            self._copy(better, records, spare_bytes)

    def _copy(self, better: Layout, records: int, spare_bytes: int) -> None:
        """`spare_bytes` is what each record is sure to take of the annotations, whatever their lengths."""
        old, path = self._file, self._path.resolve()
        temporary = path.with_name(f".{path.name}.{os.getpid()}.part")
        info = replace(self._info, streams=tuple(old.streams))
        new = None
        try:
            new = RecordFile(
                temporary, info, self._sample_bytes, better, self._whole_gaps.replay(), old.events.replay()
            )
            spans = iter(old.header.spans())
            stream_spans = [[next(spans) for _ in stream.labels] for stream in info.streams]
            for chunk in old.header.read_records(path, old.records):
                for source, queue, columns in zip(old.frames, new.frames, stream_spans, strict=True):
                    queue.put(old.header.decode_samples(chunk, columns)[: source.total - queue.total])
                while new.record_ready:
                    new.append((records - new.records - 1) * spare_bytes)
            while new.records < records or new.annotation_backlog_bytes:
                new.append()
            if self._measured_rate_hz:
                new.note_measured_rate(self._measured_rate_hz)
            new.close()
            os.chmod(temporary, path.stat().st_mode)
            old.close()  # Windows replaces no file that is open
            os.replace(temporary, path)
            self._file = new
        except OSError:
            old.reopen()  # there is no room for a copy: the file stays as it is, with its padding marked
        finally:
            if new:
                new.close()
            temporary.unlink(missing_ok=True)

    def _remarks(self) -> list[str]:
        file, streams = self._file, self._info.streams
        remarks = list(file.remarks)
        padding = zip(self._padding_frames(), streams, strict=True)
        if padding_s := max((frames / stream.rate_hz for frames, stream in padding), default=0):
            remarks.append(f"the file ends in {padding_s:.4g} s of padding, marked {annotations.PADDING}")
        if (error := file.layout.rate_error(streams)) > 1e-9:
            remarks.append(
                f"the rate that other programs read is off by {error * 1e6:.2g} ppm;"
                " the true one is in each signal's transducer field"
            )
        if file.header.record_bytes > layout.MAX_RECORD_BYTES:
            remarks.append(
                f"records take {file.header.record_bytes:,} bytes, more than the"
                f" {layout.MAX_RECORD_BYTES:,} that the standard advises"
            )
        if self._info.start_time and not file.header.start:
            remarks.append(f"the start time is not kept: the format covers {FIRST_YEAR} to {LAST_YEAR}")
        if self._spikes:
            remarks.append(f"the amplitudes and waveforms of {self._spikes} spikes are not kept")
        if self._info.notes.get("impedances"):
            remarks.append("impedances are not kept")
        return remarks


def _event_bytes_per_s(info: RecordingInfo) -> int:
    """Room for markers, and for spikes on the channels that a spike detector says it watches."""
    channels = len(info.node.get("notes", {}).get("detect", {}).get("labels", ()))
    return _MARKER_BYTES_PER_S + min(channels * _SPIKE_BYTES_PER_CHANNEL_S, _MAX_SPIKE_BYTES_PER_S)
