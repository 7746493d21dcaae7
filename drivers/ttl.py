"""The `ttl` stimulator: hardware-timed pulses on a pin, for an isolated stimulator or an LED."""

from micropython import const

from drivers.stimulator import Pulse, Stimulator, steps_covering, steps_within
from drivers.ticks import sleep_us

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from drivers.board import Board
    from drivers.front_end import FrontEnd

_SHORTEST_US = const(10)


def create(board: "Board", settings: "dict[str, Any]", front_end: "FrontEnd") -> "Ttl":
    return Ttl(board.peripheral("pulse_timer"), settings["pin"])


class Ttl(Stimulator):
    max_rate_hz = 10_000.0

    def __init__(self, peripheral: "Any", pin: int) -> None:
        self._peripheral = peripheral
        self._pin = pin
        self.start_delay_us = 100 + peripheral.MOST_LATE_US
        self._timer: Any = None
        self._high_us = self._low_us = self._delivered = self.skipped = 0

    def fit(self, wanted: "list[Pulse]") -> "list[Pulse]":
        high_us, period_us = steps_within(wanted[0].phase_us, 1), steps_covering(wanted[0].period_us, 1)
        most_us = min(period_us - _SHORTEST_US, self._peripheral.LONGEST_HIGH_US)
        if not _SHORTEST_US <= high_us <= most_us:
            raise ValueError(
                "stim.phase_us is %g, but at this rate the pin takes %d to %d"
                % (wanted[0].phase_us, _SHORTEST_US, most_us)
            )
        pulse = Pulse(0, wanted[0].amplitude_ua, high_us, period_us)
        pulse.reverse_ua = pulse.reverse_us = 0
        return [pulse]

    def enable(self) -> None:
        self._timer = self._peripheral.PulseTimer(self._pin)

    def load(self, pulses: "list[Pulse]") -> None:
        self._high_us = int(pulses[0].phase_us)
        self._low_us = int(pulses[0].period_us) - self._high_us

    def start(self, count: int, stale_ms: int) -> None:
        """Hard interrupt."""
        self._delivered, self.skipped = count, 0
        self._timer.start(count, self._high_us, self._low_us, stale_ms)

    def refresh(self) -> None:
        self._timer.refresh()

    def stop(self) -> None:
        if self._timer is not None:
            self._timer.stop()

    def running(self) -> bool:
        if self._timer.running():
            return True
        self._delivered, self.skipped = self._timer.begun, self._timer.skipped
        return False

    def delivered(self) -> int:
        return self._delivered

    def disable(self) -> None:
        if self._timer is not None:
            self._timer.stop()
            while self.running():
                sleep_us(100)
            self._timer.close()
            self._timer = None
