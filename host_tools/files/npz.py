"""Writes numpy's .npz, an array at a time and without pickles. docs/formats.md lists the arrays."""

import json
import zipfile
from collections.abc import Callable, Iterable
from pathlib import Path
from tempfile import TemporaryFile
from typing import Any

import numpy as np
from numpy.typing import NDArray

from host_tools.files.event_table import Row
from host_tools.files.gathering import GatheringWriter
from host_tools.model import RecordingInfo

_CHUNK_BYTES = 1 << 20
_TEXT_COLUMNS: dict[str, Callable[[Row], str]] = {
    "event_kind": lambda row: row.kind,
    "event_name": lambda row: row.name,
    "event_channel": lambda row: row.channel or "",
    "event_fields": lambda row: json.dumps(row.fields),
}


class Writer(GatheringWriter):
    def __init__(self, path: Path, info: RecordingInfo) -> None:
        super().__init__(path, info)
        self._archive = zipfile.ZipFile(path, "w")
        # An array begins with its shape, so the samples wait here until that is known.
        self._spools = [TemporaryFile(dir=path.parent) for _ in info.streams]  # noqa: SIM115
        self._gaps: list[list[list[int]]] = [[] for _ in info.streams]

    def write_frames(self, stream: int, samples: NDArray[np.int16], missing: bool) -> None:
        self._spools[stream].write(samples.astype("<i2").tobytes())
        if missing:
            gaps, first = self._gaps[stream], self.frames[stream]
            if not gaps or sum(gaps[-1]) != first:
                gaps.append([first, 0])
            gaps[-1][1] += len(samples)

    def finish(self) -> list[str]:
        with self._archive:
            for number in range(len(self.info.streams)):
                self._add_stream(number)
            self._add_events()
            self._add("start_time", self.info.start_time.isoformat() if self.info.start_time else "")
            self._add("description", json.dumps(self.description()))
        return []

    def _add_stream(self, number: int) -> None:
        stream, suffix = self.info.streams[number], f"_{number + 1}" if number else ""
        with self._spools[number] as spool:
            spool.seek(0)
            chunks = iter(lambda: spool.read(_CHUNK_BYTES), b"")
            self._add_chunks(f"samples{suffix}", "<i2", (self.frames[number], stream.channels), chunks)
        for name in ("labels", "units", "steps", "offsets", "rate_hz", "delay_s", "max_error"):
            self._add(name + suffix, getattr(stream, name))
        self._add(f"gaps{suffix}", np.array(self._gaps[number], np.int64).reshape(-1, 2))

    def _add_events(self) -> None:
        widths = dict.fromkeys(_TEXT_COLUMNS, 1)
        waveform_samples = 0
        for row in self.table.rows():
            widths = {name: max(widths[name], len(text(row))) for name, text in _TEXT_COLUMNS.items()}
            waveform_samples = max(waveform_samples, 0 if row.waveform is None else len(row.waveform))
        self._add_column("event_onset_s", "<f8", lambda row: row.onset_s)
        self._add_column("event_duration_s", "<f8", lambda row: row.duration_s)
        for name, text in _TEXT_COLUMNS.items():
            self._add_column(name, f"<U{widths[name]}", text)

        def padded_waveform(row: Row) -> NDArray[np.float32]:
            padded = np.full(waveform_samples, np.nan, np.float32)
            if row.waveform is not None:
                padded[: len(row.waveform)] = row.waveform
            return padded

        if waveform_samples:
            self._add_column("event_waveform", "<f4", padded_waveform, waveform_samples)

    def _add_column(self, name: str, dtype: str, value: Callable[[Row], Any], *row_shape: int) -> None:
        chunks = (np.array(value(row), dtype).tobytes() for row in self.table.rows())
        self._add_chunks(name, dtype, (self.table.counts.total(), *row_shape), chunks)

    def _add(self, name: str, value: Any) -> None:
        array = np.asarray(value)
        self._add_chunks(name, array.dtype.str, array.shape, [array.tobytes()])

    def _add_chunks(self, name: str, dtype: str, shape: tuple[int, ...], chunks: Iterable[bytes]) -> None:
        # Texts are padded to one width, which deflates to almost nothing.
        self._archive.compression = zipfile.ZIP_DEFLATED if "U" in dtype else zipfile.ZIP_STORED
        with self._archive.open(f"{name}.npy", "w", force_zip64=True) as entry:
            header = {"descr": dtype, "fortran_order": False, "shape": shape}
            np.lib.format.write_array_header_1_0(entry, header)
            for chunk in chunks:
                entry.write(chunk)
