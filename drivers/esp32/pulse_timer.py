"""Trains of pulses on one pin, handed to the RMT peripheral a short burst at a time.

The RMT times every pulse and every interval. The main loop hands over the next burst between two
pulses: if it misses that interval, the burst is late, never early; and if it hangs, none follows.
A train that has fallen behind leaves out its last pulses, so that it still ends on time.
"""

import esp32
from machine import Pin
from micropython import const

from drivers.stimulator import LEASE_MS
from drivers.ticks import ticks_add, ticks_diff, ticks_ms, ticks_us

LONGEST_HIGH_US = const(30_000)

# What the RMT's own memory holds, so that no interrupt has to refill it in mid-pulse.
_BURST_PULSES = const(40)
_TICKS_PER_US = const(80)
_LONGEST_LEAD_US = const(15_000)
# Handing a burst over takes a moment, which alone must not cost a short train its last pulse.
_EXCUSED_US = const(1000)


class PulseTimer:
    def __init__(self, pin: int) -> None:
        # The pulses that the last train began, and those for which it had no time left.
        self.begun = self.skipped = 0
        self._pin = Pin(pin, Pin.OUT, value=0)
        self._rmt = esp32.RMT(0, pin=self._pin, clock_div=_TICKS_PER_US)
        self._count = self._high_us = self._low_us = 0
        self._due_us = self._late_us = self._refreshed_ms = 0

    def start(self, count: int, high_us: int, low_us: int, stale_ms: int) -> None:
        """Soft interrupt: the ESP32 has no other kind."""
        self._count, self._high_us, self._low_us, self.begun = count, high_us, low_us, 0
        self._refreshed_ms = ticks_add(ticks_ms(), -stale_ms)
        self.skipped = self._late_us = 0
        self._due_us = ticks_us()
        self._send_burst(1)

    def _send_burst(self, lead_us: int) -> None:
        period_us = self._high_us + self._low_us
        pulses = 1 + (LONGEST_HIGH_US - self._high_us) // period_us
        pulses = min(pulses, _BURST_PULSES, self._count - self.begun)
        self.begun += pulses
        # The pin idles low, so the last interval needs no place in the list.
        self._rmt.write_pulses([lead_us, self._high_us] + [self._low_us, self._high_us] * (pulses - 1), False)
        first_us = ticks_add(ticks_us(), lead_us)
        self._late_us += ticks_diff(first_us, self._due_us)
        self._due_us = ticks_add(first_us, pulses * period_us)

    def refresh(self) -> None:
        now_ms = ticks_ms()
        if ticks_diff(now_ms, self._refreshed_ms) > LEASE_MS + 15:
            self.stop()
        self._refreshed_ms = now_ms
        lead_us = ticks_diff(self._due_us, ticks_us())
        if self.begun < self._count and lead_us <= _LONGEST_LEAD_US and self._rmt.wait_done():
            self._skip(self._late_us + max(0, -lead_us) - _EXCUSED_US)
            if self.begun < self._count:
                self._send_burst(max(1, lead_us))

    def _skip(self, late_us: int) -> None:
        wanted = -(-late_us // (self._high_us + self._low_us))
        more = max(0, min(wanted - self.skipped, self._count - self.begun))
        self.skipped += more
        self._count -= more

    def stop(self) -> None:
        """Send no further burst. The RMT cannot give back the one that it has."""
        self._count = self.begun

    def running(self) -> bool:
        return self.begun < self._count or not self._rmt.wait_done()

    def close(self) -> None:
        self._rmt.deinit()
        self._pin.init(Pin.OUT, value=0)
