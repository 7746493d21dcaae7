"""Reads EDF, EDF+ and BDF. Signals of one rate make a stream, and the one with most channels comes first."""

import re
from collections.abc import Iterator
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from fractions import Fraction
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from host_tools.errors import InputError
from host_tools.files import limits
from host_tools.files.edf import annotations, signals
from host_tools.files.edf.annotations import GAP_PATTERN, PADDING_PATTERN, Annotation, EventAssembler
from host_tools.files.edf.header import Header
from host_tools.files.edf.records import EQUIPMENT, first_sample_lead_s, leading_frames
from host_tools.files.fitting import Fit
from host_tools.files.frames import GapCutter
from host_tools.model import Block, End, Event, Gap, Item, RecordingInfo, StreamInfo

# BioSemi's channel of trigger codes, which are in its low 16 bits.
_STATUS_LABEL = "Status"


class Reader:
    def __init__(self, path: Path) -> None:
        self.remarks: list[str] = []
        self._path = path
        self._header = header = Header.read(path)
        self._ours = EQUIPMENT in header.recording.split()
        self._records = self._count_records()
        spans = header.spans()
        self._note_spans = [
            s for s, signal in zip(spans, header.signals, strict=True) if signal.is_annotations
        ]
        self._status: int | None = None
        groups = self._group_signals()
        self._spans = [[spans[index] for index in group] for group in groups]
        self._frames = [header.signals[group[0]].samples for group in groups]
        self._fits: dict[int, Fit] = {}
        streams = tuple(self._describe(number, group) for number, group in enumerate(groups))

        self._first_stamp_s = next(self._stamps(), None) or Fraction(0)
        self._lead_s = first_sample_lead_s(streams)
        self._leading_frames = leading_frames(streams)
        self._stretch = streams[0].rate * header.record_s / self._frames[0] if streams else Fraction(1)
        self.info = RecordingInfo(streams, self._start_time())
        # Each stream's length, and the gaps that were filled.
        self._totals = [
            self._records * n - lead for n, lead in zip(self._frames, self._leading_frames, strict=True)
        ]
        self._gaps: list[Gap] = []
        # By record: how long the recording had been paused, in all, when it began.
        self._pauses: dict[int, Fraction] = {}
        if self._ours:
            self._find_fill()
        elif not header.continuous and streams:
            self._find_pauses()

    @property
    def duration_s(self) -> float:
        if not self.info.streams:
            ends = (item.onset_s + item.duration_s for item in self.items() if isinstance(item, Event))
            return float(max(ends, default=0))
        return max(
            total / stream.rate_hz for total, stream in zip(self._totals, self.info.streams, strict=True)
        )

    def items(self) -> Iterator[Item]:
        streams = range(len(self._spans))
        cutters = [GapCutter(gap for gap in self._gaps if gap.stream == number) for number in streams]
        assembler = EventAssembler()
        labels = {label for stream in self.info.streams for label in stream.labels}
        positions = [-frames for frames in self._leading_frames]
        trigger = 0
        for first, records in self._runs():
            if first in self._pauses:
                for number in streams:
                    resumed = first * self._frames[number] + self._paused_frames(first, number)
                    if resumed > positions[number]:
                        yield Gap(number, positions[number], resumed - positions[number], "paused")
                        cutters[number].skip_to(resumed)
                        positions[number] = resumed
            for note in self._annotations(records):
                if not self._ours:
                    yield annotations.foreign_event(note, labels)
                elif not (GAP_PATTERN.fullmatch(note.text) or PADDING_PATTERN.fullmatch(note.text)):
                    yield from assembler.add(self._in_event_time(note))
            if self._status is not None:
                events, trigger = self._triggers(self._status, first, records, trigger)
                yield from events
            for number in streams:
                samples = self._header.decode_samples(records, self._spans[number])
                if number in self._fits:
                    samples = self._fits[number].counts(samples)
                wanted = samples[: max(0, self._totals[number] - positions[number])]
                yield from cutters[number].cut(Block(number, positions[number], wanted))
                positions[number] += len(samples)
        yield from assembler.finish()
        measured = re.search(r"measured=(\d+\.?\d*)Hz", self._header.recording) if self._ours else None
        yield End("file-ended", clock_ratio=measured and float(measured[1]) / self.info.streams[0].rate_hz)

    def _count_records(self) -> int:
        header = self._header
        whole, rest = divmod(self._path.stat().st_size - header.size, header.record_bytes)
        if whole < header.records:
            self.remarks.append(
                f"the file is cut off: {whole} of its {header.records} records are whole, and"
                f" the last {float((header.records - whole) * header.record_s):g} s are missing"
            )
        elif whole > header.records:
            self.remarks.append(
                f"the file was not closed: its header counts {header.records} records, but {whole} are there"
            )
        elif rest:
            self.remarks.append(f"the file ends in {rest} bytes of an incomplete record, which are left out")
        return whole

    def _group_signals(self) -> list[list[int]]:
        header = self._header
        groups: dict[tuple[int, str], list[int]] = {}
        for index, signal in enumerate(header.signals):
            if signal.is_annotations or not signal.samples:
                continue
            if header.record_s <= 0:
                raise InputError(f"{self._path} has a damaged header: its records last {header.record_s} s")
            limits.check_rate(self._path, float(signal.samples / header.record_s))
            if header.sample_bytes == 3 and signal.label == _STATUS_LABEL and not self._ours:
                self._status = index
                self.remarks.append(f"the {_STATUS_LABEL} channel is read as trigger events")
                continue
            if not signals.has_scale(signal):
                self.remarks.append(f"{signal.label!r} has an empty range, so its values are plain counts")
            groups.setdefault((signal.samples, signal.transducer if self._ours else ""), []).append(index)
        if self._ours:
            return list(groups.values())
        return sorted(groups.values(), key=lambda group: (-len(group), -header.signals[group[0]].samples))

    def _describe(self, number: int, group: list[int]) -> StreamInfo:
        header = self._header
        members = [header.signals[index] for index in group]
        name = f"{float(members[0].samples / header.record_s):g}Hz" if number else "signal"
        stream = signals.stream_of(members, name, header.record_s, self._ours)
        if header.sample_bytes == 2:
            return stream
        chunks = header.read_records(self._path, self._records)
        fit = Fit.survey((header.decode_samples(chunk, self._spans[number]) for chunk in chunks), len(group))
        self._fits[number] = fit
        if remarks := fit.remarks(fit.apply(stream)):
            self.remarks += remarks
            return fit.apply(stream)
        return stream

    def _start_time(self) -> datetime | None:
        start = self._header.start
        if start is None:
            return None
        if self._ours and "UTC" in self._header.recording.split():
            start = start.replace(tzinfo=UTC)
        try:
            return start + timedelta(seconds=float(self._first_stamp_s + self._lead_s))
        except OverflowError:
            return None

    def _raw_notes(self) -> Iterator[bytes]:
        """The first annotation signal of each record, without reading the samples."""
        if not self._note_spans:
            return
        span, size, record_bytes = self._note_spans[0], self._header.size, self._header.record_bytes
        with open(self._path, "rb") as file:
            for record in range(self._records):
                file.seek(size + record * record_bytes + span.start)
                yield file.read(span.stop - span.start)

    def _stamps(self) -> Iterator[Fraction | None]:
        """When each record begins, where it says so."""
        for raw in self._raw_notes():
            notes, _ = annotations.decode(raw.partition(b"\0")[0])
            yield notes[0].onset_s if notes and not notes[0].text else None

    def _find_fill(self) -> None:
        numbers = {stream.name: number for number, stream in enumerate(self.info.streams)}
        for raw in self._raw_notes():
            for onset_s, _, text in annotations.decode(raw)[0] if numbers and b"BAD_" in raw else ():
                if match := GAP_PATTERN.fullmatch(text) or PADDING_PATTERN.fullmatch(text):
                    number = numbers.get(match["stream"], 0)
                    frame = round(
                        (onset_s - self._first_stamp_s) / self._header.record_s * self._frames[number]
                    )
                    index = frame - self._leading_frames[number]
                    if match.re is GAP_PATTERN:
                        cause = annotations.unescape(match["cause"])
                        self._gaps.append(Gap(number, index, int(match["frames"]), cause))
                    elif index >= 0:
                        self._totals[number] = min(self._totals[number], index)
        self._totals = [max(0, total) for total in self._totals]
        self._gaps = [
            replace(gap, frames=min(gap.frames, self._totals[gap.stream] - gap.first_index))
            for gap in self._gaps
        ]

    def _find_pauses(self) -> None:
        paused_s = Fraction(0)
        for record, stamp_s in enumerate(self._stamps()):
            if stamp_s is not None:
                late_s = stamp_s - self._first_stamp_s - record * self._header.record_s
                if (late_s - paused_s) * max(self._frames) / self._header.record_s >= Fraction(1, 2):
                    self._pauses[record] = paused_s = late_s
        if self._pauses:
            last = max(self._pauses)
            self._totals = [total + self._paused_frames(last, n) for n, total in enumerate(self._totals)]

    def _paused_frames(self, record: int, stream: int) -> int:
        return round(self._pauses[record] * self.info.streams[stream].rate)

    def _runs(self) -> Iterator[tuple[int, NDArray[np.uint8]]]:
        """Records that follow each other without a pause, with the number of the first."""
        first = 0
        for chunk in self._header.read_records(self._path, self._records):
            breaks = [offset for offset in range(1, len(chunk)) if first + offset in self._pauses]
            for run in np.split(chunk, breaks):
                yield first, run
                first += len(run)

    def _annotations(self, records: NDArray[np.uint8]) -> Iterator[Annotation]:
        for record in records:
            for span in self._note_spans:
                notes, damaged = annotations.decode(record[span].tobytes())
                remark = "some annotations are damaged and are left out"
                if damaged and remark not in self.remarks:
                    self.remarks.append(remark)
                yield from (n._replace(onset_s=n.onset_s - self._first_stamp_s) for n in notes if n.text)

    def _in_event_time(self, note: Annotation) -> Annotation:
        return Annotation(
            note.onset_s / self._stretch - self._lead_s, note.duration_s / self._stretch, note.text
        )

    def _triggers(
        self, signal: int, first: int, records: NDArray[np.uint8], previous: int
    ) -> tuple[list[Event], int]:
        """An event wherever the status channel changes to a code other than 0, and the last code."""
        header = self._header
        codes = header.decode_samples(records, [header.spans()[signal]])[:, 0] & 0xFFFF
        start_s = first * header.record_s + max((s for r, s in self._pauses.items() if r <= first), default=0)
        period_s = header.record_s / header.signals[signal].samples
        changes = np.flatnonzero((np.diff(codes, prepend=previous) != 0) & (codes != 0)).tolist()
        events = [Event("trigger", start_s + i * period_s, fields={"value": int(codes[i])}) for i in changes]
        return events, int(codes[-1])
