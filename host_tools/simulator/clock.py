"""A board's time. It passes only when told to, so a simulation is as fast as it can be, and repeats."""

import heapq
import itertools
from collections.abc import Callable


class Alarm:
    def __init__(self, action: Callable[[], object]) -> None:
        self.action: Callable[[], object] | None = action

    def cancel(self) -> None:
        self.action = None


class Clock:
    def __init__(self, error_ppm: float = 0, start_us: int = 0) -> None:
        # Since power came on, by the board's own crystal.
        self.now_ns = 0
        self.error_ppm = error_ppm
        # What the tick counters read at that moment, so that a test can start near their wrap.
        self.start_us = start_us
        self._alarms: list[tuple[int, int, Alarm]] = []
        self._order = itertools.count()

    @property
    def true_s(self) -> float:
        """The same time by a perfect clock."""
        return self.now_ns / 1e9 / (1 + self.error_ppm / 1e6)

    def call_at(self, time_ns: int, action: Callable[[], object]) -> Alarm:
        alarm = Alarm(action)
        heapq.heappush(self._alarms, (int(time_ns), next(self._order), alarm))
        return alarm

    def next_alarm_ns(self) -> int | None:
        while self._alarms and self._alarms[0][2].action is None:
            heapq.heappop(self._alarms)
        return self._alarms[0][0] if self._alarms else None

    def advance(self, duration_ns: int) -> None:
        end_ns = self.now_ns + int(duration_ns)
        while self._alarms and self._alarms[0][0] <= end_ns:
            time_ns, _, alarm = heapq.heappop(self._alarms)
            if alarm.action is not None:
                self.now_ns = max(self.now_ns, time_ns)
                alarm.action()
        # An alarm's action may itself have waited past the end.
        self.now_ns = max(self.now_ns, end_ns)
