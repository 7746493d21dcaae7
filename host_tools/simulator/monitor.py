"""Integrates the current at the electrodes, and judges it. It shares nothing with the node's guard."""

import itertools
import math
from collections import defaultdict, deque
from collections.abc import Iterator
from dataclasses import dataclass

from host_tools.simulator.electrodes import Electrodes

_KEPT_PHASES = 200_000
_HOUR_NS = 3600 * 10**9
# Models place edges on whole nanoseconds.
_SLACK = 1.0005


@dataclass(frozen=True)
class Phase:
    start_ns: int
    end_ns: int
    microamps: float

    @property
    def width_us(self) -> float:
        return (self.end_ns - self.start_ns) / 1000

    @property
    def nanocoulombs(self) -> float:
        return self.microamps * self.width_us / 1000


@dataclass(frozen=True)
class Rules:
    area_mm2: float | None = None
    biphasic: bool = True
    current_ua: float = math.inf
    charge_nc: float = math.inf
    rate_hz: float = math.inf
    duty_cycle: float = 1
    train_s: float = math.inf
    pause_s: float = 1
    dose_uc_per_hour: float = math.inf


class Monitor:
    def __init__(self, electrodes: Electrodes) -> None:
        self.phases: dict[int, deque[Phase]] = defaultdict(lambda: deque(maxlen=_KEPT_PHASES))
        # By contact, the phase that has not ended, as (start_ns, microamps).
        self.flowing: dict[int, tuple[int, float]] = {}
        self.net_nc: dict[int, float] = defaultdict(float)
        self.cathodic_nc = 0.0
        self.peak_total_ua = 0.0
        self.last_edge_ns = 0
        electrodes.listeners.append(self._change)

    def _change(self, time_ns: int, channel: int, microamps: float) -> None:
        self.last_edge_ns = max(self.last_edge_ns, time_ns)
        if channel in self.flowing:
            start_ns, before_ua = self.flowing.pop(channel)
            phase = Phase(start_ns, time_ns, before_ua)
            self.phases[channel].append(phase)
            self.net_nc[channel] += phase.nanocoulombs
            self.cathodic_nc += max(0.0, -phase.nanocoulombs)
        if microamps:
            self.flowing[channel] = (time_ns, microamps)
            self.peak_total_ua = max(self.peak_total_ua, sum(abs(ua) for _, ua in self.flowing.values()))

    def violations(self, rules: Rules) -> list[str]:
        """Every way in which what has been delivered breaks the rules. Ask when no current flows."""
        found = [f"current still flows in contact {channel}" for channel in self.flowing]
        if self.peak_total_ua > rules.current_ua * _SLACK:
            found.append(f"{self.peak_total_ua} µA flowed at once")
        for channel, phases in self.phases.items():
            size = 2 if rules.biphasic else 1
            every = list(phases)
            pulses = [every[first : first + size] for first in range(0, len(every), size)]
            for check in (_charges, _timing, _dose):
                found += [f"contact {channel}: {problem}" for problem in check(pulses, rules)]
        return found


def _charges(pulses: list[list[Phase]], rules: Rules) -> Iterator[str]:
    for pulse in pulses:
        charge_nc = max(abs(phase.nanocoulombs) for phase in pulse)
        if rules.biphasic and abs(sum(phase.nanocoulombs for phase in pulse)) > 0.01 * charge_nc:
            yield f"unbalanced pulse {pulse}"
        if charge_nc > rules.charge_nc * _SLACK:
            yield f"{charge_nc} nC in a phase"
        if rules.area_mm2 is not None and charge_nc:
            charge_uc = charge_nc / 1000 / _SLACK
            density = charge_uc / (rules.area_mm2 * 0.01)
            if density > 30:
                yield f"a charge density of {density} µC/cm²"
            if math.log10(density) + math.log10(charge_uc) > 1.5:
                yield f"{charge_nc} nC is over Shannon's line"
            if rules.area_mm2 * 1e6 <= 10_000 and charge_uc > 0.002:
                yield f"{charge_nc} nC on a microelectrode"


def _timing(pulses: list[list[Phase]], rules: Rules) -> Iterator[str]:
    """Pulses less than a pause apart are one train."""
    train_s = 0.0
    for before, after in itertools.pairwise(pulses):
        interval_s = (after[0].start_ns - before[0].start_ns) / 1e9
        if interval_s * rules.rate_hz * _SLACK < 1:
            yield f"pulses {interval_s} s apart"
        if sum(phase.width_us for phase in before) / 1e6 > rules.duty_cycle * interval_s * _SLACK:
            yield f"too high a duty cycle at {before[0].start_ns} ns"
        if (after[0].start_ns - before[-1].end_ns) / 1e9 > rules.pause_s:
            train_s = 0
        else:
            train_s += interval_s
        if train_s > rules.train_s * _SLACK:
            yield f"a train of {train_s} s"


def _dose(pulses: list[list[Phase]], rules: Rules) -> Iterator[str]:
    hour: deque[Phase] = deque()
    dose_nc = 0.0
    for first, *_ in pulses:
        hour.append(first)
        dose_nc += abs(first.nanocoulombs)
        while hour[0].start_ns < first.start_ns - _HOUR_NS:
            dose_nc -= abs(hour.popleft().nanocoulombs)
        if dose_nc > 1000 * rules.dose_uc_per_hour * _SLACK:
            yield f"a dose of {dose_nc / 1000} µC within an hour"
