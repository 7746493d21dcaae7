"""Writes NWB. pynwb lays the file out with empty datasets, and h5py makes them grow, so memory stays flat."""

import json
import math
import re
import uuid
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from firmware import VERSION
from host_tools.extras import require
from host_tools.files.event_table import GAP_KIND, Row, storable
from host_tools.files.gathering import GatheringWriter
from host_tools.files.impedances import UNKNOWN, impedances_of
from host_tools.files.units import microvolt_factors, microvolts_per
from host_tools.model import RecordingInfo, StreamInfo

h5py = require("h5py", "formats")
pynwb = require("pynwb", "formats")

_CHUNK_VALUES = 1 << 17
_CACHE_BYTES = 8 << 20
_DEFAULT_RATE_HZ = 10_000
_RESERVED_COLUMNS = ("id", "name", "description", "columns", "colnames", "tags", "timeseries")
_TEXT = h5py.string_dtype()
_Column = tuple[str, str, Any, Callable[[Row], Any]]
_TIMES: list[_Column] = [
    ("start_time", "Onset in seconds", "f8", lambda row: row.onset_s),
    ("stop_time", "End in seconds", "f8", lambda row: row.onset_s + row.duration_s),
]
_GAP_COLUMNS: list[_Column] = [
    ("cause", "Why the samples are missing", _TEXT, lambda row: storable(str(row.fields.get("cause", "")))),
    ("samples", "How many are missing", "i8", lambda row: row.fields.get("samples", 0)),
    ("stream", "From which signal", _TEXT, lambda row: storable(row.fields.get("stream", "all"))),
]
_EVENT_COLUMNS: list[_Column] = [
    ("trial_type", "The kind of event", _TEXT, lambda row: row.kind),
    ("label", "A marker's text, or else the kind", _TEXT, lambda row: storable(row.name)),
    ("channel", "Its channel, if it has one", _TEXT, lambda row: row.channel or "n/a"),
]


def _number_in(field: str, row: Row) -> float:
    value = row.fields.get(field)
    return math.nan if value is None else value


def _text_in(field: str, row: Row) -> str:
    value = row.fields.get(field, "n/a")
    return storable(value if isinstance(value, str) else json.dumps(value))


def _growing(dtype: Any, *row_shape: int, rows_per_chunk: int = 4096) -> Any:
    return pynwb.H5DataIO(
        np.empty((0, *row_shape), dtype),
        maxshape=(None, *row_shape),
        chunks=(rows_per_chunk, *row_shape),
        **({} if dtype is _TEXT else {"compression": "gzip", "compression_opts": 1, "shuffle": True}),
    )


def _append(dataset: Any, rows: Any) -> None:
    if len(rows):
        dataset.resize(len(dataset) + len(rows), axis=0)
        dataset[-len(rows) :] = rows


def _unused_name(text: str, taken: Iterable[str]) -> str:
    """A name within the file, which must not be taken for a path there."""
    name = re.sub(r"[^\w-]", "_", text)[:60] or "unnamed"
    while name in taken:
        name += "_"
    return name


class _Series:
    """Some of a stream's channels as one dataset. Counts stay counts if they share an offset."""

    def __init__(self, name: str, stream: StreamInfo, columns: list[int]) -> None:
        self.name = name
        self.columns = columns
        factors = microvolt_factors(stream)[columns]
        self.steps = np.array(stream.steps)[columns] * factors
        self.offsets = np.array(stream.offsets)[columns] * factors
        self.keeps_counts = bool((self.offsets == self.offsets[0]).all())

    def stored(self, samples: NDArray[np.int16]) -> NDArray[Any]:
        chosen = samples[:, self.columns]
        return chosen if self.keeps_counts else chosen * self.steps + self.offsets


class Writer(GatheringWriter):
    """`info.notes["nwb"]` may give `subject`, `species`, `sex`, `age` and the electrodes' `location`."""

    def __init__(self, path: Path, info: RecordingInfo) -> None:
        super().__init__(path, info)
        self._remarks: list[str] = []
        self._given = info.notes.get("nwb", {})
        self._electrode_rows: dict[str, int] = {}
        session = self._new_session()
        self._series = [self._add_stream(session, stream) for stream in info.streams]
        with pynwb.NWBHDF5IO(path, "w") as io:
            io.write(session)
        self._file = h5py.File(path, "r+", rdcc_nbytes=_CACHE_BYTES)
        self._datasets = {
            s.name: self._file[f"acquisition/{s.name}/data"] for own in self._series for s in own
        }

    def write_frames(self, stream: int, samples: NDArray[np.int16], missing: bool) -> None:
        for series in self._series[stream]:
            _append(self._datasets[series.name], series.stored(samples))

    def finish(self) -> list[str]:
        self._file.close()
        tables = {
            "invalid_times": [GAP_KIND],
            "events": [kind for kind in self.table.counts if kind != GAP_KIND],
        }
        tables = {name: kinds for name, kinds in tables.items() if any(self.table.counts[k] for k in kinds)}
        columns = {"invalid_times": _TIMES + _GAP_COLUMNS, "events": self._event_columns()}
        with pynwb.NWBHDF5IO(self.path, "r+") as io:
            session = io.read()
            session.notes = json.dumps(self.description())
            if "invalid_times" in tables:
                text = "Samples that are missing. The signals hold 0 counts there."
                session.invalid_times = _intervals("invalid_times", text, columns["invalid_times"])
            if "events" in tables:
                text = "Markers, detections and stimulation. One that has no duration lasts a sample."
                session.add_time_intervals(_intervals("events", text, columns["events"]))
            spike_series = self._add_spike_series(session)
            io.write(session)
        instant_s = 1 / max((stream.rate_hz for stream in self.info.streams), default=_DEFAULT_RATE_HZ)
        with h5py.File(self.path, "r+", rdcc_nbytes=_CACHE_BYTES) as file:
            for batch in self.table.batches():
                # An interval may not be empty, so an instant lasts a sample.
                batch = [row._replace(duration_s=row.duration_s or instant_s) for row in batch]
                for name in tables:
                    rows = [row for row in batch if (row.kind == GAP_KIND) == (name == "invalid_times")]
                    _append_rows(file["intervals"][name], columns[name], rows)
                self._append_spikes(file, spike_series, batch)
        return self._remarks

    def _event_columns(self) -> list[_Column]:
        columns = _TIMES + _EVENT_COLUMNS
        rows = (row for row in self.table.rows() if row.kind != GAP_KIND)
        for field in {name: None for row in rows for name in row.fields}:
            name = _unused_name(field, [*_RESERVED_COLUMNS, *(column[0] for column in columns)])
            numeric = self.table.field_is_numeric[field]
            value = partial(_number_in if numeric else _text_in, field)
            columns.append((name, "A field of neurotap's events", "f8" if numeric else _TEXT, value))
        return columns

    def _new_session(self) -> Any:
        start = self.info.start_time
        if start is None:
            self._remarks.append("NWB needs a start time and the recording has none, so the present is given")
        elif start.tzinfo is None:
            self._remarks.append("the start time has no time zone, so this computer's is given")
        given = self._given
        if unknown := [f"--{key}" for key in ("subject", "species", "age", "location") if key not in given]:
            self._remarks.append(f"archives ask for what `export` takes as {', '.join(unknown)}")
        # "P0D/" is the format's way to say "of any age".
        subject = pynwb.file.Subject(
            subject_id=given.get("subject", "unknown"),
            species=given.get("species"),
            sex=given.get("sex", "U"),
            age=given.get("age", "P0D/"),
        )
        session = pynwb.NWBFile(
            session_description="A recording exported by neurotap",
            identifier=str(uuid.uuid4()),
            session_start_time=start if start and start.tzinfo else (start or datetime.now()).astimezone(),
            subject=subject,
            was_generated_by=[["neurotap", VERSION]],
        )
        node = self.info.node
        known = ", ".join(f"{key} {node[key]}" for key in ("name", "board", "firmware") if key in node)
        session.create_device("recorder", description=storable(known) or "The source file does not name it")
        return session

    def _add_stream(self, session: Any, stream: StreamInfo) -> list[_Series]:
        voltages = [channel for channel, unit in enumerate(stream.units) if microvolts_per(unit)]
        added = []
        if voltages:
            main = "ElectricalSeries" + (f"_{stream.name}" if session.acquisition else "")
            series = _Series(_unused_name(main, session.acquisition), stream, voltages)
            electrodes = self._add_electrodes(session, [stream.labels[channel] for channel in voltages])
            scale: dict[str, Any] = {"conversion": 1e-6}
            if series.keeps_counts:
                scale = {"conversion": series.steps[0] * 1e-6, "offset": series.offsets[0] * 1e-6}
                if (series.steps != series.steps[0]).any():
                    scale["channel_conversion"] = series.steps / series.steps[0]
            else:
                self._remarks.append(
                    f"the channels of {stream.name!r} differ in offset, so they are stored as µV"
                )
            session.add_acquisition(
                pynwb.ecephys.ElectricalSeries(
                    electrodes=electrodes, filtering=_filtering(stream), **scale, **_common(series, stream)
                )
            )
            added.append(series)
        for channel in sorted(set(range(stream.channels)) - set(voltages)):
            series = _Series(_unused_name(stream.labels[channel], session.acquisition), stream, [channel])
            scale = {"conversion": series.steps[0], "offset": series.offsets[0]}
            unit = storable(stream.units[channel]) or "unknown"
            session.add_acquisition(pynwb.TimeSeries(unit=unit, **scale, **_common(series, stream)))
            added.append(series)
        return added

    def _add_electrodes(self, session: Any, labels: list[str]) -> Any:
        impedances, location = impedances_of(self.info), self._given.get("location", "unknown")
        if not session.electrode_groups:
            session.create_electrode_group(
                "electrodes", "All electrodes", location, session.devices["recorder"]
            )
            session.add_electrode_column("channel_name", "The channel's label")
        first = len(session.electrodes)
        for row, label in enumerate(labels, first):
            self._electrode_rows.setdefault(storable(label), row)
            session.add_electrode(
                group=session.electrode_groups["electrodes"],
                location=location,
                channel_name=storable(label),
                imp=float(impedances.get(label, UNKNOWN).ohms) if impedances else None,
            )
        rows = list(range(first, first + len(labels)))
        return session.create_electrode_table_region(rows, "The electrodes of this signal")

    def _add_spike_series(self, session: Any) -> dict[tuple[str | None, int], str]:
        """A series for each channel and length of waveform. Returns their names."""
        rows = self.table.rows() if self.table.waveforms else ()
        names = {}
        for channel, samples in Counter((r.channel, len(r.waveform)) for r in rows if r.waveform is not None):
            name = names[channel, samples] = _unused_name(f"spikes_{channel}", session.acquisition)
            label = channel or "unknown"
            if label not in self._electrode_rows:
                self._add_electrodes(session, [label])
            electrode = [self._electrode_rows[label]]
            session.add_acquisition(
                pynwb.ecephys.SpikeEventSeries(
                    name=name,
                    description=f"The waveforms of the spikes on {channel}, each at the time of its peak",
                    data=_growing("f4", 1, samples, rows_per_chunk=256),
                    timestamps=_growing("f8"),
                    conversion=1e-6,
                    electrodes=session.create_electrode_table_region(electrode, "The spikes' electrode"),
                )
            )
        return names

    def _append_spikes(self, file: Any, names: dict[tuple[str | None, int], str], rows: list[Row]) -> None:
        by_series = defaultdict(list)
        for row in rows:
            if row.waveform is not None:
                by_series[names[row.channel, len(row.waveform)]].append(row)
        for name, spikes in by_series.items():
            _append(file[f"acquisition/{name}/data"], [[spike.waveform] for spike in spikes])
            _append(file[f"acquisition/{name}/timestamps"], [spike.onset_s for spike in spikes])


def _common(series: _Series, stream: StreamInfo) -> dict[str, Any]:
    channels = len(series.columns)
    # A second or more, within a size that a reader's cache holds.
    rows = max(1, min(_CHUNK_VALUES // channels, 60 * math.ceil(stream.rate_hz)))
    error = f"Each count is within max_error = {stream.max_error} of what was measured."
    return {
        "name": series.name,
        "description": storable(f"The stream {stream.name!r}. {error}"),
        "data": _growing("i2" if series.keeps_counts else "f4", channels, rows_per_chunk=rows),
        "rate": stream.rate_hz,
        "starting_time": 0.0 - stream.delay_s,
    }


def _filtering(stream: StreamInfo) -> str | None:
    corners = {"high-pass": stream.highpass_hz, "low-pass": stream.lowpass_hz, "notch": stream.notch_hz}
    return ", ".join(f"{name} {hz:g} Hz" for name, hz in corners.items() if hz) or None


def _intervals(name: str, description: str, columns: list[_Column]) -> Any:
    vectors = [
        pynwb.core.VectorData(name=column, description=text, data=_growing(dtype))
        for column, text, dtype, _ in columns
    ]
    identifiers = pynwb.core.ElementIdentifiers(name="id", data=_growing("i8"))
    return pynwb.epoch.TimeIntervals(name=name, description=description, columns=vectors, id=identifiers)


def _append_rows(group: Any, columns: list[_Column], rows: list[Row]) -> None:
    _append(group["id"], len(group["id"]) + np.arange(len(rows)))
    for name, _, dtype, value in columns:
        _append(group[name], np.array([value(row) for row in rows], dtype))
