"""Relates a node's time, in seconds since its sample 0, to the host's.

A probe leaves the host at `sent_s`, is stamped by the node at `node_s`, and is back at `received_s`.
So the true line passes above every (node_s, sent_s) and below every (node_s, received_s). The fit
is the line that keeps the widest margin to both sets. Only the fastest trips in each direction
touch that margin, so slow ones, however many, do not move it.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

# Ten minutes of probes: long enough for the drift, and short enough to follow temperature.
WINDOW_PROBES = 1200
# Over a shorter span, link jitter says more about the slope than the crystal does.
_MIN_DRIFT_SPAN_S = 20.0
_MAX_DRIFT = 2e-3
# No line fits within this if the node does not run in real time, as under `--speed max`.
_MAX_MISFIT_S = 0.05
_FAR_S = 4e7


class Probe(NamedTuple):
    sent_s: float
    node_s: float
    received_s: float


@dataclass(frozen=True)
class ClockFit:
    """host_s = start_s + ratio * node_s"""

    start_s: float
    ratio: float = 1.0
    knows_drift: bool = False
    is_steady: bool = True

    def host_s(self, node_s: float) -> float:
        return self.start_s + self.ratio * node_s

    def node_s(self, host_s: float) -> float:
        return (host_s - self.start_s) / self.ratio


def fit_clock(probes: Iterable[Probe]) -> ClockFit:
    sent_s, node_s, received_s = np.array(list(probes), dtype=np.float64).T
    origin_s = sent_s[0] - node_s[0]
    earliest_s, latest_s = sent_s - origin_s - node_s, received_s - origin_s - node_s

    def bounds_s(drift: float) -> tuple[float, float]:
        return (earliest_s - drift * node_s).max(), (latest_s - drift * node_s).min()

    knows_drift = bool(np.ptp(node_s) >= _MIN_DRIFT_SPAN_S)
    low, high = (-_MAX_DRIFT, _MAX_DRIFT) if knows_drift else (0.0, 0.0)
    while high - low > 1e-10:
        # The margin is concave in the drift, and its slope is the distance between the probes that set it.
        drift = (low + high) / 2
        rises = node_s[(earliest_s - drift * node_s).argmax()] > node_s[(latest_s - drift * node_s).argmin()]
        low, high = (drift, high) if rises else (low, drift)
    above_s, below_s = bounds_s(low)
    if above_s - below_s > _MAX_MISFIT_S:
        return ClockFit(float(origin_s), is_steady=False)
    return ClockFit(float(origin_s + (above_s + below_s) / 2), 1 + low, knows_drift)


class ClockMap:
    """A whole recording's clock: one fit for each window of probes, joined without steps."""

    def __init__(self, start_s: float) -> None:
        self._fallback = ClockFit(start_s, is_steady=False)
        self._fits: list[tuple[float, ClockFit]] = []
        self._window: list[Probe] = []

    def add(self, probe: Probe) -> None:
        window = self._window
        window.append(probe)
        # Half a window is held back, so that the last one is never short.
        if len(window) == WINDOW_PROBES * 3 // 2:
            self._fits.append((window[WINDOW_PROBES // 2].node_s, fit_clock(window[:WINDOW_PROBES])))
            del window[:WINDOW_PROBES]

    @cached_property
    def _knots(self) -> list[tuple[float, ClockFit]]:
        window = self._window
        fits = [*self._fits, (window[len(window) // 2].node_s, fit_clock(window))] if window else []
        if not fits or not all(fit.is_steady for _, fit in fits):
            fits = [(0.0, self._fallback)]
        return [(-_FAR_S, fits[0][1]), *fits, (_FAR_S, fits[-1][1])]

    @property
    def first_fit(self) -> ClockFit:
        return self._knots[0][1]

    def ratio(self, duration_s: float) -> float | None:
        """Node seconds per host second, if the probes tell."""
        if not self.first_fit.knows_drift or not duration_s:
            return None
        return duration_s / float(np.ptp(np.interp([0, duration_s], *self._curve(self.first_fit.start_s))))

    def converter_to(self, other: "ClockMap") -> Callable[[ArrayLike], NDArray[np.float64]]:
        """A function from this node's seconds to the other's."""
        # Counted from a near origin, since Unix time leaves a float only a quarter of a microsecond.
        origin_s = self.first_fit.start_s
        own, (other_node_s, other_host_s) = self._curve(origin_s), other._curve(origin_s)
        return lambda node_s: np.interp(np.interp(np.asarray(node_s), *own), other_host_s, other_node_s)

    def _curve(self, origin_s: float) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        points = np.array(
            [(node_s, fit.start_s - origin_s + fit.ratio * node_s) for node_s, fit in self._knots]
        )
        return points[:, 0], points[:, 1]
