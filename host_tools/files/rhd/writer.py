"""Writes .rhd. Readers refuse a jump in the index, so gaps are filled, and marked on a digital line."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from host_tools.files.gathering import SidecarWriter
from host_tools.files.impedances import impedances_of
from host_tools.files.rhd.header import AMPLIFIER_STEP_UV, GAP_LINE, ZERO_COUNT, Channel, Header, Kind
from host_tools.files.units import microvolt_factors, microvolts_per
from host_tools.model import INT16_RANGE, RecordingInfo, StreamInfo

_RANGE_UV = ZERO_COUNT * AMPLIFIER_STEP_UV


class Writer(SidecarWriter):
    def __init__(self, path: Path, info: RecordingInfo) -> None:
        super().__init__(path, info)
        self._files = [_File(*pair, info) for pair in zip(self.stream_paths, info.streams, strict=True)]

    def write_frames(self, stream: int, samples: NDArray[np.int16], missing: bool) -> None:
        self._files[stream].write(samples, missing)

    def finish(self) -> list[str]:
        return [remark for file in self._files for remark in file.close()]


class _File:
    def __init__(self, path: Path, stream: StreamInfo, info: RecordingInfo) -> None:
        self._name = path.name
        self._stream = stream
        self._info = info
        self._frames = self._written = self._clipped = 0
        factors = microvolt_factors(stream)
        self._gains = np.array(stream.steps) * factors / AMPLIFIER_STEP_UV
        self._shifts = np.array(stream.offsets) * factors / AMPLIFIER_STEP_UV
        # An offset that would drive a channel into the format's limits is left out instead.
        self._unshifted = np.abs(self._shifts) > ZERO_COUNT / 2
        self._shifts[self._unshifted] = 0
        self._rounding_uv = 0.0
        header = self._header()
        self._dtype, self._block_frames = header.block_dtype(), header.block_frames
        # Frames that do not fill a block yet, with the level of the gap line as the last column.
        self._held = np.zeros((0, stream.channels + 1), np.uint16)
        self._file = open(path, "wb")  # noqa: SIM115
        self._file.write(header.encode())

    def write(self, samples: NDArray[np.int16], missing: bool) -> None:
        self._frames += len(samples)
        rows = np.full((len(samples), self._stream.channels + 1), ZERO_COUNT, np.uint16)
        rows[:, -1] = missing
        if not missing:
            exact = samples * self._gains + self._shifts
            rounded = np.rint(exact)
            counts = rounded.clip(*INT16_RANGE)
            self._clipped += int(np.count_nonzero(counts != rounded))
            self._rounding_uv = max(self._rounding_uv, np.abs(rounded - exact).max() * AMPLIFIER_STEP_UV)
            rows[:, :-1] = counts + ZERO_COUNT
        self._write_rows(rows)

    def close(self) -> list[str]:
        frames, padding = self._frames, -self._frames % self._block_frames
        if not frames:
            padding = self._block_frames
        self.write(np.zeros((padding, self._stream.channels), np.int16), missing=True)
        self._frames = frames
        with self._file:
            self._file.seek(0)
            self._file.write(self._header().encode())
        return [f"{self._name}: {remark}" for remark in self._remarks(padding)]

    def _write_rows(self, rows: NDArray[np.uint16]) -> None:
        rows = np.concatenate([self._held, rows])
        count = len(rows) // self._block_frames
        whole, self._held = np.split(rows, [count * self._block_frames])
        shaped = whole.reshape(count, self._block_frames, rows.shape[1]).transpose(0, 2, 1)
        blocks = np.empty(count, self._dtype)
        # Index 0 is the events' time 0, so a delayed stream starts below it.
        first = self._written - round(self._stream.delay_s * self._stream.rate_hz)
        blocks["index"] = np.arange(first, first + len(whole)).reshape(count, self._block_frames)
        blocks[Kind.AMPLIFIER.name], blocks[Kind.DIGITAL_IN.name] = shaped[:, :-1], shaped[:, -1:]
        self._file.write(blocks.tobytes())
        self._written += len(whole)

    def _header(self) -> Header:
        stream, start_time = self._stream, self._info.start_time
        impedances = impedances_of(self._info)
        channels = [
            Channel(f"A-{order:03}", label, order, Kind.AMPLIFIER, *impedances.get(label, ()))
            for order, label in enumerate(stream.labels)
        ]
        channels.append(Channel("DIGITAL-IN-00", GAP_LINE, 0, Kind.DIGITAL_IN))
        # The number of frames has a fixed width, so that it can be filled in at the end.
        note = (
            f"neurotap-1 rate={stream.rate} delay={stream.delay_s:.9f} max_error={self._max_error()}"
            f" frames={self._frames:<16}start={start_time.isoformat() if start_time else ''}"
        )
        corners = (stream.highpass_hz or 0, stream.lowpass_hz or 0)
        return Header(stream.rate_hz, *corners, (note, "", ""), tuple(channels))

    def _max_error(self) -> int:
        """In this file's counts."""
        return int(np.ceil(self._stream.max_error * np.abs(self._gains).max() - 1e-3))

    def _remarks(self, padding: int) -> list[str]:
        stream, remarks = self._stream, []
        if self._rounding_uv > AMPLIFIER_STEP_UV / 100:
            remarks.append(
                f"the step is {AMPLIFIER_STEP_UV} µV, so values moved up to {self._rounding_uv:.2g} µV"
            )
        if self._clipped:
            remarks.append(f"{self._clipped} samples beyond the format's ±{_RANGE_UV:.0f} µV are CLIPPED")
        if unshifted := [stream.labels[channel] for channel in np.flatnonzero(self._unshifted)]:
            remarks.append(f"the offsets of {', '.join(map(repr, unshifted))} are too large and are left out")
        if other_units := sorted({unit for unit in stream.units if not microvolts_per(unit)}):
            remarks.append(f"values in {', '.join(map(repr, other_units))} are stored as if they were µV")
        if padding:
            remarks.append(
                f"{padding} frames pad the last block, marked like gaps on the digital line `{GAP_LINE}`"
            )
        return remarks
