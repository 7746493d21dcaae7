"""Averages a signal around the events of each kind."""

import math
from collections import Counter

import numpy as np
from numpy.typing import NDArray

from host_tools.files.event_table import GAP_KIND, EventTable, Row
from host_tools.files.units import microvolt_factors
from host_tools.model import Block, StreamInfo

MAX_KINDS = 6
MAX_EPOCHS = 2000
_MAX_POINTS = 2000
_MAX_NAMES = 10_000
# Seconds before and after the event.
_WINDOW_S = (0.2, 0.8)
_OWN_WINDOWS_S = {"fast-ripple": (0.15, 0.1), "threshold": (0.05, 0.2), "seizure": (5.0, 5.0)}
# Spikes have a section of their own, and the others are the node's bookkeeping.
_PASSED_OVER = ("spike", "blanked", "bias", "events-lost", "BAD", "chip-", "stim-", "New Segment")


def _name(row: Row) -> str | None:
    if row.kind == "stim-start":
        return "stim-start (sham)" if row.fields.get("sham") else row.kind
    return None if row.kind.startswith(_PASSED_OVER) else row.name


class Average:
    def __init__(
        self, name: str, stream: StreamInfo, onsets_s: list[float], holes: NDArray[np.int64]
    ) -> None:
        """`holes` has the first and the end index of everything that the stream lacks, in order."""
        before, after = (max(1, round(s * stream.rate_hz)) for s in _OWN_WINDOWS_S.get(name, _WINDOW_S))
        self.name = name
        self.stream = stream
        self._offsets = np.arange(0, before + after, math.ceil((before + after) / _MAX_POINTS))
        self.times_s = (self._offsets - before) / stream.rate_hz
        starts = np.rint((np.array(onsets_s) + stream.delay_s) * stream.rate_hz).astype(np.int64) - before
        next_hole = np.searchsorted(holes[:, 1], starts, side="right").clip(max=len(holes) - 1)
        self._starts = starts[starts + before + after <= holes[next_hole, 0]]
        self.epochs = len(self._starts)
        self._sums = np.zeros((len(self._offsets), stream.channels))

    def add(self, run: Block) -> None:
        first, end = run.first_index, run.first_index + run.frames
        low, high = np.searchsorted(self._starts, [first - self._offsets[-1], end])
        for start in self._starts[low:high]:
            inside = slice(*np.searchsorted(self._offsets, [first - start, end - start]))
            self._sums[inside] += run.samples[self._offsets[inside] + start - first]

    @property
    def microvolts(self) -> NDArray[np.float64]:
        """Shaped (times, channels), less the mean before the event."""
        mean = self._sums / self.epochs * self.stream.steps * microvolt_factors(self.stream)
        return mean - mean[self.times_s < 0].mean(axis=0)


def plan_averages(table: EventTable, stream: StreamInfo, frames: int) -> list[Average]:
    """For the commonest events. Epochs that touch a gap or an end of the recording are left out."""
    kinds = [kind for kind in table.counts if kind == "stim-start" or not kind.startswith(_PASSED_OVER)]
    if not kinds:
        return []
    kinds = sorted(kinds, key=lambda kind: -table.counts[kind])[:100]
    counts: Counter[str] = Counter()
    for row in table.rows(kinds):
        if (name := _name(row)) and (name in counts or len(counts) < _MAX_NAMES):
            counts[name] += 1
    onsets_s: dict[str, list[float]] = {
        name: [] for name, count in counts.most_common(MAX_KINDS) if count > 1
    }
    seen: Counter[str] = Counter()
    for row in table.rows(kinds):
        if (name := _name(row)) and name in onsets_s:
            if seen[name] % math.ceil(counts[name] / MAX_EPOCHS) == 0:
                onsets_s[name].append(row.onset_s)
            seen[name] += 1

    far = 1 << 62
    holes = [(-far, 0)]
    for row in table.rows([GAP_KIND]):
        if row.fields.get("stream", stream.name) == stream.name:
            first = round((row.onset_s + stream.delay_s) * stream.rate_hz)
            holes.append((first, first + round(row.duration_s * stream.rate_hz)))
    holes.append((frames, far))
    averages = (Average(name, stream, onsets, np.array(holes)) for name, onsets in onsets_s.items())
    return [average for average in averages if average.epochs > 1]
