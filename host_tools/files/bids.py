"""Adds a recording to a BIDS data set, as EEG or iEEG: an EDF file for each stream, and its sidecars."""

import csv
import io
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import UTC, timedelta
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from firmware import VERSION
from host_tools.errors import InputError
from host_tools.files.edf import signals
from host_tools.files.edf import writer as edf
from host_tools.files.event_table import GAP_KIND, text_cell, write_tsv
from host_tools.files.gathering import GatheringWriter, require_signals, write_json
from host_tools.files.impedances import impedances_of
from host_tools.files.staging import StagedWriter
from host_tools.files.units import microvolts_per
from host_tools.model import Block, End, Gap, Item, RecordingInfo, StreamInfo
from host_tools.text import read_text

BIDS_VERSION = "1.9.0"
_STIMULATION_COLUMNS = ("type", "site", "current")


@dataclass(frozen=True)
class Entry:
    """Where a recording goes in a data set, and what BIDS asks that a recording does not tell."""

    subject: str = "01"
    task: str = "recording"
    session: str | None = None
    run: int | None = None
    channel_type: str = "eeg"
    reference: str = "n/a"
    line_hz: float | None = None

    def __post_init__(self) -> None:
        for name in ("subject", "task", "session"):
            label = getattr(self, name)
            if label is not None and not re.fullmatch(r"[A-Za-z0-9]{1,60}", label):
                raise InputError(
                    f"a BIDS {name} has 1 to 60 letters and digits and nothing else, unlike {label!r}"
                )

    @property
    def datatype(self) -> str:
        return "eeg" if self.channel_type == "eeg" else "ieeg"

    @property
    def owner(self) -> list[str]:
        """The folders above the recording's, which begin its files' names too."""
        return [f"sub-{self.subject}"] + [f"ses-{self.session}"] * (self.session is not None)

    def stem(self, acquisition: str | None) -> str:
        entities = {"task": self.task, "acq": acquisition, "run": self.run}
        return "_".join(
            self.owner + [f"{key}-{value}" for key, value in entities.items() if value is not None]
        )


def open_bids_writer(root: Path, info: RecordingInfo, entry: Entry, force: bool = False) -> StagedWriter:
    require_signals(root, info)
    if root.exists() and not root.is_dir():
        raise InputError(f"cannot write a BIDS folder at {root}: that is a file")
    if not root.parent.is_dir():
        raise InputError(f"cannot write {root}: the folder {root.parent} does not exist")
    return StagedWriter(root, force, lambda stage: _Writer(stage, root, info, entry))


class _Writer(GatheringWriter):
    def __init__(self, stage: Path, root: Path, info: RecordingInfo, entry: Entry) -> None:
        super().__init__(stage, info)
        self._root = root
        self._entry = entry
        self._folder = stage.joinpath(*entry.owner, entry.datatype)
        self._folder.mkdir(parents=True)
        several = len(info.streams) > 1
        self._stems = [entry.stem(f"stream{n + 1}" if several else None) for n in range(len(info.streams))]
        # A channel has one name in all of its files, so that must suit both EDF and a spreadsheet.
        self._names = [signals.fitted_labels([text_cell(label) for label in s.labels]) for s in info.streams]
        self._writers = []
        for stem, stream, names in zip(self._stems, info.streams, self._names, strict=True):
            alone = RecordingInfo((replace(stream, labels=tuple(names)),), info.start_time, info.node)
            self._writers.append(edf.Writer(self._folder / f"{stem}_{entry.datatype}.edf", alone))

    def write(self, item: Item) -> None:
        super().write(item)
        if isinstance(item, Block | Gap):
            self._writers[item.stream].write(replace(item, stream=0))
        elif isinstance(item, End):
            for writer in self._writers:
                writer.write(item)

    def write_frames(self, stream: int, samples: NDArray[np.int16], missing: bool) -> None:
        """The EDF writers take the items as they are."""

    def finish(self) -> list[str]:
        remarks = [remark for writer in self._writers for remark in writer.close()]
        for number, (stem, stream) in enumerate(zip(self._stems, self.info.streams, strict=True)):
            write_json(self._folder / f"{stem}_{self._entry.datatype}.json", self._sidecar(number))
            self._write_channels(self._folder / f"{stem}_channels.tsv", stream, self._names[number])
            self._write_events(self._folder / f"{stem}_events.tsv", stream)
            remarks += signals.renaming_remarks(stream.labels, self._names[number])
        self._write_data_set()
        if self.table.waveforms:
            remarks.append("the waveforms of spikes are not kept, only their times")
        if self._entry.reference == "n/a":
            remarks.append("BIDS asks which electrode was the reference: give --reference")
        if self._entry.datatype == "ieeg":
            remarks.append("the electrodes' positions are unknown: fill them into electrodes.tsv")
        return remarks

    def _sidecar(self, number: int) -> dict[str, Any]:
        stream, entry = self.info.streams[number], self._entry
        corners = {
            "HighpassHz": stream.highpass_hz,
            "LowpassHz": stream.lowpass_hz,
            "NotchHz": stream.notch_hz,
        }
        filters = {name: hz for name, hz in corners.items() if hz}
        voltages = sum(microvolts_per(unit) is not None for unit in stream.units)
        sidecar = {
            "TaskName": entry.task,
            "EEGReference" if entry.datatype == "eeg" else "iEEGReference": entry.reference,
            "SamplingFrequency": stream.rate_hz,
            "PowerLineFrequency": entry.line_hz
            or (stream.notch_hz if stream.notch_hz in (50, 60) else "n/a"),
            "SoftwareFilters": {"Chip and node": filters} if filters else "n/a",
            "RecordingDuration": self.frames[number] / stream.rate_hz,
            "RecordingType": "continuous",
            "MiscChannelCount": stream.channels - voltages,
            "MaxErrorCounts": stream.max_error,
            "Neurotap": {key: value for key, value in self.description().items() if key != "streams"},
        }
        if entry.channel_type != "dbs":
            sidecar[f"{entry.channel_type.upper()}ChannelCount"] = voltages
        return sidecar

    def _write_channels(self, path: Path, stream: StreamInfo, names: list[str]) -> None:
        header = ["name", "type", "units", "low_cutoff", "high_cutoff", "sampling_frequency", "notch"]
        band = (stream.highpass_hz, stream.lowpass_hz, stream.rate_hz, stream.notch_hz)
        rows = [
            [name, self._entry.channel_type.upper() if microvolts_per(unit) else "MISC", unit, *band]
            for name, unit in zip(names, stream.units, strict=True)
        ]
        with open(path, "w", encoding="utf-8", newline="") as file:
            write_tsv(file, header, rows)

    def _write_events(self, path: Path, stream: StreamInfo) -> None:
        """Onsets count from the file's first sample, and only the stream's own gaps are listed."""
        if not self.table.counts:
            return
        others = self.table.header()[4:]
        has_pulses = any(_stimulation(row.kind, row.fields) for row in self.table.rows())
        pulse_columns = [f"electrical_stimulation_{name}" for name in _STIMULATION_COLUMNS] * has_pulses
        names = {
            label: name
            for other, own in zip(self.info.streams, self._names, strict=True)
            for label, name in zip(other.labels, own, strict=True)
        }
        rows = (
            [
                round(row.onset_s + stream.delay_s, 9),
                round(row.duration_s, 9),
                row.name if row.kind == "marker" else row.kind,
                row.channel and names.get(row.channel, row.channel),
                *map(row.fields.get, self.table.field_is_numeric),
                *(_stimulation(row.kind, row.fields) or [None] * len(pulse_columns)),
            ]
            for row in self.table.rows()
            if row.kind != GAP_KIND or row.fields.get("stream", stream.name) == stream.name
        )
        with open(path, "w", encoding="utf-8", newline="") as file:
            write_tsv(file, [*self.table.header(), *pulse_columns], rows)
        described = {text_cell(name): {"Description": "A field of neurotap's events"} for name in others}
        described |= {"channel": {"Description": "The channel on which the event happened"}}
        if has_pulses:
            described["electrical_stimulation_current"] = {
                "Description": "The largest amplitude",
                "Units": "A",
            }
        write_json(path.with_suffix(".json"), described)

    def _write_data_set(self) -> None:
        """The files that recordings share. What is in them already stays."""
        entry, owner = self._entry, "_".join(self._entry.owner)
        self._add_file("README", "Recordings exported by neurotap. Describe the study here.\n")
        self._add_file(
            "dataset_description.json",
            {"Name": self._root.resolve().name, "BIDSVersion": BIDS_VERSION, "DatasetType": "raw"}
            | {"GeneratedBy": [{"Name": "neurotap", "Version": VERSION}]},
        )
        self._add_rows(Path("participants.tsv"), [{"participant_id": entry.owner[0]}])
        scans = []
        for stem, stream in zip(self._stems, self.info.streams, strict=True):
            start = self.info.start_time and self.info.start_time - timedelta(seconds=stream.delay_s)
            start = start.astimezone(UTC) if start and start.tzinfo else start
            time = start.isoformat(timespec="microseconds").replace("+00:00", "Z") if start else "n/a"
            scans.append({"filename": f"{entry.datatype}/{stem}_{entry.datatype}.edf", "acq_time": time})
        self._add_rows(Path(*entry.owner, f"{owner}_scans.tsv"), scans)
        impedances = impedances_of(self.info)
        if entry.datatype == "ieeg" or impedances:
            self._write_electrodes(Path(*entry.owner, entry.datatype), owner)

    def _write_electrodes(self, folder: Path, owner: str) -> None:
        impedances, is_ieeg = impedances_of(self.info), self._entry.datatype == "ieeg"
        positions = ("x", "y", "z", "size") if is_ieeg else ("x", "y", "z")
        rows = [
            {"name": name}
            | dict.fromkeys(positions, "")
            | ({"impedance": f"{impedances[label].ohms / 1000:.4g}"} if label in impedances else {})
            for stream, names in zip(self.info.streams, self._names, strict=True)
            for label, name in zip(stream.labels, names, strict=True)
        ]
        self._add_rows(folder / f"{owner}_electrodes.tsv", rows)
        prefix = "iEEG" if is_ieeg else "EEG"
        system = {"System": "Other", "Units": "n/a", "SystemDescription": "The positions were not measured."}
        coordinates = {f"{prefix}Coordinate{key}": value for key, value in system.items()}
        self._add_file(folder / f"{owner}_coordsystem.json", coordinates)

    def _add_file(self, name: str | Path, content: str | Mapping[str, Any]) -> None:
        if (self._root / name).exists() or (name == "README" and any(self._root.glob("README.*"))):
            return
        if isinstance(content, str):
            (self.path / name).write_text(content, encoding="utf-8")
        else:
            write_json(self.path / name, content)

    def _add_rows(self, name: Path, rows: list[dict[str, str]]) -> None:
        """Merge rows into a table by their first column. An empty value leaves the table's own."""
        existing = self._root / name
        text = read_text(existing) if existing.exists() else ""
        key = next(iter(rows[0]))
        table = {row.get(key): row for row in csv.DictReader(io.StringIO(text), delimiter="\t")}
        if None in table:
            raise InputError(f"{existing} has no column {key!r}, so nothing can be added to it")
        for row in rows:
            known = table.setdefault(row[key], {})
            known.update({column: value or known.get(column, "n/a") for column, value in row.items()})
        columns = list({column: None for row in table.values() for column in row if column is not None})
        with open(self.path / name, "w", encoding="utf-8", newline="") as file:
            writer = csv.DictWriter(file, columns, "n/a", "ignore", delimiter="\t", lineterminator="\n")
            writer.writeheader()
            writer.writerows(table.values())


def _stimulation(kind: str, fields: Mapping[str, Any]) -> list[Any] | None:
    """The values of `_STIMULATION_COLUMNS`, if the event is a train that was delivered."""
    if kind != "stim-train" or fields.get("sham") or not fields.get("amplitude_ua"):
        return None
    site = ",".join(map(str, fields.get("contacts", ())))
    return ["biphasic", site, round(float(np.max(fields["amplitude_ua"])) * 1e-6, 12)]
