"""What a recording is made of, wherever it comes from: a description, then items in stream order."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime
from fractions import Fraction
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

INT16_RANGE = (-32768, 32767)


@dataclass(frozen=True)
class StreamInfo:
    """Channels that share a rate. A sample's value, in its unit, is `count * step + offset`."""

    name: str
    rate: Fraction
    labels: tuple[str, ...]
    units: tuple[str, ...]
    steps: tuple[float, ...]
    offsets: tuple[float, ...]
    ranges: tuple[tuple[int, int], ...]
    # Sample k shows the signal as it was at k / rate - delay_s on the clock that events use.
    delay_s: float = 0.0
    highpass_hz: float | None = None
    lowpass_hz: float | None = None
    notch_hz: float | None = None
    codec: str = "raw"
    max_error: int = 0

    @property
    def channels(self) -> int:
        return len(self.labels)

    @property
    def rate_hz(self) -> float:
        return float(self.rate)

    def scaled(self, samples: NDArray[np.int16]) -> NDArray[np.float64]:
        """Counts, shaped (frames, channels), in the channels' units."""
        return samples * np.array(self.steps) + np.array(self.offsets)

    @classmethod
    def from_wire(cls, described: Mapping[str, Any]) -> Self:
        """From the node's form, where one value may stand for every channel."""
        labels = tuple(described["labels"])

        def each(value: Any) -> tuple[Any, ...]:
            values = tuple(value) if isinstance(value, list) else (value,) * len(labels)
            if len(values) != len(labels):
                raise ValueError(f"a stream describes {len(values)} scales for {len(labels)} channels")
            return values

        ranges = described.get("range", INT16_RANGE)
        return cls(
            name=described.get("name", "signal"),
            rate=Fraction(*described["rate"]),
            labels=labels,
            units=each(described["unit"]),
            steps=each(described["step"]),
            offsets=each(described.get("offset", 0.0)),
            ranges=tuple(map(tuple, each(ranges if isinstance(ranges[0], list) else tuple(ranges)))),
            delay_s=described.get("delay_s", 0.0),
            highpass_hz=described.get("highpass_hz"),
            lowpass_hz=described.get("lowpass_hz"),
            notch_hz=described.get("notch_hz"),
            codec=described.get("codec", "raw"),
            max_error=described.get("max_error", 0),
        )

    def to_wire(self, channels: list[int] | None = None) -> dict[str, Any]:
        """The signal's description in the node's form, for all channels or the given ones."""
        chosen = range(self.channels) if channels is None else channels

        def shared_or_each(values: tuple[Any, ...]) -> Any:
            picked = [list(values[c]) if isinstance(values[c], tuple) else values[c] for c in chosen]
            return picked[0] if all(value == picked[0] for value in picked) else picked

        optional = {key: getattr(self, key) for key in ("delay_s", "highpass_hz", "lowpass_hz", "notch_hz")}
        optional["source_max_error"] = self.max_error
        return {
            "rate": [self.rate.numerator, self.rate.denominator],
            "labels": [self.labels[c] for c in chosen],
            "unit": shared_or_each(self.units),
            "step": shared_or_each(self.steps),
            "offset": shared_or_each(self.offsets),
            "range": shared_or_each(self.ranges),
        } | {key: value for key, value in optional.items() if value}


@dataclass(frozen=True)
class RecordingInfo:
    streams: tuple[StreamInfo, ...]
    # The moment of sample 0. Naive where a file gave only a wall-clock time.
    start_time: datetime | None = None
    # What the node said of itself: name, board, firmware, settings, notes. Empty for other files.
    node: Mapping[str, Any] = field(default_factory=dict)
    # What the host stored with the recording, such as `impedances`.
    notes: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Block:
    """Consecutive frames of one stream, as counts shaped (frames, channels)."""

    stream: int
    first_index: int
    samples: NDArray[np.int16]

    @property
    def frames(self) -> int:
        return len(self.samples)


@dataclass(frozen=True)
class Gap:
    """Frames that are missing. Blocks and gaps together cover a stream without a hole."""

    stream: int
    first_index: int
    frames: int
    cause: str


@dataclass(frozen=True)
class Event:
    """Something that happened. Events may come somewhat before or after the samples around them."""

    kind: str
    # Seconds from the front end's sample 0, exact.
    onset_s: Fraction
    duration_s: Fraction = Fraction(0)
    channel: str | None = None
    # Anything else that is known, as JSON values: a marker's `text`, a spike's `waveform`.
    fields: Mapping[str, Any] = field(default_factory=dict)
    # In the front end's samples. None in files that keep only times.
    sample_index: int | None = None


@dataclass(frozen=True)
class End:
    """The last item. `error` is set if the recording did not end as intended."""

    reason: str
    error: str | None = None
    # The rate by the host's clock over the nominal rate, where it was measured.
    clock_ratio: float | None = None


Item = Block | Gap | Event | End
