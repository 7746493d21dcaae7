"""A model of drivers/rp2/pulse_timer.py: its two PIO programs, on the simulated clock."""

from types import SimpleNamespace

from host_tools.simulator.clock import Alarm
from host_tools.simulator.hardware import Hardware

_LEASE_MS = 75
_GRACE_NS = 17_100_000


class PulseTimer:
    skipped = 0

    def __init__(self, hardware: Hardware, pin: int) -> None:
        self.begun = 0
        self._clock = hardware.clock
        self._pin = hardware.pin(pin)
        self._pin.is_output = True
        self._pin.set(0)
        self._edge: Alarm | None = None
        self._lease: Alarm | None = None
        self._is_started = self._has_ended = self._has_expired = False
        hardware.on_close.append(self._cancel)

    def start(self, count: int, high_us: int, low_us: int, stale_ms: int) -> None:
        if self._is_started or count < 1 or high_us < 3 or low_us < 6:
            raise RuntimeError("the pulse timer was started while busy, or with times that it cannot count")
        self._count, self._high_ns, self._low_ns = count, high_us * 1000, low_us * 1000
        self._is_started, self._has_ended, self._has_expired, self.begun = True, False, False, 0
        self._feed(_LEASE_MS - stale_ms)
        self._rise()

    def refresh(self) -> None:
        self._feed(_LEASE_MS)

    def stop(self) -> None:
        self._has_ended = True
        self._feed(0)

    def cut(self) -> None:
        self.stop()
        self._pin.set(0)

    def running(self) -> bool:
        if self._is_started and self._has_ended and not self._pin.level:
            self._cancel()
        return self._is_started

    def close(self) -> None:
        self._cancel()
        self._pin.set(0)

    def _cancel(self) -> None:
        self._is_started = False
        for alarm in (self._edge, self._lease):
            if alarm:
                alarm.cancel()

    def _feed(self, lease_ms: int) -> None:
        if self._is_started and not self._has_expired:
            if self._lease:
                self._lease.cancel()
            self._lease = self._clock.call_at(self._clock.now_ns + lease_ms * 1_000_000, self._expire)

    def _expire(self) -> None:
        self._has_ended = self._has_expired = True
        self._lease = self._clock.call_at(self._clock.now_ns + _GRACE_NS, lambda: self._pin.set(0))

    def _rise(self) -> None:
        if not self._has_ended:
            self.begun += 1
            self._edge = self._clock.call_at(self._clock.now_ns + self._high_ns, self._fall)
            self._pin.set(1)

    def _fall(self) -> None:
        self._pin.set(0)
        if self.begun == self._count:
            self._has_ended = True
        else:
            self._edge = self._clock.call_at(self._clock.now_ns + self._low_ns, self._rise)


def build(hardware: Hardware) -> SimpleNamespace:
    return SimpleNamespace(
        LONGEST_HIGH_US=1_000_000_000,
        MOST_LATE_US=0,
        LEASE_MS=_LEASE_MS,
        PulseTimer=lambda pin: PulseTimer(hardware, pin),
    )
