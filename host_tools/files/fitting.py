"""Fits floats and wide integers into 16 bits, with a step and an offset per channel and without clipping."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from host_tools.model import INT16_RANGE, StreamInfo

_SPAN = 2 * INT16_RANGE[1] - 2
_MAX_DECIMALS = 6
_NAMED_CHANNELS = 4


def described(
    rate: Fraction,
    labels: Sequence[str],
    units: Sequence[str],
    steps: Sequence[float] | float = 1.0,
    name: str = "signal",
) -> StreamInfo:
    """A stream without offsets that may use all of int16."""
    count = len(labels)
    each = tuple(np.broadcast_to(np.asarray(steps, float), count).tolist())
    return StreamInfo(name, rate, tuple(labels), tuple(units), each, (0.0,) * count, (INT16_RANGE,) * count)


@dataclass(frozen=True)
class Fit:
    """A file's value is `count * steps + offsets`: to within half a step, or exactly where `exact`."""

    steps: NDArray[np.float64]
    offsets: NDArray[np.float64]
    exact: NDArray[np.bool_]

    @classmethod
    def survey(cls, chunks: Iterable[NDArray[Any]], channels: int) -> Self:
        """Look at every value once. Chunks are shaped (frames, channels); what is not finite is ignored."""
        low, high = np.full(channels, np.inf), np.full(channels, -np.inf)
        decimals = np.zeros(channels, int)
        # The greatest common divisor of a channel's values, in units of the last decimal that is tried.
        divisors = np.zeros(channels, np.int64)
        for chunk in chunks:
            if not len(chunk):
                continue
            if chunk.dtype.kind == "f":
                chunk = np.where(np.isfinite(chunk), chunk, np.nan)
                _count_decimals(chunk, decimals)
                _narrow_divisors(chunk, decimals, divisors)
            low, high = np.fmin(low, np.fmin.reduce(chunk)), np.fmax(high, np.fmax.reduce(chunk))
        low, high = np.where(low > high, 0, low), np.where(low > high, 0, high)

        grid = np.where(decimals <= _MAX_DECIMALS, 10.0**-decimals, 0)
        # Counts that were multiplied by a step such as 0.195 get that step back.
        multiples = (grid > 0) & (divisors > 0) & (np.maximum(-low, high) > grid * INT16_RANGE[1])
        grid = np.where(multiples, divisors / 10**_MAX_DECIMALS, grid)
        finest = (high - low) / _SPAN
        # Doing without an offset is worth a slightly coarser step.
        around_zero = np.maximum(-low, high) / INT16_RANGE[1]
        finest = np.where(around_zero <= 1.5 * finest, np.maximum(around_zero, finest), finest)
        exact = (grid > 0) & (np.rint((high - low) / np.where(grid, grid, 1)) <= _SPAN + 3)
        steps = np.where(exact, grid, _round_up(np.maximum(finest, 1e-12 * np.abs(high) + 1e-30)))
        fits_unmoved = (np.rint(low / steps) >= INT16_RANGE[0]) & (np.rint(high / steps) <= INT16_RANGE[1])
        middle = np.ceil((np.rint(low / steps) + np.rint(high / steps)) / 2) * steps
        return cls(steps, np.where(fits_unmoved, 0, middle), exact)

    def counts(self, values: NDArray[Any]) -> NDArray[np.int16]:
        return np.rint((values - self.offsets) / self.steps).astype(np.int16)

    def apply(self, stream: StreamInfo) -> StreamInfo:
        """The description of the counts, from that of the file's values."""
        steps = np.array(stream.steps)
        return replace(
            stream,
            steps=tuple((steps * self.steps).tolist()),
            offsets=tuple((steps * self.offsets + stream.offsets).tolist()),
            ranges=(INT16_RANGE,) * stream.channels,
        )

    def remarks(self, fitted: StreamInfo) -> list[str]:
        """What was done to the channels of `fitted`, the result of `apply`."""
        changed = np.flatnonzero(~self.exact | (self.offsets != 0)).tolist()
        if not changed:
            return []
        changed.sort(key=lambda c: (self.exact[c], -abs(fitted.steps[c])))
        named = [
            f"{fitted.labels[c]}: step {fitted.steps[c]:.6g},"
            f" offset {fitted.offsets[c]:.8g} {fitted.units[c]}"
            for c in changed[:_NAMED_CHANNELS]
        ]
        if len(changed) > _NAMED_CHANNELS:
            named.append(f"{len(changed) - _NAMED_CHANNELS} more, none rounded more coarsely")
        how = "exactly" if self.exact.all() else "rounded to the nearest step, none clipped"
        return [f"values were fitted into 16 bits, {how} ({'; '.join(name.strip() for name in named)})"]


def _count_decimals(chunk: NDArray[np.floating], decimals: NDArray[np.int_]) -> None:
    """Raise each channel's count of decimals until its values are whole multiples of the last one."""
    tolerance = 2 * np.finfo(chunk.dtype).eps
    for places in range(decimals.min(), _MAX_DECIMALS + 1):
        columns = np.flatnonzero(decimals == places)
        scaled = chunk[:, columns].astype(float) * 10.0**places
        decimals[columns] += (np.abs(scaled - np.rint(scaled)) > tolerance * np.abs(scaled)).any(axis=0)


def _narrow_divisors(chunk: NDArray[Any], decimals: NDArray[np.int_], divisors: NDArray[np.int64]) -> None:
    for column in np.flatnonzero(decimals <= _MAX_DECIMALS):
        unit = 10 ** (_MAX_DECIMALS - decimals[column])
        if divisors[column] != unit:
            wholes = np.rint(np.nan_to_num(chunk[:, column].astype(float)) * 10.0 ** decimals[column])
            divisor = np.gcd.reduce(wholes.astype(np.int64)) if np.abs(wholes).max() < 1e12 else 1
            divisors[column] = np.gcd(divisors[column], divisor * unit)


def _round_up(steps: NDArray[np.float64]) -> NDArray[np.float64]:
    """To two significant digits, so that a step can be stated in full."""
    unit = 10.0 ** (np.floor(np.log10(steps)) - 1)
    return np.ceil(steps / unit) * unit
