"""Writes CSV: a header, then the time and every channel in its unit. Missing samples are empty cells."""

import csv
import math
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from host_tools.files.event_table import text_cell
from host_tools.files.gathering import SidecarWriter
from host_tools.model import RecordingInfo

_TIME_DECIMALS = 9
_SPREADSHEET_ROWS = 1 << 20


class Writer(SidecarWriter):
    def __init__(self, path: Path, info: RecordingInfo) -> None:
        super().__init__(path, info)
        self._files = [open(name, "w", encoding="utf-8", newline="") for name in self.stream_paths]  # noqa: SIM115
        self._formats = []
        for stream, file in zip(info.streams, self._files, strict=True):
            names = [f"{label} ({unit})" for label, unit in zip(stream.labels, stream.units, strict=True)]
            csv.writer(file, lineterminator="\n").writerow(["time (s)", *map(text_cell, names)])
            places = [_decimals([1 / stream.rate_hz, stream.delay_s], _TIME_DECIMALS)]
            for step, offset in zip(stream.steps, stream.offsets, strict=True):
                places.append(_decimals([step, offset], max(0, 3 - math.floor(math.log10(abs(step) or 1)))))
            self._formats.append([f"%.{count}f" for count in places])

    def write_frames(self, stream: int, samples: NDArray[np.int16], missing: bool) -> None:
        described, formats = self.info.streams[stream], self._formats[stream]
        times_s = (self.frames[stream] + np.arange(len(samples))) / described.rate_hz - described.delay_s
        if missing:
            line, values = formats[0] + "," * described.channels, times_s
        else:
            line, values = ",".join(formats), np.column_stack([times_s, described.scaled(samples)])
        self._files[stream].write(f"{line}\n" * len(samples) % tuple(values.ravel().tolist()))

    def finish(self) -> list[str]:
        for file in self._files:
            file.close()
        if max(self.frames) >= _SPREADSHEET_ROWS:
            return [f"a spreadsheet opens only the first {_SPREADSHEET_ROWS:,} of {max(self.frames):,} rows"]
        return []


def _decimals(values: list[float], most: int) -> int:
    """The fewest decimals that state every multiple of the values exactly, up to `most`."""
    exact = (places for places in range(most) if all(math.isclose(round(v, places), v) for v in values))
    return next(exact, most)
