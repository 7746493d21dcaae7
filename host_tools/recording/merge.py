"""Several nodes' recordings as one, on the sample clock of the node that started first.

Crystals differ, so another node's samples drift against that clock. Each output frame takes the
nearest one, which keeps the integers as they are and repeats or skips a sample now and then.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from fractions import Fraction
from typing import Any

import numpy as np

from host_tools.errors import InputError
from host_tools.model import Block, End, Event, Gap, Item, RecordingInfo
from host_tools.recording.clock_fit import ClockMap

# Wider than a sample at any rate in use, plus the error of a young clock fit.
_SAME_MOMENT_S = 0.25
# Nodes that `record` starts one after the other may be seconds apart.
_LONGEST_PAUSE_S = 60


def distinct_names(names: Sequence[str]) -> list[str]:
    """The nodes' names, or their numbers from 1 if the names do not tell them apart."""
    if all(names) and len({name.lower() for name in names}) == len(names):
        return list(names)
    return [str(number + 1) for number in range(len(names))]


def _clock_of(reader: Any) -> ClockMap:
    if getattr(reader, "clock", None) is not None:
        return reader.clock
    if reader.info.start_time is None:
        raise InputError("a recording without a start time cannot be merged with others")
    return ClockMap(reader.info.start_time.timestamp())


class _Part:
    """One node's items, moved onto the common clock."""

    def __init__(self, reader: Any, name: str, first_stream: int, clock: ClockMap, common: ClockMap) -> None:
        self.reader, self.name, self._first_stream = reader, name, first_stream
        self._to_common, self._from_common = clock.converter_to(common), common.converter_to(clock)
        self.start_s, self.end_s = map(float, self._to_common([0, reader.duration_s]))
        self.end = End("cut-off")
        self.slips = 0

    def items(self, total_s: float) -> Iterator[tuple[float, Item]]:
        """Each item, with how far this node has come by then."""
        streams = self.reader.info.streams
        self.slips = 0
        next_indices = [self._first_frame_at(0, stream.rate_hz) for stream in streams]
        for number, frames in enumerate(next_indices):
            if frames:
                yield self.start_s, Gap(self._first_stream + number, 0, frames, "not-started")
        reached_s = self.start_s
        for item in self.reader.items():
            if isinstance(item, End):
                self.end = item
            elif isinstance(item, Event):
                yield reached_s, self._event(item)
            else:
                rate_hz, first = streams[item.stream].rate_hz, next_indices[item.stream]
                stop = next_indices[item.stream] = self._first_frame_at(
                    item.first_index + item.frames, rate_hz
                )
                self.slips += abs(stop - first - item.frames)
                reached_s = stop / rate_hz
                if stop > first:
                    yield reached_s, self._span(item, first, stop, rate_hz)
        for number, (stream, first) in enumerate(zip(streams, next_indices, strict=True)):
            frames = math.ceil(total_s * stream.rate_hz - 0.5) - first
            if frames > 0:
                yield total_s, Gap(self._first_stream + number, first, frames, "ended")

    def _first_frame_at(self, own_index: int, rate_hz: float) -> int:
        """The first output frame whose nearest sample is `own_index` or a later one."""
        return max(0, math.ceil(self._to_common((own_index - 0.5) / rate_hz) * rate_hz))

    def _span(self, item: Block | Gap, first: int, stop: int, rate_hz: float) -> Block | Gap:
        stream = self._first_stream + item.stream
        if isinstance(item, Gap):
            return Gap(stream, first, stop - first, item.cause)
        nearest = np.rint(self._from_common(np.arange(first, stop) / rate_hz) * rate_hz).astype(np.int64)
        return Block(stream, first, item.samples.take(nearest - item.first_index, axis=0, mode="clip"))

    def _event(self, event: Event) -> Event:
        onset_s = Fraction(round(float(self._to_common(float(event.onset_s))) * 1e6), 10**6)
        channel = event.channel and f"{self.name}:{event.channel}"
        fields = event.fields if event.kind == "marker" else {**event.fields, "node": self.name}
        return replace(event, onset_s=onset_s, channel=channel, fields=fields, sample_index=None)


class _Markers:
    """`record` gives each marker to every node, and a merged recording needs it once."""

    def __init__(self) -> None:
        self._seen: dict[tuple[str, int], list[tuple[Fraction, set[_Part]]]] = defaultdict(list)

    def is_copy(self, marker: Event, part: _Part) -> bool:
        text, second = str(marker.fields.get("text")), round(marker.onset_s)
        for near in (second - 1, second, second + 1):
            for onset_s, parts in self._seen.get((text, near), ()):
                if part not in parts and abs(onset_s - marker.onset_s) < _SAME_MOMENT_S:
                    parts.add(part)
                    return True
        self._seen[text, second].append((marker.onset_s, {part}))
        return False


class MergedReader:
    def __init__(self, readers: Sequence[Any]) -> None:
        self._readers = readers
        nodes = [part for reader in readers for part in getattr(reader, "parts", [reader])]
        names = distinct_names([str(node.info.node.get("name", "")) for node in nodes])
        clocks = [_clock_of(node) for node in nodes]
        common = min(clocks, key=lambda clock: clock.first_fit.start_s)
        self._parts: list[_Part] = []
        streams: list[Any] = []
        impedances = []
        for node, name, clock in zip(nodes, names, clocks, strict=True):
            self._parts.append(_Part(node, name, len(streams), clock, common))
            for stream in node.info.streams:
                labels = tuple(f"{name}:{label}" for label in stream.labels)
                streams.append(replace(stream, name=f"{name}:{stream.name}", labels=labels))
            for entry in node.info.notes.get("impedances", ()):
                impedances.append(entry | {"label": f"{name}:{entry['label']}"})
        self.duration_s = 0.0
        for part in sorted(self._parts, key=lambda part: part.start_s):
            if part.start_s > self.duration_s + _LONGEST_PAUSE_S:
                raise InputError(
                    f"recording {part.name} starts {part.start_s - self.duration_s:.0f} s after the others; "
                    "only recordings that were made at the same time can be merged"
                )
            self.duration_s = max(self.duration_s, part.end_s)
        self._unprobed = [
            name for name, clock in zip(names, clocks, strict=True) if not clock.first_fit.is_steady
        ]
        self.info = RecordingInfo(
            tuple(streams),
            nodes[clocks.index(common)].info.start_time,
            {"name": "+".join(names), "nodes": {p.name: dict(p.reader.info.node) for p in self._parts}},
            {"impedances": impedances} if impedances else {},
        )

    @property
    def remarks(self) -> list[str]:
        remarks = [remark for reader in self._readers for remark in reader.remarks]
        remarks += [
            f"{name} has no usable clock probes, so its start time alone places it" for name in self._unprobed
        ]
        return remarks + [
            f"{part.slips} samples of {part.name} were repeated or skipped to follow the common clock"
            for part in self._parts
            if part.slips
        ]

    def items(self) -> Iterator[Item]:
        sources = {part: part.items(self.duration_s) for part in self._parts}
        reached_s = dict.fromkeys(sources, -1.0)
        markers = _Markers()
        while reached_s:
            part = min(reached_s, key=reached_s.__getitem__)
            try:
                reached_s[part], item = next(sources[part])
            except StopIteration:
                del reached_s[part]
                continue
            if not (isinstance(item, Event) and item.kind == "marker" and markers.is_copy(item, part)):
                yield item
        errors = [f"{part.name}: {part.end.error}" for part in self._parts if part.end.error]
        yield End(self._parts[0].end.reason, "; ".join(errors) or None)


def as_one(readers: Sequence[Any]) -> Any:
    return readers[0] if len(readers) == 1 else MergedReader(readers)
