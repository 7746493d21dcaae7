"""Reads .rhd. The amplifiers are the first stream, other inputs follow, and digital lines become events."""

import contextlib
import re
from collections.abc import Iterator
from dataclasses import replace
from datetime import datetime
from fractions import Fraction
from itertools import pairwise
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from host_tools.errors import InputError
from host_tools.files import limits
from host_tools.files.fitting import described
from host_tools.files.impedances import Impedance, as_notes
from host_tools.files.rhd.header import AMPLIFIER_STEP_UV, GAP_LINE, ZERO_COUNT, Header, Kind
from host_tools.model import Block, End, Event, Gap, Item, RecordingInfo, StreamInfo

# By board mode: microvolts per count, and the count that means 0 V.
_BOARD_ADC_SCALES = {0: (50.354, 0), 1: (152.59, ZERO_COUNT), 13: (312.5, ZERO_COUNT)}
_OUR_NOTE = re.compile(
    r"neurotap-1 rate=([1-9]\d*(?:/[1-9]\d*)?) delay=(-?\d+\.\d+) max_error=(\d+) frames=(\d+) *start=(\S*)"
)


class Reader:
    def __init__(self, path: Path) -> None:
        self.remarks: list[str] = []
        self._path = path
        with open(path, "rb") as file:
            self._header = header = Header.read(path, file)
            self._header_bytes = file.tell()
        self._dtype = header.block_dtype()
        self._blocks, rest = divmod(path.stat().st_size - self._header_bytes, self._dtype.itemsize)
        self._ours = ours = _OUR_NOTE.fullmatch(header.notes[0])
        if not self._blocks and not ours:
            raise InputError(
                f"{path} holds a header but no samples. Recordings in a file per signal or per channel"
                " cannot be read; save in the traditional Intan format"
            )
        self._rate = Fraction(ours[1]) if ours else Fraction(str(np.float32(header.rate_hz)))
        self._frames = self._blocks * header.block_frames
        if rest or (ours and int(ours[4]) > self._frames):
            self.remarks.append(f"the file is cut off: its first {self._frames} frames are whole")
        # By the name of their field in a block.
        self._streams = {name: stream for name, stream in self._describe() if stream.channels}
        start_time = _start_from_name(path)
        if ours:
            self._frames = min(self._frames, int(ours[4]))
            with contextlib.suppress(ValueError):
                start_time = datetime.fromisoformat(ours[5])
        self.info = RecordingInfo(tuple(self._streams.values()), start_time, notes=self._notes())
        self.duration_s = float(self._frames / self._rate)

    def items(self) -> Iterator[Item]:
        per_block = self._header.block_frames
        lines = [
            (kind, line)
            for kind in (Kind.DIGITAL_IN, Kind.DIGITAL_OUT)
            for line in self._header.of_kind(kind)
        ]
        rises: dict[str, int] = {}
        position = left_out = 0
        for skipped, blocks in self._runs():
            for number, name in enumerate(self._streams) if skipped else ():
                first, end = (self._index_in(name, frame) for frame in (position, position + skipped))
                if end > first:
                    yield Gap(number, first, end - first, "skipped")
            position += skipped
            left_out += skipped
            frames = min(len(blocks) * per_block, self._frames + left_out - position)
            missing = np.zeros(frames, bool)
            for kind, line in lines:
                levels = (blocks[kind.name].ravel()[:frames] >> line.order % 16 & 1).astype(bool)
                if self._ours and line.name == GAP_LINE:
                    missing = levels
                    continue
                for edge in np.flatnonzero(np.diff(levels, prepend=line.name in rises)).tolist():
                    if levels[edge]:
                        rises[line.name] = position + edge
                    else:
                        yield self._pulse(line.name, rises.pop(line.name), position + edge)
            for number, name in enumerate(self._streams):
                yield from self._samples(number, blocks[name], self._index_in(name, position), missing)
            position += frames
        for name, rise in rises.items():
            yield self._pulse(name, rise, position)
        self.duration_s = float(position / self._rate)
        yield End("file-ended")

    def _samples(
        self, stream: int, field: NDArray[np.integer], first: int, missing: NDArray[np.bool_]
    ) -> Iterator[Block | Gap]:
        counts = field.transpose(0, 2, 1).reshape(-1, field.shape[1])
        counts = (counts ^ ZERO_COUNT if counts.dtype.kind == "u" else counts).astype(np.int16)
        if not self._ours:
            yield Block(stream, first, counts)
            return
        for start, end in pairwise(
            [*np.flatnonzero(np.diff(missing, prepend=~missing[:1])).tolist(), len(missing)]
        ):
            if missing[start]:
                yield Gap(stream, first + start, end - start, "filled")
            else:
                yield Block(stream, first + start, counts[start:end])

    def _pulse(self, line: str, first: int, end: int) -> Event:
        return Event(line, first / self._rate, (end - first) / self._rate)

    def _index_in(self, field: str, frame: int) -> int:
        """A slower stream's index at an amplifier frame."""
        return frame * self._dtype[field].shape[1] // self._header.block_frames

    def _runs(self) -> Iterator[tuple[int, NDArray[np.void]]]:
        """Blocks that follow each other, after the number of frames that their indices skip."""
        per_block = self._header.block_frames
        at_once = max(
            1, min(2 * limits.CHUNK_SAMPLES // self._dtype.itemsize, int(10 * self._rate / per_block))
        )
        last = None
        with open(self._path, "rb") as file:
            file.seek(self._header_bytes)
            for done in range(0, self._blocks, at_once):
                blocks = np.fromfile(file, self._dtype, min(at_once, self._blocks - done))
                indices = blocks["index"]
                # In int32, so that the index may wrap.
                before = np.append(indices[:1, 0] - 1 if last is None else last, indices[:-1, -1])
                skips, last = indices[:, 0] - before - 1, indices[-1:, -1]
                even = (np.diff(indices, axis=1) == 1).all(axis=1)
                if not even.all() or (skips < 0).any():
                    self._remark_once(
                        "some blocks have a damaged sample index; their samples are taken in turn"
                    )
                    skips[~even | ~np.append(True, even[:-1]) | (skips < 0)] = 0
                for start, end in pairwise(sorted({0, *np.flatnonzero(skips).tolist(), len(blocks)})):
                    yield int(skips[start]), blocks[start:end]

    def _remark_once(self, remark: str) -> None:
        if remark not in self.remarks:
            self.remarks.append(remark)

    def _describe(self) -> Iterator[tuple[str, StreamInfo]]:
        header = self._header
        for kind, name, (step_uv, zero) in (
            (Kind.AMPLIFIER, "signal", (AMPLIFIER_STEP_UV, ZERO_COUNT)),
            (Kind.AUXILIARY, "auxiliary", (37.4, 0)),
            (Kind.SUPPLY, "supply", (74.8, 0)),
            (Kind.BOARD_ADC, "adc", _BOARD_ADC_SCALES.get(header.board_mode, _BOARD_ADC_SCALES[0])),
        ):
            labels = [channel.name for channel in header.of_kind(kind)]
            rate = self._rate * self._dtype[kind.name].shape[1] / header.block_frames
            unit, step = ("uV", step_uv) if kind == Kind.AMPLIFIER else ("mV", step_uv / 1000)
            stream = described(rate, labels, [unit] * len(labels), step, name)
            stream = replace(stream, offsets=((ZERO_COUNT - zero) * step,) * len(labels))
            if kind == Kind.AMPLIFIER:
                highpass_hz, lowpass_hz = (
                    float(f"{hz:.6g}") if 0 < hz < limits.MAX_RATE_HZ else None
                    for hz in (header.highpass_hz, header.lowpass_hz)
                )
                stream = replace(stream, highpass_hz=highpass_hz, lowpass_hz=lowpass_hz)
                if self._ours:
                    stream = replace(stream, delay_s=float(self._ours[2]), max_error=int(self._ours[3]))
            yield kind.name, stream
        labels = [f"temperature{number + 1}" for number in range(header.temperature_sensors)]
        rate = self._rate / header.block_frames
        yield "temperature", described(rate, labels, ["degC"] * len(labels), 0.01, "temperature")

    def _notes(self) -> dict[str, object]:
        measured = (channel for channel in self._header.of_kind(Kind.AMPLIFIER) if channel.impedance_ohms > 0)
        return as_notes((c.name, Impedance(c.impedance_ohms, c.phase_degrees)) for c in measured)


def _start_from_name(path: Path) -> datetime | None:
    """Intan's software keeps the start only in the file's name."""
    try:
        return datetime.strptime(path.stem[-14:], "_%y%m%d_%H%M%S")
    except ValueError:
        return None
