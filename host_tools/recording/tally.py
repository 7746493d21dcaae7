"""Counts what a recording holds."""

from collections import Counter
from typing import Any

from host_tools.model import Block, End, Event, Item, RecordingInfo

# Frames that are absent by design.
_NOT_LOSSES = ("untriggered", "not-started", "ended")


class Tally:
    def __init__(self, info: RecordingInfo) -> None:
        self.info = info
        self.frames = [0] * len(info.streams)
        self.samples = 0
        self.gap_frames: Counter[str] = Counter()
        self.gaps = 0
        self.events: Counter[str] = Counter()
        self.end: End | None = None
        self._gap_ends: dict[int, tuple[int, str]] = {}

    def add(self, item: Item) -> None:
        if isinstance(item, End):
            self.end = item
        elif isinstance(item, Event):
            self.events[item.kind] += 1
        else:
            self.frames[item.stream] += item.frames
            if isinstance(item, Block):
                self.samples += item.samples.size
            else:
                # A long gap comes in pieces, so that live outputs keep moving.
                continues = self._gap_ends.get(item.stream) == (item.first_index, item.cause)
                self.gaps += item.cause not in _NOT_LOSSES and not continues
                self._gap_ends[item.stream] = item.first_index + item.frames, item.cause
                self.gap_frames[item.cause] += item.frames

    @property
    def duration_s(self) -> float:
        return max(
            (n / stream.rate_hz for n, stream in zip(self.frames, self.info.streams, strict=True)), default=0
        )

    @property
    def lost_frames(self) -> int:
        return sum(frames for cause, frames in list(self.gap_frames.items()) if cause not in _NOT_LOSSES)

    def summary(self, size_bytes: int) -> dict[str, Any]:
        streams = self.info.streams
        return {
            "name": self.info.node.get("name"),
            "start_time": self.info.start_time and self.info.start_time.isoformat(),
            "duration_s": self.duration_s,
            "channels": streams[0].channels if streams else 0,
            "rate_hz": streams[0].rate_hz if streams else None,
            "frames": self.frames[0] if streams else 0,
            "bits_per_sample": 8 * size_bytes / self.samples if self.samples else None,
            "gaps": self.gaps,
            "lost_frames": self.lost_frames,
            "gap_frames": dict(self.gap_frames),
            "events": dict(self.events),
            "end": self.end and self.end.reason,
            "error": self.end and self.end.error,
            "clock_ratio": self.end and self.end.clock_ratio,
        }
