"""The header of an .rhd file, as bytes and back, and the shape of the blocks that follow it."""

import struct
from dataclasses import dataclass
from enum import IntEnum
from pathlib import Path
from typing import Any, BinaryIO, Self

import numpy as np

from host_tools.errors import InputError
from host_tools.files import limits

MAGIC = 0xC6912702
AMPLIFIER_STEP_UV = 0.195
ZERO_COUNT = 32768
# The name of the digital input that is high where our writer had no samples.
GAP_LINE = "gap"
_NO_TEXT = 0xFFFFFFFF


class Kind(IntEnum):
    AMPLIFIER = 0
    AUXILIARY = 1
    SUPPLY = 2
    BOARD_ADC = 3
    DIGITAL_IN = 4
    DIGITAL_OUT = 5


@dataclass(frozen=True)
class Channel:
    native_name: str
    name: str
    order: int
    kind: int
    impedance_ohms: float = 0.0
    phase_degrees: float = 0.0


@dataclass(frozen=True)
class Header:
    rate_hz: float
    highpass_hz: float
    lowpass_hz: float
    notes: tuple[str, ...]
    channels: tuple[Channel, ...]
    version: tuple[int, int] = (3, 0)
    temperature_sensors: int = 0
    board_mode: int = 0

    @property
    def block_frames(self) -> int:
        return 128 if self.version >= (2, 0) else 60

    def of_kind(self, kind: Kind) -> list[Channel]:
        return [channel for channel in self.channels if channel.kind == kind]

    def block_dtype(self) -> np.dtype[np.void]:
        """Its fields are `index`, `temperature`, and the names of the kinds, shaped (channels, frames)."""
        frames = self.block_frames

        def field(kind: Kind, samples: int) -> tuple[str, str, tuple[int, int]]:
            count = len(self.of_kind(kind))
            return kind.name, "<u2", (min(count, 1) if kind >= Kind.DIGITAL_IN else count, samples)

        return np.dtype(
            [
                ("index", "<i4", (frames,)),
                field(Kind.AMPLIFIER, frames),
                field(Kind.AUXILIARY, frames // 4),
                field(Kind.SUPPLY, 1),
                ("temperature", "<i2", (self.temperature_sensors, 1)),
                field(Kind.BOARD_ADC, frames),
                field(Kind.DIGITAL_IN, frames),
                field(Kind.DIGITAL_OUT, frames),
            ]
        )

    def encode(self) -> bytes:
        """As version 3.0, with no notch filter, which some readers would apply."""
        corners = (0, self.highpass_hz, self.lowpass_hz) * 2
        parts = [struct.pack("<I2hfh6fh2f", MAGIC, 3, 0, self.rate_hz, 0, *corners, 0, 1000, 1000)]
        parts += [*map(_text, self.notes), struct.pack("<2h", 0, 0), _text("n/a"), struct.pack("<h", 2)]
        for name, prefix, kind in (("Port A", "A", Kind.AMPLIFIER), ("Digital In", "DIN", Kind.DIGITAL_IN)):
            members = self.of_kind(kind)
            amplifiers = len(members) if kind == Kind.AMPLIFIER else 0
            parts += [_text(name), _text(prefix), struct.pack("<3h", 1, len(members), amplifiers)]
            for channel in members:
                numbers = (
                    channel.order,
                    channel.order,
                    kind,
                    1,
                    *divmod(channel.order, 32)[::-1],
                    0,
                    0,
                    0,
                    0,
                )
                parts += [_text(channel.native_name), _text(channel.name)]
                parts.append(struct.pack("<10h2f", *numbers, channel.impedance_ohms, channel.phase_degrees))
        return b"".join(parts)

    @classmethod
    def read(cls, path: Path, file: BinaryIO) -> Self:
        """Leaves `file` at the first block."""

        def numbers(layout: str) -> tuple[Any, ...]:
            return struct.unpack(layout, take(struct.calcsize(layout)))

        def text() -> str:
            (length,) = numbers("<I")
            return "" if length == _NO_TEXT else take(length).decode("utf-16-le", errors="replace")

        def take(length: int) -> bytes:
            if file.tell() + length > limits.MAX_HEADER_BYTES:
                raise InputError(
                    f"{path} claims a header beyond the limit of {limits.MAX_HEADER_BYTES:,} bytes"
                )
            raw = file.read(length)
            if len(raw) < length:
                raise InputError(f"{path} is cut off within its header, so it holds no samples")
            return raw

        magic, major, minor = numbers("<I2h")
        if magic != MAGIC:
            raise InputError(f"{path} is not an Intan RHD file: it starts with {magic:#010x}, not {MAGIC:#x}")
        version = (major, minor)
        rate_hz, dsp_is_on, dsp_hz, lower_hz, upper_hz, *_ = numbers("<fh6fh2f")
        limits.check_rate(path, rate_hz)
        notes = (text(), text(), text())
        (sensors,) = numbers("<H") if version >= (1, 1) else (0,)
        (board_mode,) = numbers("<h") if version >= (1, 3) else (0,)
        if version >= (2, 0):
            text()  # the reference channel
        channels = []
        for _ in range(numbers("<h")[0]):
            text(), text()  # the group's name and prefix
            group_enabled, count, _ = numbers("<3h")
            for _ in range(count if group_enabled else 0):
                native_name, name = text(), text()
                order, _, kind, enabled, *_, ohms, degrees = numbers("<10h2f")
                if enabled:
                    channels.append(Channel(native_name, name or native_name, order, kind, ohms, degrees))
        limits.check_channels(path, len(channels) + sensors)
        highpass_hz = max(lower_hz, dsp_hz) if dsp_is_on else lower_hz
        return cls(rate_hz, highpass_hz, upper_hz, notes, tuple(channels), version, sensors, board_mode)


def _text(text: str) -> bytes:
    raw = text.encode("utf-16-le", errors="replace")
    return struct.pack("<I", len(raw)) + raw
