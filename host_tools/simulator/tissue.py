"""Tissue that answers stimulation: a beta oscillator, a seizure generator, and artifacts.

It is built to exercise a closed loop, not fitted to any animal. Each cathodic phase recruits a share
of the fibres near the effective contact, by a strength-duration curve. The recruitment of the last
tenth of a second is the drive, which is 1 for full recruitment at 130 Hz. Drive damps beta and uses
up a seizure. What would happen without it comes from the seed alone, so a sham run is a true control.
"""

import math
from collections import deque

import numpy as np
from numpy.typing import NDArray

from host_tools.simulator.signals import Background, Microvolts

_STEP_S = 0.01
_UNSAMPLED_EDGES = 200_000
_RHEOBASE_UA, _CHRONAXIE_US = 10.0, 150.0
# The share of the current that is left one contact further away.
_SPREAD = 0.2
_DRIVE_S, _FULL_RATE_HZ = 0.1, 130.0
_BETA_HZ, _BETA_LAG_S, _BETA_CYCLE_S = 20.0, 0.3, 12.0
_QUIET_BETA, _SUPPRESSION = 0.1, 0.9
_SEIZURE_UV, _SEIZURE_HZ, _RIPPLE_HZ, _RIPPLE_UV = 400.0, 6.0, 330.0, 80.0
_SEIZURE_LENGTHS_S = (15.0, 25.0)
# The seconds of seizure that a second of full drive takes away, least and most.
_SENSITIVITIES = (15.0, 60.0)
_ARTIFACT_UV_PER_UA, _ARTIFACT_DECAY_S = 40.0, 0.00015


class Tissue(Background):
    """Beta of `beta_uv` comes for `beta_share` of the time, and a seizure every `seizure_every_s`."""

    def __init__(
        self,
        seed: int = 0,
        *,
        contact: int = 0,
        beta_uv: float = 0,
        beta_share: float = 0.45,
        first_seizure_s: float = math.inf,
        seizure_every_s: float = 45,
    ) -> None:
        super().__init__(seed)
        self._contact, self._beta_uv, self._beta_share = contact, beta_uv, beta_share
        self._first_seizure_s, self._seizure_every_s = first_seizure_s, seizure_every_s
        # These three are on the board's clock, and go on between recordings.
        self._flowing: dict[int, tuple[float, float]] = {}
        self._edges: deque[tuple[float, float]] = deque(maxlen=_UNSAMPLED_EDGES)
        self._recruited: deque[tuple[float, float]] = deque(maxlen=_UNSAMPLED_EDGES)
        self.begin(0)

    def begin(self, time_ns: int) -> None:
        """Sample 0 is taken at this time."""
        # What really happened: [start, end] of each seizure, and beta's amplitude every 10 ms.
        self.seizures_s: list[list[float]] = []
        self.beta_trace_uv: deque[float] = deque(maxlen=360_000)
        self._fate = np.random.default_rng([self._seed, 1])
        self._begun_s, self._frames, self._steps = time_ns / 1e9, 0, 0
        for heard in (self._edges, self._recruited):
            while heard and heard[0][0] < self._begun_s:
                heard.popleft()
        self._drive = self._beta = self._seizure_left_s = self._sensitivity = self._seizure = 0.0
        self._is_bursting, self._switch_s = self._beta_share >= 1, 2.0
        self._next_seizure_s = self._first_seizure_s
        self._current_ua = sum(ua for _, ua in self._flowing.values()) - sum(ua for _, ua in self._edges)
        self._artifact_ua = self._artifact_s = 0.0

    def hear(self, time_ns: int, channel: int, microamps: float) -> None:
        """A contact's current changes."""
        time_s = time_ns / 1e9
        since_s, before_ua = self._flowing.get(channel, (time_s, 0.0))
        self._flowing[channel] = (time_s, microamps)
        self._edges.append((time_s, microamps - before_ua))
        if before_ua < 0 and time_s > since_s:
            threshold_ua = _RHEOBASE_UA * (1 + _CHRONAXIE_US / (1e6 * (time_s - since_s)))
            felt_ua = -before_ua * _SPREAD ** abs(channel - self._contact)
            self._recruited.append((time_s, min(1.0, max(0.0, (felt_ua / threshold_ua - 0.5) / 2))))

    def shape(self, microvolts: Microvolts, rate_hz: float) -> Microvolts:
        """Adds the tissue's own voltages to the next frames. They fade from the first channel on."""
        times_s = (self._frames + np.arange(len(microvolts))) / rate_hz
        self._frames += len(microvolts)
        if not len(times_s):
            return microvolts
        beta, seizure = np.full(len(times_s), self._beta), np.full(len(times_s), self._seizure)
        while self._steps * _STEP_S <= times_s[-1]:
            first = np.searchsorted(times_s, self._steps * _STEP_S)
            self._step(self._steps * _STEP_S)
            beta[first:], seizure[first:] = self._beta, self._seizure
        added_uv = self._artifact_uv(times_s)
        if self._beta_uv:
            added_uv += beta * np.sin(2 * np.pi * _BETA_HZ * times_s + 2 * np.sin(1.7 * times_s))
        if seizure.max() > 1e-3:
            added_uv += seizure * _spike_and_wave_uv(times_s, rate_hz)
        return microvolts + np.outer(added_uv, 1 / (1 + 0.15 * np.arange(microvolts.shape[1])))

    def _step(self, time_s: float) -> None:
        self._steps += 1
        self._drive *= math.exp(-_STEP_S / _DRIVE_S)
        while self._recruited and self._recruited[0][0] <= self._begun_s + time_s:
            self._drive += self._recruited.popleft()[1] / (_FULL_RATE_HZ * _DRIVE_S)
        drive = min(1.0, self._drive)
        if time_s >= self._switch_s and self._beta_share < 1:
            self._is_bursting = not self._is_bursting
            share = self._beta_share if self._is_bursting else 1 - self._beta_share
            self._switch_s += _BETA_CYCLE_S * share * self._fate.uniform(0.6, 1.4)
        goal_uv = self._beta_uv * (1 if self._is_bursting else _QUIET_BETA) * (1 - _SUPPRESSION * drive)
        self._beta += (goal_uv - self._beta) * _STEP_S / _BETA_LAG_S
        self.beta_trace_uv.append(self._beta)
        if time_s >= self._next_seizure_s:
            self._next_seizure_s += self._seizure_every_s
            self._seizure_left_s = self._fate.uniform(*_SEIZURE_LENGTHS_S)
            self._sensitivity = self._fate.uniform(*_SENSITIVITIES)
            self.seizures_s.append([time_s, time_s])
        if self._seizure_left_s > 0:
            self._seizure_left_s -= _STEP_S * (1 + self._sensitivity * drive)
            self.seizures_s[-1][1] = time_s
        self._seizure += ((self._seizure_left_s > 0) - self._seizure) * _STEP_S / 0.1

    def _artifact_uv(self, times_s: NDArray[np.float64]) -> NDArray[np.float64]:
        """The total current through a first-order lag, which is the sum of one response for each edge."""
        lag_ua = (self._artifact_ua - self._current_ua) * np.exp(
            (self._artifact_s - times_s) / _ARTIFACT_DECAY_S
        )
        artifact_ua = self._current_ua + lag_ua
        for _ in range(len(self._edges)):
            edge = self._edges.popleft()
            edge_s, change_ua = edge[0] - self._begun_s, edge[1]
            if edge_s > times_s[-1]:
                self._edges.append(edge)
            else:
                artifact_ua -= change_ua * np.expm1(np.minimum(0, edge_s - times_s) / _ARTIFACT_DECAY_S)
                self._current_ua += change_ua
        self._artifact_s, self._artifact_ua = times_s[-1], artifact_ua[-1]
        return _ARTIFACT_UV_PER_UA * artifact_ua


def _spike_and_wave_uv(times_s: NDArray[np.float64], rate_hz: float) -> NDArray[np.float64]:
    turns = 2 * np.pi * _SEIZURE_HZ * times_s + 3 * np.sin(0.9 * times_s)
    spike = np.exp(8 * (np.cos(turns) - 1))
    ripple_uv = _RIPPLE_UV * np.sin(2 * np.pi * _RIPPLE_HZ * times_s) if rate_hz > 3 * _RIPPLE_HZ else 0
    return _SEIZURE_UV * (0.6 * np.sin(turns) - spike) + spike * ripple_uv
