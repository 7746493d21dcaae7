"""`machine.Timer` as in MicroPython 1.24 and 1.25, where its callbacks are always soft."""

from typing import Any

from host_tools.simulator.clock import Alarm
from host_tools.simulator.hardware import Hardware


def build(hardware: Hardware) -> type:
    clock = hardware.clock
    on_rp2 = hardware.port == "rp2"
    resolution_ns = 1000 if on_rp2 else 100
    # An ESP32's timers are hardware, shared by all objects with the same id.
    running: dict[Any, Alarm] = {}

    def stop_all() -> None:
        for alarm in running.values():
            alarm.cancel()

    hardware.on_close.append(stop_all)

    class Timer:
        ONE_SHOT, PERIODIC = 0, 1

        def __init__(self, number: int = -1, **options: Any) -> None:
            if number not in ((-1,) if on_rp2 else range(4)):
                raise ValueError("Timer doesn't exist")
            self._key = self if on_rp2 else number
            if options:
                self.init(**options)

        def init(
            self,
            *,
            mode: int = PERIODIC,
            period: int = 0,
            tick_hz: int = 1000,
            freq: float | None = None,
            callback: Any = None,
        ) -> None:
            exact_ns = period * 10**9 // tick_hz if freq is None else 10**9 / freq
            period_ns = max(1, int(exact_ns // resolution_ns)) * resolution_ns
            due_ns = clock.now_ns + period_ns

            def expire() -> None:
                nonlocal due_ns
                if mode == Timer.PERIODIC:
                    due_ns += period_ns
                    running[self._key] = clock.call_at(due_ns, expire)
                if callback is not None:
                    hardware.interrupt(callback, self)

            self.deinit()
            running[self._key] = clock.call_at(due_ns, expire)

        def deinit(self) -> None:
            if self._key in running:
                running.pop(self._key).cancel()

    return Timer
