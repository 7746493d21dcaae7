"""Finds the sample rate, and the samples that are missing, from a table's column of times or of counts."""

import math
from fractions import Fraction

import numpy as np
from numpy.typing import NDArray


class TimeColumn:
    """Times may be rounded or come in bursts. A step well beyond the usual ones is a gap."""

    def __init__(self, unit_s: float, first_values: NDArray[np.float64]) -> None:
        self._unit_s = unit_s
        steps = np.diff(first_values * unit_s)
        steps = steps[np.isfinite(steps)]
        self._longest_step_s = 1.5 * np.percentile(steps, 98, method="lower") if len(steps) else 0.0
        self._steps = self._jumps = 0
        self._total_s = self.span_s = 0.0
        self._step_range_s = (math.inf, -math.inf)
        self.rewind()

    def rewind(self) -> None:
        self._last_s = math.nan

    def survey(self, values: NDArray[np.float64]) -> int | None:
        """Take note of the next rows. Returns the first one at which time runs backwards, if any."""
        steps = self._steps_s(values)
        usual = steps[steps <= self._longest_step_s]
        self._jumps += len(steps) - len(usual)
        self._steps += len(usual)
        self._total_s += usual.sum()
        self.span_s += float(np.nansum(steps))
        low, high = self._step_range_s
        self._step_range_s = (usual.min(initial=low), usual.max(initial=high))
        backwards = np.flatnonzero(steps < -self._longest_step_s / 2)
        return int(backwards[0]) if len(backwards) else None

    @property
    def jitter_s(self) -> float:
        return max(0.0, self._step_range_s[1] - self._step_range_s[0])

    def rate(self) -> Fraction | None:
        """The roundest rate that the times allow, once all are surveyed."""
        if self._total_s <= 0:
            return None
        rate_hz = self._steps / self._total_s
        doubt_hz = rate_hz * min(0.01, self.jitter_s * math.sqrt(self._jumps) / self._total_s + 1e-10)
        places = next(p for p in range(20) if abs(round(rate_hz, p) - rate_hz) <= doubt_hz)
        return Fraction(f"{rate_hz:.{places}f}")

    def missing_before(self, values: NDArray[np.float64], rate_hz: float) -> NDArray[np.int64]:
        steps = self._steps_s(values)
        return (
            np.where(steps > self._longest_step_s, np.rint(steps * rate_hz) - 1, 0).clip(0).astype(np.int64)
        )

    def _steps_s(self, values: NDArray[np.float64]) -> NDArray[np.float64]:
        times_s = np.where(np.isfinite(values), values * self._unit_s, np.nan)
        steps = np.diff(times_s, prepend=self._last_s)
        self._last_s = times_s[-1]
        return steps


class CounterColumn:
    """A sample number that rises by a constant step, and may wrap, as OpenBCI's does."""

    span_s = 0.0

    def __init__(self, first_values: NDArray[np.float64], modulus: int | None) -> None:
        steps = np.diff(first_values)
        self._step = np.median(steps[steps > 0]) if (steps > 0).any() else 1
        self._modulus = modulus
        self.rewind()

    def rewind(self) -> None:
        self._last = math.nan

    def missing_before(self, values: NDArray[np.float64], rate_hz: float) -> NDArray[np.int64]:
        steps = np.diff(values, prepend=self._last)
        self._last = values[-1]
        if self._modulus:
            steps %= self._modulus
        return np.nan_to_num(steps // self._step - 1, posinf=0).clip(0).astype(np.int64)
