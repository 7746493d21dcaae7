"""Reads the ADC from a timer callback. MicroPython gives an ESP32 no way to pace it in hardware."""

from machine import ADC, Pin, Timer
from micropython import const

from drivers.ticks import ticks_add, ticks_diff, ticks_us

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from drivers.ring import SampleRing

_MAX_CONVERSIONS_HZ = const(2000)
_DEFAULT_RATE_HZ = const(250)


class AdcScan:
    step_v = 0.001
    # The span over which the chip's calibration holds, in millivolts.
    lowest, highest = 150, 2450
    scans_per_frame = 1
    # An estimate.
    cycles_per_sample = 30_000

    def __init__(self, pins: "list[int]", rate_hz: "float | None") -> None:
        self.pins = pins
        rate_hz = rate_hz or min(_DEFAULT_RATE_HZ, _MAX_CONVERSIONS_HZ // len(pins))
        if rate_hz * len(pins) > _MAX_CONVERSIONS_HZ:
            raise ValueError(
                "front_end.rate_hz is %g, but an ESP32 reads its ADC from a timer callback, %d times a "
                "second at most, which for %d pins is %d Hz; a Pico goes faster"
                % (rate_hz, _MAX_CONVERSIONS_HZ, len(pins), _MAX_CONVERSIONS_HZ // len(pins))
            )
        self._period_us = round(1_000_000 / rate_hz)
        self.rate = [1_000_000, self._period_us]
        self._timer: Any = None

    def share(self, gpio: int) -> None:
        """`machine.ADC` can be used beside this one."""

    def start(self, ring: "SampleRing", pulled_down: "Any") -> None:
        """An ESP32 cannot pull down a pin that its ADC has; that takes a resistor."""
        self._ring = ring
        self._readers = [ADC(Pin(gpio), atten=ADC.ATTN_11DB).read_uv for gpio in self.pins]
        self._timer = Timer(0)
        self._timer.init(period=self._period_us, tick_hz=1_000_000, callback=self._sample)
        self.started_ticks_us = self._due_us = ticks_add(ticks_us(), self._period_us)

    def stop(self) -> None:
        if self._timer is not None:
            self._timer.deinit()
            self._timer = None

    def position(self) -> int:
        return self._ring.written

    def _sample(self, _timer: "Any") -> None:
        """Soft interrupt: take the frame that is nearest in time, and mark those that were missed."""
        missed = (ticks_diff(ticks_us(), self._due_us) + self._period_us // 2) // self._period_us
        if missed < 0 or self._timer is None:
            return
        ring = self._ring
        if missed:
            ring.miss(missed, "missed-tick")
        word = ring.write_frame * ring.stride
        for read_uv in self._readers:
            ring.samples[word] = (read_uv() + 500) // 1000
            word += 1
        ring.commit(1)
        self._due_us = ticks_add(self._due_us, (missed + 1) * self._period_us)
