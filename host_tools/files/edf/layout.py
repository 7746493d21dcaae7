"""Chooses how long a record is.

A record holds a whole number of samples of every stream, and its duration has 8 characters, so most
durations would change the rate. All that hold whole samples of the slowest stream are tried.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
from numpy.typing import NDArray

from host_tools.errors import InputError
from host_tools.model import StreamInfo

MAX_RECORD_BYTES = 61_440
# Readers take this much, and it is used only where streams of very different rates leave no choice.
_TOLERATED_RECORD_BYTES = 10_000_000
_LONGEST_RECORD_S = 60
_CLOSE_ENOUGH = 1e-5
_EXACT = 1e-14
_MAX_CANDIDATES = 100_000


@dataclass(frozen=True)
class Layout:
    record_s: Fraction
    # Per record: each stream's frames, and the room for annotations.
    frames: tuple[int, ...]
    annotation_bytes: int

    def stretches(self, streams: Sequence[StreamInfo]) -> list[Fraction]:
        """For each stream, the seconds that the file counts in a true second."""
        return [stream.rate * self.record_s / n for stream, n in zip(streams, self.frames, strict=True)]

    def rate_error(self, streams: Sequence[StreamInfo]) -> float:
        return float(max((abs(stretch - 1) for stretch in self.stretches(streams)), default=0))

    def record_bytes(self, streams: Sequence[StreamInfo], sample_bytes: int) -> int:
        samples = sum(stream.channels * n for stream, n in zip(streams, self.frames, strict=True))
        return samples * sample_bytes + self.annotation_bytes


class _Candidates:
    """Records that hold the given numbers of the slowest stream's frames, as parallel arrays."""

    def __init__(self, streams: Sequence[StreamInfo], sample_bytes: int, counts: NDArray[np.int_]) -> None:
        rates_hz = np.array([stream.rate_hz for stream in streams])
        true_s = counts / rates_hz.min()
        self.frames = np.rint(true_s[:, None] * rates_hz).astype(int)
        resolution = 10 ** (6 - np.floor(np.log10(np.maximum(true_s, 1))))
        self.seconds = np.maximum(np.rint(true_s * resolution), 1) / resolution
        # Computed as readers do, so that of two exact layouts the one wins that is exact in floats too.
        self.error = np.abs(self.frames / self.seconds[:, None] / rates_hz - 1).max(axis=1)
        self.signal_bytes = self.frames @ [stream.channels * sample_bytes for stream in streams]

    def best(self, allowed: NDArray[np.bool_], *tie_breakers: NDArray[np.generic]) -> int:
        indices = np.flatnonzero(allowed)
        keys = [key[indices] for key in (np.round(self.error, 16), *tie_breakers)]
        return int(indices[np.lexsort(keys[::-1])[0]])

    def layout(self, index: int, annotation_bytes: float) -> Layout:
        record_s = Fraction(f"{self.seconds[index]:.6f}")
        return Layout(record_s, tuple(self.frames[index].tolist()), _whole_samples(annotation_bytes))


def _whole_samples(annotation_bytes: float) -> int:
    return 6 * math.ceil(annotation_bytes / 6)


def live_layout(
    streams: Sequence[StreamInfo], sample_bytes: int, least_annotation_bytes: int, annotation_bytes_per_s: int
) -> Layout:
    """For a recording of unknown length: records of a second at most, so that a crash costs little."""
    if not streams:
        return Layout(Fraction(1), (), _whole_samples(least_annotation_bytes))
    slowest_hz = min(stream.rate_hz for stream in streams)
    counts = np.arange(1, min(math.ceil(slowest_hz * _LONGEST_RECORD_S), _MAX_CANDIDATES) + 1)
    options = _Candidates(streams, sample_bytes, counts)
    room = least_annotation_bytes + annotation_bytes_per_s * options.seconds
    size = options.signal_bytes + room + 6
    short, tolerated = options.seconds <= 1, size <= _TOLERATED_RECORD_BYTES
    tiers = [
        tier for tier in (short & (size <= MAX_RECORD_BYTES), short & tolerated, tolerated) if tier.any()
    ]
    if not tiers:
        raise InputError(
            f"EDF cannot hold these streams together: one sample at {slowest_hz:g} Hz makes a record of"
            f" {size[0]:,.0f} bytes, and the limit is {_TOLERATED_RECORD_BYTES:,}. Use .ntap or .nwb"
        )
    splits_a_second = np.abs(1 / options.seconds - np.rint(1 / options.seconds)) < 1e-9
    choices = []
    for tier in tiers:
        # Very short records would consist mostly of room for annotations.
        roomy = tier & (options.seconds >= min(1, options.seconds[tier].max()) / 4)
        choices.append(options.best(roomy, ~splits_a_second, np.abs(np.log(options.seconds))))
    index = next((choice for choice in choices if options.error[choice] < _CLOSE_ENOUGH), choices[0])
    return options.layout(index, room[index])


def final_layout(
    streams: Sequence[StreamInfo],
    sample_bytes: int,
    totals: Sequence[int],
    annotation_bytes: int,
    least_annotation_bytes: int,
    live: Layout,
) -> Layout | None:
    """For a finished recording: records that its frames fill exactly, if there are any worth having."""
    slowest = min(range(len(streams)), key=lambda number: streams[number].rate)
    total = totals[slowest]
    if not total:
        return None
    divisors = np.arange(1, min(total, _MAX_CANDIDATES) + 1)
    options = _Candidates(streams, sample_bytes, divisors[total % divisors == 0])
    records = total // options.frames[:, slowest]
    room = least_annotation_bytes + annotation_bytes / records
    size = options.signal_bytes + room + 6
    live_records = total / live.frames[slowest]
    live_bytes = live_records * live.record_bytes(streams, sample_bytes) + annotation_bytes
    live_error = live.rate_error(streams)
    allowed = (
        (options.frames * records[:, None] == totals).all(axis=1)
        & (options.error <= (max(live_error, _CLOSE_ENOUGH / 10) if live_error else _EXACT))
        & (size <= max(MAX_RECORD_BYTES, live.record_bytes(streams, sample_bytes)))
        & (options.seconds <= _LONGEST_RECORD_S)
        & (records <= 4 * live_records + 100_000)
        & (records * size <= 1.25 * live_bytes + 4e6)
    )
    if not allowed.any():
        return None
    index = options.best(allowed, np.abs(np.log(options.seconds)))
    return options.layout(index, room[index])


def with_room(layout: Layout, records: int, annotation_bytes: int, least_annotation_bytes: int) -> Layout:
    """The same records, with room for `annotation_bytes` among them."""
    room = _whole_samples(least_annotation_bytes + annotation_bytes / records)
    return Layout(layout.record_s, layout.frames, room)
