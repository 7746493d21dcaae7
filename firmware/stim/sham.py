"""Stands in for the stimulator in sham mode: it keeps a train's time, and has no hardware to touch."""

from drivers.stimulator import Stimulator
from drivers.ticks import ticks_diff, ticks_ms
from firmware.stim.guard import train_length_us

TYPE_CHECKING = False
if TYPE_CHECKING:
    from drivers.stimulator import Pulse


class Sham(Stimulator):
    def __init__(self) -> None:
        self._pulses: list[Pulse] = []
        self._count = 0
        self._started_ms = 0

    def enable(self) -> None:
        pass

    def load(self, pulses: "list[Pulse]") -> None:
        self._pulses = pulses

    def start(self, count: int, stale_ms: int) -> None:
        """Hard interrupt."""
        self._count = count
        self._started_ms = ticks_ms()

    def refresh(self) -> None:
        pass

    def stop(self) -> None:
        if self._count:
            self._count = min(self._count, 1 + int(self._elapsed_us() / self._pulses[0].period_us))

    def running(self) -> bool:
        return self._elapsed_us() < train_length_us(self._pulses, self._count)

    def delivered(self) -> int:
        return self._count

    def disable(self) -> None:
        self.stop()

    def _elapsed_us(self) -> int:
        return 1000 * ticks_diff(ticks_ms(), self._started_ms)
