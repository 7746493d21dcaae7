"""Hands a recording to MNE."""

import warnings
from datetime import UTC, timedelta
from typing import Any

import numpy as np

from host_tools.errors import InputError
from host_tools.extras import require
from host_tools.files import Reader
from host_tools.files.event_table import EventTable, Row
from host_tools.files.units import microvolts_per
from host_tools.model import Block, Gap, StreamInfo


def to_mne(reader: Reader, stream: int = 0, channel_type: str = "eeg") -> Any:
    """The recording as an `mne.io.Raw` in memory, in volts. What it cannot keep comes as warnings.

    It holds the given stream and all others with that rate and delay. Events become annotations, and so
    do gaps, which are filled with 0. Channels that hold no voltage get the type `misc`.
    """
    mne = require("mne", "formats")
    streams = reader.info.streams
    if not 0 <= stream < len(streams):
        raise InputError(f"there is no stream {stream}: the recording has {len(streams)} streams")
    main = streams[stream]
    taken = {n: s for n, s in enumerate(streams) if (s.rate, s.delay_s) == (main.rate, main.delay_s)}
    labels = [label for member in taken.values() for label in member.labels]
    units = [unit for member in taken.values() for unit in member.units]
    values, rows = _load(reader, taken)
    values *= np.array([[1e-6 * factor if (factor := microvolts_per(unit)) else 1] for unit in units])

    info = mne.create_info(
        labels, main.rate_hz, [channel_type if microvolts_per(u) else "misc" for u in units]
    )
    info["description"] = f"neurotap, max_error={max(member.max_error for member in taken.values())} counts"
    with info._unlock():  # MNE has no public way to state a filter that was applied elsewhere
        info["highpass"] = main.highpass_hz or 0.0
        info["lowpass"] = min(main.lowpass_hz or np.inf, main.rate_hz / 2)
    raw = mne.io.RawArray(values, info, verbose="error")
    if start := reader.info.start_time:
        # MNE reads a wall-clock time as UTC from every other source too.
        start = start.astimezone(UTC) if start.tzinfo else start.replace(tzinfo=UTC)
        raw.set_meas_date(start - timedelta(seconds=main.delay_s))
    raw.set_annotations(
        mne.Annotations(
            [row.onset_s + main.delay_s for row in rows],
            [row.duration_s for row in rows],
            [row.name for row in rows],
            ch_names=[(row.channel,) if row.channel in raw.ch_names else () for row in rows],
            extras=[_extras(row) for row in rows],
        )
    )
    remarks = list(reader.remarks)
    remarks += [
        f"a Raw has one rate: {other.name!r} ({other.rate_hz:g} Hz) is left out; pass stream={number} for it"
        for number, other in enumerate(streams)
        if number not in taken
    ]
    if any(row.waveform is not None for row in rows):
        remarks.append("the waveforms of spikes are not kept, only their times")
    for remark in remarks:
        warnings.warn(remark, stacklevel=2)
    return raw


def _load(reader: Reader, taken: dict[int, StreamInfo]) -> tuple[np.ndarray, list[Row]]:
    """The streams' values, shaped (channels, frames), and the events and gaps."""
    ends = np.cumsum([stream.channels for stream in taken.values()])
    places = {
        n: slice(end - stream.channels, end) for (n, stream), end in zip(taken.items(), ends, strict=True)
    }
    values = np.zeros((ends[-1], round(reader.duration_s * next(iter(taken.values())).rate_hz)))
    table = EventTable(reader.info.streams)
    frames = 0
    for item in reader.items():
        if isinstance(item, Block | Gap):
            if item.stream not in taken:
                continue
            end = item.first_index + item.frames
            frames = max(frames, end)
            if end > values.shape[1]:
                values = np.pad(values, ((0, 0), (0, end // 8 + end - values.shape[1])))
            if isinstance(item, Block):
                values[places[item.stream], item.first_index : end] = (
                    taken[item.stream].scaled(item.samples).T
                )
        table.add(item)
    table.finish()
    rows = list(table.rows())
    table.close()
    if not frames:
        raise InputError("the recording holds no samples")
    return values[:, :frames], rows


def _extras(row: Row) -> dict[str, Any]:
    reserved = ("onset", "duration", "description", "ch_names")
    fields = row.fields | ({"channel": row.channel} if row.channel else {})
    return {
        f"{name}_" if name in reserved else name: value
        if isinstance(value, int | float | None)
        else str(value)
        for name, value in fields.items()
    }
