"""A table for the `fitted` codec, and its bytes."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

VERSION = 1
MAX_TAPS = 16
MAX_SHIFT = 14
# The orders of the exponential Golomb codes.
_ORDER = 2
_WEIGHT_ORDER = 4


def window_frames(channels: int) -> int:
    """How many frames back a tap can reach."""
    return max(4, min(16, 512 // channels))


@dataclass(frozen=True, eq=False)
class Table:
    """Each channel's predicted step is the sum of weight × the step `distance` samples back, shifted down.

    `distances` and `weights` are shaped (channels, MAX_TAPS). A tap of weight zero is unused.
    """

    distances: NDArray[np.int64]
    weights: NDArray[np.int64]
    shifts: NDArray[np.int64]

    @classmethod
    def empty(cls, channels: int) -> Self:
        weights = np.zeros((channels, MAX_TAPS), np.int64)
        return cls(np.ones_like(weights), weights, np.zeros(channels, np.int64))

    def to_bytes(self) -> bytes:
        codes = []
        for distances, weights, shift in zip(
            self.distances.tolist(), self.weights.tolist(), self.shifts.tolist(), strict=True
        ):
            taps = sorted(tap for tap in zip(distances, weights, strict=True) if tap[1])
            codes += [_code(len(taps), _ORDER), _code(shift, _ORDER)]
            reached = 0
            for distance, weight in taps:
                folded = 2 * weight if weight >= 0 else -2 * weight - 1
                codes += [_code(distance - reached - 1, _ORDER), _code(folded, _WEIGHT_ORDER)]
                reached = distance
        bits = "".join(codes)
        size = (len(bits) + 7) // 8
        return bytes([VERSION]) + int(bits.ljust(8 * size, "0"), 2).to_bytes(size, "big")

    @classmethod
    def from_bytes(cls, data: bytes, channels: int) -> Self:
        if data[:1] != bytes([VERSION]):
            raise ValueError(f"this version of neurotap reads codec tables of version {VERSION} only")
        bits = iter(np.unpackbits(np.frombuffer(data, np.uint8, offset=1)).tolist())
        table = cls.empty(channels)
        window = channels * window_frames(channels)
        for channel in range(channels):
            count = _number(bits, _ORDER, MAX_TAPS)
            table.shifts[channel] = _number(bits, _ORDER, MAX_SHIFT)
            distance = 0
            for tap in range(count):
                distance += 1 + _number(bits, _ORDER, window - distance - 1)
                folded = _number(bits, _WEIGHT_ORDER, 0xFFFF)
                table.distances[channel, tap] = distance
                table.weights[channel, tap] = (folded >> 1) ^ -(folded & 1)
        if len(list(bits)) >= 8:
            raise ValueError(f"a codec table is too long for {channels} channels")
        return table


def _code(number: int, order: int) -> str:
    digits = f"{number + (1 << order):b}"
    return "0" * (len(digits) - order - 1) + digits


def _number(bits: Iterator[int], order: int, most: int) -> int:
    length, value = order + 1, 0
    for bit in bits:
        value = value << 1 | bit
        length += -1 if value else 1
        if not length:
            if value - (1 << order) > most:
                break
            return value - (1 << order)
    raise ValueError("a codec table is cut short, or holds a number that is out of range")
