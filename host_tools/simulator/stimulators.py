"""Models of what hangs on the stimulation pin. They need only a clock, so the emulator uses them too."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from host_tools.simulator.electrodes import Electrodes

# What a TTL pulse stands for where the settings do not say.
NOMINAL_TTL_UA = 100.0


class Timeline(Protocol):
    @property
    def now_ns(self) -> int: ...

    def call_at(self, time_ns: int, action: Callable[[], object], /) -> object: ...


class ExternalStimulator:
    """Drives a cathodic current for as long as its input is high. Recovering the charge is its own affair."""

    def __init__(self, clock: Timeline, electrodes: Electrodes) -> None:
        self.microamps = NOMINAL_TTL_UA
        self._clock = clock
        self._electrodes = electrodes

    def set_pin(self, level: int) -> None:
        self._electrodes.drive(self._clock.now_ns, 0, -self.microamps if level else 0)


@dataclass
class _Channel:
    fine: int = 11
    width_clocks: int = 18
    period_clocks: int = 1539


class LogDbsOutputs:
    """The 64 pulse timers and current sources of Lee's chip, counting its 200 kHz clock."""

    _CLOCK_NS = 5000

    def __init__(self, clock: Timeline, electrodes: Electrodes, is_clocked: Callable[[], bool]) -> None:
        self._clock = clock
        self._electrodes = electrodes
        self._is_clocked = is_clocked
        self._selected = 0
        self._gate_is_open = False
        self._openings = 0
        self._pulsing: set[int] = set()
        self._load_defaults()

    def _load_defaults(self) -> None:
        self.coarse = 3
        self.channels = [_Channel() for _ in range(64)]

    def write(self, mode: int, value: int) -> None:
        if self._gate_is_open or self._pulsing:
            raise RuntimeError("a log-dbs register was written during a train, which can unbalance a pulse")
        channel = self.channels[self._selected]
        if mode == 0b011:
            self._load_defaults()
        elif mode == 0b100:
            self._selected = value
        elif mode == 0b101:
            self.coarse, channel.fine = divmod(value, 16)
        elif mode == 0b110:
            channel.width_clocks = value + 1
        elif value:
            channel.period_clocks = 100 * (value + 1)
        else:
            raise RuntimeError("log-dbs cannot pulse faster than 1 kHz")

    def set_pin(self, level: int) -> None:
        self._gate_is_open = bool(level)
        if level:
            self._openings += 1
            for number, channel in enumerate(self.channels):
                if channel.fine and self.coarse:
                    self._begin_pulse(number, self._openings)

    def _begin_pulse(self, number: int, opening: int) -> None:
        if not self._gate_is_open or opening != self._openings or not self._is_clocked():
            return
        if number in self._pulsing:
            raise RuntimeError(f"the log-dbs gate opened again during a pulse of channel {number}")
        channel = self.channels[number]
        microamps = 3.0 * self.coarse * channel.fine
        self._pulsing.add(number)
        self._edge(number, [-microamps, microamps, 0.0], channel.width_clocks)
        next_ns = self._clock.now_ns + channel.period_clocks * self._CLOCK_NS
        self._clock.call_at(next_ns, lambda: self._begin_pulse(number, opening))

    def _edge(self, number: int, levels_ua: list[float], width_clocks: int) -> None:
        """Without its clock the chip stays as it is, and a phase goes on."""
        if self._is_clocked():
            self._electrodes.drive(self._clock.now_ns, number, levels_ua.pop(0))
        if levels_ua:
            next_ns = self._clock.now_ns + width_clocks * self._CLOCK_NS
            self._clock.call_at(next_ns, lambda: self._edge(number, levels_ua, width_clocks))
        else:
            self._pulsing.remove(number)
