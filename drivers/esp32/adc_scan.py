"""Reads the ADC from a timer callback. MicroPython gives an ESP32 no way to pace it in hardware."""

from machine import ADC, Pin
from micropython import const

from drivers.esp32.frame_timer import FrameTimer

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
        self._timer = FrameTimer(rate_hz)
        self.rate = self._timer.rate

    def share(self, gpio: int) -> None:
        """`machine.ADC` can be used beside this one."""

    def start(self, ring: "SampleRing", pulled_down: "Any") -> None:
        """An ESP32 cannot pull down a pin that its ADC has; that takes a resistor."""
        self._ring = ring
        self._readers = [ADC(Pin(gpio), atten=ADC.ATTN_11DB).read_uv for gpio in self.pins]
        self.started_ticks_us = self._timer.start(ring, self._sample)

    def stop(self) -> None:
        self._timer.stop()

    def position(self) -> int:
        return self._ring.written

    def _sample(self, word: int, _missed: int) -> None:
        """Soft interrupt: read one frame."""
        samples = self._ring.samples
        for read_uv in self._readers:
            samples[word] = (read_uv() + 500) // 1000
            word += 1
