"""The header of an EDF or BDF file, and the records that follow it, as bytes and back."""

import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime
from fractions import Fraction
from itertools import accumulate
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from host_tools.errors import InputError
from host_tools.files import limits

ANNOTATION_LABELS = {2: "EDF Annotations", 3: "BDF Annotations"}
RECORD_COUNT_OFFSET = 236
FIRST_YEAR, LAST_YEAR = 1985, 2084
MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")
_VERSIONS = {2: b"0       ", 3: b"\xffBIOSEMI"}
_FIXED_WIDTHS = (8, 80, 80, 8, 8, 8, 44, 8, 8, 4)
_SIGNAL_WIDTHS = (16, 80, 8, 8, 8, 8, 8, 80, 8, 32)
_BLOCK_BYTES = 256


@dataclass(frozen=True)
class Signal:
    label: str
    transducer: str
    unit: str
    physical_min: float
    physical_max: float
    digital_min: int
    digital_max: int
    prefilter: str
    samples: int

    @property
    def is_annotations(self) -> bool:
        return self.label in ANNOTATION_LABELS.values()


@dataclass(frozen=True)
class Header:
    sample_bytes: int
    recording: str
    # Whole seconds. None where the file hides it.
    start: datetime | None
    continuous: bool
    records: int
    record_s: Fraction
    signals: tuple[Signal, ...]

    @property
    def size(self) -> int:
        return _BLOCK_BYTES * (1 + len(self.signals))

    @property
    def record_bytes(self) -> int:
        return self.sample_bytes * sum(signal.samples for signal in self.signals)

    def spans(self) -> list[slice]:
        """Where each signal lies in a record, in bytes."""
        ends = list(accumulate(signal.samples * self.sample_bytes for signal in self.signals))
        return [slice(start, end) for start, end in zip([0, *ends], ends, strict=False)]

    def encode(self) -> bytes:
        start = self.start or datetime(FIRST_YEAR, 1, 1)
        fixed: tuple[str | float, ...] = (
            "X X X X",
            self.recording,
            f"{start:%d.%m.%y}",
            f"{start:%H.%M.%S}",
            self.size,
            ANNOTATION_LABELS[self.sample_bytes][:3] + ("+C" if self.continuous else "+D"),
            self.records,
            float(self.record_s),
            len(self.signals),
        )
        fields = [encode_field(*pair) for pair in zip(fixed, _FIXED_WIDTHS[1:], strict=True)]
        columns = zip(*((*vars(signal).values(), "") for signal in self.signals), strict=True)
        for column, width in zip(columns, _SIGNAL_WIDTHS, strict=True):
            fields += [encode_field(value, width) for value in column]
        return _VERSIONS[self.sample_bytes] + b"".join(fields)

    @classmethod
    def read(cls, path: Path) -> Self:
        with open(path, "rb") as file:
            raw = file.read(_BLOCK_BYTES)
            if not raw.startswith((b"0 ", b"0\0", _VERSIONS[3])):
                raise InputError(f"{path} is not an EDF or BDF file: it starts with {raw[:8]!r}")
            fixed = _split(path, raw, _FIXED_WIDTHS)
            _, _, recording, date, time, _, reserved, records, record_s, signal_count = fixed
            count = int(_number(path, signal_count, "number of signals"))
            limits.check_channels(path, count)
            widths = tuple(width for width in _SIGNAL_WIDTHS for _ in range(count))
            fields = _split(path, file.read(_BLOCK_BYTES * count), widths)
        header = cls(
            sample_bytes=3 if raw.startswith(_VERSIONS[3]) else 2,
            recording=recording,
            start=_start(recording, date, time),
            continuous=reserved[3:5] != "+D",
            records=int(_number(path, records or "-1", "number of records")),
            record_s=_number(path, record_s, "record duration"),
            signals=tuple(_signal(path, fields[index::count]) for index in range(count)),
        )
        if not 0 < header.record_bytes <= limits.MAX_RECORD_BYTES:
            raise InputError(
                f"{path} has records of {header.record_bytes:,} bytes;"
                f" the limits are 1 and {limits.MAX_RECORD_BYTES:,}"
            )
        return header

    def read_records(self, path: Path, records: int) -> Iterator[NDArray[np.uint8]]:
        """The first `records` records, a few at a time, shaped (records, bytes)."""
        at_once = max(1, min(2 * limits.CHUNK_SAMPLES // self.record_bytes, int(10 / (self.record_s or 1))))
        with open(path, "rb") as file:
            file.seek(self.size)
            for first in range(0, records, at_once):
                raw = file.read(min(at_once, records - first) * self.record_bytes)
                yield np.frombuffer(raw, np.uint8).reshape(-1, self.record_bytes)

    def decode_samples(self, records: NDArray[np.uint8], spans: list[slice]) -> NDArray[Any]:
        """Signals of one rate, shaped (frames, channels): int16 from EDF, int32 from BDF."""
        raw = np.stack([records[:, span] for span in spans]).reshape(len(spans), -1)
        if self.sample_bytes == 2:
            return np.ascontiguousarray(raw.view("<i2").T)
        wide = np.zeros((len(spans), raw.shape[1] // 3, 4), np.uint8)
        wide[:, :, 1:] = raw.reshape(len(spans), -1, 3)
        return np.ascontiguousarray(wide.view("<i4")[:, :, 0].T >> 8)

    def encode_samples(self, samples: NDArray[np.int16]) -> bytes:
        """One record's frames of a stream, one channel after another."""
        if self.sample_bytes == 2:
            return samples.T.astype("<i2", order="C").tobytes()
        return samples.T.astype("<i4", order="C").view(np.uint8).reshape(-1, 4)[:, :3].tobytes()


def to_ascii(text: str) -> str:
    """The nearest printable ASCII."""
    spelled = unicodedata.normalize("NFKD", text).replace("μ", "u").replace("Ω", "Ohm").replace("°", "deg")
    return "".join(c if " " <= c <= "~" else "_" for c in spelled if not unicodedata.combining(c))


def eight_characters(value: float) -> str:
    """The nearest number that a header field can hold."""
    spellings = [f"{value:.{places}f}" for places in range(7)]
    spellings += [re.sub(r"e\+?(-?)0*(?=\d)", r"e\1", f"{value:.{places}e}") for places in range(5)]
    return min((text for text in spellings if len(text) <= 8), key=lambda text: abs(float(text) - value))


def encode_field(value: str | float, width: int) -> bytes:
    text = eight_characters(value) if isinstance(value, float) else to_ascii(str(value))
    return text[:width].ljust(width).encode()


def decode_text(raw: bytes) -> str:
    """Files break the rules on encoding both ways: UTF-8 in headers, Latin-1 in annotations."""
    try:
        return raw.decode()
    except UnicodeDecodeError:
        return raw.decode("latin-1")


def _split(path: Path, raw: bytes, widths: tuple[int, ...]) -> list[str]:
    if len(raw) < sum(widths):
        raise InputError(f"{path} is cut off within its header, so it holds no samples")
    ends = accumulate(widths)
    return [decode_text(raw[end - width : end]).strip(" \0") for end, width in zip(ends, widths, strict=True)]


def _number(path: Path, text: str, name: str) -> Fraction:
    if not re.fullmatch(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?0?\d\d?)?", text):
        raise InputError(f"{path} has a damaged header: the {name} is {text!r}, which is not a number")
    return Fraction(text.replace(",", "."))


def _signal(path: Path, fields: list[str]) -> Signal:
    label, transducer, unit, *ranges, prefilter, samples, _ = fields
    if label in ANNOTATION_LABELS.values():
        ranges = ["-1", "1", "-32768", "32767"]
    low, high, digital_low, digital_high = (_number(path, text, f"range of {label!r}") for text in ranges)
    count = int(_number(path, samples, f"sample count of {label!r}"))
    if count < 0:
        raise InputError(f"{path} has a damaged header: {label!r} has {count} samples in a record")
    return Signal(
        label,
        transducer,
        unit,
        float(low),
        float(high),
        int(digital_low),
        int(digital_high),
        prefilter,
        count,
    )


def _start(recording: str, date: str, time: str) -> datetime | None:
    if recording.startswith("Startdate X") and date == "01.01.85":
        return None
    try:
        day, month, year = re.split(r"\W+", date)
        hour, minute, second = map(int, re.split(r"\W+", time))
        in_full = re.match(r"Startdate \d\d-\w{3}-(\d{4})", recording)
        full_year = int(in_full[1]) if in_full else FIRST_YEAR + (int(year) - FIRST_YEAR) % 100
        return datetime(full_year, int(month), int(day), hour, minute, second)
    except ValueError:
        return None
