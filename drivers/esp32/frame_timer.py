"""Paces sampling on the ESP32, where a timer's callback is always a soft one.

It waits for garbage collection and for kernels, and is dropped without notice when eight are
queued. So the clock decides which frame a callback takes, and how many were missed before it.
"""

from machine import Timer

from drivers.ratio import lowest_terms
from drivers.ticks import ticks_add, ticks_diff, ticks_us

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

    from drivers.ring import SampleRing


class FrameTimer:
    def __init__(self, rate_hz: float) -> None:
        self._period_us = int(1_000_000 / rate_hz)
        # The true rate as a fraction: the one asked for, or a little more.
        self.rate = lowest_terms(1_000_000, self._period_us)
        self._timer: Any = None

    def start(self, ring: "SampleRing", sample: "Callable[[int, int], None]") -> int:
        """Returns the `ticks_us()` of frame 0.

        `sample(first_word, missed)` is to fill a frame of the ring, and is told how many were skipped.
        """
        self._ring, self._sample = ring, sample
        # Read before the timer starts, so that no tick can seem early.
        first_us = self._due_us = ticks_add(ticks_us(), self._period_us)
        self._timer = Timer(0)
        self._timer.init(period=self._period_us, tick_hz=1_000_000, callback=self._on_tick)
        return first_us

    def stop(self) -> None:
        timer, self._timer = self._timer, None
        if timer is not None:
            timer.deinit()

    def _on_tick(self, _timer: "Any") -> None:
        """Soft interrupt: take the frame that is due. Ticks that queued up behind it find none."""
        late_us = ticks_diff(ticks_us(), self._due_us)
        if late_us < 0 or self._timer is None:
            return
        ring = self._ring
        missed = late_us // self._period_us
        self._due_us = ticks_add(self._due_us, (missed + 1) * self._period_us)
        if missed:
            ring.miss(missed, "missed-tick")
        self._sample(ring.write_frame * ring.stride, missed)
        ring.commit(1)
