"""The channels of a recording, in memory, with their gaps left open."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from host_tools.errors import InputError
from host_tools.files.units import microvolts_per
from host_tools.measure import Values
from host_tools.model import Block, Item, RecordingInfo

# For each channel, which the spectra need several times over, and for all channels together.
MAX_FRAMES = 1 << 23
MAX_SAMPLES = 1 << 26
_MIN_FRAMES = 256


@dataclass
class Trace:
    label: str
    rate_hz: float
    step_uv: float
    # The lowest and the highest count; a sample at either is clipped.
    limits: tuple[int, int]
    # Runs of counts without a gap.
    stretches: list[NDArray[Any]] = field(default_factory=list)
    # The width of the band that the recording declares.
    bandwidth_hz: float | None = None
    remarks: list[str] = field(default_factory=list)

    @property
    def counts(self) -> NDArray[Any]:
        """The longest stretch."""
        return max(self.stretches, key=len)

    @property
    def microvolts(self) -> Values:
        """The longest stretch, without the recording's offset, which no measurement needs."""
        return self.counts * float(self.step_uv)

    def cautions(self, clipping_matters: bool = True) -> list[str]:
        """What makes a figure from the longest stretch less than it seems."""
        counts, remarks = self.counts, list(self.remarks)
        if len(self.stretches) > 1:
            remarks.append(f"it has gaps, so only its longest {len(counts) / self.rate_hz:.3g} s are used")
        clipped = np.count_nonzero((counts <= self.limits[0]) | (counts >= self.limits[1]))
        if clipped and clipping_matters:
            remarks.append(f"{clipped} of its samples are clipped")
        return remarks


def read_traces(
    info: RecordingInfo,
    items: Iterable[Item],
    labels: Sequence[str] = (),
    start_s: float = 0,
    duration_s: float | None = None,
    on_progress: Callable[[float], None] = lambda done_s: None,
) -> list[Trace]:
    """The channels with these labels, or else all that have enough samples."""
    columns = _choose(info, labels)
    room = min(MAX_FRAMES, MAX_SAMPLES // sum(map(len, columns.values())))
    pieces: dict[int, list[list[NDArray[np.int16]]]] = {number: [] for number in columns}
    ends, kept, cut = dict.fromkeys(columns, -1), dict.fromkeys(columns, 0), set()
    unfinished = set(columns)
    for item in items:
        if not isinstance(item, Block) or item.stream not in unfinished:
            continue
        number, rate_hz = item.stream, info.streams[item.stream].rate_hz
        on_progress(item.first_index / rate_hz)
        first = max(0, round(start_s * rate_hz) - item.first_index)
        last = (
            item.frames if duration_s is None else round((start_s + duration_s) * rate_hz) - item.first_index
        )
        samples = item.samples[first : max(0, last), columns[number]]
        if len(samples) > room - kept[number]:
            samples = samples[: room - kept[number]]
            cut.add(number)
        if len(samples):
            if item.first_index != ends[number]:
                pieces[number].append([])
            pieces[number][-1].append(samples)
            ends[number], kept[number] = item.first_index + item.frames, kept[number] + len(samples)
        if number in cut or last < item.frames:
            unfinished.remove(number)
            if not unfinished:
                break
    traces = []
    for number, chosen in columns.items():
        stretches = [np.concatenate(run) for run in pieces.pop(number)]
        if max(map(len, stretches), default=0) >= _MIN_FRAMES:
            for column, channel in enumerate(chosen):
                traces.append(_describe(info, number, channel))
                traces[-1].stretches = [stretch[:, column] for stretch in stretches]
                if number in cut:
                    used_s = room / traces[-1].rate_hz
                    traces[-1].remarks.append(f"only {used_s:.4g} s are used; see --start and --channel")
    if not traces or set(labels) - {trace.label for trace in traces}:
        raise InputError(
            f"a measurement needs {_MIN_FRAMES} samples without a gap, and the chosen time has fewer"
        )
    return traces


def strongest(traces: list[Trace]) -> Trace:
    return max(traces, key=lambda trace: float(np.std(trace.counts)) * abs(trace.step_uv))


def _choose(info: RecordingInfo, labels: Sequence[str]) -> dict[int, list[int]]:
    present = [label for stream in info.streams for label in stream.labels]
    if not present:
        raise InputError("the recording holds no signal")
    for label in labels:
        if label not in present:
            raise InputError(
                f"there is no channel {label!r}; the recording has {', '.join(map(repr, present[:40]))}"
            )
    columns = {
        number: [channel for channel, label in enumerate(stream.labels) if not labels or label in labels]
        for number, stream in enumerate(info.streams)
    }
    return {number: chosen for number, chosen in columns.items() if chosen}


def _describe(info: RecordingInfo, number: int, channel: int) -> Trace:
    stream = info.streams[number]
    factor = microvolts_per(stream.units[channel])
    trace = Trace(
        stream.labels[channel], stream.rate_hz, stream.steps[channel] * (factor or 1), stream.ranges[channel]
    )
    if stream.lowpass_hz:
        trace.bandwidth_hz = stream.lowpass_hz - (stream.highpass_hz or 0)
    if factor is None:
        trace.remarks.append(f"its unit, {stream.units[channel]!r}, is no voltage, and is taken for µV")
    if stream.max_error:
        trace.remarks.append(f"it was compressed with errors of up to {stream.max_error} counts")
    return trace
