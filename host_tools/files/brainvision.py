"""Reads BrainVision through MNE."""

import re
import warnings
from collections.abc import Iterator
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from host_tools.errors import InputError
from host_tools.extras import require
from host_tools.files import limits
from host_tools.files.fitting import Fit, described
from host_tools.files.frames import finite_runs
from host_tools.files.units import microvolts_per
from host_tools.model import End, Event, Item, RecordingInfo
from host_tools.text import read_text

_SAMPLE_BYTES = {"short": 2, "int": 4, "single": 4}


class Reader:
    def __init__(self, path: Path) -> None:
        self.remarks: list[str] = []
        header = _checked_header(path)
        self._raw = raw = self._open(path)
        channels = raw.info["chs"]
        self._rate = Fraction(raw.info["sfreq"]).limit_denominator(1_000_000)
        limits.check_rate(path, raw.info["sfreq"])
        # MNE multiplies the file's numbers by these, which gives volts where the unit is a voltage.
        self._gains = np.array([channel["cal"] * channel["range"] or 1 for channel in channels])
        self._is_binary = _entry(header, "DataFormat").upper() == "BINARY"
        units = _units(header, len(channels))
        steps = [
            float(f"{gain * 1e6 if microvolts_per(unit) else channel['cal']:.12g}")
            for gain, unit, channel in zip(self._gains, units, channels, strict=True)
        ]
        units = ["uV" if microvolts_per(unit) else unit for unit in units]
        self._fit = Fit.survey(self._chunks(), len(channels))
        stream = self._fit.apply(described(self._rate, raw.ch_names, units, steps))
        # The file has a wall-clock time, which MNE calls UTC.
        start_time = raw.info["meas_date"] and raw.info["meas_date"].replace(tzinfo=None)
        self.info = RecordingInfo((stream,), start_time)
        self.duration_s = float(raw.n_times / self._rate)
        self.remarks += self._fit.remarks(stream)
        self._remark_on_damage(header)

    def items(self) -> Iterator[Item]:
        for note in self._raw.annotations:
            first, frames = (round(note[key] * self._rate) for key in ("onset", "duration"))
            yield Event(str(note["description"]), first / self._rate, frames / self._rate)
        first_index = 0
        for values in self._chunks():
            yield from finite_runs(first_index, values, self._fit)
            first_index += len(values)
        yield End("file-ended")

    def _open(self, path: Path) -> Any:
        mne = require("mne", "formats")
        try:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                raw = mne.io.read_raw_brainvision(path, verbose="warning")
        except Exception as error:  # MNE passes on whatever its parsers raise
            raise InputError(f"{path} is not a readable BrainVision header: {error}") from error
        for warning in caught:
            if omitted := re.match(r"Omitted (\d+) annotation", str(warning.message)):
                self.remarks.append(f"{omitted[1]} markers lie beyond the last sample and are left out")
        return raw

    def _chunks(self) -> Iterator[NDArray[Any]]:
        """The numbers as the file holds them."""
        frames = limits.chunk_frames(len(self._gains), float(self._rate))
        for start in range(0, self._raw.n_times, frames):
            values = self._raw.get_data(start=start, stop=start + frames, verbose="error").T / self._gains
            is_float = self._raw.orig_format == "single" or not self._is_binary
            yield values.astype(np.float32) if is_float else np.rint(values).astype(np.int32)

    def _remark_on_damage(self, header: str) -> None:
        raw, stated = self._raw, _entry(header, "DataPoints")
        frame_bytes = len(self._gains) * _SAMPLE_BYTES.get(raw.orig_format, 1)
        torn = self._is_binary and Path(raw.filenames[0]).stat().st_size % frame_bytes
        if torn or (stated.isdecimal() and int(stated) > raw.n_times):
            if _entry(header, "DataOrientation").upper() == "VECTORIZED":
                raise InputError(
                    f"{raw.filenames[0]} is cut off, and holds channel after channel, so no frame is whole"
                )
            self.remarks.append(f"the data file is cut off: its first {raw.n_times} frames are whole")
        if pauses := sum(
            note["description"].startswith("New Segment") and note["onset"] > 0 for note in raw.annotations
        ):
            self.remarks.append(f"the recording was paused {pauses} times, at its `New Segment` events")


def _entry(header: str, key: str) -> str:
    match = re.search(rf"^{key}\s*=(.*)$", header, re.MULTILINE | re.IGNORECASE)
    return match[1].strip() if match else ""


def _units(header: str, channels: int) -> list[str]:
    """Each channel's unit. Left empty, it is microvolts."""
    entries = re.findall(r"^Ch(\d+)\s*=(?:[^,\n]*,){3}([^,\n]*)", header.partition("[Coord")[0], re.I | re.M)
    stated = {int(number): unit.strip() for number, unit in entries}
    return [stated.get(number + 1) or "uV" for number in range(channels)]


def _checked_header(path: Path) -> str:
    if path.stat().st_size > limits.MAX_HEADER_BYTES:
        raise InputError(f"{path} is longer than the limit of {limits.MAX_HEADER_BYTES:,} bytes for a header")
    header = read_text(path)
    channels = _entry(header, "NumberOfChannels")
    if not (channels.isdecimal() and _entry(header, "DataFile")):
        raise InputError(f"{path} is not a BrainVision header: it lacks NumberOfChannels or DataFile")
    limits.check_channels(path, int(channels[:12]))
    for key in ("DataFile", "MarkerFile"):
        name = _entry(header, key)
        if re.search(r"[/\\]", name):
            raise InputError(f"{path} names {name!r} as its {key}; that must be a file in the same folder")
        if name and not (path.parent / name).is_file():
            raise InputError(f"{path} names {name!r} as its {key}, which is not beside it; was it renamed?")
    return header
