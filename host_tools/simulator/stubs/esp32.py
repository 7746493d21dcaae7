"""The `esp32` module: the RMT peripheral, which plays a list of durations on a pin."""

from collections.abc import Sequence
from functools import partial
from types import SimpleNamespace
from typing import Any

from host_tools.simulator.hardware import Hardware

_SOURCE_HZ = 80_000_000
_LONGEST_TICKS = 32767


def build(hardware: Hardware) -> SimpleNamespace:
    if hardware.port != "esp32":
        raise ImportError("no module named 'esp32'")
    clock = hardware.clock

    class RMT:
        def __init__(self, channel: int, *, pin: Any, clock_div: int = 8) -> None:
            self._pin = pin
            self._tick_ns = 1e9 * clock_div / _SOURCE_HZ
            self._edges: list[Any] = []
            self._done_ns = 0
            hardware.on_close.append(self.deinit)

        def write_pulses(self, durations: Sequence[int], level: bool) -> None:
            if not all(0 < ticks <= _LONGEST_TICKS for ticks in durations):
                raise ValueError("a duration does not fit the RMT's 15 bits")
            clock.advance(max(0, self._done_ns - clock.now_ns))
            self._done_ns, self._edges = clock.now_ns, []
            for ticks in durations:
                self._edges.append(clock.call_at(self._done_ns, partial(self._pin.value, level)))
                self._done_ns += round(ticks * self._tick_ns)
                level = not level
            self._edges.append(clock.call_at(self._done_ns, partial(self._pin.value, 0)))

        def wait_done(self) -> bool:
            return clock.now_ns >= self._done_ns

        def deinit(self) -> None:
            for edge in self._edges:
                edge.cancel()

    return SimpleNamespace(RMT=RMT)
